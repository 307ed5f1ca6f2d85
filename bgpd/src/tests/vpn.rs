//! Import and export (RFC 4364).

use weft_types::Protocol;

use super::network::{NONE, Network, address, in_vrf, open_router, path_by, pe, site, vrf};
use super::puppet::{Puppet, labelled, plain};
use crate::event::Event;
use crate::packet::Attributes;
use crate::packet::tests::{path, raw_update};

/// PEs in a full mesh, each with these lines.
pub(super) fn backbone(sites: &[String]) -> Network {
    let mut network = Network::new();
    for (r, lines) in (1..).zip(sites) {
        let others: Vec<_> = (1..=sites.len() as u8).filter(|other| *other != r).collect();
        network.configure(r, &(pe(&others) + lines));
    }
    network.run_for(5);
    network
}

/// Router 1 with VRF red, and router 2 as another PE.
pub(super) fn facing_a_puppet() -> (Network, Puppet) {
    let mut network = Network::new();
    network.configure(1, &(pe(&[2]) + &site("red", "1:1", "100:1", "")));
    let puppet = Puppet::establish(&mut network, 2, 100);
    (network, puppet)
}

#[test]
fn customers_with_the_same_addresses_stay_apart() {
    let both =
        |net: &str| site("blue", "100:1", "100:1", net) + &site("red", "100:2", "100:2", net);
    let network = backbone(&[both("network 1.0.0.0/8"), both("network 2.0.0.0/8")]);
    let expected =
        ["blue 2.0.0.0/8 via 10.0.0.2 label 200", "red 2.0.0.0/8 via 10.0.0.2 label 201"];
    assert_eq!(network.routes(1), expected);
    assert_eq!(network.lsps(2), ["200 in blue", "201 in red"]);
    let route = network.nodes[&1].fibd.routes.values().next().unwrap();
    assert_eq!(route.detail.route_targets, ["100:1".parse().unwrap()]);
}

#[test]
fn distinguishers_and_targets_of_each_type_match_only_their_own() {
    let names = ["100:1", "0.0.0.100:1", "0.100:1", "3.10:7"];
    let all = |sends: bool| {
        let one = |(n, name): (usize, &&str)| {
            let network = if sends { format!("network {}.0.0.0/8", n + 1) } else { String::new() };
            site(&format!("v{n}"), name, name, &network)
        };
        names.iter().enumerate().map(one).collect::<String>()
    };
    let network = backbone(&[all(false), all(true)]);
    let route = |n| format!("v{n} {}.0.0.0/8 via 10.0.0.2 label 20{n}", n + 1);
    assert_eq!(network.routes(1), [0, 1, 2, 3].map(route));
}

#[test]
fn route_whose_targets_match_no_vrf_is_installed_nowhere_until_one_does() {
    let (mut network, puppet) = facing_a_puppet();
    puppet.announce(
        &mut network,
        &puppet.attributes(&["100:9"]),
        &[labelled("1:1", "9.0.0.0/8", 16)],
    );
    puppet.announce(&mut network, &puppet.attributes(&[]), &[labelled("0:1", "8.0.0.0/8", 16)]);
    assert_eq!(network.routes(1), NONE);
    network.assert_shows(
        1,
        "show bgp ipv4 vpn",
        &["not imported: no VRF imports its route targets"],
    );

    network.configure(1, &in_vrf("red", "rt vpn import 100:1 100:9"));
    network.settle();
    assert_eq!(network.routes(1), ["red 9.0.0.0/8 via 10.0.0.2 label 16"]);
    network.configure(1, &in_vrf("red", "no import vpn"));
    network.settle();
    assert_eq!(network.routes(1), NONE);
}

#[test]
fn route_is_used_only_while_a_labelled_path_leads_to_its_pe() {
    let (mut network, puppet) = facing_a_puppet();
    network.set_reach(1, 2, path_by(Protocol::Ospf, 20, false));
    puppet.announce(
        &mut network,
        &puppet.attributes(&["100:1"]),
        &[labelled("1:2", "2.0.0.0/8", 16)],
    );
    for is_labelled in [false, true, false] {
        network.set_reach(1, 2, path_by(Protocol::Ospf, 20, is_labelled));
        network.settle();
        assert_eq!(network.routes(1).len(), usize::from(is_labelled));
        for command in ["show bgp ipv4 vpn", "show bgp vrf red 2.0.0.0/8"] {
            let text = network.show(1, command).0;
            assert_eq!(text.contains("no labelled path to 10.0.0.2"), !is_labelled, "{text}");
        }
    }
}

#[test]
fn route_follows_its_targets_and_label_and_is_withdrawn_under_any_label() {
    let (mut network, puppet) = facing_a_puppet();
    network.configure(1, &site("blue", "1:2", "100:2", ""));
    for (targets, label, expected) in [
        (&["100:1", "100:2"][..], 16, &["blue", "red"][..]),
        (&["100:1"], 16, &["red"]),
        (&["100:2"], 0, &[]),
        (&["100:2"], 3, &[]),
        (&["100:2"], 7, &[]),
        (&["100:2"], 17, &["blue"]),
    ] {
        puppet.announce(
            &mut network,
            &puppet.attributes(targets),
            &[labelled("100:1", "2.0.0.0/8", label)],
        );
        let route = |name| format!("{name} 2.0.0.0/8 via 10.0.0.2 label {label}");
        assert_eq!(network.routes(1), expected.iter().map(route).collect::<Vec<_>>());
    }
    puppet.send(&mut network, raw_update("800f10 000180 60 123450 0000006400000001 02", ""));
    assert_eq!(network.routes(1), NONE);
}

