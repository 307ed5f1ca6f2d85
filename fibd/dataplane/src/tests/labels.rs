//! Push, swap and pop, and what labels do to TTL and MTU.

use weft_types::{Afi, Label};

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::wire::ethernet;
use crate::{DropCount, Scope, Target, labels_in_error};

/// From the far site of a VPN to the near one.
fn inbound(afi: Afi) -> Packet {
    Packet::udp(at(afi, 9, 9), at(afi, 1, 2))
}

fn pe() -> Router {
    let mut router = Router::with_remote_site();
    router.lsp(21, &[Target::Lookup(RED).into()]);
    router.lsp(22, &[Target::Lookup(BLUE).into()]);
    router.lsp(50, &[via(EAST, "60")]);
    router.lsp(51, &[via(EAST, "implicit-null")]);
    router.lsp(52, &[via(EAST, "")]);
    router
}

fn ttls(sent: &Sent) -> Vec<u8> {
    sent.stack().iter().map(|entry| entry.ttl).chain([sent.ip().ttl]).collect()
}

#[test]
fn ingress_pushes_transport_over_vpn_label_with_the_packets_ttl() {
    for afi in Afi::ALL {
        let mut router = pe();
        let packet = Packet::udp(at(afi, 1, 2), at(afi, 9, 9));
        let sent = only(router.receive(RED_PORT, &packet), EAST);
        assert_eq!((sent.labels(), ttls(&sent)), (vec![300, 77], vec![63, 63, 63]));
        for (transport, labels) in [("implicit-null", &[77][..]), ("explicit-null", &[0, 77])] {
            let entry = router.entry(&[via(EAST, transport)], Some(77));
            router.set_routes(RED, 9, entry);
            assert_eq!(only(router.receive(RED_PORT, &packet), EAST).labels(), labels);
        }
    }
}

#[test]
fn swap_and_penultimate_pop_touch_only_the_top_of_the_stack() {
    for afi in Afi::ALL {
        let mut router = pe();
        let swapped = only(router.receive(WEST, &inbound(afi).under(&[50, 77], 9)), EAST);
        assert_eq!((swapped.labels(), ttls(&swapped)), (vec![60, 77], vec![8, 9, 64]));
        assert_eq!(swapped.stack()[0].class, 5);
        let popped = only(router.receive(WEST, &inbound(afi).under(&[51, 77], 9)), EAST);
        assert_eq!((popped.labels(), ttls(&popped)), (vec![77], vec![8, 64]));
        let bare = only(router.receive(WEST, &inbound(afi).under(&[51], 9)), EAST);
        assert_eq!(bare.bytes, inbound(afi).ttl(8).frame(mac(EAST, 1), mac(EAST, 2)));
    }
}

#[test]
fn what_is_under_the_labels_need_not_be_ip() {
    let opaque = |len| Packet { ethertype: 0, bytes: vec![0; len] };
    let mut router = pe();
    let sent = only(router.receive(WEST, &opaque(50).under(&[50], 9)), EAST);
    assert_eq!(sent.bytes, opaque(50).under(&[60], 8).frame(mac(EAST, 1), mac(EAST, 2)));
    router.drops_silently(WEST, &opaque(1497).under(&[50], 9), TooBig);
    router.drops_silently(WEST, &opaque(50).under(&[51], 9), Malformed);
}

#[test]
fn leg_without_a_label_carries_only_what_had_one_label() {
    let mut router = pe();
    let sent = only(router.receive(WEST, &inbound(Afi::Ipv4).under(&[52], 9)), EAST);
    assert_eq!(sent.ethernet().ethertype, ethernet::IPV4);
    router.drops_silently(WEST, &inbound(Afi::Ipv4).under(&[52, 77], 9), UnlabelledPath);
}

