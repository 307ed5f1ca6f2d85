//! RFC 5443, with the test in LDP's place.

use serde_json::json;

use super::network::{BROADCAST, Network, POINT_TO_POINT};
use super::show::{assert_says, pages};
use crate::api::interface::interfaces;
use crate::show::Report;
use crate::show::ldp_sync::Synchronization;

const DIRECT: u32 = 10;
const DETOUR: u32 = 20;

/// Segment 0 joins routers 0 and 1, and the way round by router 2 has LDP.
pub(super) fn triangle(kind: &str, config: &str) -> Network {
    let mut network = Network::new(3, 1);
    for pair in [[0, 1], [0, 2], [1, 2]] {
        network.connect(&pair, kind);
    }
    set_ldp(&mut network, 1, true);
    set_ldp(&mut network, 2, true);
    (0..2).for_each(|r| network.configure(r, config));
    network.converge();
    network
}

pub(super) fn set_ldp(network: &mut Network, segment: usize, is_up: bool) {
    for r in network.segments[segment].members.clone() {
        network.change_port(r, segment, |port| port.ldp_synchronized = is_up);
    }
}

/// From router 0 to router 1.
fn cost(network: &Network) -> u32 {
    network.route(0, "1.1.1.2/32").map_or(0, |route| route.metric)
}

fn shown(network: &Network) -> Synchronization {
    Synchronization(pages(network, interfaces))
}

#[test]
fn a_link_is_avoided_while_ldp_is_not_up_on_it_but_stays_a_last_resort() {
    let mut network = triangle(POINT_TO_POINT, "router ospf\nmpls ldp-sync");
    network.run_for(4000);
    assert_eq!(cost(&network), DETOUR);
    // The subnet keeps its cost.
    assert_eq!(network.route(2, "10.0.0.0/24").unwrap().metric, 20);
    assert_says(&shown(&network), &["State: Sync not achieved Cost: 65535, in place of 10"]);
    for (is_up, expected) in [(true, DIRECT), (false, DETOUR)] {
        set_ldp(&mut network, 0, is_up);
        network.within(2, |it| cost(it) == expected);
        assert!(network.instance(0).interfaces().all(|it| it.link.last_loss.is_none()));
    }
    network.set_carrier(1, false);
    network.within(6, |it| cost(it) == 65_535);
    network.configure(0, "router ospf\nno mpls ldp-sync");
    network.within(6, |it| cost(it) == DIRECT);
}

#[test]
fn the_holddown_counts_from_an_adjacency_or_from_the_loss_of_ldp() {
    let config = "router ospf\nmpls ldp-sync\nmpls ldp-sync holddown 60";
    let mut network = triangle(POINT_TO_POINT, config);
    let holds_for_a_minute = |network: &mut Network| {
        network.run_for(40);
        assert_eq!(cost(network), DETOUR);
        assert_says(&shown(network), &["seconds: 60 Holddown timer is running", "Holding down"]);
        network.within(25, |it| cost(it) == DIRECT);
    };
    holds_for_a_minute(&mut network);
    let expired = json!({
        "ldpIgpSyncEnabled": true, "holdDownTimeInSec": 60,
        "ldpIgpSyncState": "Sync not achieved", "cost": 10,
    });
    assert_eq!(shown(&network).json()["eth0"], expired);

    network.segments[0].silent = true;
    network.run_for(300);
    network.segments[0].silent = false;
    holds_for_a_minute(&mut network);

    set_ldp(&mut network, 0, true);
    assert_eq!(shown(&network).json()["eth0"]["ldpIgpSyncState"], "Sync achieved");
    set_ldp(&mut network, 0, false);
    holds_for_a_minute(&mut network);

    network.configure(0, "interface eth0\nip ospf mpls ldp-sync holddown 0");
    network.within(6, |it| cost(it) == DETOUR);
}

#[test]
fn an_interface_overrides_the_router_which_speaks_only_for_point_to_point_links() {
    let all = "router ospf\nmpls ldp-sync";
    for (kind, config, expected) in [
        (POINT_TO_POINT, "", DIRECT),
        (POINT_TO_POINT, "interface eth0\nip ospf mpls ldp-sync", DETOUR),
        (POINT_TO_POINT, &format!("{all}\ninterface eth0\nno ip ospf mpls ldp-sync"), DIRECT),
        (BROADCAST, all, DIRECT),
        (BROADCAST, "interface eth0\nip ospf mpls ldp-sync", DETOUR),
    ] {
        assert_eq!(cost(&triangle(kind, config)), expected, "{kind}\n{config}");
    }
}
