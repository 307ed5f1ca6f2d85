//! The state machine: connecting, colliding, timers and endings.

use std::time::Duration;

use weft_types::{Asn, Interface, Protocol, VrfName};

use super::network::{NONE, Network, address, open_router, path_by, pe};
use super::puppet::{Puppet, offer, plain};
use crate::event::Event;
use crate::neighbor::Obstacle;
use crate::packet::tests::{raw_update, written};
use crate::packet::{self, AfiSafi, Code, Message, Open};
use crate::speaker::{Clear, Speaker, within};

fn pair(seed: u64, lines: &str) -> Network {
    let mut network = Network::seeded(seed);
    network.configure(1, &open_router("100", &format!("neighbor 10.0.0.2 remote-as 100; {lines}")));
    network.configure(2, &open_router("100", "neighbor 10.0.0.1 remote-as 100; network 2.0.0.0/8"));
    network
}

fn alone() -> Network {
    let mut network = Network::new();
    network.configure(1, "router bgp 100; neighbor 10.0.0.2 remote-as 100");
    network
}

#[test]
fn routers_that_connect_at_once_keep_one_session() {
    let mut collisions = 0;
    for seed in 0..300 {
        let mut network = pair(seed, "");
        network.settle();
        assert!(network.is_up(1, 2) && network.is_up(2, 1), "seed {seed}");
        collisions += u32::from(network.neighbor(1, 2).history.sent[0] > 1);
        network.run_for(600);
        let ends =
            [(1, 2), (2, 1)].map(|(a, b)| network.neighbor(a, b).session().unwrap().is_outgoing);
        assert_ne!(ends[0], ends[1], "seed {seed}");
        assert_eq!(network.neighbor(1, 2).history.established, 1, "seed {seed}");
        assert_eq!(network.routes(1), ["default 2.0.0.0/8 via 10.0.0.2"], "seed {seed}");
    }
    assert!(collisions > 100, "only {collisions} collisions");
}

#[test]
fn collision_leaves_the_connection_that_the_greater_id_opened() {
    for (our_id, ours_stays) in [("1.1.1.1", false), ("99.1.1.1", true)] {
        let mut network = alone();
        network.silenced.insert(2);
        network.configure(1, &format!("router bgp 100; bgp router-id {our_id}"));
        network.settle();
        let id = network.neighbor(1, 2).session().unwrap().id;
        let open = written(|out| offer(2, 100).encode(out));
        network.taps.insert((1, id), Vec::new());
        network.tell(1, Event::Connected(id, address(1)));
        network.tell(1, Event::Received(id, open.clone().into()));
        let incoming = Puppet::connect(&mut network, 2);
        incoming.send(&mut network, open);

        assert_eq!(network.neighbor(1, 2).session().unwrap().is_outgoing, ours_stays);
        let loser = if ours_stays { incoming.end } else { (1, id) };
        let cease = written(|out| Code::COLLISION.with(&[]).encode(out));
        assert!(network.taps[&loser].ends_with(&cease));
        assert_eq!(network.last_reset(1, 2), "never");
    }
}

#[test]
fn unanswered_connection_of_ours_does_not_keep_the_neighbors_out() {
    let mut network = alone();
    network.silenced.insert(2);
    network.configure(1, "router bgp 100; bgp router-id 99.1.1.1");
    network.settle();
    let id = network.neighbor(1, 2).session().unwrap().id;
    network.taps.insert((1, id), Vec::new());
    network.tell(1, Event::Connected(id, address(1)));
    network.run_for(5);
    Puppet::establish(&mut network, 2, 100);
    assert!(!network.neighbor(1, 2).session().unwrap().is_outgoing);
}

#[test]
fn silent_neighbor_is_dropped_after_the_lower_hold_time_and_comes_back() {
    let mut network = pair(1, "neighbor 10.0.0.2 timers 3 9; neighbor 10.0.0.2 timers connect 5");
    network.run_for(300);
    assert!((99..=102).contains(&network.neighbor(2, 1).history.sent[3]));
    network.silenced.insert(2);
    network.run_for(5);
    assert!(network.is_up(1, 2));
    network.run_for(4);
    assert_eq!(network.last_reset(1, 2), "notification sent: Hold Timer Expired");
    assert_eq!(network.routes(1), NONE);
    network.run_for(300);
    network.silenced.clear();
    network.run_for(10);
    assert_eq!(network.routes(1).len(), 1);
}

#[test]
fn hold_time_of_zero_needs_no_keepalives() {
    let mut network = pair(1, "timers bgp 0 0");
    network.run_for(5);
    let sent = network.neighbor(2, 1).history.sent;
    network.run_for(100_000);
    assert!(network.is_up(1, 2));
    assert_eq!(network.neighbor(2, 1).history.sent, sent);
}

