//! Graceful restart (RFC 4724), as the helper and as the one who restarts.

use super::network::{NONE, Network, in_vrf, pe, site};
use super::puppet::{Puppet, labelled, offer};
use super::vpn::backbone;
use crate::event::Event;
use crate::packet::tests::written;
use crate::packet::{self, AfiSafi, Code, Families, Open, Restart};
use crate::rib::Hold;

const BOTH: [&str; 2] =
    ["red 2.0.0.0/8 via 10.0.0.2 label 16", "red 3.0.0.0/8 via 10.0.0.2 label 16"];

fn join(network: &mut Network, has_preserved: bool) -> Puppet {
    let families: Families = [AfiSafi::Ipv4Vpn].into_iter().collect();
    let preserved = families.those(|_| has_preserved);
    let restart = Restart { is_restarting: has_preserved, seconds: 30, families, preserved };
    Puppet::establish_with(network, &Open { restart: Some(restart), ..offer(2, 100) })
}

fn give(network: &mut Network, puppet: &Puppet, prefix: &str) {
    puppet.announce(network, &puppet.attributes(&["100:1"]), &[labelled("1:2", prefix, 16)]);
}

fn hang_up(network: &mut Network, puppet: &Puppet) {
    network.post(puppet.end, Event::Closed(puppet.end.1, "closed".into()));
    network.settle();
}

fn with_two_routes(lines: &str) -> (Network, Puppet) {
    let mut network = Network::new();
    network.configure(1, &(pe(&[2]) + lines + &site("red", "1:1", "100:1", "")));
    let puppet = join(&mut network, false);
    ["2.0.0.0/8", "3.0.0.0/8"].into_iter().for_each(|it| give(&mut network, &puppet, it));
    (network, puppet)
}

fn after_a_crash(lines: &str) -> Network {
    let (mut network, puppet) = with_two_routes(lines);
    hang_up(&mut network, &puppet);
    network
}

#[test]
fn imports_go_with_the_stale_routes_when_the_neighbor_stays_away() {
    let mut network = after_a_crash("");
    network.run_for(29);
    assert_eq!(network.routes(1), BOTH);
    network.assert_shows(1, "show bgp ipv4 vpn", &["S>i2.0.0.0/8"]);
    network.run_for(1);
    assert_eq!(network.routes(1), NONE);
}

#[test]
fn routes_not_given_again_go_at_the_end_of_rib_or_with_the_stale_timer() {
    for has_end_of_rib in [true, false] {
        let mut network = after_a_crash("bgp graceful-restart stalepath-time 100;");
        let puppet = join(&mut network, true);
        give(&mut network, &puppet, "2.0.0.0/8");
        network.run_for(99);
        assert_eq!(network.routes(1), BOTH);
        match has_end_of_rib {
            true => {
                puppet.send(&mut network, written(|out| packet::end_of_rib(out, AfiSafi::Ipv4Vpn)))
            }
            false => network.run_for(1),
        }
        assert_eq!(network.routes(1), BOTH[..1]);
    }
}

#[test]
fn routes_are_not_kept_for_a_neighbor_that_has_not_gone_on_forwarding() {
    let mut network = after_a_crash("");
    join(&mut network, false);
    assert_eq!(network.routes(1), NONE);
}

#[test]
fn routes_are_not_kept_after_a_notification_or_without_helping() {
    let (mut network, puppet) = with_two_routes("");
    puppet.send(&mut network, written(|out| Code::SHUTDOWN.with(&[]).encode(out)));
    assert_eq!(network.routes(1), NONE);
    assert_eq!(after_a_crash("bgp graceful-restart-disable;").routes(1), NONE);
}

#[test]
fn routes_do_not_outlast_two_restarts() {
    let mut network = after_a_crash("");
    let puppet = join(&mut network, true);
    give(&mut network, &puppet, "2.0.0.0/8");
    hang_up(&mut network, &puppet);
    assert_eq!(network.routes(1), BOTH[..1]);
}

#[test]
fn open_from_a_restarted_neighbor_replaces_the_session_that_seemed_up() {
    let (mut network, _) = with_two_routes("");
    join(&mut network, true);
    assert_eq!(network.neighbor(1, 2).history.established, 2);
    assert_eq!(network.routes(1), BOTH);
}

