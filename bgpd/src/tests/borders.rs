//! What happens to a route between ASes: in a confederation, by roles, and during maintenance.

use weft_policy::Community;
use weft_types::Asn;

use super::network::{Network, address, open_router};
use super::puppet::{Puppet, offer, plain};
use super::unicast::{crossroads, heard};
use crate::packet::tests::path;
use crate::packet::{Attributes, Open, Relation};

/// Router `r` announces `r`.0.0.0/8, and has these neighbours in these ASes.
fn router(network: &mut Network, r: u8, asn: u32, peers: &[(u8, u32)], more: &str) {
    let peers = peers.iter().map(|(r, asn)| format!("neighbor 10.0.0.{r} remote-as {asn};"));
    let lines = format!("{} network {r}.0.0.0/8; {more}", String::from_iter(peers));
    network.configure(r, &open_router(&asn.to_string(), &lines));
}

fn as_path(network: &Network, at: u8, of: u8) -> Option<String> {
    let shown = network.show(at, &format!("show bgp {of}.0.0.0/8 json")).1;
    shown["paths"][0]["aspath"]["string"].as_str().map(Into::into)
}

/// 1 is outside; 2 and 3 are one member, and 4 another; 5 is outside again.
fn confederation() -> Network {
    let mut network = Network::new();
    let member = "bgp confederation identifier 100; bgp confederation peers 65001 65002";
    router(&mut network, 1, 1, &[(2, 100)], "");
    router(&mut network, 2, 65001, &[(1, 1), (3, 65001)], member);
    router(&mut network, 3, 65001, &[(2, 65001), (4, 65002)], member);
    router(&mut network, 4, 65002, &[(3, 65001), (5, 5)], member);
    router(&mut network, 5, 5, &[(4, 100)], "");
    network.run_for(5);
    network
}

#[test]
fn confederation_is_one_as_from_outside_and_keeps_next_hops_within() {
    let mut network = confederation();
    for (at, of, expected) in
        [(4, 1, "(65001) 1"), (5, 1, "100 1"), (2, 5, "(65002) 5"), (1, 4, "100")]
    {
        assert_eq!(as_path(&network, at, of).as_deref(), Some(expected), "{of} at {at}");
    }
    network.configure(2, "router bgp 65001; bgp default local-preference 7");
    network.run_for(5);
    let far = &network.show(4, "show bgp 1.0.0.0/8 json").1["paths"][0];
    assert_eq!((&far["nexthops"][0]["ip"], &far["locPrf"]), (&"10.0.0.1".into(), &7.into()));

    network.configure(4, "router bgp 65002; no bgp confederation peers 65001");
    network.run_for(5);
    assert_eq!(network.neighbor(4, 3).config.shown_as(), Asn(100));
    assert_eq!(as_path(&network, 5, 1), None);
}

#[test]
fn confederation_knows_its_own_as_and_its_two_communities() {
    for (clause, reach) in [
        ("set community no-export", [true, true, false]),
        ("set community local-AS", [true, false, false]),
        ("set as-path prepend 100", [false; 3]),
    ] {
        let mut network = confederation();
        let map = format!("neighbor 10.0.0.2 route-map M out; route-map M permit 1; {clause}");
        network.configure(1, &format!("router bgp 1; {map}"));
        network.run_for(5);
        assert_eq!([3, 4, 5].map(|at| as_path(&network, at, 1).is_some()), reach, "{clause}");
    }
}

#[test]
fn members_in_a_path_count_for_nothing_and_stay_in_front() {
    let inside = path(&[7]).prepended_member(Asn(65001)).prepended_member(Asn(65002));
    assert_eq!((inside.length(), inside.neighbor()), (1, Some(Asn(7))));
    assert_eq!(inside.prepended(Asn(8)).to_string(), "(65002 65001) 8 7");
    assert_eq!(inside.without_confederation(), path(&[7]));
}

/// RFC 9234 §5
#[test]
fn routes_of_providers_and_peers_go_only_to_customers() {
    for (to_source, to_far, mark, expected) in [
        ("customer", "provider", None, Some(Some(4))),
        ("customer", "customer", None, None),
        ("peer", "peer", Some(4), None),
        ("peer", "provider", Some(4), Some(Some(4))),
        ("peer", "provider", Some(9), None),
        ("provider", "customer", None, Some(None)),
        ("provider", "peer", None, Some(Some(100))),
        ("provider", "provider", Some(9), None),
    ] {
        let mut network = Network::new();
        let lines = [(4, to_source), (5, to_far)].map(|(r, role)| {
            format!("neighbor 10.0.0.{r} remote-as {r}; neighbor 10.0.0.{r} local-role {role}")
        });
        network.configure(1, &open_router("100", &lines.join(";")));
        let [source, far] = [4, 5].map(|r| Puppet::establish(&mut network, r, r.into()));
        let mut sent = Attributes { as_path: path(&[4]), ..source.attributes(&[]) };
        mark.into_iter().for_each(|asn| sent.mark_only_to_customer(Asn(asn)));
        source.announce(&mut network, &sent, &[plain("8.0.0.0/8")]);
        let onward = heard(&mut network, &far).map(|it| it.only_to_customer().map(|asn| asn.0));
        assert_eq!(onward, expected, "{to_source} {to_far} {mark:?}");
    }
}

