//! What each kind of tap sees.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};

use weft_types::Afi::{self, Ipv4};

use super::bridges::{self, LAN, NEAR, TAGGED, TRUNK};
use super::packets::*;
use super::router::*;
use super::tunnels::{self, VIRTUAL};
use crate::DropReason::*;
use crate::Fate::{Received, Sent};
use crate::wire::ethernet::{self, Tag};
use crate::wire::ip::{Ip, TCP};
use crate::wire::offload::Offload;
use crate::wire::transport::ACK;
use crate::*;

struct Tap(TapId, Receiver<(Fate, Vec<u8>)>);

impl Tap {
    fn at(router: &mut Router, point: Point) -> Self {
        let (sender, seen) = mpsc::channel();
        let watcher = move |fate, frame: &[u8]| sender.send((fate, frame.to_vec())).unwrap();
        Self(router.pipeline.taps.open(point, Box::new(watcher)).unwrap(), seen)
    }

    fn seen(&self) -> Vec<(Fate, Vec<u8>)> {
        self.1.try_iter().collect()
    }
}

fn bare(packet: &Packet) -> Vec<u8> {
    packet.frame(Mac::default(), Mac::default())
}

fn dropped(scope: impl Into<Scope>, reason: DropReason) -> Fate {
    Fate::Dropped { scope: scope.into(), reason, packets: 1 }
}

#[test]
fn a_vrfs_tap_sees_its_own_backbone_traffic_without_labels() {
    for afi in Afi::ALL {
        let mut router = Router::with_remote_site();
        router.lsp(21, &[Target::Lookup(RED).into()]);
        router.lsp(22, &[via(RED_PORT, "implicit-null")]);
        router.lsp(50, &[via(EAST, "60")]);
        let [red, blue] = [RED, BLUE].map(|vrf| Tap::at(&mut router, Point::Vrf(vrf)));
        let (near, far) = (at(afi, 1, 2), at(afi, 9, 9));
        let (out, back) = (Packet::udp(near, far).ttl(9), Packet::udp(far, near).ttl(9));
        only(router.receive(RED_PORT, &out), EAST);
        assert_eq!(red.seen(), [(Sent, bare(&out.ttl(8)))]);
        for label in [21, 22] {
            only(router.receive(WEST, &back.clone().under(&[label], 9)), RED_PORT);
            assert_eq!(red.seen(), [(Received, bare(&back))]);
        }
        only(router.receive(WEST, &back.under(&[50, 21], 9)), EAST);
        only(router.receive(RED_PORT, &Packet::ping(near, at(afi, 1, 1), 8)), RED_PORT);
        assert_eq!([red.seen(), blue.seen()], [[], []]);
    }
}

#[test]
fn a_tunnel_and_its_vrf_show_the_inner_packet_and_its_port_the_outer() {
    let mut router = tunnels::with(tunnels::keyed(Ipv4));
    let points = [Point::Vrf(RED), Point::Interface(VIRTUAL), Point::Interface(EAST)];
    let [vrf, tunnel, port] = points.map(|point| Tap::at(&mut router, point));
    let packet = Packet::udp(at(Ipv4, 1, 2), at(Ipv4, 9, 9)).ttl(9);
    let sent = only(router.receive(RED_PORT, &packet), EAST);
    let inner = [(Sent, bare(&packet.ttl(8)))];
    assert_eq!([vrf.seen(), tunnel.seen()], [inner.clone(), inner]);
    assert_eq!(port.seen(), [(Sent, sent.bytes)]);
}

#[test]
fn a_port_shows_tags_and_a_subinterface_or_a_pseudowire_the_frame_within() {
    let mut router = bridges::bridged();
    let taps = [TRUNK, TAGGED, NEAR].map(|id| Tap::at(&mut router, Point::Interface(id)));
    let frame = bridges::frame(mac(LAN, 2), Mac::BROADCAST);
    let tagged = |vlan| bridges::tagged(Tag::of(vlan), &frame);
    for (by, at_trunk, at_wire) in [(TAGGED, Received, Sent), (NEAR, Sent, Received)] {
        bridges::arrive(&mut router, by, &frame);
        let expected =
            [(at_trunk, tagged(10)), (at_trunk, frame.clone()), (at_wire, frame.clone())];
        assert_eq!(taps.each_ref().map(Tap::seen), expected.map(|it| [it]));
    }
    bridges::on_port(&mut router, TRUNK, &tagged(99));
    assert_eq!(taps.each_ref().map(Tap::seen), [vec![(Received, tagged(99))], vec![], vec![]]);
}