#[test]
fn vpn_label_picks_the_customer_and_never_raises_the_ttl() {
    for afi in Afi::ALL {
        let mut router = pe();
        router.lsp(30, &[Target::Lookup(CORE).into()]);
        router.lsp(31, &[Target::Local.into()]);
        for (labels, port) in [
            (&[21][..], RED_PORT),
            (&[22], BLUE_PORT),
            (&[0, 21], RED_PORT),
            (&[2, 22], BLUE_PORT),
            (&[30, 21], RED_PORT),
            (&[31, 21], RED_PORT),
        ] {
            assert_eq!(
                ttls(&only(router.receive(WEST, &inbound(afi).under(labels, 9)), port)),
                [8]
            );
        }
        let sent = only(router.receive(WEST, &inbound(afi).under(&[21], 255)), RED_PORT);
        assert_eq!(ttls(&sent), [63]);
    }
}

#[test]
fn labels_that_lead_nowhere_or_come_from_a_customer_are_dropped() {
    let mut router = pe();
    let under = |labels: &[u32]| inbound(Afi::Ipv4).under(labels, 9);
    router.drops_silently(RED_PORT, &under(&[22]), MplsDisabled);
    router.drops_silently(RED_PORT, &under(&[0]), MplsDisabled);
    router.drops_silently(WEST, &under(&[21, 22]), LabelNotBottom);
    router.drops_silently(WEST, &under(&[0; 17]), TooManyLabels);
    router.edit(|tables| tables.remove_label(label(50)));
    for unknown in [1, 3, 50] {
        router.drops_silently(WEST, &under(&[unknown]), UnknownLabel);
    }
}

#[test]
fn customer_port_with_mpls_takes_only_labels_that_stay_in_its_vrf() {
    let mut router = pe();
    router.alter(RED_PORT, |port| port.mpls = true);
    router.lsp(23, &[via(RED_PORT, "")]);
    router.lsp(24, &[via(BLUE_PORT, "")]);
    router.lsp(30, &[Target::Lookup(CORE).into()]);
    let under = |labels: &[u32]| inbound(Afi::Ipv4).under(labels, 9);
    for labels in [&[22][..], &[0, 22], &[24], &[30], &[30, 21], &[50, 77]] {
        router.drops_silently(RED_PORT, &under(labels), ForeignLabel);
    }
    for labels in [[0], [21], [23]] {
        only(router.receive(RED_PORT, &under(&labels)), RED_PORT);
    }
}

#[test]
fn packet_popped_into_a_vrf_stays_there_and_so_do_its_errors() {
    for afi in Afi::ALL {
        let mut router = pe();
        let to_core = Packet::ping(at(afi, 9, 9), at(afi, 100, 1), 8).under(&[21], 9);
        let error = only(router.receive(WEST, &to_core), EAST);
        error.expect_icmp([3, 0], [1, 0]);
        assert_eq!((error.labels(), error.ip().source), (vec![300, 77], at(afi, 1, 1)));
        let counted =
            DropCount { scope: Scope::Vrf(RED), reason: NoRoute, packets: 1, offender: None };
        assert_eq!(router.pipeline.drops(), [counted]);

        let error = only(router.receive(WEST, &inbound(afi).under(&[21], 1)), EAST);
        error.expect_icmp([11, 0], [3, 0]);
        assert_eq!((error.labels(), error.ip().source), (vec![300, 77], at(afi, 1, 1)));
    }
}

/// The error goes on under these labels, in place of the packet.
#[track_caller]
fn expect_expiry_sent_on(router: &mut Router, packet: &Packet, labels: &[u32]) -> Sent {
    let error = only(router.receive(WEST, packet), EAST);
    error.expect_icmp([11, 0], [3, 0]);
    assert_eq!(error.labels(), labels);
    router.expect_drops(&[(LabelTtlExpired, 1)]);
    error
}

fn labels_told(error: &Sent) -> Option<Vec<u32>> {
    let labels = labels_in_error(error.ip().afi(), error.ip().payload())?;
    Some(labels.into_iter().map(Label::get).collect())
}

