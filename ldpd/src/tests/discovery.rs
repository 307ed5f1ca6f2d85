//! Hellos, and the making of connections.

use std::net::Ipv4Addr;

use weft_runtime::FibEvent;
use weft_types::{Afi, Interface, Packet, Subscription};

use super::node::{address, eth, host, id, port};
use super::puppet::{CALLEE, CALLER, INIT, Puppet, hello, packet, statuses};
use super::wire::written;
use crate::callers::MAX_CALLERS;
use crate::discard::Discard;
use crate::discovery::{Channel, MAX_ADJACENCIES};
use crate::event::{Ends, Event, Supply, Tcp};
use crate::packet::{Hello, LdpId, Message, Status};

/// Milliseconds from each of the router's connections to the next.
fn pauses(puppet: &Puppet) -> Vec<u128> {
    puppet.dials.windows(2).map(|pair| (pair[1].0 - pair[0].0).as_millis()).collect()
}

fn wait_for_dial(puppet: &mut Puppet) {
    while puppet.connection.is_none() {
        puppet.wait(100);
    }
}

#[test]
fn every_bad_hello_is_counted_under_its_reason() {
    let good = || packet(5, hello(5));
    let from = |lsr, space, message| Packet {
        payload: written(LdpId { lsr, space }, &[message]),
        ..good()
    };
    let with_transport = |address| packet(5, Hello { transport: Some(address), ..hello(5) });
    let cases = [
        (Packet { payload: good().payload.slice(..20), ..good() }, "bad-pdu-length"),
        (from(id(5), 0, Message::Keepalive), "not-a-hello"),
        (packet(5, Hello { is_targeted: true, ..hello(5) }), "wrong-destination"),
        (
            Packet {
                destination: id(1).into(),
                ..packet(5, Hello { is_targeted: true, ..hello(5) })
            },
            "target-not-accepted",
        ),
        (Packet { destination: address(0, 1), ..good() }, "wrong-destination"),
        (Packet { source: Ipv4Addr::LOCALHOST.into(), ..good() }, "bad-source"),
        (from(Ipv4Addr::UNSPECIFIED, 0, Message::Hello(hello(5))), "bad-lsr-id"),
        (from(id(1), 0, Message::Hello(hello(5))), "duplicate-lsr-id"),
        (from(id(5), 1, Message::Hello(hello(5))), "label-space"),
        (with_transport(Ipv4Addr::BROADCAST), "bad-transport-address"),
        (with_transport(id(1)), "duplicate-transport-address"),
        (with_transport(id(CALLER)), "duplicate-transport-address"),
        (from(id(CALLER), 0, Message::Hello(hello(5))), "transport-address-mismatch"),
        (Packet { interface: Some(eth(7)), ..good() }, "interface-not-enabled"),
        (Packet { interface: Some(eth(8)), ..good() }, "interface-down"),
    ];
    for (packet, reason) in cases {
        let mut puppet = Puppet::operational("interface eth8");
        puppet.tell(Event::Fib(FibEvent::Packet(packet)));
        let instance = &puppet.node.instance;
        let tallies =
            instance.channels.values().map(|link| &link.discards).chain([&instance.discards]);
        let counted = tallies.flat_map(|tally| &tally.0).map(|(why, n)| format!("{why} {n}"));
        assert_eq!(Vec::from_iter(counted), [format!("{reason} 1")]);
        assert_eq!((instance.neighbors.len(), puppet.node.peers().len()), (1, 1));
    }
}

#[test]
fn one_link_cannot_bring_neighbors_without_end() {
    let mut puppet = Puppet::new(CALLER, "");
    for r in 2..102 {
        puppet.tell(Event::Fib(FibEvent::Packet(packet(r, hello(r)))));
    }
    let instance = &puppet.node.instance;
    assert_eq!(instance.neighbors.len(), MAX_ADJACENCIES);
    assert_eq!(
        instance.channels[&Channel::Link(eth(0), Afi::Ipv4)]
            .discards
            .get(Discard::TooManyNeighbors),
        36
    );
}

