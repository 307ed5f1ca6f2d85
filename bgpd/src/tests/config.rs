//! What the grammar takes, and what it refuses.

use weft_config::Source;

use super::network::{document, in_vrf, pe, site};
use crate::config::Config;
use crate::no_fib::suit_to_no_fib;

fn build(lines: &str) -> Result<Config, String> {
    let mut document = document();
    document
        .load(Source::new("bgpd.conf", &lines.replace(';', "\n")))
        .map_err(|it| it.to_string())?;
    document.build().map_err(|problems| problems.to_string())
}

#[test]
fn bad_lines_are_refused_with_the_reason() {
    let router = |lines: &str| format!("router bgp 100; neighbor 10.0.0.2 remote-as 200; {lines}");
    let twice = |line| in_vrf("blue", line) + &in_vrf("red", line);
    let vpn = "address-family ipv4 vpn; neighbor 10.0.0.2 activate";
    for (lines, reason) in [
        ("router bgp 0".into(), "not an AS number"),
        (router("bgp router-id 0.0.0.0"), "cannot be zero"),
        (router("neighbor 224.0.0.1 remote-as 1"), "cannot be a neighbour"),
        (router("neighbor 10.0.0.3 shutdown"), "10.0.0.3 is not a neighbour"),
        (router("timers bgp 1 2"), "hold time is too short"),
        ("router bgp 100 vrf red; address-family ipv4 vpn".into(), "only in the default VRF"),
        (in_vrf("red", "label vpn export 7"), "label 7 is reserved"),
        (in_vrf("red", "rd vpn export 70000:70000"), "not a route distinguisher"),
        (twice("label vpn export 99"), "VRF blue has label 99 already"),
        (router(&format!("{vpn}; neighbor 10.0.0.2 route-reflector-client")), "only an internal"),
        (router(&format!("{vpn}; neighbor 10.0.0.2 default-originate")), "needs a distinguisher"),
        (router(&format!("{vpn}; network 1.0.0.0/8")), "for a unicast family"),
        (router("neighbor PE remote-as 1"), "there is no peer group PE"),
        (router("neighbor 10.0.0 remote-as 1"), "not an address"),
        (router("bgp listen range 10.0.0.0/8 peer-group PE"), "there is no peer group PE"),
        (router("neighbor fe80::1 remote-as 1"), "link-local"),
        (router("neighbor 10.0.0.2 local-as 100"), "the router's own AS"),
        (router("neighbor 10.0.0.2 update-source 2001:db8::1"), "cannot reach"),
        (
            router("neighbor 10.0.0.2 ebgp-multihop; neighbor 10.0.0.2 ttl-security hops 2"),
            "exclude",
        ),
        (router(&format!("neighbor 10.0.0.2 password {}", "x".repeat(81))), "at most 80 bytes"),
        (
            router(
                "neighbor 10.0.0.2 activate; address-family ipv4 labeled-unicast; neighbor 10.0.0.2 activate",
            ),
            "both plain and labelled",
        ),
        (router("bgp confederation peers 1"), "no AS of its own"),
        (router("neighbor 10.0.0.2 remote-ass 6"), "expected `remote-as`"),
        (router("neighbor 10.0.0.4/24 remote-as 1"), "not an address"),
        (router("neighbor A peer-group; neighbor B peer-group A"), "do not nest"),
        (
            router("distance bgp 7 8 9; address-family ipv4 labeled-unicast; distance bgp 1 2 3"),
            "has `distance bgp 7 8 9`",
        ),
        ("route-map M permit 1; set ip next-hop 0.0.0.0".into(), "cannot be a next hop"),
        (in_vrf("red", "import vrf route-map"), "name is missing"),
        (in_vrf("red", "import vrf red"), "cannot import itself"),
        (in_vrf("red", "network 2001:db8::/32"), "other address family"),
        (in_vrf("red", "redistribute ospf6"), "use ospf"),
        (in_vrf("red", "redistribute isis"), "support this source of routes"),
        (in_vrf("red", "network 1.0.0.0 mask 255.0.255.0"), "not a prefix"),
        ("bgp community-list standard L permit 70000:1".into(), "not a community"),
        ("bgp extcommunity-list standard L permit 1:1".into(), "`rt` or `soo`"),
        ("bgp as-path access-list L permit (1".into(), "not a regular expression"),
    ] {
        let error = build(&lines).expect_err(&lines);
        assert!(error.contains(reason) && error.contains("bgpd.conf:"), "{error}");
    }
}

#[test]
fn family_command_under_the_router_may_be_a_no_form() {
    let lines = "router bgp 100; neighbor 10.0.0.2 remote-as 100; no neighbor 10.0.0.2 activate";
    let routers = build(lines).unwrap().routers;
    assert!(
        routers.values().flat_map(|it| it.neighbors.values()).all(|it| it.families().is_empty())
    );
}