#[test]
fn a_large_frame_is_shown_as_sound_segments() {
    let mut router = Router::with_remote_site();
    let tap = Tap::at(&mut router, Point::Interface(RED_PORT));
    let packet = Packet::tcp(at(Ipv4, 1, 2), at(Ipv4, 9, 9), ACK, &pattern(2500));
    let frame = packet.frame(mac(RED_PORT, 2), mac(RED_PORT, 1));
    let offload = Offload { checksum: None, segments: Some((TCP, 1000)) };
    assert_eq!(router.receive_frame(RED_PORT, &frame, offload).len(), 3);
    let length = |(_, frame): &(Fate, Vec<u8>)| {
        let ip = Ip::parse(&frame[ethernet::HEADER..]).unwrap();
        ip.payload_sum().verify().map(|()| ip.bytes.len()).unwrap()
    };
    assert_eq!(Vec::from_iter(tap.seen().iter().map(length)), [1040, 1040, 540]);
}

#[test]
fn a_dropped_packet_comes_with_its_reason_and_its_place() {
    let mut router = Router::with_remote_site();
    router.lsp(21, &[Target::Lookup(BLUE).into()]);
    router.route(BLUE, 8, &[Target::Blackhole.into()]);
    let tap = Tap::at(&mut router, Point::Drops);
    only(router.receive(RED_PORT, &Packet::udp(at(Ipv4, 1, 2), at(Ipv4, 9, 9))), EAST);
    assert_eq!(tap.seen(), []);

    let packet = Packet::udp(at(Ipv4, 1, 2), at(Ipv4, 8, 8));
    router.receive(RED_PORT, &packet);
    let frame = packet.frame(mac(RED_PORT, 2), mac(RED_PORT, 1));
    assert_eq!(tap.seen(), [(dropped(RED_PORT, NoRoute), frame)]);
    let labelled = packet.under(&[21], 9);
    router.receive(WEST, &labelled);
    assert_eq!(tap.seen(), [(dropped(Scope::Vrf(BLUE), Blackhole), bare(&labelled))]);

    let whole = Packet::ping(at(Ipv4, 1, 2), at(Ipv4, 1, 1), 200);
    router.receive(RED_PORT, &whole.fragments(100)[0]);
    router.wait(20);
    let missing = Packet { ethertype: ethernet::EXPERIMENTAL, bytes: Vec::new() };
    assert_eq!(tap.seen(), [(dropped(Scope::Vrf(RED), ReassemblyTimeout), bare(&missing))]);
}

#[test]
fn a_packet_that_is_dropped_after_it_has_waited_is_still_shown() {
    let mut router = Router::with_remote_site();
    let qos = Some(Arc::new(Qos::new(1_000_000, Vec::new(), Vec::new())));
    router.edit(|tables| tables.set_policy(EAST.into(), Some(Policy { qos, ..Policy::default() })));
    let tap = Tap::at(&mut router, Point::Drops);
    let packet = Packet::sized(at(Ipv4, 1, 2), at(Ipv4, 9, 9), 1000);
    let sent = router.receive_all(RED_PORT, &vec![packet.clone(); 10]).len();
    router.alter(EAST, |port| port.up = false);
    let seen = tap.seen();
    assert!(sent < 10 && seen.len() == 10 - sent);
    for (fate, frame) in seen {
        assert!(fate == dropped(RED_PORT, InterfaceDown) && frame.ends_with(packet.ip().payload()));
    }
}

#[test]
fn a_tap_ends_when_it_is_closed_or_its_id_is_given_up() {
    let mut router = Router::new();
    let points = [Point::Drops, Point::Vrf(RED), Point::Interface(RED_PORT)];
    let taps = points.map(|point| Tap::at(&mut router, point));
    router.pipeline.taps.close(taps[0].0);
    router.edit(|tables| {
        tables.remove_interface(RED_PORT);
        tables.remove_vrf(RED);
    });
    assert!(!router.pipeline.taps.is_any_open());
    assert!(taps.iter().all(|tap| tap.1.try_recv() == Err(TryRecvError::Disconnected)));
}