#[test]
fn only_a_new_neighbor_is_answered_and_a_short_hold_time_hastens_hellos() {
    let mut puppet = Puppet::new(CALLER, "");
    puppet.wait(500);
    let hasty = Hello { holdtime: 3, ..hello(CALLER) };
    puppet.greet(hasty);
    puppet.greet(hasty);
    assert_eq!(puppet.hellos, [puppet.now]);
    puppet.wait(2999);
    assert_eq!((puppet.hellos.len(), puppet.node.instance.neighbors.len()), (3, 1));
    puppet.wait(1);
    assert!(puppet.node.instance.neighbors.is_empty());
}

#[test]
fn a_neighbor_that_changes_its_transport_address_starts_afresh_at_once() {
    let mut puppet = Puppet::operational("");
    puppet.greet(Hello { transport: None, ..hello(CALLER) });
    assert_eq!((puppet.connection, puppet.neighbor().transport), (None, address(0, CALLER)));
}

#[test]
fn an_interface_that_moves_to_a_customer_loses_its_labels_and_neighbors() {
    let mut puppet = Puppet::operational("");
    assert!(puppet.node.subscriptions.contains(&Subscription::Mpls(eth(0))));
    let moved = Interface { vrf: "red".parse().unwrap(), ..port(address(0, 1), true) };
    let said = puppet.tell(Event::Fib(FibEvent::Interface(eth(0), Some(moved))));
    assert_eq!(statuses(&said), [Status::SHUTDOWN]);
    assert!(!puppet.node.subscriptions.contains(&Subscription::Mpls(eth(0))));
}

#[test]
fn we_connect_as_soon_as_the_transport_address_is_reachable() {
    let mut puppet = Puppet::new(CALLEE, "");
    puppet.greet(hello(CALLEE));
    puppet.wait(1234);
    assert!(puppet.dials.is_empty());
    puppet.route(host(CALLEE), Some((0, CALLEE)));
    assert_eq!(puppet.dials[0].0, puppet.now);
    puppet.wait(2000);
    assert_eq!(pauses(&puppet), [250, 500, 1000]);
}

#[test]
fn a_neighbor_that_should_connect_is_invited_until_it_does() {
    let mut puppet = Puppet::new(CALLER, "");
    let start = puppet.now;
    puppet.route(host(CALLER), Some((0, CALLER)));
    puppet.greet(hello(CALLER));
    puppet.wait(1000);
    puppet.connect();
    puppet.wait(3000);
    let mut times = Vec::from_iter(puppet.hellos.iter().map(|time| (*time - start).as_millis()));
    times.dedup();
    assert_eq!(times, [0, 100, 300, 700]);
}

#[test]
fn a_refused_or_early_connection_is_soon_tried_again() {
    let mut puppet = Puppet::connected(CALLEE, "");
    puppet.say(&[Message::Notification(Status::NO_HELLO.into())]);
    wait_for_dial(&mut puppet);
    puppet.tcp(Tcp::Closed("refused".into()));
    wait_for_dial(&mut puppet);
    puppet.tcp(Tcp::Closed("refused".into()));
    puppet.greet(hello(CALLEE));
    assert_eq!(pauses(&puppet), [100, 200, 0]);
}

#[test]
fn a_rejected_initialization_backs_off_until_the_peer_is_reconfigured() {
    let mut puppet = Puppet::connected(CALLEE, "");
    let rejection = [Message::Notification(Status::BAD_KEEPALIVE_TIME.into())];
    for _ in 0..5 {
        puppet.say(&rejection);
        puppet.greet(hello(CALLEE));
        wait_for_dial(&mut puppet);
        puppet.connect();
    }
    puppet.say(&rejection);
    puppet.greet(Hello { config_sequence: Some(2), ..hello(CALLEE) });
    assert_eq!(pauses(&puppet), [15_000, 30_000, 60_000, 120_000, 120_000, 0]);
}

