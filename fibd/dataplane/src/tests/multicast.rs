//! Flooding in red, which has `RED_PORT`, `BLUE_PORT`, and a tunnel over `EAST` to its net 9.

use weft_types::Afi::Ipv4;

use super::host_stack::from_host;
use super::packets::*;
use super::router::*;
use super::tunnels::{self, VIRTUAL, add, keyed};
use crate::DropReason::*;
use crate::pipeline::Link;
use crate::wire::ip::Ip;
use crate::wire::offload::Offload;
use crate::*;

const GROUP: &str = "239.1.2.3";
const GROUP_MAC: Mac = Mac([1, 0, 0x5e, 1, 2, 3]);
const STACK: u32 = 40;

fn flooding() -> Router {
    let mut router = tunnels::with(keyed(Ipv4));
    router.alter(BLUE_PORT, |port| port.vrf = RED);
    router.edit(|tables| {
        tables.set_flooding(RED, true);
        tables.set_host_link(STACK, HostLink { vrf: RED, mirrors: None, mtu: 1500 });
    });
    router
}

fn from(net: u8) -> Packet {
    Packet::udp(at(Ipv4, net, 7), address(GROUP))
}

/// A packet to the group's MAC address, from a host of the link.
fn hear(router: &mut Router, id: InterfaceId, host: u8, packet: &Packet) -> Vec<Sent> {
    router.receive_frame(id, &packet.frame(mac(id, host), GROUP_MAC), Offload::default())
}

/// Where the copies go, with their TTL.
fn copies(sent: Vec<Sent>) -> Vec<(Link, u8)> {
    let ttl = |it: &Sent| match it.link {
        Link::Port(EAST) => Ip::parse(&it.ip().payload()[8..]).unwrap().ttl,
        _ => it.ip().ttl,
    };
    sent.iter().map(|it| (it.link, ttl(it))).collect()
}

#[test]
fn packet_from_the_reverse_path_goes_everywhere_else_once() {
    let (mut router, host) = (flooding(), Link::Host { ifindex: STACK, vrf: RED });
    let [tunnel, red, blue] = [EAST, RED_PORT, BLUE_PORT].map(Link::Port);
    let sent = hear(&mut router, RED_PORT, 7, &from(1));
    assert_eq!(sent[1].ethernet().destination, GROUP_MAC);
    assert_eq!(copies(sent), [(tunnel, 63), (blue, 63), (host, 64)]);
    let own = Packet::udp(at(Ipv4, 1, 1), address(GROUP));
    assert_eq!(copies(from_host(&mut router, STACK, &own)), [(tunnel, 64), (red, 64), (blue, 64)]);
    router.expect_drops(&[]);

    assert_eq!(copies(hear(&mut router, RED_PORT, 7, &from(1).ttl(1))), [(host, 1)]);
    router.expect_drops(&[(TtlExpired, 1)]);
    router.drops_silently(RED_PORT, &from(9), NotReversePath);
    router.drops_silently(RED_PORT, &from(8), NotReversePath);
    let of_link = Packet::udp(at(Ipv4, 1, 7), address("224.0.0.251"));
    router.drops_silently(RED_PORT, &of_link, NoListener);
    router.edit(|tables| tables.set_flooding(RED, false));
    router.drops_silently(RED_PORT, &from(1), NoListener);
}

#[test]
fn one_neighbour_of_equal_paths_is_heard_whatever_their_order() {
    let mut router = flooding();
    let [one, other] = [via(RED_PORT, ""), via(BLUE_PORT, "")];
    for paths in [[one, other], [other, one]] {
        router.route(RED, 8, &paths);
        assert_eq!(hear(&mut router, RED_PORT, 2, &from(8)).len(), 3);
        assert!(hear(&mut router, RED_PORT, 3, &from(8)).is_empty());
        router.expect_drops(&[(NotReversePath, 1)]);
        router.drops_silently(BLUE_PORT, &from(8), NotReversePath);
    }
    router.alter(RED_PORT, |port| port.up = false);
    assert_eq!(router.receive(BLUE_PORT, &from(8)).len(), 2);
}

#[test]
fn copies_are_bounded_for_a_packet_and_for_a_vrf() {
    let mut router = flooding();
    router.edit(|tables| tables.remove_host_link(STACK));
    for id in VIRTUAL.0 + 1..2000 {
        add(&mut router, InterfaceId(id), RED, 1500, Framing::Untagged);
    }
    assert_eq!(router.receive(RED_PORT, &from(1)).len(), 1024);
    router.expect_drops(&[(MulticastLimit, 1)]);
    assert_eq!(router.receive_all(RED_PORT, &vec![from(1); 30]).len(), 20_000 - 1024);
}