#[test]
fn expiry_in_the_core_is_sent_on_along_the_path_with_the_labels_that_came() {
    for afi in Afi::ALL {
        let mut router = pe();
        for id in [WEST, EAST] {
            router.alter(id, |port| port.addresses.truncate(1));
        }
        for (incoming, outgoing, len) in [(50, &[60, 77][..], 60), (51, &[77], 1400)] {
            let packet = Packet::sized(at(afi, 1, 2), at(afi, 9, 9), len);
            let arriving = packet.clone().under(&[incoming, 77], 1);
            let error = expect_expiry_sent_on(&mut router, &arriving, outgoing);
            assert!(ttls(&error).iter().all(|ttl| *ttl == 64));
            let source = address(either(afi, "10.100.0.1", "::10.100.0.1"));
            assert_eq!((error.ip().source, error.ip().destination), (source, at(afi, 1, 2)));
            assert_eq!(labels_told(&error), Some(vec![incoming, 77]));
            let message = error.ip().payload();
            assert_eq!(message[4..8], either(afi, [0, 32, 0, 0], [16, 0, 0, 0]));
            assert_eq!(message[8..136], [&packet.bytes[..], &[0; 128]].concat()[..128]);

            // It draws no error of its own.
            let looping = Packet::of_ip(error.ip().bytes.to_vec()).under(&[50, 77], 1);
            router.drops_silently(WEST, &looping, LabelTtlExpired);
        }
        let opaque = Packet { ethertype: 0, bytes: vec![0; 60] };
        router.drops_silently(WEST, &opaque.under(&[50, 77], 1), LabelTtlExpired);
    }
}

#[test]
fn far_pe_tells_of_the_vpn_label_only_if_that_ran_out() {
    for afi in Afi::ALL {
        let mut router = pe();
        let mut told = |packet: Packet| labels_told(&only(router.receive(WEST, &packet), EAST));
        assert_eq!(told(inbound(afi).under(&[0, 21], 1)), Some(vec![0, 21]));
        assert_eq!(told(inbound(afi).ttl(1).under(&[21], 253)), None);
    }
}

#[test]
fn without_propagation_labels_start_at_255() {
    for afi in Afi::ALL {
        let mut router = pe();
        router.edit(|tables| tables.set_ttl_propagation(false));
        let packet = Packet::udp(at(afi, 1, 2), at(afi, 9, 9)).ttl(2);
        assert_eq!(ttls(&only(router.receive(RED_PORT, &packet), EAST)), [255, 255, 1]);
        router.refuses(RED_PORT, &packet.ttl(1), TtlExpired);
    }
}

#[test]
fn penultimate_pop_never_raises_the_ttl_of_the_label_beneath() {
    let mut packet = inbound(Afi::Ipv4).under(&[51, 77], 255);
    packet.bytes[7] = 1;
    assert_eq!(ttls(&only(pe().receive(WEST, &packet), EAST)), [1, 64]);
}

#[test]
fn expiry_in_the_core_is_routed_back_only_for_the_default_vrfs_own_packets() {
    for afi in Afi::ALL {
        let mut router = pe();
        let packet = |labels: &[u32]| Packet::udp(at(afi, 100, 2), at(afi, 8, 8)).under(labels, 1);
        let everything = ipnet::IpNet::new(at(afi, 0, 0), 0).unwrap();
        let entry = router.entry(&[via(EAST, "60")], None);
        router.edit(|tables| tables.set_route(CORE, everything, entry));
        expect_expiry_sent_on(&mut router, &packet(&[50]), &[60]);
        for labels in ["", "implicit-null", "61"] {
            router.route(CORE, 8, &[via(EAST, labels)]);
            expect_expiry_sent_on(&mut router, &packet(&[50]), &[60]);
        }
        router.route(CORE, 8, &[via(EAST, "60")]);
        let error = router.refuses(WEST, &packet(&[50]), LabelTtlExpired);
        assert_eq!(labels_told(&error), Some(vec![50]));
        expect_expiry_sent_on(&mut router, &packet(&[50, 77]), &[60, 77]);
    }
}

