//! Sessions between routers that share no link, and passwords.

use weft_runtime::FibEvent;
use weft_types::Packet;

use super::network::Network;
use super::node::{FAMILY, host, id};
use super::puppet::{CALLER, Puppet, hello, packet, prefix};
use super::show::assert_has_lines;
use super::wire::written;
use crate::api::state;
use crate::discard::Discard;
use crate::discovery::MAX_GUESTS;
use crate::event::Event;
use crate::packet::{Hello, Message};
use crate::show::{View, discovery};

const TARGETED: Hello = Hello {
    holdtime: 0,
    is_targeted: true,
    wants_targeted: true,
    gtsm: false,
    transport: None,
    ipv6_transport: None,
    config_sequence: None,
    dual_stack: None,
};

fn greeting(from: std::net::Ipv4Addr) -> Event {
    let payload = written(from.into(), &[Message::Hello(TARGETED)]);
    let (source, destination) = (from.into(), id(1).into());
    Event::Fib(FibEvent::Packet(Packet { source, destination, payload, ..packet(0, hello(0)) }))
}

#[test]
fn a_targeted_session_needs_the_far_router_to_name_or_accept_us() {
    for (config, is_up) in [
        ("", false),
        ("neighbor 1.1.1.1 targeted", true),
        ("discovery targeted-hello accept", true),
        ("discovery targeted-hello accept from pes\naccess-list pes permit 1.1.1.1/32", true),
        ("discovery targeted-hello accept from pes\naccess-list pes permit 1.1.1.9/32", false),
    ] {
        let mut network = Network::chain(3, "");
        network.configure(2, &format!("{FAMILY}\n{config}"));
        network.configure(0, &format!("{FAMILY}\nneighbor 1.1.1.3 targeted"));
        network.run_for(200);
        assert_eq!(network.nodes[0].peers().contains(&id(2)), is_up, "{config}");
        assert_eq!(network.nodes[0].bindings[&host(1)].remote.len(), 1, "it is no gateway");
    }
}

#[test]
fn a_guest_is_greeted_only_while_it_asks() {
    let mut network = Network::chain(3, "discovery targeted-hello accept");
    network.configure(0, &format!("{FAMILY}\nneighbor 1.1.1.3 targeted"));
    let instance = || state::instance(&network.nodes[2].instance, network.now);
    let (brief, detail) = (discovery::Adjacencies(instance()), discovery::Detail(instance()));
    assert_has_lines(&brief, &["ipv4 1.1.1.1 Targeted 1.1.1.1 45"]);
    assert_eq!(brief.to_json()["adjacencies"][1]["peer"], "1.1.1.1");
    assert_has_lines(&detail, &["1.1.1.1 (ipv4, passive):"]);

    network.configure(0, &format!("{FAMILY}\nno neighbor 1.1.1.3 targeted"));
    network.run_for(45);
    let counts =
        [0, 2].map(|r| &network.nodes[r].instance).map(|it| it.channels.len() + it.neighbors.len());
    assert_eq!(counts, [2, 2]);
}

#[test]
fn two_routers_that_cease_to_name_each_other_at_once_do_not_stay_as_guests() {
    let mut network = Network::chain(3, "discovery targeted-hello accept");
    for no in ["", "no"] {
        for r in [0, 2] {
            let line = format!("{FAMILY}\n{no} neighbor {} targeted", id(2 - r));
            network.nodes[r].configure(network.now, &line);
        }
        network.deliver();
        network.run_for(46);
        assert_eq!(network.nodes[0].peers().contains(&id(2)), no.is_empty());
    }
}

#[test]
fn a_targeted_adjacency_keeps_the_session_when_the_link_fails() {
    let mut network =
        Network::new(3, &[&[0, 1], &[1, 2], &[0, 2]], "discovery targeted-hello accept");
    network.configure(0, &format!("{FAMILY}\nneighbor 1.1.1.3 targeted"));
    network.set_link(2, false);
    network.run_igp();
    network.run_for(200);
    assert_eq!(network.last_error(0, 2), "none");
    network.assert_paths_follow_routes();
}

#[test]
fn ttl_security_gives_way_to_a_targeted_adjacency_without_a_new_session() {
    let mut puppet = Puppet::operational("neighbor 1.1.1.3 targeted");
    assert_eq!(puppet.min_ttl, Some(255));
    puppet.tell(greeting(id(CALLER)));
    assert_eq!(puppet.min_ttl, Some(0));
    puppet.wait(45_000);
    assert_eq!((puppet.min_ttl, puppet.node.peers().len()), (Some(255), 1));
}

#[test]
fn guests_cannot_come_without_end() {
    let mut puppet = Puppet::new(CALLER, "discovery targeted-hello accept");
    for n in 0..=MAX_GUESTS {
        let std::net::IpAddr::V4(from) = prefix(n).addr() else { unreachable!() };
        puppet.node.instance.handle(puppet.now, greeting(from));
    }
    assert_eq!(puppet.node.instance.neighbors.len(), MAX_GUESTS);
    assert_eq!(puppet.node.instance.discards.get(Discard::TooManyNeighbors), 1);
}

#[test]
fn a_session_needs_the_same_password_at_both_ends() {
    let mut network = Network::chain(2, "");
    for (r, password, is_up) in [(0, "one", false), (1, "two", false), (0, "two", true)] {
        network.configure(r, &format!("mpls ldp\nneighbor {} password {password}", id(1 - r)));
        network.run_for(30);
        assert_eq!(network.has_path(0, 1), is_up);
    }
}