#[test]
fn connection_that_sends_no_open_is_dropped() {
    let mut network = alone();
    let puppet = Puppet::connect(&mut network, 2);
    network.run_for(240);
    assert_eq!(puppet.hear_notification(&mut network).code, Code::HOLD_TIMER_EXPIRED);
}

#[test]
fn attempts_slow_down_to_the_connect_timer() {
    let mut network = alone();
    network.configure(1, "router bgp 100; neighbor 10.0.0.2 timers connect 10");
    network.run_for(100);
    let gaps: Vec<_> = network.dialled.windows(2).map(|pair| pair[1].1 - pair[0].1).collect();
    assert!(gaps[0] <= Duration::from_secs(1));
    assert!(gaps[4..].iter().all(|gap| (7500..=10_000).contains(&gap.as_millis())), "{gaps:?}");
    assert_eq!(network.neighbor(1, 2).history.connect_error.as_deref(), Some("refused"));
}

#[test]
fn session_connects_at_once_when_its_peer_becomes_reachable() {
    let mut network = pair(1, "");
    network.configure(2, "router bgp 100; neighbor 10.0.0.1 passive");
    network.set_reach(1, 2, None);
    network.silenced.insert(2);
    network.run_for(50);
    assert_eq!(network.neighbor(1, 2).obstacle(), Some(Obstacle::Unreachable));
    network.silenced.clear();
    network.set_reach(1, 2, path_by(Protocol::Ospf, 20, false));
    network.settle();
    assert!(network.is_up(1, 2));
    assert!(network.dialled.iter().all(|(r, ..)| *r == 1));
}

#[test]
fn external_neighbor_must_be_connected_unless_it_is_multihop() {
    let mut network = Network::new();
    network.configure(1, "router bgp 1; neighbor 10.0.0.2 remote-as external");
    network.configure(2, "router bgp 2; neighbor 10.0.0.1 remote-as 1; neighbor 10.0.0.1 passive");
    network.settle();
    assert!(network.is_up(1, 2));
    network.set_reach(1, 2, path_by(Protocol::Ospf, 20, false));
    network.run_for(10);
    assert_eq!(network.last_reset(1, 2), Obstacle::NotConnected.to_string());
    assert!(!network.is_up(1, 2));
    network.configure(1, "router bgp 1; neighbor 10.0.0.2 ebgp-multihop 3");
    network.settle();
    assert!(network.is_up(1, 2));
    assert_eq!(network.dialled.iter().map(|it| it.2.guard.ttl).collect::<Vec<_>>(), [1, 3]);
}

#[test]
fn update_source_waits_for_its_interface() {
    let mut network = alone();
    network.configure(1, "router bgp 100; neighbor 10.0.0.2 update-source lo");
    network.run_for(5);
    assert_eq!(network.neighbor(1, 2).obstacle(), Some(Obstacle::NoSource));
    let addresses = ["2001:db8::1/128", "1.1.1.1/32"].map(|it| it.parse().unwrap()).into();
    let (vrf, index) = (VrfName::DEFAULT, 1);
    let lo = Interface {
        vrf,
        index,
        up: true,
        loopback: true,
        point_to_point: false,
        ldp_synchronized: false,
        mtu: 1500,
        speed: 0,
        addresses,
    };
    network.tell(1, Event::Interface("lo".parse().unwrap(), Some(lo)));
    network.settle();
    let sources: Vec<_> = network.dialled.iter().map(|it| it.2.source).collect();
    assert_eq!(sources, [Some([1, 1, 1, 1].into())]);
}

#[test]
fn neighbor_that_reboots_unnoticed_need_not_wait_for_the_timers() {
    let mut network = pair(1, "");
    network.run_for(15);
    network.reboot(2);
    network.run_for(4);
    assert!(network.is_up(2, 1));
    assert_eq!(network.last_reset(1, 2), "the neighbour has restarted");
}

#[test]
fn strangers_and_second_connections_are_refused_and_counted() {
    let mut network = alone();
    Puppet::establish(&mut network, 2, 100);
    assert_eq!([network.knock(2, 1), network.knock(9, 1)], [None, None]);
    assert_eq!(network.node(1).speaker.refused[&VrfName::DEFAULT], 2);
    assert!(network.is_up(1, 2));
}

#[test]
fn unacceptable_open_is_refused_with_its_reason() {
    let good = || offer(2, 100);
    for (open, code) in [
        (Open { asn: Asn(200), ..good() }, Code::BAD_PEER_AS),
        (Open { router_id: [10, 0, 0, 1].into(), ..good() }, Code::BAD_IDENTIFIER),
        (Open { router_id: [0; 4].into(), ..good() }, Code::BAD_IDENTIFIER),
        (Open { hold_time: 2, ..good() }, Code::BAD_HOLD_TIME),
        (
            Open { families: [AfiSafi::Ipv4Vpn].into_iter().collect(), ..good() },
            Code::UNSUPPORTED_CAPABILITY,
        ),
    ] {
        let mut network = alone();
        let puppet = Puppet::connect(&mut network, 2);
        puppet.send(&mut network, written(|out| open.encode(out)));
        assert_eq!(puppet.hear_notification(&mut network).code, code);
        assert!(network.last_reset(1, 2).contains(&code.to_string()));
        assert_eq!(network.discards(1, 2, &code.to_string()), 1);
    }
}

