//! Areas of each type, their border routers, and virtual links.

use weft_types::{Afi, Target};

use super::dialect::in_both_versions;
use super::network::{Net, address, point_to_point, port_name};
use crate::discard::Discard;
use crate::version::Version;

const ALL: &str = "0.0.0.0/0";
const LOOPBACKS: &str = "1.1.1.0/24";

/// Routers in a row, with links in these areas. A loopback is in the lowest area of its router.
pub(super) fn row<V: Version>(areas: &[u32]) -> Net<V> {
    let mut network = Net::new(areas.len() + 1, 1);
    for (r, area) in areas.iter().enumerate() {
        network.connect(&[r, r + 1], &point_to_point(*area));
    }
    for r in 0..=areas.len() {
        let lowest = areas[r.saturating_sub(1)..areas.len().min(r + 1)].iter().min().unwrap();
        network.configure(r, &format!("interface lo\nip ospf area {lowest}"));
    }
    network
}

impl<V: Version> Net<V> {
    /// Adds lines under `router ospf`, and lets the network settle.
    pub(super) fn set(&mut self, routers: &[usize], lines: &str) {
        routers.iter().for_each(|r| self.set_without_delay(*r, lines));
        self.run_for(12);
    }

    pub(super) fn set_without_delay(&mut self, r: usize, lines: &str) {
        self.configure(r, &format!("router ospf\n{lines}"));
    }
}

fn routes_cross_the_backbone_at_the_sum_of_their_costs<V: Version>() {
    let mut network = row::<V>(&[1, 0, 2]);
    network.add_statics(3, &["20.0.0.0/8"]);
    network.set(&[3], "redistribute static metric 5 metric-type 1");
    let expected = [
        "1.1.1.2/32 IA 10",
        "1.1.1.3/32 IA 20",
        "1.1.1.4/32 IA 30",
        "10.0.1.0/24 IA 20",
        "10.0.2.0/24 IA 30",
        "20.0.0.0/8 E1 35",
    ];
    assert_eq!(network.table(0, ALL), expected);
    network.set_carrier(2, false);
    network.run_for(12);
    assert_eq!(network.table(0, ALL), [expected[0], expected[1], expected[3]]);
    assert_eq!(network.originators(0, V::BOUNDARY_SUMMARY), [0; 0]);
}

fn router_outside_the_backbone_joins_no_areas<V: Version>() {
    let mut network = row::<V>(&[0, 1, 2]);
    network.run_for(12);
    assert!(network.reaches(2, 0) && network.reaches(2, 3));
    assert!(!network.reaches(0, 3) && !network.reaches(3, 0));
}

fn stub_area_gets_a_default_route_in_place_of_others<V: Version>() {
    let mut network = row::<V>(&[1, 0]);
    network.add_statics(2, &["20.0.0.0/8"]);
    network.set(&[2], "redistribute static");
    network.set(&[1], "area 1 stub\narea 1 default-cost 5");
    assert!(network.discards(0)[&Discard::AreaTypeMismatch] > 0 && network.states(0).is_empty());
    network.set(&[0], "area 1 stub");
    let others = ["1.1.1.2/32 IA 10", "1.1.1.3/32 IA 20", "10.0.1.0/24 IA 20"];
    assert_eq!(network.table(0, ALL), [&["0.0.0.0/0 IA 15"][..], &others].concat());
    network.set(&[1], "area 1 stub no-summary");
    assert_eq!(network.table(0, ALL), ["0.0.0.0/0 IA 15"]);
    network.set(&[0, 1], "no area 1 stub");
    assert_eq!(network.table(0, ALL), [&others[..], &["20.0.0.0/8 E2 20"]].concat());
}

fn range_stands_for_its_members_and_drops_the_rest<V: Version>() {
    let mut network = row::<V>(&[0, 1, 1]);
    network.set(&[1], "area 1 range 1.1.1.0/29");
    assert_eq!(network.table(0, LOOPBACKS), ["1.1.1.0/29 IA 30", "1.1.1.2/32 O 10"]);
    assert_eq!(network.table(1, LOOPBACKS)[0], "1.1.1.0/29 discard 20");
    assert!(network.route(2, "1.1.1.0/29").is_none());
    network.set(&[1], "area 1 range 1.1.1.0/29 cost 7");
    assert_eq!(network.table(0, LOOPBACKS)[0], "1.1.1.0/29 IA 17");
    network.set(&[1], "area 1 range 1.1.1.4/32 not-advertise\nno area 1 range 1.1.1.0/29");
    assert_eq!(network.table(0, LOOPBACKS), ["1.1.1.2/32 O 10", "1.1.1.3/32 IA 20"]);

    network.set(&[1], "area 1 range 1.1.1.0/29");
    network.set_carrier(1, false);
    network.run_for(12);
    assert!(network.route(0, "1.1.1.0/29").is_none() && network.route(1, "1.1.1.0/29").is_none());
}

