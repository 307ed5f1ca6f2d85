//! Networks build label-switched paths along their routes, and mend them.

use weft_runtime::FibEvent;
use weft_types::{Gateway, Label, Protocol, Target};

use super::network::Network;
use super::node::{FAMILY, address, eth, host, id, route};
use super::puppet::prefix;

const ORDERED: &str = "ordered-control";
const TRIANGLE: &[&[usize]] = &[&[0, 1], &[1, 2], &[0, 2]];

#[test]
fn paths_are_built_without_waiting_for_any_timer() {
    for mode in ["", ORDERED] {
        let network = Network::chain(5, mode);
        assert!(network.has_path(0, 4));
        network.assert_paths_follow_routes();
    }
}

#[test]
fn sessions_last_while_nothing_happens() {
    let mut network = Network::new(3, &[&[0, 1, 2]], "session holdtime 15");
    network.run_for(600);
    assert_eq!(network.nodes[1].peers(), [id(0), id(2)]);
    assert_eq!(network.last_error(1, 0), "none");
}

#[test]
fn fibd_has_the_label_of_a_new_next_hop_before_the_igp_picks_it() {
    let mut network = Network::new(3, TRIANGLE, "");
    let spare = network.nodes[1].offer(host(2));
    assert!(spare.is_some());
    network.set_link(2, false);
    assert_eq!(network.nodes[0].peers(), [id(1)]);
    // fibd has no route from the loss of the link until SPF has run.
    network.nodes[0].set_route(network.now, host(2), None);
    assert_eq!(network.nodes[0].label_for(host(2), address(0, 1)), spare);
}

#[test]
fn a_session_outlives_one_of_its_two_links() {
    let mut network = Network::new(2, &[&[0, 1], &[0, 1]], "");
    network.set_link(0, false);
    network.run_igp();
    assert_eq!(network.last_error(0, 1), "none");
    assert_eq!(
        network.nodes[0].bindings[&host(1)].remote,
        [(Gateway::new(address(1, 1), eth(1)), Label::IMPLICIT_NULL)]
    );
}

#[test]
fn only_ordered_control_withdraws_a_path_that_is_broken_downstream() {
    for (mode, is_offered) in [("", true), (ORDERED, false)] {
        let mut network = Network::chain(4, mode);
        network.configure(3, "no mpls ldp");
        assert_eq!(network.nodes[2].label_for(host(3), address(2, 3)), None);
        assert_eq!(network.nodes[0].label_for(host(3), address(0, 1)).is_some(), is_offered);
        network.configure(3, &format!("{FAMILY}\ninterface eth2"));
        network.run_for(1);
        network.assert_paths_follow_routes();
    }
}

#[test]
fn a_route_that_leaves_ldp_gets_a_real_label_and_bgp_routes_get_none() {
    let mut network = Network::chain(2, ORDERED);
    let outside = Target::Neighbor(address(9, 9), eth(9));
    let default = "0.0.0.0/0".parse().unwrap();
    let routes =
        [(prefix(0), Protocol::Static), (prefix(1), Protocol::Bgp), (default, Protocol::Static)];
    let offers = routes.map(|(prefix, protocol)| {
        network.nodes[1].set_route(network.now, prefix, Some(route(protocol, [outside])));
        network.nodes[1].offer(prefix).map(Label::is_reserved)
    });
    assert_eq!(offers, [Some(false), None, None]);
}

#[test]
fn a_session_ends_when_hellos_or_keepalives_stop_and_returns_with_them() {
    let mut network = Network::chain(2, "session holdtime 30\nmpls ldp\nno graceful-restart");
    network.no_hellos.insert(1);
    network.run_for(14);
    assert!(network.has_path(0, 1));
    network.run_for(1);
    assert!(!network.has_path(0, 1) && network.nodes[0].instance.neighbors.is_empty());
    assert_eq!(network.last_error(1, 0), "received Hold Timer Expired");

    network.no_hellos.clear();
    network.run_for(6);
    network.assert_paths_follow_routes();
    network.no_segments.insert(1);
    network.run_for(19);
    assert!(network.has_path(0, 1));
    network.run_for(11);
    assert_eq!(network.last_error(0, 1), "sent KeepAlive Timer Expired: the peer is silent");
    assert!(!network.has_path(0, 1));

    network.no_segments.clear();
    network.run_for(50);
    network.assert_paths_follow_routes();
}

#[test]
fn a_cleared_session_is_back_within_a_second() {
    for r in 0..2 {
        let mut network = Network::chain(2, "");
        assert!(!network.nodes[r].instance.clear(network.now, Some(id(7).into())));
        assert!(network.nodes[r].instance.clear(network.now, Some(id(1 - r).into())));
        network.configure(r, "");
        assert_eq!(network.last_error(1 - r, r), "received Shutdown");
        assert!(!network.has_path(0, 1));
        network.run_for(1);
        network.assert_paths_follow_routes();
    }
}

#[test]
fn a_new_fibd_is_told_everything_and_labels_stay() {
    let mut network = Network::chain(3, "");
    let before = std::mem::take(&mut network.nodes[1].bindings);
    network.nodes[1].tell(network.now, FibEvent::Connected);
    network.deliver();
    network.run_for(1);
    assert_eq!(network.nodes[1].bindings, before);
    network.assert_paths_follow_routes();
}