fn three_sites() -> Network {
    backbone(
        &[1, 2, 3]
            .map(|r| site("red", &format!("1:{r}"), "100:1", &format!("network {r}.0.0.0/8"))),
    )
}

#[test]
fn no_route_is_missing_at_any_moment_of_a_restart() {
    let mut network = three_sites();
    network.restart(1);
    for _ in 0..20 {
        while network.step() {
            assert_eq!([1, 2, 3].map(|r| network.routes(r).len()), [2; 3]);
        }
        network.now += std::time::Duration::from_millis(500);
    }
    assert_eq!(network.node(1).speaker.restart, crate::speaker::Restart::Over);
    assert_eq!(network.routes(2)[0], "red 1.0.0.0/8 via 10.0.0.1 label 100");
}

#[test]
fn restarter_says_nothing_until_all_have_spoken_or_its_timer_ends() {
    let mut network = three_sites();
    network.configure(1, "router bgp 100; bgp graceful-restart select-defer-time 40");
    network.configure(1, &in_vrf("red", "network 9.0.0.0/8"));
    network.silenced.insert(3);
    network.restart(1);
    network.run_for(39);
    assert!(network.is_up(1, 2));
    assert_eq!((network.node(1).speaker.rib.hold, network.routes(2).len()), (Hold::Selection, 2));
    network.run_for(1);
    assert_eq!(network.routes(2).len(), 3);
}

#[test]
fn stale_routes_do_not_escape_a_new_policy() {
    let mut network = after_a_crash("");
    network.configure(1, "route-map M deny 1; router bgp 100; address-family ipv4 vpn; neighbor 10.0.0.2 route-map M in");
    network.settle();
    assert_eq!(network.routes(1), NONE);
}

#[test]
fn border_router_keeps_its_labels_for_a_peer_that_restarts() {
    let (mut network, puppet) = with_two_routes(
        &(pe(&[3])
            + "address-family ipv4 vpn; neighbor 10.0.0.2 next-hop-self force; neighbor 10.0.0.2 route-reflector-client;"),
    );
    let other = Puppet::establish(&mut network, 3, 100);
    give(&mut network, &other, "9.0.0.0/8");
    hang_up(&mut network, &puppet);
    network.run_for(29);
    assert_eq!(network.lsps(1)[1], "101 via 10.0.0.3 label 16");
    network.run_for(30);
    assert_eq!(network.lsps(1).len(), 1);
}

#[test]
fn border_router_has_the_same_label_for_each_path_after_its_own_restart() {
    let mut network = three_sites();
    let client = |r| {
        format!(
            "neighbor 10.0.0.{r} next-hop-self force; neighbor 10.0.0.{r} route-reflector-client;"
        )
    };
    network.configure(
        1,
        &format!("router bgp 100; address-family ipv4 vpn; {}{}", client(2), client(3)),
    );
    network.run_for(60);
    let before = (network.lsps(1), network.routes(2));
    assert_eq!(before.0.len(), 3);
    network.restart(1);
    network.run_for(60);
    assert_eq!((network.lsps(1), network.routes(2)), before);
}

#[test]
fn end_of_rib_does_not_overtake_a_route_that_waits_for_its_label() {
    let mut network = Network::new();
    network.configure(1, &(pe(&[2]) + &site("red", "1:1", "100:1", "network 1.0.0.0/8")));
    network.node(1).fibd.is_slow = true;
    let puppet = join(&mut network, true);
    let mut updates = |is_slow| {
        network.node(1).fibd.is_slow = is_slow;
        let update = |it| if let packet::Message::Update(it) = it { Some(it) } else { None };
        let all = puppet.hear(&mut network).into_iter().filter_map(update);
        all.map(|it| it.end_of_rib)
            .filter(|it| *it != Some(AfiSafi::Ipv4Unicast))
            .collect::<Vec<_>>()
    };
    assert_eq!([updates(true), updates(false)], [vec![], vec![None, Some(AfiSafi::Ipv4Vpn)]]);
}
