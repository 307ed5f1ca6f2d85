//! A label is advertised only while it leads into its own VRF.

use weft_types::Label;

use super::network::{NONE, Network, in_vrf, site};
use super::vpn::backbone;

/// Router 2 has a route in blue with label 200, and one in red with 201.
fn two_customers() -> Network {
    let both = |net: &str| site("blue", "1:1", "100:1", net) + &site("red", "1:2", "100:2", net);
    backbone(&[both(""), both("network 2.0.0.0/8")])
}

fn labels(network: &Network) -> Vec<String> {
    network.routes(1).iter().map(|it| it.replace(" 2.0.0.0/8 via 10.0.0.2 label", "")).collect()
}

#[test]
fn label_is_advertised_only_once_fibd_has_granted_it() {
    let mut network = two_customers();
    network.node(2).fibd.is_slow = true;
    network.configure(2, &in_vrf("red", "label vpn export 5000"));
    network.run_for(10);
    assert_eq!(labels(&network), ["blue 200"]);
    network.assert_shows(2, "show bgp vrf red", &["not exported: fibd has yet to grant a label"]);
    network.node(2).fibd.is_slow = false;
    network.settle();
    assert_eq!(labels(&network), ["blue 200", "red 5000"]);
}

#[test]
fn label_that_fibd_refuses_is_not_advertised() {
    let mut network = two_customers();
    network.node(2).fibd.refused.insert(Label::from_bits(16));
    network.configure(2, &in_vrf("red", "label vpn export 16"));
    network.run_for(10);
    assert_eq!(labels(&network), ["blue 200"]);
    network.assert_shows(2, "show bgp vrf red", &["fibd refuses label 16: LDP has it"]);
}

#[test]
fn vrf_that_exports_nothing_is_closed_to_labelled_packets() {
    let mut network = two_customers();
    network
        .configure(2, &(in_vrf("red", "no export vpn") + &in_vrf("blue", "no label vpn export")));
    network.settle();
    assert_eq!(labels(&network), NONE);
    assert!(network.node(2).fibd.lsps.is_empty());
    network.assert_shows(2, "show bgp vrf red", &["`export vpn` is not configured"]);
    network.assert_shows(2, "show bgp vrf blue", &["`label vpn export` is not configured"]);
}

#[test]
fn auto_passes_over_a_fixed_label_in_the_dynamic_block() {
    let blue = |lines| site("blue", "1:1", "100:1", lines);
    let red = |lines| site("red", "1:2", "100:2", lines);
    let sender = blue("network 2.0.0.0/8") + &red("network 2.0.0.0/8; label vpn export 200");
    assert_eq!(labels(&backbone(&[blue("") + &red(""), sender])), ["blue 201", "red 200"]);
}

#[test]
fn label_that_config_takes_from_another_vrf_rests_before_it_changes_customer() {
    let mut network = two_customers();
    network.configure(2, &in_vrf("red", "label vpn export 200"));
    network.run_for(2);
    assert_eq!(network.node(2).fibd.lsps.get(&Label::from_bits(200)), None);
    assert_eq!(labels(&network), ["blue 202"]);
    network.assert_shows(2, "show bgp vrf red", &["label 200 led into another VRF"]);
    network.run_for(1);
    assert_eq!(network.lsps(2), ["200 in red", "202 in blue"]);
    assert_eq!(labels(&network), ["blue 202", "red 200"]);
}

#[test]
fn labels_come_back_however_often_a_vrf_comes_and_goes() {
    let mut network = two_customers();
    for _ in 0..100 {
        network.configure(2, "no router bgp 100 vrf red");
        network.configure(2, &site("red", "1:2", "100:2", "network 2.0.0.0/8"));
    }
    network.settle();
    assert_eq!((labels(&network).len(), network.node(2).fibd.lsps.len()), (2, 2));
}

#[test]
fn label_rests_until_the_slowest_peer_has_been_told() {
    let mut network = two_customers();
    network.configure(2, "router bgp 100; neighbor 10.0.0.1 advertisement-interval 30");
    network.configure(2, &in_vrf("blue", "network 9.0.0.0/8"));
    network.run_for(1);
    network.configure(2, &in_vrf("red", "label vpn export 200"));
    network.run_for(28);
    assert_eq!(
        (labels(&network)[0].as_str(), network.lsps(2)),
        ("blue 200", vec!["202 in blue".into()])
    );
    network.run_for(5);
    assert_eq!((labels(&network)[0].as_str(), network.lsps(2).len()), ("blue 202", 2));
}

#[test]
fn successor_has_the_same_labels_and_gives_up_those_that_it_does_not_need() {
    let mut network = two_customers();
    network.configure(2, &in_vrf("red", "label vpn export 5000"));
    network.run_for(10);
    network.restart(2);
    network.run_for(30);
    assert_eq!(labels(&network), ["blue 200", "red 5000"]);
    assert_eq!(network.lsps(2), ["200 in blue", "5000 in red"]);

    network.restart_with(2, "no router bgp 100 vrf blue");
    assert_eq!(network.lsps(2).len(), 2);
    network.run_for(30);
    assert_eq!(network.lsps(2), ["5000 in red"]);
    assert!(network.node(2).fibd.free.contains(&Label::from_bits(200)));
}

#[test]
fn label_does_not_change_customer_in_a_restart_while_a_peer_has_stale_routes() {
    let mut network = two_customers();
    network.silenced.insert(2);
    network.restart_with(2, &in_vrf("red", "label vpn export 200"));
    network.run_for(20);
    assert_eq!(labels(&network), ["blue 200", "red 201"]);
    assert_eq!(network.lsps(2), ["201 in red", "202 in blue"]);
    network.silenced.clear();
    network.run_for(150);
    assert_eq!(labels(&network), ["blue 202", "red 200"]);
    assert_eq!(network.lsps(2), ["200 in red", "202 in blue"]);
}
