use std::time::{Duration, UNIX_EPOCH};

use ipnet::{IpNet, Ipv4Net};
use proptest::prelude::*;
use weft_config::{Configuration, Dialect, Document, Grammar, ROOT, Source};
use weft_types::Protocol;

use super::*;

/// A daemon whose one command names a part of the policy.
#[derive(Default)]
struct User {
    policy: Policy,
    map: Option<RouteMap>,
    filter: Option<Filter>,
    chain: Option<KeyChain>,
}

impl AsMut<Policy> for User {
    fn as_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }
}

impl Configuration for User {
    fn commands() -> Vec<Command<Self>> {
        let pattern = "use <map NAME$map|prefixes NAME$prefixes|access NAME$access|keys NAME$keys>";
        let mut all = commands();
        all.push(Command::set(ROOT, pattern, "", |user: &mut Self, line| {
            user.map = user.policy.route_map(line, "map")?;
            user.filter = (user.policy.prefix_list(line, "prefixes", Afi::Ipv4))
                .or(user.policy.access_list(line, "access", Afi::Ipv4));
            user.chain = user.policy.key_chain(line, "keys");
            Ok(())
        }));
        all
    }
}

fn document(text: &str) -> Document {
    let mut document = Document::new(Grammar::new([Dialect::of::<User>("user")]));
    document.load(Source::new("test", text)).unwrap_or_else(|error| panic!("{error}"));
    document
}

fn user(text: &str) -> User {
    document(text).build().unwrap_or_else(|error| panic!("{error}"))
}

fn refusal(text: &str) -> String {
    document(text).check().unwrap_err().to_string()
}

fn route(prefix: &str) -> Candidate {
    Candidate {
        prefix: prefix.parse().unwrap(),
        protocol: Protocol::Static,
        metric: 7,
        tag: 9,
        next_hop: "192.0.2.1".parse().ok(),
        interface: "eth1".parse().ok(),
    }
}

fn metric(maps: &str, prefix: &str) -> Option<u32> {
    let map = user(&format!("use map m\n{maps}")).map.unwrap();
    map.apply(&route(prefix)).map(|changes| changes.metric(20))
}

#[test]
fn each_form_of_entry_fits_what_it_says() {
    let prefixes = ["0.0.0.0/0", "10.0.0.0/7", "10.0.0.0/8", "10.1.0.0/16", "10.1.1.0/24"];
    for (entry, expected) in [
        ("ip prefix-list l permit any", "11111"),
        ("ip prefix-list l permit 0.0.0.0/0", "10000"),
        ("ip prefix-list l permit 10.0.0.0/8", "00100"),
        ("ip prefix-list l permit 10.0.0.0/8 le 16", "00110"),
        ("ip prefix-list l permit 10.0.0.0/8 ge 16", "00011"),
        ("ip prefix-list l permit 10.0.0.0/8 le 23 ge 9", "00010"),
        ("ipv6 prefix-list l permit any", "00000"),
        ("access-list l permit 10.0.0.0/8", "00111"),
        ("access-list l permit 10.0.0.0/8 exact-match", "00100"),
        ("access-list l permit 10.0.0.0 0.255.255.255", "01111"),
        ("access-list l permit 10.1.0.0", "00010"),
    ] {
        let kind = if entry.starts_with("access") { "access" } else { "prefixes" };
        let filter = user(&format!("{entry}\nuse {kind} l")).filter.unwrap();
        let verdicts = prefixes.map(|it| u8::from(filter.permits(it.parse().unwrap())).to_string());
        assert_eq!(verdicts.concat(), expected, "{entry}");
    }
}

#[test]
fn entries_without_a_number_keep_their_order_and_can_be_removed() {
    let list = |rest: &[&str]| rest.iter().map(|it| format!("ip prefix-list {it}\n")).collect();
    let typed: String = list(&[
        "a deny 9.0.0.0/8",
        "a seq 4000000001 deny 7.0.0.0/8",
        "b deny any",
        "a permit any",
    ]);
    let numbered = ["a seq 5 deny 9.0.0.0/8", "a seq 4000000001 deny 7.0.0.0/8"];
    let others = ["a seq 4000000005 permit any", "b seq 5 deny any"];
    assert_eq!(document(&typed).to_string(), list(&[numbered, others].concat()));
    let without = |line: &str| document(&format!("{typed}no ip prefix-list {line}")).to_string();
    assert_eq!(without("a deny 9.0.0.0/8"), list(&[numbered[1], others[0], others[1]]));
    assert_eq!(without("a seq 5"), without("a deny 9.0.0.0/8"));
    assert_eq!(without("a"), list(&others[1..]));
}

#[test]
fn the_first_entry_that_matches_decides() {
    let maps = "ip prefix-list ten permit 10.0.0.0/8 le 32\n\
                route-map m permit 100\n set metric 5\n\
                route-map m deny 20\n match ip address prefix-list ten\n match tag 9\n";
    assert_eq!([metric(maps, "10.1.0.0/16"), metric(maps, "11.0.0.0/8")], [None, Some(5)]);
    assert_eq!(metric(&maps.replace("tag 9", "tag 8"), "10.1.0.0/16"), Some(5));
}

#[test]
fn each_condition_can_hold_and_fail() {
    let lists = "access-list a permit 192.0.2.0/24\naccess-list b permit 10.0.0.0/8\n";
    for (holds, fails) in [
        ("ip address b", "ip address a"),
        ("ip next-hop a", "ip next-hop b"),
        ("ip next-hop address 192.0.2.1", "ip next-hop address 192.0.2.2"),
        ("ip address prefix-len 8", "ipv6 address prefix-len 8"),
        ("interface eth1", "interface eth2"),
        ("metric 7", "metric 20"),
        ("source-protocol static", "source-protocol ospf6"),
    ] {
        let passes = |it| metric(&format!("{lists}route-map m permit 1\nmatch {it}"), "10.0.0.0/8");
        assert_eq!([passes(holds), passes(fails)], [Some(20), None], "{holds}");
    }
}

