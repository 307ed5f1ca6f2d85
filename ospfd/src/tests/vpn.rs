//! Sites joined by a backbone. Routers 0 and 1 are its edges, and 2 and 3 the customer's.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use weft_runtime::FibEvent;
use weft_types::{Afi, Asn, Protocol, Resolution, Route, Subscription, Target};

use super::dialect::{self, in_both_versions, prefix_to_v4};
use super::network::{Net, address, foreign, point_to_point, port_name, router_id};
use crate::neighbor::NeighborState::Full;
use crate::packet::Lsa;
use crate::packet::v3_lsa::LINK;
use crate::v3::V3;
use crate::version::Version;

const TAG: u32 = 0xd000_fde8;
const FAR: &str = "1.1.1.4/32";
const TWENTY: &str = "20.0.0.0/8";

pub(super) fn sites<V: Version>(area: u32) -> Net<V> {
    let mut network = Net::with_vrfs(&["red", "red", "default", "default"], 1);
    network.connect(&[0, 2], &point_to_point(area));
    network.connect(&[1, 3], &point_to_point(area));
    for r in 0..4 {
        let lines = if r < 2 { "no ip ospf area" } else { &format!("ip ospf area {area}") };
        let source = if r < 2 { "bgp" } else { "static" };
        network.configure(r, &format!("interface lo\n{lines}\nrouter ospf\nredistribute {source}"));
    }
    network
}

fn imported(route: &Route) -> Route {
    let mut imported = foreign(Protocol::Bgp, Target::Lookup);
    (imported.metric, imported.detail.ospf) = (route.metric + 1, route.detail.ospf);
    imported.detail.backbone_as = Some(Asn(65000));
    imported
}

/// Plays BGP for a while: each edge gets the other's OSPF routes, unless it has its own.
pub(super) fn carry<V: Version>(network: &mut Net<V>) {
    for _ in 0..15 {
        for (near, far) in [(0, 1), (1, 0)] {
            let [own, theirs] = [near, far].map(|r| network.nodes[r].fib.clone());
            let old: Vec<_> =
                network.nodes[near].foreign.keys().map(|it| prefix_to_v4(*it)).collect();
            for prefix in old.iter().chain(theirs.keys()) {
                let route = theirs.get(prefix).filter(|_| !own.contains_key(prefix));
                network.set_route(near, *prefix, route.map(imported));
            }
        }
        network.run_for(1);
    }
}

/// Read from the bytes: an option of the LSA in OSPFv2, and of its prefix in OSPFv3.
fn is_down<V: Version>(lsa: &Lsa) -> bool {
    match V::AFI {
        Afi::Ipv4 => lsa.header.options & 0x80 != 0,
        Afi::Ipv6 => lsa.body[5] & 0x10 != 0,
    }
}

/// Configures one end of a sham link.
pub(super) fn add_sham_link<V: Version>(
    network: &mut Net<V>,
    r: usize,
    [local, remote]: [IpAddr; 2],
) {
    network.backbone.insert(local, r);
    network.configure(r, &format!("router ospf\narea 0 sham-link {local} {remote} cost 2"));
}

fn both<V: Version>(network: &mut Net<V>, routers: [usize; 2], lines: &str) {
    network.set(&routers, lines);
    carry(network);
}

fn far_site_is_another_area_and_its_external_routes_keep_their_type<V: Version>() {
    for area in [0, 1] {
        let mut network = sites::<V>(area);
        network.add_statics(3, &[TWENTY]);
        carry(&mut network);
        assert_eq!(
            network.table(2, "0.0.0.0/0"),
            ["1.1.1.4/32 IA 21", "10.0.1.0/24 IA 21", "20.0.0.0/8 E2 21"]
        );
        assert_eq!(network.route(2, TWENTY).unwrap().tag, if V::HAS_VPN_TAG { TAG } else { 0 });
        let lsas = network.lsas(2);
        let mut from_vpn =
            lsas.values().filter(|it| [V::SUMMARY, V::EXTERNAL].contains(&it.header.key.kind));
        assert!(from_vpn.clone().count() == 3 && from_vpn.all(is_down::<V>));

        both(&mut network, [2, 3], "redistribute static metric 5 metric-type 1");
        assert_eq!(network.table(2, TWENTY), ["20.0.0.0/8 E1 26"]);
        network.set(&[0], "domain-id 65000:1");
        let foreign = if V::AFI == Afi::Ipv4 { "20.0.0.0/8 E1 26" } else { "20.0.0.0/8 E2 16" };
        assert_eq!(network.table(2, TWENTY), [foreign]);
    }
}

