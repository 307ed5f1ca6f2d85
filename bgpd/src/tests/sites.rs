//! The routes of a site's own protocol, across the backbone.

use weft_types::{Asn, OspfPath, Protocol, Route};

use super::network::{NONE, Network, foreign, in_vrf, site, vrf};
use super::vpn::backbone;
use crate::packet::OspfCommunity;

const PATH: OspfPath = OspfPath {
    area: std::net::Ipv4Addr::new(0, 0, 0, 7),
    lsa_type: 7,
    metric_type2: true,
    router_id: Some(std::net::Ipv4Addr::new(1, 2, 3, 4)),
    domain: Some(0x0005_0000_0001_0200),
};

fn two_sites(lines: &str) -> Network {
    backbone(&[site("red", "1:1", "100:1", lines), site("red", "1:2", "100:1", "")])
}

fn far_route(network: &mut Network, prefix: &str) -> Option<Route> {
    network.run_for(1);
    network.nodes[&2].fibd.routes.get(&(vrf("red"), prefix.parse().unwrap())).cloned()
}

#[test]
fn ospf_route_keeps_its_type_and_costs_one_more() {
    let mut network = two_sites("redistribute ospf; redistribute rip");
    let mut route = foreign(Protocol::Ospf, 30);
    route.detail.ospf = Some(PATH);
    network.set_whole_route(1, "red", "1.0.0.0/8", Some(route));
    network.set_route(1, "red", "2.0.0.0/8", Some((Protocol::Rip, 3)));

    let Route { metric, detail, .. } = far_route(&mut network, "1.0.0.0/8").unwrap();
    assert_eq!((metric, detail.ospf, detail.backbone_as), (31, Some(PATH), Some(Asn(100))));
    let Route { metric, detail, .. } = far_route(&mut network, "2.0.0.0/8").unwrap();
    assert_eq!((metric, detail.ospf), (3, None));

    network.configure(1, "router bgp 100 vrf red; bgp network import-check; network 1.0.0.0/8");
    let Route { metric, detail, .. } = far_route(&mut network, "1.0.0.0/8").unwrap();
    assert_eq!((metric, detail.ospf), (31, Some(PATH)));
}

#[test]
fn the_link_to_a_site_is_ospfs_route_before_it_is_a_connected_one() {
    let mut link = foreign(Protocol::Connected, 10);
    link.detail.ospf = Some(PATH);
    for (lines, expected) in [
        ("redistribute ospf", Some((11, Some(PATH)))),
        ("redistribute ospf; redistribute connected", Some((11, Some(PATH)))),
        ("redistribute ospf route-map none; redistribute connected", Some((0, None))),
        ("redistribute connected", Some((0, None))),
        ("redistribute rip", None),
    ] {
        let mut network = two_sites(lines);
        network.set_whole_route(1, "red", "1.0.0.0/8", Some(link.clone()));
        let far = far_route(&mut network, "1.0.0.0/8");
        assert_eq!(far.map(|route| (route.metric, route.detail.ospf)), expected, "{lines}");
    }
}

#[test]
fn communities_have_the_bytes_of_the_rfc_and_their_old_types_are_read() {
    let written: Vec<_> = OspfCommunity::all_of(PATH).collect();
    assert_eq!(written, [0x0005_0000_0001_0200, 0x0306_0000_0007_0701, 0x0107_0102_0304_0000]);
    let old = [0x8005_0000_0001_0200, 0x8000_0000_0007_0701, 0x8001_0102_0304_0000];
    assert_eq!(OspfCommunity::path_in(&old), Some(PATH));
    assert_eq!(OspfCommunity::path_in(&[0x0105 << 48, written[1]]).unwrap().domain, None);
    let external = OspfPath { lsa_type: 5, domain: None, router_id: None, ..PATH };
    assert!(OspfCommunity::all_of(external).eq([0x0306_0000_0000_0501]));
}

#[test]
fn a_change_to_a_list_that_a_route_map_names_acts_at_once() {
    let mut network = two_sites("redistribute static route-map m; network 3.0.0.0/8 route-map m");
    network.set_route(1, "red", "1.0.0.0/8", Some((Protocol::Static, 5)));
    let metrics = |network: &mut Network| {
        ["1.0.0.0/8", "3.0.0.0/8"].map(|it| far_route(network, it).map(|route| route.metric))
    };
    assert_eq!(metrics(&mut network), [None, None]);
    for (lines, expected) in [
        ("route-map m permit 10; set metric +2", [Some(7), Some(2)]),
        ("route-map m permit 10; match ip address prefix-list l", [None, None]),
        ("ip prefix-list l permit 3.0.0.0/8", [None, Some(2)]),
    ] {
        network.configure(1, lines);
        assert_eq!(metrics(&mut network), expected, "{lines}");
    }
}

#[test]
fn fibd_hears_each_vrfs_targets_and_each_imported_routes_site() {
    let mut network = two_sites("network 1.0.0.0/8");
    let told = |network: &mut Network| {
        network.run_for(1);
        let all = network.nodes[&1].fibd.targets.iter();
        all.map(|((_, what), targets)| format!("{what:?} {targets:?}")).collect::<Vec<_>>()
    };
    assert_eq!(told(&mut network), ["Import(Ipv4) [100:1]", "Export(1.0.0.0/8) [100:1]"]);
    let site = |it: &mut Network| far_route(it, "1.0.0.0/8").unwrap().detail.site.unwrap();
    assert_eq!(site(&mut network).to_string(), "rd 1:1 at 10.0.0.1");

    network.configure(1, "route-map m permit 1; set extcommunity soo 7:7; set extcommunity rt 5:5");
    network.configure(1, &in_vrf("red", "route-map vpn export m; no import vpn"));
    assert_eq!(told(&mut network), ["Export(1.0.0.0/8) [5:5, 100:1]"]);
    assert_eq!(site(&mut network).to_string(), "soo 7:7");
    network.configure(1, "no router bgp 100 vrf red");
    assert_eq!(told(&mut network), NONE);
}