#[test]
fn a_connection_waits_a_while_for_its_hello() {
    let mut puppet = Puppet::new(CALLER, "");
    puppet.connect();
    assert_eq!(statuses(&puppet.wait(6000)), [Status::NO_HELLO]);
    assert_eq!(puppet.node.instance.discards.get(Discard::UnexpectedConnection), 1);
    puppet.connect();
    puppet.wait(5000);
    puppet.greet(hello(CALLER));
    puppet.say(&[Message::Init(INIT), Message::Keepalive]);
    assert_eq!(puppet.node.peers(), [id(CALLER)]);
}

#[test]
fn a_second_connection_takes_over_only_if_the_first_is_dead() {
    let mut puppet = Puppet::operational("");
    let first = puppet.connection.unwrap();
    assert_eq!(puppet.connect(), [Message::Keepalive]);
    assert_eq!(puppet.neighbor().connection_id(), Some(first));
    puppet.tell(Event::Tcp(first, Tcp::Closed("reset".into())));
    assert_eq!(puppet.neighbor().connection_id(), puppet.connection);
}

#[test]
fn a_neighbor_that_may_have_restarted_is_greeted_and_its_session_tried() {
    let mut puppet = Puppet::operational("");
    puppet.wait(1000);
    let restarted = packet(CALLER, Hello { config_sequence: Some(9), ..hello(CALLER) });
    assert_eq!(puppet.tell(Event::Fib(FibEvent::Packet(restarted))), [Message::Keepalive]);
    assert_eq!(puppet.hellos.last(), Some(&puppet.now));
}

#[test]
fn strangers_cannot_hold_connections_without_end() {
    let mut puppet = Puppet::new(CALLER, "");
    for r in 0..200 {
        let ends = Ends { local: (id(1), 646).into(), remote: (address(3, r), 9).into() };
        let connection = puppet.node.pool.connection_id();
        puppet.tell(Event::Incoming(connection, ends, None));
    }
    assert_eq!(puppet.node.instance.callers.len(), MAX_CALLERS);
}

#[test]
fn gtsm_holds_if_both_offer_it_unless_config_decides() {
    for (config, gtsm, min_ttl) in [
        ("", true, 255),
        ("", false, 0),
        ("ttl-security disable", true, 0),
        ("neighbor ID ttl-security disable", true, 0),
        ("neighbor ID ttl-security hops 3", false, 253),
        ("neighbor 9.9.9.9 ttl-security disable", true, 255),
    ] {
        for r in [CALLER, CALLEE] {
            let mut puppet = Puppet::new(r, &config.replace("ID", &id(r).to_string()));
            puppet.route(host(r), Some((0, r)));
            puppet.greet(Hello { gtsm, ..hello(r) });
            puppet.connect();
            let dialled = puppet.dials.first().map(|(_, dial)| dial.min_ttl);
            assert_eq!(puppet.min_ttl.or(dialled), Some(min_ttl), "{config}");
        }
    }
}

#[test]
fn a_call_that_came_without_the_password_is_refused() {
    let mut puppet = Puppet::new(CALLER, "neighbor 1.1.1.3 password secret");
    puppet.greet(hello(CALLER));
    assert_eq!(statuses(&puppet.connect()), [Status::NO_HELLO]);
    assert_eq!(puppet.connection, None);
}

#[test]
fn a_password_follows_its_router_to_its_transport_address() {
    let mut puppet = Puppet::new(CALLER, "neighbor 1.1.1.3 password secret");
    assert_eq!(puppet.node.passwords, [(id(CALLER).into(), "secret".into())].into());
    puppet.greet(Hello { transport: None, ..hello(CALLER) });
    assert_eq!(puppet.node.passwords, [(address(0, CALLER), "secret".into())].into());
}