#[test]
fn older_spellings_mean_what_the_newer_do() {
    let base = "router bgp 100; neighbor G peer-group; neighbor 10.0.0.2 remote-as 200;";
    let (v6, activate) = ("address-family ipv6", "neighbor 10.0.0.2 activate");
    let list = "neighbor 10.0.0.2 filter-list L in; exit;";
    for (older, newer) in [
        ("network 172.16.0.0 route-map M", "network 172.16.0.0/16 route-map M"),
        ("network 10.0.0.0; network 0.0.0.0", "network 10.0.0.0/8; network 0.0.0.0/0"),
        ("aggregate-address 10.0.0.0 255.0.0.0 as-set", "aggregate-address 10.0.0.0/8 as-set"),
        ("neighbor G next-hop-self all", "neighbor G next-hop-self force"),
        ("neighbor G enforce-multihop", "neighbor G disable-connected-check"),
        ("maximum-paths 256; redistribute kernel", "maximum-paths 64"),
        (
            &format!("{v6}; neighbor 10.0.0.2 peer-group G; {activate}"),
            &format!("neighbor 10.0.0.2 peer-group G; {v6}; {activate}"),
        ),
        (
            &format!("{list} ip as-path access-list L permit _1_"),
            &format!("{list} bgp as-path access-list L permit _1_"),
        ),
    ] {
        let routers = |lines| build(&format!("{base} {lines}")).unwrap().routers;
        assert_eq!(routers(older), routers(newer), "{older}");
    }
}

#[test]
fn member_has_its_groups_lines_unless_it_has_its_own() {
    // The groups' names sort before and after the members' addresses.
    for group in ["0a", "zz"] {
        let lines = format!(
            "frr defaults datacenter; router bgp 100; neighbor {group} peer-group;
            neighbor {group} remote-as 7; neighbor {group} timers 1 5; neighbor {group} weight 9;
            neighbor 10.0.0.2 peer-group {group}; neighbor 10.0.0.3 peer-group {group};
            neighbor 10.0.0.3 timers 2 6; neighbor 10.0.0.3 remote-as internal;
            address-family ipv6; neighbor {group} activate; no neighbor 10.0.0.3 activate;
            neighbor 10.0.0.3 weight 1"
        );
        let config = build(&lines).unwrap();
        let facts = config.routers.values().flat_map(|it| it.neighbors.values()).map(|it| {
            let weight = it.terms(crate::packet::AfiSafi::Ipv4Unicast).weight;
            (
                it.is_external(),
                it.timers.hold,
                it.families().iter().count(),
                weight,
                it.connect_retry,
            )
        });
        assert_eq!(facts.collect::<Vec<_>>(), [(true, 5, 2, 9, 10), (false, 6, 1, 9, 10)]);
    }
}

#[test]
fn group_goes_with_its_members_and_its_ranges() {
    let base = "router bgp 100; neighbor 10.0.0.9 remote-as 9;";
    for removal in ["no neighbor G", "no neighbor G peer-group"] {
        let lines = format!(
            "{base} neighbor G peer-group; neighbor G remote-as 5; neighbor 10.0.0.2 peer-group G;
            neighbor 10.0.0.2 weight 3; bgp listen range 10.1.0.0/16 peer-group G; {removal}"
        );
        assert_eq!(build(&lines).unwrap().routers, build(base).unwrap().routers);
    }
}

#[test]
fn no_forms_undo_their_commands() {
    let base = "router bgp 100; address-family ipv4 unicast; exit-address-family;";
    let lines = "rd vpn export 1:1; rt vpn both 1:1 2:2; label vpn export auto; network 1.0.0.0/8;
        no rd vpn export; no rt vpn both; no label vpn export; no network 1.0.0.0/8;";
    let changed =
        format!("{} address-family ipv4 unicast; {lines} exit; no neighbor 10.0.0.2", pe(&[2]));
    assert_eq!(build(&changed).unwrap().routers, build(base).unwrap().routers);
}

#[test]
fn without_fibd_what_needs_it_is_refused() {
    let suit =
        |lines: &str| suit_to_no_fib(&mut build(lines).unwrap(), None).map_err(|it| it.to_string());
    let with_id = |lines| format!("{} bgp router-id 1.1.1.1; {lines}", pe(&[2]));
    assert_eq!(suit(&with_id("network 1.0.0.0/8")), Ok(()));
    for (lines, need) in [
        (pe(&[2]), "`bgp router-id`"),
        (with_id("redistribute static"), "`redistribute`"),
        (with_id("neighbor 10.0.0.2 update-source lo"), "`update-source`"),
        (site("red", "1:1", "1:1", ""), "auto"),
        (with_id("address-family ipv4 vpn; neighbor 10.0.0.2 next-hop-self"), "`next-hop-self`"),
    ] {
        assert!(suit(&lines).unwrap_err().contains(need), "{lines}");
    }
}

mod captures {
    use std::fs;

    #[test]
    #[ignore = "needs tshark and WEFT_OUTSIDE"]
    fn bgp_lines_of_frr_labs_load_unchanged() {
        let labs = fs::read_dir(weft_testkit::outside().join("frr-labs")).unwrap();
        let files = labs.flat_map(|lab| fs::read_dir(lab.unwrap().path())).flatten();
        let mut exporting_vrfs = 0;
        for text in files.map(|file| fs::read_to_string(file.unwrap().path()).unwrap()) {
            let mut is_bgp = false;
            let lines = text.lines().filter(|line| {
                is_bgp = line.starts_with("router bgp") || (is_bgp && line.starts_with(' '));
                is_bgp
            });
            let config = super::build(&lines.collect::<Vec<_>>().join("\n")).unwrap();
            exporting_vrfs += config
                .routers
                .values()
                .filter_map(|it| it.unicast[weft_types::Afi::Ipv4].vpn.wanted_label())
                .count();
        }
        assert_eq!(exporting_vrfs, 4);
    }
}
