//! IPv6, alone and beside IPv4 (RFC 7552).

use std::net::IpAddr;

use weft_runtime::FibEvent;
use weft_types::{Afi, Interface, Packet};

use super::network::Network;
use super::node::{FAMILY, address, eth, id, id6, loopback, port};
use super::puppet::{CALLER, Puppet, hello, mapping, packet, statuses};
use crate::discovery::{Channel, all_routers};
use crate::event::Event;
use crate::packet::{Hello, Message, Status};

const SQUARE: &[&[usize]] = &[&[0, 1], &[0, 2], &[1, 3], &[2, 3]];
const PREFER_IPV4: &str = "mpls ldp\ndual-stack transport-connection prefer ipv4";

fn ipv6(r: usize, links: impl Iterator<Item = usize>) -> String {
    let interfaces: String = links.map(|l| format!("interface eth{l}\n")).collect();
    format!("mpls ldp\naddress-family ipv6\ndiscovery transport-address {}\n{interfaces}", id6(r))
}

fn add_ipv6(network: &mut Network, r: usize) {
    let links = network.links.iter().enumerate().filter(|(_, (on, _))| on.contains(&r));
    network.configure(r, &ipv6(r, links.map(|(l, _)| l)));
}

fn transport(network: &Network, r: usize, other: usize) -> Option<Afi> {
    let neighbor = network.nodes[r].instance.neighbors.get(&id(other))?;
    neighbor.peer.as_ref().map(|_| Afi::of(neighbor.transport))
}

fn dual_stack_puppet() -> Puppet {
    let mut puppet = Puppet::operational(&ipv6(1, 0..1));
    let addresses = vec![address(0, 1).into(), "fe80::2/64".parse().unwrap()];
    puppet.node.set_port(puppet.now, eth(0), Interface { addresses, ..port(address(0, 1), true) });
    puppet
}

fn ipv6_hello(dual_stack: Option<u32>, ttl: u8) -> Event {
    let hello = Hello { ipv6_transport: Some(id6(CALLER)), dual_stack, ..hello(CALLER) };
    let (source, destination) = ("fe80::3".parse().unwrap(), all_routers(Afi::Ipv6));
    Event::Fib(FibEvent::Packet(Packet { source, destination, ttl, ..packet(CALLER, hello) }))
}

#[test]
fn ipv6_alone_builds_paths_although_neighbors_share_a_link_local_address() {
    let mut network = Network::unconfigured(4, SQUARE);
    (0..4).for_each(|r| add_ipv6(&mut network, r));
    assert_eq!(network.gateway(Afi::Ipv6, 0, 1), network.gateway(Afi::Ipv6, 1, 2));
    assert!(network.has_path_in(Afi::Ipv6, 0, 3) && !network.has_path(0, 3));
    network.assert_paths_follow_routes();
}

#[test]
fn ipv6_joins_and_leaves_a_session_without_ending_it_and_the_next_one_prefers_it() {
    let mut network = Network::new(4, SQUARE, "");
    let before = network.nodes[0].bindings.clone();
    (0..4).for_each(|r| add_ipv6(&mut network, r));
    network.assert_paths_follow_routes();
    assert_eq!((transport(&network, 0, 1), network.last_error(0, 1)), (Some(Afi::Ipv4), "none"));

    network.configure(0, "mpls ldp\nno address-family ipv6");
    network.run_for(60);
    assert_eq!((&network.nodes[0].bindings, network.last_error(0, 1)), (&before, "none"));

    add_ipv6(&mut network, 0);
    network.assert_paths_follow_routes();
    network.nodes[0].instance.clear(network.now, None);
    network.configure(0, "");
    network.run_for(6);
    assert_eq!(transport(&network, 0, 1), Some(Afi::Ipv6));
    network.assert_paths_follow_routes();

    network.configure(0, "mpls ldp\nno address-family ipv6");
    network.run_for(6);
    assert!(transport(&network, 0, 1) == Some(Afi::Ipv4) && network.has_path(0, 3));
}

#[test]
fn both_ends_must_prefer_the_same_family_and_write_it_the_same_way() {
    let mut network = Network::unconfigured(2, &[&[0, 1]]);
    for r in 0..2 {
        add_ipv6(&mut network, r);
        network.configure(r, &format!("{FAMILY}\ninterface eth0"));
    }
    let cisco = "mpls ldp\ndual-stack cisco-interop";
    for (r, line, outcome) in [
        (0, "", Some(Afi::Ipv6)),
        (0, PREFER_IPV4, None),
        (1, PREFER_IPV4, Some(Afi::Ipv4)),
        (1, cisco, None),
        (0, cisco, Some(Afi::Ipv4)),
    ] {
        network.configure(r, line);
        network.run_for(6);
        assert_eq!(transport(&network, 0, 1), outcome, "{line}");
        assert_eq!(network.has_path_in(Afi::Ipv6, 0, 1), outcome.is_some());
    }
}

#[test]
fn a_peer_is_told_of_ipv6_only_once_it_says_that_it_has_both_families() {
    let mut puppet = dual_stack_puppet();
    let own = mapping(loopback(Afi::Ipv6, 1), 3);
    assert_eq!(puppet.hear(), []);
    let said = puppet.tell(ipv6_hello(Some(6 << 28), 255));
    let addresses: [IpAddr; 2] = [id6(1).into(), "fe80::2".parse().unwrap()];
    assert_eq!(said, [Message::Address(addresses.into()), own]);
}

#[test]
fn a_hello_that_breaks_the_rules_of_dual_stack_ends_the_session() {
    for (dual_stack, status) in
        [(Some(4 << 28), Status::TRANSPORT_MISMATCH), (None, Status::DUAL_STACK_NONCOMPLIANCE)]
    {
        let mut puppet = dual_stack_puppet();
        assert_eq!(statuses(&puppet.tell(ipv6_hello(dual_stack, 255))), [status]);
        assert_eq!(puppet.connection, None);
        puppet.connect();
        assert_eq!(statuses(&puppet.wait(6000)), [Status::NO_HELLO]);
    }
}

#[test]
fn an_ipv6_hello_that_has_crossed_a_router_is_discarded() {
    let mut puppet = dual_stack_puppet();
    assert_eq!(puppet.tell(ipv6_hello(Some(6 << 28), 254)), []);
    let link = &puppet.node.instance.channels[&Channel::Link(eth(0), Afi::Ipv6)];
    assert_eq!(link.last_error.as_deref(), Some("hello from fe80::3: bad-hop-limit"));
}

#[test]
fn labels_for_link_local_and_mapped_prefixes_are_ignored() {
    let mut puppet = dual_stack_puppet();
    let prefixes =
        ["fe80::/64", "::ffff:1.2.3.4/128", "2001:db8:1::/48"].map(|it| it.parse().unwrap());
    puppet.say(&prefixes.map(|prefix| mapping(prefix, 100)));
    let received = &puppet.neighbor().peer.as_ref().unwrap().downstream.received;
    assert_eq!(Vec::from_iter(received.keys()), [&prefixes[2]]);
}