#[test]
fn message_out_of_turn_ends_the_session() {
    let (open, keepalive) = (written(|out| offer(2, 100).encode(out)), written(packet::keepalive));
    for (script, expected) in [
        (vec![&keepalive], Code::UNEXPECTED_IN_OPEN_SENT.with(&[4])),
        (vec![&open, &raw_update("", "")], Code::UNEXPECTED_IN_OPEN_CONFIRM.with(&[2])),
        (vec![&open, &keepalive, &open], Code::UNEXPECTED_IN_ESTABLISHED.with(&[1])),
    ] {
        let mut network = alone();
        let puppet = Puppet::connect(&mut network, 2);
        puppet.send(&mut network, script.into_iter().flatten().copied().collect());
        assert_eq!(puppet.hear_notification(&mut network), expected);
    }
}

#[test]
fn malformed_updates_are_counted_and_only_the_worst_end_the_session() {
    let mut network = alone();
    let puppet = Puppet::establish(&mut network, 2, 100);
    puppet.announce(
        &mut network,
        &puppet.attributes(&[]),
        &[plain("8.0.0.0/8"), plain("9.0.0.0/8")],
    );
    puppet.send(&mut network, raw_update("40010107 400200 4003040a000002", "0808"));
    assert_eq!(network.routes(1), ["default 9.0.0.0/8 via 10.0.0.2"]);
    assert_eq!(network.discards(1, 2, "malformed ORIGIN"), 1);
    let error = &network.show(1, "show bgp neighbors json").1["10.0.0.2"]["lastError"];
    let bytes = "ff".repeat(16) + "0027020000000e400101074002004003040a0000020808";
    assert_eq!(*error, serde_json::json!({"reason": "malformed ORIGIN", "message": bytes}));

    puppet.send(&mut network, raw_update("", "ff"));
    assert_eq!(puppet.hear_notification(&mut network).code, Code::BAD_NETWORK);
    assert_eq!(network.discards(1, 2, "UPDATE Message Error/Invalid Network Field"), 1);
    assert_eq!(network.routes(1), NONE);
}

#[test]
fn each_way_of_ending_a_session_tells_the_neighbor_why() {
    let ending = |act: &dyn Fn(&mut Network)| {
        let mut network = alone();
        let puppet = Puppet::establish(&mut network, 2, 100);
        act(&mut network);
        puppet.hear_notification(&mut network).code
    };
    let after = |lines: &str| ending(&|network| network.configure(1, lines));
    assert_eq!(after("router bgp 100; neighbor 10.0.0.2 shutdown"), Code::SHUTDOWN);
    assert_eq!(after("router bgp 100; no neighbor 10.0.0.2"), Code::DECONFIGURED);
    assert_eq!(after("no router bgp 100"), Code::DECONFIGURED);
    assert_eq!(after("router bgp 100; bgp router-id 5.5.5.5"), Code::CONFIG_CHANGE);
    assert_eq!(ending(&|network| network.act(1, Speaker::stop)), Code::SHUTDOWN);
    let all = || within(VrfName::DEFAULT);
    let clear = |it: &mut Network| it.act(1, |it, now, out| it.clear(now, all(), Clear::Hard, out));
    assert_eq!(ending(&clear), Code::RESET);
}

#[test]
fn changes_that_the_neighbor_cannot_see_leave_the_session_up() {
    let mut network = alone();
    let puppet = Puppet::establish(&mut network, 2, 100);
    for line in ["description core", "timers connect 5", "next-hop-self", "update-source 10.0.0.1"]
    {
        network.configure(1, &format!("router bgp 100; neighbor 10.0.0.2 {line}"));
    }
    assert!(!puppet.hear(&mut network).iter().any(|it| matches!(it, Message::Notification(_))));
    assert!(network.is_up(1, 2));
}

#[test]
fn family_activated_at_one_end_and_later_at_the_other_is_negotiated() {
    let mut network = pair(1, "");
    for (r, other) in [(1, 2), (2, 1)] {
        network.run_for(20);
        network.configure(r, &pe(&[other]));
    }
    network.run_for(20);
    assert!(
        network
            .neighbor(1, 2)
            .session()
            .unwrap()
            .families()
            .iter()
            .eq([AfiSafi::Ipv4Unicast, AfiSafi::Ipv4Vpn])
    );
}