#[test]
fn changes_add_up_across_entries_and_calls() {
    let first = "route-map m permit 1\n set metric +3\n";
    let other = "route-map other permit 1\n set metric 100\n";
    for (rest, expected) in [
        ("", Some(23)),
        (" on-match next\n", Some(23)),
        (" on-match next\nroute-map m permit 2\n set metric -30\n", Some(0)),
        (" on-match next\nroute-map m permit 2\n match tag 1\n", None),
        (" continue 3\nroute-map m deny 2\nroute-map m permit 4\n match metric 10\n", Some(23)),
        (" call other\n on-match next\nroute-map m permit 2\n set metric +1\n", Some(101)),
        (" call undefined\n", None),
    ] {
        assert_eq!(metric(&[other, first, rest].concat(), "10.0.0.0/8"), expected, "{rest}");
    }
}

#[test]
fn what_is_not_defined_denies_and_is_warned_of() {
    assert_eq!(metric("", "10.0.0.0/8"), None);
    let text = "use map m\nroute-map n permit 1\n match ip address prefix-list l\n";
    let warnings: Vec<_> = document(text).warnings().iter().map(Problem::to_string).collect();
    assert!(warnings[0].starts_with("prefix list l is not defined\n --> test:3:31"));
    assert!(warnings[1].starts_with("route map m is not defined\n --> test:1:9"));
    assert!(!document("route-map n permit 1").concerns("user"));
}

#[test]
fn a_map_changes_with_anything_that_it_refers_to() {
    let map = |entry: &str| {
        let maps = "route-map m permit 1\n call n\nroute-map n permit 1\n match ip address l\n";
        user(&format!("use map m\n{maps}access-list l permit any\naccess-list {entry}")).map
    };
    assert_eq!(map("other permit any"), map("other deny any"));
    assert_ne!(map("l seq 1 permit any"), map("l seq 1 deny any"));
}

#[test]
fn nonsense_is_refused() {
    for (text, cause) in [
        ("ip prefix-list l permit 10.0.0.0/8 le 7", "out of order"),
        ("ip prefix-list l permit 10.0.0.0/8 ge 7", "out of order"),
        ("access-list l permit 10.0.0.0 0.255.0.255", "gaps"),
        ("route-map m permit 5\n on-match goto 5", "cannot go back"),
        ("route-map m permit 5\n set metric far", "not a metric"),
        ("use map m\nroute-map m permit 5\n call m", "calls too deep"),
        ("key chain k\n key 1\n  send-lifetime 00:00:00 Feb 30 2027 infinite", "not a lifetime"),
    ] {
        assert!(refusal(text).contains(cause), "{text}");
    }
}

#[test]
fn keys_take_over_from_one_another() {
    let text = "use keys k\nkey chain k\n key 1\n  key-string old one\n  \
                accept-lifetime 00:00:00 1 Jan 1970 00:00:30 january 1 1970\n \
                key 2\n  key-string new\n  send-lifetime 00:00:10 Jan 1 1970 duration 50\n key 3\n";
    let chain = user(text).chain.unwrap();
    let at = |seconds| {
        let now = UNIX_EPOCH + Duration::from_secs(seconds);
        (chain.sending(now).unwrap().id, chain.accepting(now).map(|key| key.id).collect())
    };
    assert_eq!([at(5), at(20), at(40)], [(1, vec![1, 2]), (2, vec![1, 2]), (2, vec![2])]);
    assert_eq!(chain.keys().next().unwrap().secret, b"old one");
}

/// The expected values are those of Python's hashlib and hmac.
#[test]
fn digests_are_those_of_the_rfcs() {
    for (algorithm, expected) in [
        (Algorithm::KeyedMd5, "2c39840709c65469ba39fb81bd35a34f"),
        (Algorithm::HmacSha1, "45e7e7d74d8d33578d84d41f3c90b509abc96dce"),
    ] {
        let digest = algorithm.digest(b"secret", b"packet");
        assert_eq!(digest.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), expected);
        assert!(algorithm.verifies(b"secret", b"packet", &digest));
        assert!(!algorithm.verifies(b"secret", b"packet", &digest[1..]));
        assert!(!algorithm.verifies(b"secreT", b"packet", &digest));
    }
}

fn small_prefix() -> impl Strategy<Value = IpNet> {
    (0..16u32, 0..5u8)
        .prop_map(|(bits, n)| Ipv4Net::new_assert((bits << 28).into(), n).trunc().into())
}

proptest! {
    #![proptest_config(weft_testkit::seeded(200))]

    #[test]
    fn a_list_decides_as_reading_it_from_the_top_would(
        entries in prop::collection::vec((any::<bool>(), small_prefix(), 0..3u8), 1..8),
        probe in small_prefix(),
    ) {
        let line = |&(permits, prefix, more): &(bool, IpNet, u8)| {
            let action = if permits { "permit" } else { "deny" };
            format!("ip prefix-list l {action} {prefix} le {}\n", prefix.prefix_len() + more)
        };
        let filter = user(&(entries.iter().map(line).collect::<String>() + "use prefixes l")).filter;
        let first = entries.iter().find(|(_, prefix, more)| {
            prefix.contains(&probe) && probe.prefix_len() <= prefix.prefix_len() + more
        });
        prop_assert_eq!(filter.unwrap().permits(probe), first.is_some_and(|entry| entry.0));
    }
}