fn nssa_site_gets_nssa_routes_and_stub_site_a_default<V: Version>() {
    let mut network = sites::<V>(1);
    network.add_statics(3, &[TWENTY]);
    network.set(&[1, 3], "area 1 nssa");
    both(&mut network, [0, 2], "area 1 nssa");
    assert_eq!(
        network.table(2, "0.0.0.0/0"),
        ["1.1.1.4/32 IA 21", "10.0.1.0/24 IA 21", "20.0.0.0/8 N2 21"]
    );
    let lsas = network.lsas(2);
    assert!(lsas.values().filter(|it| it.header.key.kind == V::NSSA).all(is_down::<V>));
    both(&mut network, [0, 2], "no area 1 nssa\narea 1 stub");
    assert_eq!(
        network.table(2, "0.0.0.0/0"),
        ["0.0.0.0/0 IA 11", "1.1.1.4/32 IA 21", "10.0.1.0/24 IA 21"]
    );
}

fn routes_of_another_domain_or_protocol_are_external<V: Version>() {
    let mut network = sites::<V>(0);
    network.set(&[0], "domain-id 65000:1");
    carry(&mut network);
    assert_eq!(network.table(2, FAR), ["1.1.1.4/32 E2 11"]);
    if V::HAS_VPN_TAG {
        network.set(&[0], "domain-tag 77");
        assert_eq!(network.route(2, FAR).unwrap().tag, 77);
    }
    let path = network.route(0, "1.1.1.3/32").unwrap().detail.ospf.unwrap();
    assert_eq!(path.domain, Some(0x0005_fde8_0000_0001));
    both(&mut network, [0, 1], "domain-id 10.1.1.1");
    assert_eq!(network.table(2, FAR), ["1.1.1.4/32 IA 21"]);

    let mut plain = foreign(Protocol::Bgp, Target::Lookup);
    plain.detail.backbone_as = Some(Asn(65000));
    network.set_route(0, TWENTY.parse().unwrap(), Some(plain));
    network.run_for(1);
    assert_eq!(network.table(2, TWENTY), ["20.0.0.0/8 E2 20"]);
}

fn dual_homed_site_feeds_no_route_back<V: Version>() {
    let mut network = sites::<V>(0);
    network.connect(&[2, 3], &point_to_point(0));
    network.run_for(5);
    let internal = imported(network.route(0, FAR).unwrap());
    let mut external = internal.clone();
    external.detail.ospf = None;
    let prefixes: [IpNet; 2] = ["20.1.0.0/16", "20.2.0.0/16"].map(|it| it.parse().unwrap());
    network.set_route(0, prefixes[0], Some(internal));
    network.set_route(0, prefixes[1], Some(external));
    // As an edge that sets the tag and not the DN bit. The tag means nothing in OSPFv3.
    let tagged = Route { tag: TAG, ..foreign(Protocol::Static, Target::Lookup) };
    network.set_route(2, "20.3.0.0/16".parse().unwrap(), Some(tagged));
    network.run_for(5);
    assert_eq!(network.table(3, TWENTY).len(), 3);
    let taken: &[&str] = if V::HAS_VPN_TAG { &[] } else { &["20.3.0.0/16 E2 20"] };
    (0..2).for_each(|edge| assert_eq!(network.table(edge, TWENTY), taken));

    network.set(&[1], "capability vrf-lite");
    assert_eq!(
        network.table(1, TWENTY),
        ["20.1.0.0/16 IA 51", "20.2.0.0/16 E2 21", "20.3.0.0/16 E2 20"]
    );
}

fn border_router_of_a_site_feeds_no_route_back<V: Version>() {
    let mut network = sites::<V>(1);
    network.connect(&[0, 3], &point_to_point(0));
    network.run_for(12);
    let internal = imported(network.route(0, "1.1.1.3/32").unwrap());
    network.set_route(0, TWENTY.parse().unwrap(), Some(internal));
    network.run_for(5);
    assert_eq!(network.table(3, TWENTY), ["20.0.0.0/8 IA 21"]);
    assert_eq!(network.table(1, TWENTY), [""; 0]);
    network.set(&[1], "capability vrf-lite");
    assert_eq!(network.table(1, TWENTY), ["20.0.0.0/8 IA 31"]);
}

fn edges_of_a_site_do_not_take_each_others_default_route<V: Version>() {
    let mut network = sites::<V>(0);
    network.connect(&[2, 3], &point_to_point(0));
    network.set(&[0, 1], "default-information originate always");
    let metrics = [0, 1, 2, 3].map(|r| network.route(r, "0.0.0.0/0").map(|route| route.metric));
    assert_eq!(metrics, [None, None, Some(1), Some(1)]);
}