fn filters_hold_networks_back_at_the_border<V: Version>() {
    let lists = "ip prefix-list L permit 1.1.1.4/32\nip access-list L permit 1.1.1.4/32";
    let lists =
        if V::AFI == Afi::Ipv4 { lists.replace("ip access", "access") } else { lists.into() };
    let own = "1.1.1.2/32 O 10";
    let mut network = row::<V>(&[0, 1, 1]);
    network.configure(1, &lists);
    for line in [
        "0 filter-list prefix L in",
        "1 filter-list prefix L out",
        "0 import-list L",
        "1 export-list L",
    ] {
        network.set(&[1], &format!("area {line}"));
        assert_eq!(network.table(0, LOOPBACKS), [own, "1.1.1.4/32 IA 30"], "{line}");
        assert!(network.reaches(3, 0), "the other way is open");
        network.set(&[1], &format!("no area {line}"));
        assert_eq!(network.table(0, LOOPBACKS).len(), 3);
    }
    network.set(&[1], "area 1 export-list L\narea 1 range 1.1.1.2/31\narea 1 range 1.1.1.4/30");
    assert_eq!(network.table(0, LOOPBACKS), [own, "1.1.1.4/30 IA 30"]);

    network.add_statics(0, &["20.1.0.0/16", "20.2.0.0/16"]);
    network.configure(0, &lists.replace("1.1.1.4/32", "20.2.0.0/16"));
    network.set(&[0], "redistribute static\ndistribute-list L out static");
    assert_eq!(network.table(1, "20.0.0.0/8"), ["20.2.0.0/16 E2 20"]);
}

/// Router 0 redistributes in an NSSA whose borders are 1 and 2. Router 3 is in the backbone.
fn nssa<V: Version>() -> Net<V> {
    let mut network = Net::new(4, 1);
    for (pair, area) in [([0, 1], 1), ([0, 2], 1), ([1, 3], 0), ([2, 3], 0)] {
        network.connect(&pair, &point_to_point(area));
    }
    network.configure(0, "interface lo\nip ospf area 1\nrouter ospf\nredistribute static");
    network.add_statics(0, &["20.1.0.0/16", "20.2.0.0/16"]);
    network.set(&[0, 1, 2], "area 1 nssa");
    network.run_for(45);
    network
}

fn one_border_router_translates_and_another_takes_over<V: Version>() {
    let mut network = nssa::<V>();
    assert_eq!(network.table(1, "20.0.0.0/8"), ["20.1.0.0/16 N2 20", "20.2.0.0/16 N2 20"]);
    assert_eq!(network.table(3, "20.0.0.0/8"), ["20.1.0.0/16 E2 20", "20.2.0.0/16 E2 20"]);
    assert_eq!(network.originators(3, V::EXTERNAL), [2]);
    assert_eq!(network.route(3, "20.1.0.0/16").unwrap().next_hops.len(), 2, "by its address");

    network.set(&[1], "area 1 nssa translate-always");
    assert_eq!(network.originators(3, V::EXTERNAL), [1, 2], "while it is deposed");
    network.run_for(40);
    assert_eq!(network.originators(3, V::EXTERNAL), [1]);
    network.set(&[1], "no area 1 nssa translate-always");
    network.set(&[2], "area 1 nssa translate-never");
    network.set_carrier(1, false);
    network.run_for(12);
    assert_eq!(network.originators(3, V::EXTERNAL), [1]);
}

fn translation_follows_ranges_and_can_hide_the_forwarding_address<V: Version>() {
    let mut network = nssa::<V>();
    network.set(&[2], "area 1 nssa suppress-fa");
    let via_translator = Target::Neighbor(address(3, 2).into(), port_name(3));
    assert_eq!(network.route(3, "20.1.0.0/16").unwrap().next_hops, [via_translator.into()]);
    network.set(&[2], "area 1 nssa range 20.0.0.0/8");
    assert_eq!(network.table(3, "20.0.0.0/8"), ["20.0.0.0/8 E2 21"]);
    network.set(&[2], "area 1 nssa range 20.0.0.0/8 not-advertise");
    assert_eq!(network.table(3, "20.0.0.0/8"), [""; 0]);
}