#[test]
fn pes_with_the_same_distinguisher_hide_nothing_from_each_other() {
    let red = |lines| site("red", "1:1", "100:1", lines);
    let blue = |lines| site("blue", "1:1", "100:2", lines);
    let same = "network 7.0.0.0/8";
    let mut network = backbone(&[red("") + &blue(""), red(same), blue(same), red(same)]);
    let blue = "blue 7.0.0.0/8 via 10.0.0.3 label 300";
    assert_eq!(
        network.routes(1),
        [blue, "red 7.0.0.0/8 via 10.0.0.2 label 200, via 10.0.0.4 label 400"]
    );
    network.configure(2, &in_vrf("red", "no network 7.0.0.0/8"));
    network.settle();
    assert_eq!(network.routes(1), [blue, "red 7.0.0.0/8 via 10.0.0.4 label 400"]);
    assert_eq!(network.routes(2), ["red 7.0.0.0/8 via 10.0.0.4 label 400"]);
}

#[test]
fn vrf_hidden_by_another_with_its_distinguisher_says_so() {
    let both = |net: &str| site("blue", "1:1", "100:1", net) + &site("red", "1:1", "100:2", net);
    let network = backbone(&[both(""), both("network 2.0.0.0/8")]);
    assert_eq!(network.routes(1), ["blue 2.0.0.0/8 via 10.0.0.2 label 200"]);
    network.assert_shows(2, "show bgp vrf red", &["not exported: another route has the same"]);
}

#[test]
fn vrfs_of_one_router_share_routes_but_pass_none_on() {
    let hub = site("hub", "1:1", "100:1", "rt vpn import 100:2; network 1.0.0.0/8");
    let spoke =
        |name, rd, net| site(name, rd, "100:2", &format!("rt vpn import 100:1; network {net}"));
    let network =
        backbone(&[hub + &spoke("a", "1:2", "2.0.0.0/8"), spoke("b", "1:3", "3.0.0.0/8")]);
    let at_hub =
        ["a 1.0.0.0/8 in hub", "hub 2.0.0.0/8 in a", "hub 3.0.0.0/8 via 10.0.0.2 label 200"];
    assert_eq!(network.routes(1), at_hub);
    assert_eq!(network.routes(2), ["b 1.0.0.0/8 via 10.0.0.1 label 101"]);
}

#[test]
fn site_on_ebgp_gets_the_vpns_routes_and_cannot_choose_its_targets_or_its_origin() {
    let (mut network, far) = facing_a_puppet();
    network.configure(1, &open_router("100 vrf red", "neighbor 10.0.0.7 remote-as 7"));
    network.configure(1, &site("blue", "1:2", "100:2", ""));
    let customer = Puppet::establish(&mut network, 7, 7);
    let mut greedy = Attributes { as_path: path(&[7]), ..customer.attributes(&["100:2"]) };
    let forged = weft_policy::Community::site_of_origin("9:9".parse().unwrap());
    greedy.extended_communities = [greedy.extended_communities[0], forged].into();
    customer.announce(&mut network, &greedy, &[plain("7.0.0.0/8")]);
    customer.announce(&mut network, &greedy, &[labelled("1:2", "6.0.0.0/8", 16)]);
    assert_eq!(network.routes(1), ["red 7.0.0.0/8 via 10.0.0.7"]);
    assert_eq!(network.node(1).fibd.routes.values().next().unwrap().detail.route_targets, []);
    let exported = far.hear_routes(&mut network).0.remove(0);
    assert_eq!(exported.routes, [labelled("1:1", "7.0.0.0/8", 100)]);
    let expected = Attributes {
        as_path: path(&[7]),
        next_hop: address(1),
        local_pref: Some(100),
        ..far.attributes(&["100:1"])
    };
    assert_eq!(exported.attributes, expected);

    far.announce(&mut network, &far.attributes(&["100:1"]), &[labelled("1:9", "2.0.0.0/8", 16)]);
    let imported = customer.hear_routes(&mut network).0.remove(0);
    assert_eq!(imported.routes, [plain("2.0.0.0/8")]);
    assert_eq!(
        imported.attributes,
        Attributes { as_path: path(&[100]), next_hop: address(1), ..Attributes::default() }
    );
}

#[test]
fn removed_vrf_takes_its_routes_and_label_with_it() {
    let red = |net| site("red", "1:1", "100:1", net);
    let mut network = backbone(&[red("network 1.0.0.0/8"), red("network 2.0.0.0/8")]);
    assert_eq!([network.routes(1).len(), network.routes(2).len()], [1, 1]);
    network.configure(1, "no router bgp 100 vrf red");
    network.settle();
    assert_eq!([network.routes(1), network.routes(2)], [NONE; 2]);
    assert!(network.node(1).fibd.lsps.is_empty());
}

#[test]
fn new_fibd_gets_every_route_again() {
    let red = |net| site("red", "1:1", "100:1", net);
    let mut network = backbone(&[red(""), red("network 2.0.0.0/8")]);
    network.node(1).fibd.routes.clear();
    network.tell(1, Event::Reinstall(vrf("red")));
    network.settle();
    assert_eq!(network.routes(1), ["red 2.0.0.0/8 via 10.0.0.2 label 200"]);
}
