//! Tunnels on the machine's own network. Red's leads to its net 9, and blue's is the far end.

use std::net::SocketAddr;
use std::sync::Arc;

use weft_types::Afi::{self, Ipv4};

use super::packets::*;
use super::router::*;
use super::tunnels::{self, VIRTUAL, add, add_tunnel, give_keys, keyed, outward};
use crate::DropReason::*;
use crate::pipeline::{Datagram, Link};
use crate::*;

const FAR_END: InterfaceId = InterfaceId(11);
const MACHINE: InterfaceId = InterfaceId(12);
const RIDER: InterfaceId = InterfaceId(13);

fn between(source: &str, destination: &str) -> Tunnel {
    let (source, destination) = (address(source), address(destination));
    let ends = Ends { vrf: VrfId::MACHINE, source, destination };
    Tunnel { ends, mode: TunnelMode::GreUdp, key: Some(1), remote_key: Some(2), protection: None }
}

fn with_both_ends(tunnel: Tunnel) -> Router {
    let mut router = tunnels::with(tunnel);
    add_tunnel(&mut router, FAR_END, BLUE, Tunnel { key: Some(2), remote_key: Some(1), ..tunnel });
    router.route(BLUE, 9, &[via(BLUE_PORT, "")]);
    give_keys(&mut router);
    router
}

#[track_caller]
fn datagram(sent: &[Sent]) -> Datagram<'_> {
    let [Sent { link: Link::Machine, bytes }] = sent else { panic!("{sent:?}") };
    Datagram::of_packet(bytes).unwrap()
}

#[test]
fn two_tunnels_of_one_router_are_each_others_far_end() {
    for (own, inner) in ["127.0.0.1", "::1"].into_iter().zip(Afi::ALL) {
        for (protection, port) in [(None, 4754), (Some(ProfileId(0)), 4500)] {
            let mut router = with_both_ends(Tunnel { protection, ..between(own, own) });
            let packet = outward(inner, 1000);
            let sent = router.receive(RED_PORT, &packet);
            let datagram = datagram(&sent);
            assert_eq!(datagram.socket, SocketAddr::new(address(own), port));
            assert_eq!(datagram.payload[4..8] == [0, 0, 0, 2], protection.is_none());

            let stranger = Datagram { peer: at(inner, 5, 5), ..datagram };
            assert!(router.run(|pass| pass.receive_datagram(stranger)).is_empty());
            let cut = Datagram { payload: &datagram.payload[..6], ..datagram };
            assert!(router.run(|pass| pass.receive_datagram(cut)).is_empty());
            router.expect_drops(&[(Malformed, 1), (NoTunnel, 1)]);

            let arrived = only(router.run(|pass| pass.receive_datagram(datagram)), BLUE_PORT);
            assert_eq!(arrived.ip().bytes, packet.ttl(62).bytes);
        }
    }
}

/// 1 Mbit/s, with a class for each of these tunnels, whose mark is 10, 11 and so on.
fn shape(router: &mut Router, id: InterfaceId, tunnels: &[InterfaceId]) {
    let class = ClassSpec { parent: None, rate: 300_000, ceiling: None, delay: None };
    let placements = tunnels.iter().enumerate().map(|(class, tunnel)| Placement {
        matcher: Matcher::default(),
        tunnel: Some(*tunnel),
        placing: Placing { class, mark: 10 + class as u8 },
    });
    let qos = Some(Arc::new(Qos::new(1_000_000, vec![class; tunnels.len()], placements.collect())));
    add(router, MACHINE, CORE, 1500, Framing::Machine);
    router.edit(|tables| tables.set_policy(id.into(), Some(Policy { qos, ..Policy::default() })));
}

#[test]
fn machines_scheduler_paces_all_but_what_stays_on_the_machine() {
    let flood = vec![outward(Ipv4, 1000); 10];
    for (far, is_paced) in [("192.0.2.1", false), ("192.0.2.2", true)] {
        let mut router = with_both_ends(between("192.0.2.1", far));
        shape(&mut router, MACHINE, &[VIRTUAL]);
        let at_once = router.receive_all(RED_PORT, &flood).len();
        assert_eq!(at_once <= 2, is_paced);
        assert_eq!(at_once + router.wait(1).len(), flood.len());
    }
}

#[test]
fn class_of_a_tunnel_takes_what_rides_in_it_too() {
    for (carrier, exit) in [(between("192.0.2.1", "192.0.2.2"), MACHINE), (keyed(Ipv4), EAST)] {
        let mut router = tunnels::with(carrier);
        let ends = Ends { vrf: RED, source: at(Ipv4, 1, 1), destination: at(Ipv4, 9, 1) };
        add_tunnel(&mut router, RIDER, BLUE, Tunnel { ends, ..keyed(Ipv4) });
        router.route(BLUE, 9, &[Target::Attached(RIDER).into()]);
        for (classes, marks) in [
            (&[FAR_END, VIRTUAL][..], [11, 11]),
            (&[RIDER, VIRTUAL], [11, 10]),
            (&[VIRTUAL, RIDER], [10, 10]),
            (&[RIDER], [0, 10]),
        ] {
            shape(&mut router, exit, classes);
            let mark_from = |port| {
                let mut sent = router.receive(port, &outward(Ipv4, 100));
                sent.extend(router.wait(1));
                if exit == EAST { only(sent, EAST).ip().dscp() } else { datagram(&sent).class >> 2 }
            };
            assert_eq!([RED_PORT, BLUE_PORT].map(mark_from), marks);
        }
    }
}
