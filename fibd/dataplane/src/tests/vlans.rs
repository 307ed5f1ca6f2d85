//! 802.1Q subinterfaces. Here `RED_PORT` and `BLUE_PORT` are VLANs 10 and 20 of `TRUNK`.

use weft_types::Afi;

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::pipeline::Frame;
use crate::wire::ethernet::{SERVICE_VLAN, Tag};
use crate::wire::ip::TCP;
use crate::wire::offload::Offload;
use crate::wire::transport::ACK;
use crate::{DropCount, Framing, Interface, InterfaceId, Target, Vlan};

const TRUNK: InterfaceId = InterfaceId(4);

fn tagged(id: u16) -> Framing {
    Framing::Tagged(Vlan { port: TRUNK, id })
}

fn trunked() -> Router {
    let mut router = Router::with_remote_site();
    let trunk = Interface { addresses: Vec::new(), framing: Framing::Trunk, ..interface(WEST) };
    router.edit(|tables| tables.set_interface(TRUNK, trunk));
    router.alter(RED_PORT, |port| port.framing = tagged(10));
    router.alter(BLUE_PORT, |port| port.framing = tagged(20));
    router
}

fn arrive(router: &mut Router, to: InterfaceId, tag: Option<Tag>, packet: &Packet) -> Vec<Sent> {
    let bytes = &packet.frame(mac(to, 2), mac(to, 1));
    router.run(|pass| pass.receive(TRUNK, Frame { bytes, offload: Offload::default(), tag }))
}

/// The only frame, less the tag that it must have.
#[track_caller]
fn untagged(sent: Vec<Sent>, vlan: u8) -> Sent {
    let mut frame = only(sent, TRUNK);
    assert_eq!(Vec::from_iter(frame.bytes.drain(12..16)), [0x81, 0, 0, vlan]);
    frame
}

#[test]
fn two_vrfs_on_one_port_and_the_same_addresses_are_told_apart_by_tag() {
    for afi in Afi::ALL {
        let mut router = trunked();
        let ping = Packet::ping(at(afi, 1, 2), at(afi, 1, 1), 8);
        for (id, vlan) in [(RED_PORT, 10), (BLUE_PORT, 20)] {
            let with_priority = Tag::of(0xa000 | u16::from(vlan));
            let reply = untagged(arrive(&mut router, id, Some(with_priority), &ping), vlan);
            reply.expect_icmp([0, 0], [129, 0]);
            assert_eq!(reply.ethernet().destination, mac(id, 2));
        }
        let [red, trunk] = [RED_PORT, TRUNK].map(|id| router.pipeline.counters(id));
        assert_eq!((trunk.received_packets, trunk.sent_packets), (2, 2));
        assert!(red.received_packets > Router::new().pipeline.counters(RED_PORT).received_packets);
        router.expect_drops(&[]);
    }
}

#[test]
fn a_frame_that_is_no_subinterfaces_is_counted_at_the_port() {
    let mut router = trunked();
    let packet = Packet::udp(at(Afi::Ipv4, 1, 2), at(Afi::Ipv4, 101, 2));
    router.edit(|tables| tables.remove_interface(BLUE_PORT));
    for (tag, reason) in [
        (None, Untagged),
        (Some(Tag::of(0)), Untagged),
        (Some(Tag::of(20)), VlanTagged),
        (Some(Tag { ethertype: SERVICE_VLAN, control: 10 }), VlanTagged),
    ] {
        assert!(arrive(&mut router, WEST, tag, &packet).is_empty());
        assert_eq!(
            router.pipeline.drops(),
            [DropCount { scope: TRUNK.into(), reason, packets: 1, offender: None }]
        );
        router.pipeline.clear_drops();
    }
}

#[test]
fn a_tag_takes_nothing_from_the_mtu_and_goes_above_labels() {
    let mut router = trunked();
    router.lsp(21, &[Target::Lookup(RED).into()]);
    router.lsp(22, &[via(RED_PORT, "44")]);
    let sized = |len| Packet::sized(at(Afi::Ipv4, 9, 9), at(Afi::Ipv4, 1, 2), len).unfragmentable();
    let routed = untagged(router.receive(WEST, &sized(1500).under(&[21], 9)), 10);
    assert_eq!(routed.ip().bytes.len(), 1500);
    assert_eq!(untagged(router.receive(WEST, &sized(100).under(&[22], 9)), 10).labels(), [44]);
}

#[test]
fn a_packet_that_waited_for_its_neighbor_leaves_with_one_tag() {
    for afi in Afi::ALL {
        let mut router = trunked();
        let (stranger, tag) = (at(afi, 1, 7), Some(Tag::of(10)));
        let asked = arrive(&mut router, RED_PORT, tag, &Packet::udp(at(afi, 1, 2), stranger));
        assert_eq!(untagged(asked, 10).asks_for(), Some(stranger));
        let released =
            arrive(&mut router, RED_PORT, tag, &answer(RED_PORT, stranger, mac(RED_PORT, 7)));
        assert_eq!(untagged(released, 10).ip().destination, stranger);
    }
}

#[test]
fn a_large_tagged_frame_is_cut_up_and_labelled() {
    let mut router = trunked();
    let packet = Packet::tcp(at(Afi::Ipv4, 1, 2), at(Afi::Ipv4, 9, 9), ACK, &pattern(3000));
    let bytes = &packet.frame(mac(RED_PORT, 2), mac(RED_PORT, 1));
    let offload = Offload { checksum: None, segments: Some((TCP, 1000)) };
    let sent =
        router.run(|pass| pass.receive(TRUNK, Frame { bytes, offload, tag: Some(Tag::of(10)) }));
    assert_eq!(Vec::from_iter(sent.iter().map(Sent::labels)), [[300, 77]; 3]);
}