#[test]
fn roles_must_suit_each_other() {
    for (ours, theirs, is_up) in [
        ("provider strict-mode", "neighbor 10.0.0.1 local-role customer", true),
        ("provider", "neighbor 10.0.0.1 local-role peer", false),
        ("peer", "", true),
        ("peer strict-mode", "", false),
    ] {
        let mut network = Network::new();
        router(&mut network, 1, 1, &[(2, 2)], &format!("neighbor 10.0.0.2 local-role {ours}"));
        router(&mut network, 2, 2, &[(1, 1)], theirs);
        network.run_for(5);
        assert_eq!(network.is_up(1, 2), is_up, "{ours}");
        assert!(is_up || network.last_reset(1, 2).contains("Role Mismatch"));
    }
    let mut network = Network::new();
    router(&mut network, 1, 1, &[(2, 2)], "");
    Puppet::establish_with(&mut network, &Open { role: Some(Relation::Other), ..offer(2, 2) });
}

/// A route of AS 4 with a MED, as the internal neighbour and AS 5 hear it.
fn passed_on(lines: &str, members: &[u32], communities: &[u32]) -> [Option<Attributes>; 2] {
    let (mut network, [inner, _, source, outer]) = crossroads();
    network.configure(1, &format!("router bgp 100; {lines}"));
    let (as_path, communities) = (path(members), communities.into());
    let sent = Attributes { as_path, communities, med: Some(7), ..source.attributes(&[]) };
    source.announce(&mut network, &sent, &[plain("8.0.0.0/8")]);
    [inner, outer].map(|puppet| heard(&mut network, &puppet))
}

#[test]
fn graceful_shutdown_is_told_and_heeded() {
    let mark = [Community::GRACEFUL_SHUTDOWN];
    for (lines, sent, preference) in [
        ("bgp graceful-shutdown", &[][..], 0),
        ("exit; bgp graceful-shutdown", &[], 0),
        ("neighbor 10.0.0.4 graceful-shutdown", &[], 0),
        ("neighbor 10.0.0.5 graceful-shutdown", &[], 100),
        ("", &mark, 0),
    ] {
        let [inner, outer] = passed_on(lines, &[4], sent).map(Option::unwrap);
        assert_eq!(
            (inner.local_pref, &*outer.communities),
            (Some(preference), &mark[..]),
            "{lines}"
        );
    }
    let meds = passed_on("bgp max-med administrative", &[4], &[]).map(|it| it.unwrap().med);
    assert_eq!(meds, [Some(4_294_967_294); 2]);
}

#[test]
fn route_server_is_unseen_between_its_clients() {
    let far = "neighbor 10.0.0.5 route-server-client";
    let both = format!("{far}; neighbor 10.0.0.4 route-server-client");
    for (lines, next_hop, med) in [(&*both, 4, Some(7)), (far, 1, None)] {
        let [_, outer] = passed_on(lines, &[4], &[]).map(Option::unwrap);
        assert_eq!(
            (outer.as_path, outer.next_hop, outer.med),
            (path(&[4]), address(next_hop), med)
        );
    }
}

#[test]
fn sender_can_keep_a_looping_path_to_itself() {
    let lines = "neighbor 10.0.0.5 sender-as-path-loop-detection";
    let is_sent = |lines, members| passed_on(lines, members, &[])[1].is_some();
    assert!(is_sent("", &[4, 5]) && is_sent(lines, &[4, 6]) && !is_sent(lines, &[4, 5]));
}

#[test]
fn routes_are_shown_by_expression_and_by_community() {
    let (mut network, [.., source, _]) = crossroads();
    for (last, communities) in [(8, &[0x1_0001][..]), (9, &[0x1_0001, 0x1_0002])] {
        let (as_path, communities) = (path(&[4, last]), communities.into());
        let sent = Attributes { as_path, communities, ..source.attributes(&[]) };
        source.announce(&mut network, &sent, &[plain(&format!("{last}.0.0.0/8"))]);
    }
    for (filter, expected) in [
        ("regexp _9$", &["9.0.0.0/8"][..]),
        ("community 1:1", &["8.0.0.0/8", "9.0.0.0/8"]),
        ("community 1:1 exact-match", &["8.0.0.0/8"]),
        ("community no-export", &[]),
    ] {
        let shown = network.show(1, &format!("show bgp {filter} json")).1;
        assert_eq!(Vec::from_iter(shown["routes"].as_object().unwrap().keys()), expected);
    }
}