fn nssa_gets_a_default_route_and_only_its_borders_external_routes<V: Version>() {
    let mut network = nssa::<V>();
    network.add_statics(3, &["30.3.0.0/16"]);
    network.add_statics(1, &["30.1.0.0/16"]);
    network.set(&[1, 3], "redistribute static");
    assert_eq!(network.table(0, "30.0.0.0/8"), ["30.1.0.0/16 N2 20"]);
    assert_eq!(network.originators(3, V::EXTERNAL), [1, 2, 3]);
    assert_eq!(network.lsas(3).keys().filter(|key| key.kind == V::EXTERNAL).count(), 4);
    assert_eq!(network.table(0, ALL)[0], "0.0.0.0/0 IA 11");

    network.set(&[1, 2], "area 1 nssa default-information-originate metric 4 metric-type 1");
    assert_eq!(network.table(0, ALL)[0], "0.0.0.0/0 N1 14");
    assert!((1..4).all(|r| network.route(r, ALL).is_none()));
    network.set(&[1, 2], "area 1 nssa no-summary\nno area 1 nssa default-information-originate");
    assert_eq!(network.table(0, ALL), ["0.0.0.0/0 IA 11", "30.1.0.0/16 N2 20"]);
}

fn virtual_link_joins_a_far_area_to_the_backbone<V: Version>() {
    let mut network = row::<V>(&[0, 1, 1, 2]);
    network.add_statics(4, &["20.0.0.0/8"]);
    network.configure(4, "router ospf\nredistribute static metric 1 metric-type 1");
    network.configure(1, "router ospf\narea 1 virtual-link 1.1.1.4 hello-interval 1");
    network.set(&[3], "area 1 virtual-link 1.1.1.2 hello-interval 1");
    network.run_for(12);
    assert!(network.all_reach_each_other());
    assert_eq!(network.table(0, "1.1.1.5/32"), ["1.1.1.5/32 IA 40"]);
    assert_eq!(network.table(0, "20.0.0.0/8"), ["20.0.0.0/8 E1 41"]);
    assert_eq!(network.table(3, "1.1.1.1/32"), ["1.1.1.1/32 O 30"]);

    // The transit area needs the backbone's networks one by one.
    network.set(&[1], "area 0 range 1.1.1.0/30");
    assert!(network.reaches(2, 0));
    network.configure(2, "interface eth2\nip ospf cost 3");
    network.run_for(12);
    assert_eq!(network.table(0, "1.1.1.5/32"), ["1.1.1.5/32 IA 33"]);
    network.set(&[3], "no area 1 virtual-link 1.1.1.2");
    assert!(!network.reaches(0, 4));
}

/// RFC 2328 §16.3. Router 2 has a virtual link to 1, but 3 is the nearer way to the backbone.
fn transit_area_offers_a_shorter_way_than_the_virtual_link<V: Version>() {
    let mut network = Net::<V>::new(4, 1);
    for (pair, area) in [([0, 1], 0), ([0, 3], 0), ([1, 2], 1), ([2, 3], 1)] {
        network.connect(&pair, &point_to_point(area));
    }
    network.configure(2, "interface eth3\nip ospf cost 2\ninterface lo\nip ospf area 2");
    network.configure(1, "router ospf\narea 1 virtual-link 1.1.1.3");
    network.set(&[2], "area 1 virtual-link 1.1.1.2");
    network.run_for(12);
    assert_eq!(network.table(2, "1.1.1.1/32"), ["1.1.1.1/32 O 12"]);
}

fn traffic_goes_round_a_router_at_the_maximum_metric<V: Version>() {
    let mut network = row::<V>(&[0, 0]);
    network.connect(&[0, 2], &format!("{}\nip ospf cost 100", point_to_point(0)));
    network.set(&[1], "max-metric router-lsa administrative");
    assert_eq!(network.table(0, LOOPBACKS), ["1.1.1.2/32 O 10", "1.1.1.3/32 O 100"]);
    network.set(&[1], "no max-metric router-lsa administrative");
    assert_eq!(network.table(0, LOOPBACKS)[1], "1.1.1.3/32 O 20");
}

#[test]
fn maximum_metric_on_startup_lapses() {
    let mut network = row::<crate::v2::V2>(&[0, 0]);
    network.set(&[1], "max-metric router-lsa on-startup 20");
    assert_eq!(network.table(0, LOOPBACKS)[1], "1.1.1.3/32 O 65545");
    network.run_for(10);
    assert_eq!(network.table(0, LOOPBACKS)[1], "1.1.1.3/32 O 20");
}

in_both_versions!(
    routes_cross_the_backbone_at_the_sum_of_their_costs,
    router_outside_the_backbone_joins_no_areas,
    stub_area_gets_a_default_route_in_place_of_others,
    range_stands_for_its_members_and_drops_the_rest,
    filters_hold_networks_back_at_the_border,
    one_border_router_translates_and_another_takes_over,
    translation_follows_ranges_and_can_hide_the_forwarding_address,
    nssa_gets_a_default_route_and_only_its_borders_external_routes,
    virtual_link_joins_a_far_area_to_the_backbone,
    transit_area_offers_a_shorter_way_than_the_virtual_link,
    traffic_goes_round_a_router_at_the_maximum_metric,
);