fn sham_link_draws_traffic_from_the_backdoor_while_bgp_reaches_its_end<V: Version>() {
    let mut network = sites::<V>(0);
    let backdoor = network.connect(&[2, 3], &format!("{}\nip ospf cost 500", point_to_point(0)));
    let ends = ["1.1.1.1", "1.1.1.2"].map(|it| dialect::address::<V>(it.parse().unwrap()));
    let vrf = network.nodes[0].vrf;
    let set_reach = |network: &mut Net<V>, protocol, length: u8| {
        for (r, remote) in [(0, ends[1]), (1, ends[0])] {
            assert!(network.nodes[r].subscriptions.contains(&Subscription::NextHop(vrf, remote)));
            let prefix =
                dialect::prefix::<V>(IpNet::new_assert(dialect::to_v4(remote), length).trunc());
            let route = Resolution { prefix, protocol, metric: 0, labelled: true };
            network.tell(r, &FibEvent::Reach(vrf, remote, Some(route)));
        }
        carry(network);
    };
    for (r, ends) in [(0, ends), (1, [ends[1], ends[0]])] {
        network.configure(r, "interface lo\nip ospf area 0");
        add_sham_link(&mut network, r, ends);
    }
    network.add_statics(3, &[TWENTY]);
    let gateway = |network: &Net<V>| network.route(2, FAR).unwrap().next_hops[0].target;
    let by_backdoor = Target::Neighbor(address(backdoor, 3).into(), port_name(backdoor));
    carry(&mut network);
    assert_eq!(gateway(&network), by_backdoor);

    set_reach(&mut network, Protocol::Bgp, 24);
    assert_eq!((gateway(&network), network.states(0)), (by_backdoor, vec![Full]));

    set_reach(&mut network, Protocol::Bgp, 32);
    assert_eq!(network.states(0), [Full, Full]);
    assert_eq!(network.table(2, "1.1.1.0/24"), ["1.1.1.4/32 O 22"]);
    assert!(network.route(0, FAR).is_none() && network.route(0, TWENTY).is_none());
    assert!(network.nodes[0].foreign.contains_key(&dialect::prefix::<V>(FAR.parse().unwrap())));
    assert_eq!(network.originators(2, V::EXTERNAL), [3]);

    set_reach(&mut network, Protocol::Ospf, 32);
    assert_eq!((gateway(&network), network.states(0)), (by_backdoor, vec![Full]));
}

fn route_for_bgp_has_its_type_area_and_cost<V: Version>() {
    let mut network = sites::<V>(1);
    network.connect(&[0, 3], &point_to_point(0));
    network.configure(3, "interface eth1\nip ospf area 2\ninterface lo\nip ospf area 2");
    network.add_statics(2, &[TWENTY]);
    network.add_statics(3, &["30.0.0.0/8"]);
    network.set(&[0, 2], "area 1 nssa");
    for (prefix, expected) in [
        ("10.0.0.0/24", (1, 1, false, 10)),
        ("1.1.1.3/32", (1, 1, false, 10)),
        (FAR, (3, 0, false, 10)),
        ("30.0.0.0/8", (5, 0, true, 20)),
        (TWENTY, (7, 1, true, 20)),
    ] {
        let route = network.route(0, prefix).expect(prefix);
        let path = route.detail.ospf.unwrap();
        let found = (path.lsa_type, path.area.to_bits(), path.metric_type2, route.metric);
        assert_eq!((found, path.router_id), (expected, Some(router_id(0))), "{prefix}");
    }
}

in_both_versions!(
    far_site_is_another_area_and_its_external_routes_keep_their_type,
    nssa_site_gets_nssa_routes_and_stub_site_a_default,
    routes_of_another_domain_or_protocol_are_external,
    dual_homed_site_feeds_no_route_back,
    border_router_of_a_site_feeds_no_route_back,
    edges_of_a_site_do_not_take_each_others_default_route,
    sham_link_draws_traffic_from_the_backdoor_while_bgp_reaches_its_end,
    route_for_bgp_has_its_type_area_and_cost,
);

#[test]
fn sham_links_to_ends_with_one_host_part_have_their_own_ids_and_no_link_lsas() {
    let mut network = Net::<V3>::with_vrfs(&["red"; 3], 1);
    let end = |r: usize| format!("fd00:{r}::1").parse::<IpAddr>().unwrap();
    for (r, far) in [(0, 1), (0, 2), (1, 0), (2, 0)] {
        add_sham_link(&mut network, r, [end(r), end(far)]);
        let (prefix, protocol) = (end(far).into(), Protocol::Bgp);
        let route = Resolution { prefix, protocol, metric: 0, labelled: true };
        network.tell(r, &FibEvent::Reach(network.nodes[r].vrf, end(far), Some(route)));
    }
    network.within(15, |network| network.states(0) == [Full, Full]);
    let interfaces = network.instance(0).interfaces();
    let ids: BTreeSet<_> = interfaces.map(|it| V3::link_data(&it.link)).collect();
    assert_eq!((ids.len(), network.originators(0, LINK)), (3, vec![]));
}