#[test]
fn expiry_is_reported_whether_the_entry_or_its_path_holds_the_outgoing_label() {
    let mut router = pe();
    let shared = router.entry(&[via(EAST, "")], Some(60));
    router.edit(|tables| tables.set_label(label(53), shared));
    router.set_routes(CORE, 8, shared);
    let packet = Packet::udp(at(Afi::Ipv4, 100, 2), at(Afi::Ipv4, 8, 8));
    for incoming in [50, 53] {
        let error = router.refuses(WEST, &packet.clone().under(&[incoming], 1), LabelTtlExpired);
        error.expect_icmp([11, 0], [3, 0]);
    }
}

#[test]
fn expiry_of_a_label_for_one_customer_port_is_reported_in_that_vrf() {
    let mut router = pe();
    router.lsp(23, &[via(RED_PORT, "")]);
    let error = only(router.receive(WEST, &inbound(Afi::Ipv4).under(&[23], 1)), EAST);
    assert_eq!((error.labels(), error.ip().source), (vec![300, 77], at(Afi::Ipv4, 1, 1)));
}

#[test]
fn ingress_refuses_with_the_mtu_less_the_labels() {
    for afi in Afi::ALL {
        let mut router = pe();
        let packet = |len| Packet::sized(at(afi, 1, 2), at(afi, 9, 9), len).unfragmentable();
        assert_eq!(only(router.receive(RED_PORT, &packet(1492)), EAST).bytes.len(), 1514);
        let error = router.refuses(RED_PORT, &packet(1493), TooBig);
        assert_eq!(error.expect_icmp([3, 4], [2, 0]), 1492);
        assert_eq!(error.ip().bytes.len(), either(afi, 576, 1280));
    }
}

#[test]
fn ipv4_is_fragmented_under_the_same_labels_at_ingress_and_in_transit() {
    let packet = Packet::sized(at(Afi::Ipv4, 1, 2), at(Afi::Ipv4, 9, 9), 1500);
    for (port, arriving, labels) in [
        (RED_PORT, packet.clone(), [300, 77]),
        (WEST, packet.clone().under(&[50, 77], 9), [60, 77]),
    ] {
        let sent = pe().receive(port, &arriving);
        assert!(sent.iter().all(|frame| frame.labels() == labels && frame.bytes.len() <= 1514));
        assert_eq!(joined(&sent), packet.ip().payload());
    }
}

#[test]
fn too_big_in_transit_sends_the_error_on_along_the_path() {
    for afi in Afi::ALL {
        let mut router = pe();
        for id in [WEST, EAST] {
            router.alter(id, |port| port.addresses.truncate(1));
        }
        let packet = Packet::sized(at(afi, 1, 2), at(afi, 9, 9), 1500).unfragmentable();
        let error = only(router.receive(WEST, &packet.under(&[50, 77], 9)), EAST);
        assert_eq!(error.expect_icmp([3, 4], [2, 0]), 1492);
        assert_eq!((error.labels(), error.stack()[0].ttl), (vec![60, 77], 64));
        let source = address(either(afi, "10.101.0.1", "::10.101.0.1"));
        assert_eq!((error.ip().source, error.ip().destination), (source, at(afi, 1, 2)));
        router.expect_drops(&[(TooBig, 1)]);

        // The far PE turns it round.
        let returning = Packet::of_ip(error.ip().bytes.to_vec()).under(&[21], 9);
        only(router.receive(WEST, &returning), RED_PORT);
    }
}

#[test]
fn too_big_for_the_last_link_is_reported_to_the_sender_and_not_through_the_destination() {
    for afi in Afi::ALL {
        let mut router = pe();
        router.lsp(23, &[Target::Attached(RED_PORT).into()]);
        router.alter(RED_PORT, |port| port.mtu = 1400);
        let packet = Packet::sized(at(afi, 9, 9), at(afi, 1, 2), 1450).unfragmentable();
        let error = only(router.receive(WEST, &packet.under(&[23], 9)), EAST);
        assert_eq!(error.expect_icmp([3, 4], [2, 0]), 1400);
        assert_eq!((error.labels(), error.ip().source), (vec![300, 77], at(afi, 1, 1)));
    }
}
