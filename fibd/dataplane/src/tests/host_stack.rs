//! Packets to and from the host stacks.

use weft_types::Afi;

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::pipeline::{Frame, Link};
use crate::wire::offload::Offload;
use crate::wire::transport::SYN;
use crate::{HOST_MAC, HostLink, Target};

const DEFAULT_LINK: u32 = 40;
const MIRROR: u32 = 41;

/// `RED` has a host stack, and `BLUE` has none.
fn pe() -> Router {
    let mut router = Router::with_remote_site();
    router.lsp(21, &[Target::Lookup(RED).into()]);
    for (ifindex, mirrors) in [(DEFAULT_LINK, None), (MIRROR, Some(RED_PORT))] {
        router.edit(|tables| {
            tables.set_host_link(ifindex, HostLink { vrf: RED, mirrors, mtu: 1500 })
        });
    }
    router
}

pub(super) fn from_host(router: &mut Router, ifindex: u32, packet: &Packet) -> Vec<Sent> {
    let bytes = packet.frame(HOST_MAC, HOST_MAC);
    let frame = Frame { bytes: &bytes, offload: Offload::default(), tag: None };
    router.run(|pass| pass.receive_from_host(ifindex, frame))
}

#[track_caller]
fn delivered(sent: Vec<Sent>, ifindex: u32) -> Sent {
    let [frame] = sent.try_into().expect("exactly one frame");
    assert_eq!(
        (frame.link, frame.ethernet().destination),
        (Link::Host { ifindex, vrf: RED }, HOST_MAC)
    );
    frame
}

#[test]
fn packets_for_us_go_unchanged_over_the_mirror_or_else_the_default_link() {
    for afi in Afi::ALL {
        let mut router = pe();
        let (peer, own) = (at(afi, 1, 2), at(afi, 1, 1));
        let syn = Packet::tcp(peer, own, SYN, b"").ttl(255);
        let echo_reply = Packet::icmp(peer, own, either(afi, 0, 129), b"");
        for packet in [&syn, &Packet::udp(peer, own), &echo_reply, &Packet::icmp(peer, own, 3, b"")]
        {
            assert_eq!(
                delivered(router.receive(RED_PORT, packet), MIRROR).ip().bytes,
                packet.bytes
            );
        }
        let through_core = router.receive(WEST, &syn.clone().under(&[0, 21], 250));
        assert_eq!(delivered(through_core, DEFAULT_LINK).ip().ttl, 250);
        router.refuses(BLUE_PORT, &syn, NoListener);
        router.edit(|tables| tables.remove_host_link(MIRROR));
        delivered(router.receive(RED_PORT, &syn), DEFAULT_LINK);
    }
}

#[test]
fn datagram_larger_than_the_host_link_arrives_in_fragments() {
    for afi in Afi::ALL {
        let packet = Packet::sized(at(afi, 1, 2), at(afi, 1, 1), 5000);
        let sent = pe().receive_all(RED_PORT, &packet.fragments(1280));
        assert_eq!((sent.len(), joined(&sent)), (4, packet.ip().payload().to_vec()));
    }
}

#[test]
fn host_stack_and_links_hear_nothing_of_each_others_discovery() {
    let mut router = pe();
    let [own, peer] = [1, 2].map(|host| mac(RED_PORT, host).link_local().into());
    router.drops_silently(
        RED_PORT,
        &Packet::icmp(peer, address("ff02::1"), 134, &[0; 8]),
        NoListener,
    );
    let redirect = Packet::icmp(address("10.1.0.2"), address("10.1.0.1"), 5, b"");
    router.drops_silently(RED_PORT, &redirect, NoListener);
    assert!(
        from_host(&mut router, MIRROR, &Packet::icmp(own, address("ff02::2"), 133, b"")).is_empty()
    );
    router.expect_drops(&[(BeyondScope, 1)]);
}

#[test]
fn host_packets_are_routed_with_their_ttl_even_when_forwarding_is_off() {
    for afi in Afi::ALL {
        let mut router = pe();
        router.edit(|tables| tables.set_forwarding(afi, false));
        for (ifindex, ttl) in [(DEFAULT_LINK, 255), (MIRROR, 1)] {
            let packet = Packet::udp(at(afi, 1, 1), at(afi, 9, 9)).ttl(ttl);
            let sent = only(from_host(&mut router, ifindex, &packet), EAST);
            assert_eq!((sent.ip().bytes, sent.stack()[0].ttl), (&packet.bytes[..], ttl));
        }
        assert!(from_host(&mut router, 99, &Packet::udp(at(afi, 1, 1), at(afi, 9, 9))).is_empty());
        router.expect_drops(&[(UnknownHostLink, 1)]);
    }
}

#[test]
fn link_bound_host_packets_leave_only_by_a_mirrored_interface() {
    let mut router = pe();
    for (source, destination) in [
        ("10.1.0.1", "224.0.0.9"),
        ("10.1.0.1", "255.255.255.255"),
        ("fe80::ff:fe00:201", "ff02::9"),
        ("fe80::ff:fe00:201", "fe80::ff:fe00:202"),
    ] {
        let packet = Packet::udp(address(source), address(destination));
        assert_eq!(
            only(from_host(&mut router, MIRROR, &packet), RED_PORT).ip().bytes,
            packet.bytes
        );
        assert!(from_host(&mut router, DEFAULT_LINK, &packet).is_empty());
        router.expect_drops(&[(BeyondScope, 1)]);
    }
}

#[test]
fn host_stack_hears_of_its_packets_that_fail() {
    for afi in Afi::ALL {
        let mut router = pe();
        let big = Packet::sized(at(afi, 1, 1), at(afi, 9, 9), 1500).unfragmentable();
        let error = delivered(from_host(&mut router, DEFAULT_LINK, &big), DEFAULT_LINK);
        assert_eq!(error.expect_icmp([3, 4], [2, 0]), 1492);
        let lost = Packet::udp(at(afi, 1, 1), at(afi, 8, 8));
        delivered(from_host(&mut router, MIRROR, &lost), MIRROR).expect_icmp([3, 0], [1, 0]);
    }
}

#[test]
fn deliveries_are_limited_for_each_vrf() {
    let mut router = pe();
    router
        .edit(|tables| tables.set_host_link(50, HostLink { vrf: BLUE, mirrors: None, mtu: 1500 }));
    let packet = Packet::udp(at(Afi::Ipv4, 1, 2), at(Afi::Ipv4, 1, 1));
    assert_eq!(router.receive_all(RED_PORT, &vec![packet.clone(); 10_005]).len(), 10_000);
    router.expect_drops(&[(HostRateLimit, 5)]);
    assert_eq!(router.receive(BLUE_PORT, &packet)[0].link, Link::Host { ifindex: 50, vrf: BLUE });
}
