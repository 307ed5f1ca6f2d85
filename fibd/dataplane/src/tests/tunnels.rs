//! Tunnels and VPN-ID links. Red's net 9 lies beyond them, and their carrier is `EAST`.

use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;
use weft_types::Afi::{self, Ipv4, Ipv6};

use super::packets::*;
use super::router::*;
use crate::DropReason::*;
use crate::esp::{Associations, Cipher, Inbound, Outbound, Parameters};
use crate::pipeline::Link;
use crate::wire::icmp::Error;
use crate::wire::ip::{self, GRE, Header, TCP};
use crate::wire::transport::SYN;
use crate::*;

pub(super) const VIRTUAL: InterfaceId = InterfaceId(10);
const MODES: [TunnelMode; 3] = [TunnelMode::Gre, TunnelMode::Ipip, TunnelMode::GreUdp];

pub(super) fn keyed(outer: Afi) -> Tunnel {
    let ends = Ends { vrf: CORE, source: at(outer, 101, 1), destination: at(outer, 101, 2) };
    Tunnel { ends, mode: TunnelMode::Gre, key: Some(7), remote_key: None, protection: None }
}

pub(super) fn add(router: &mut Router, id: InterfaceId, vrf: VrfId, mtu: u32, framing: Framing) {
    let link = Interface { vrf, addresses: Vec::new(), mtu, framing, ..interface(RED_PORT) };
    assert!(router.edit(|tables| tables.set_interface(id, link)).is_empty());
}

pub(super) fn add_tunnel(router: &mut Router, id: InterfaceId, vrf: VrfId, tunnel: Tunnel) {
    add(
        router,
        id,
        vrf,
        1500 - tunnel.overhead(),
        Framing::Tunnel { tunnel, has_fixed_mtu: false },
    );
}

pub(super) fn with(tunnel: Tunnel) -> Router {
    let mut router = Router::new();
    add_tunnel(&mut router, VIRTUAL, RED, tunnel);
    router.route(RED, 9, &[Target::Attached(VIRTUAL).into()]);
    router
}

/// The router at the far end of a tunnel, where it is host 2, with red's net 9 on `RED_PORT`.
fn far_end(tunnel: Tunnel) -> Router {
    let (mut router, Ends { vrf, source, destination }) = (Router::new(), tunnel.ends);
    router.alter(EAST, |port| port.addresses = vec![destination.into()]);
    let ends = Ends { vrf, source: destination, destination: source };
    add_tunnel(&mut router, VIRTUAL, RED, Tunnel { ends, ..tunnel });
    router.route(RED, 9, &[via(RED_PORT, "")]);
    router
}

pub(super) fn give_keys(router: &mut Router) {
    let key = format!("0x{}", "5a".repeat(20)).parse().unwrap();
    let parameters =
        Parameters { spi: 0x101, cipher: Cipher::Aes128Gcm, key: &key, is_extended: false };
    let mut esp = Associations::default();
    esp.add_outbound(ProfileId(0), Outbound::new(parameters, 0, 0, 1000).unwrap());
    esp.add_inbound(Inbound::new(ProfileId(0), parameters, 0).unwrap());
    router.pipeline.esp = esp;
}

pub(super) fn outward(afi: Afi, len: usize) -> Packet {
    Packet::sized(at(afi, 1, 2), at(afi, 9, 9), len).unfragmentable()
}

fn inward() -> Packet {
    Packet::udp(at(Ipv4, 9, 9), at(Ipv4, 1, 2))
}

fn in_gre(header: &[u8], inner: &Packet) -> Packet {
    let outer = Header::new(at(Ipv4, 101, 2), at(Ipv4, 101, 1), GRE);
    Packet::new(outer, &[header, &inner.bytes].concat())
}

fn packet_of(sent: &Sent) -> Packet {
    Packet::of_ip(sent.ip().bytes.to_vec())
}

fn every_kind() -> impl Iterator<Item = Tunnel> {
    let plain = Afi::ALL.into_iter().flat_map(|outer| {
        MODES.map(|mode| Tunnel {
            mode,
            key: (mode != TunnelMode::Ipip).then_some(7),
            ..keyed(outer)
        })
    });
    plain.flat_map(|it| [it, Tunnel { protection: Some(ProfileId(0)), ..it }])
}

#[test]
fn every_kind_carries_a_packet_of_its_mtu_and_refuses_a_larger() {
    for (tunnel, inner) in every_kind().flat_map(|it| Afi::ALL.map(|afi| (it, afi))) {
        let (mut near, mut far) = (with(tunnel), far_end(tunnel));
        give_keys(&mut near);
        give_keys(&mut far);
        let mtu = 1500 - tunnel.overhead();
        let packet = outward(inner, mtu as usize);
        let outer = packet_of(&only(near.receive(RED_PORT, &packet), EAST));
        assert!((1497..=1500).contains(&outer.bytes.len()) && !outer.ip().may_fragment());
        let is_in_clear = outer.bytes.windows(16).any(|it| it == pattern(16));
        assert_eq!(is_in_clear, tunnel.protection.is_none());
        let arrived = only(far.receive(EAST, &outer), RED_PORT);
        assert_eq!(arrived.ip().bytes, packet.ttl(62).bytes);
        let error = near.refuses(RED_PORT, &outward(inner, mtu as usize + 1), TooBig);
        assert_eq!(error.expect_icmp([3, 4], [2, 0]), mtu);
    }
}

#[test]
fn gre_header_decides_the_vrf() {
    let mut router = with(keyed(Ipv4));
    add_tunnel(&mut router, InterfaceId(11), BLUE, Tunnel { key: None, ..keyed(Ipv4) });
    let sent = only(router.receive(RED_PORT, &outward(Ipv6, 100)), EAST);
    assert_eq!(sent.ip().payload()[..8], [0x20, 0, 0x86, 0xdd, 0, 0, 0, 7]);
    only(router.receive(EAST, &in_gre(&[0x20, 0, 8, 0, 0, 0, 0, 7], &inward())), RED_PORT);
    only(
        router.receive(EAST, &in_gre(&[0x30, 0, 8, 0, 0, 0, 0, 7, 1, 2, 3, 4], &inward())),
        RED_PORT,
    );
    only(router.receive(EAST, &in_gre(&[0, 0, 8, 0], &inward())), BLUE_PORT);
    for (header, reason) in [
        (&[0x20, 0, 8, 0, 0, 0, 0, 8][..], NoTunnel),
        (&[0x80, 0, 8, 0, 0, 0, 0, 0], BadChecksum),
        (&[0, 1, 8, 0], Malformed),
        (&[0, 0, 0x88, 0x47], MplsDisabled),
    ] {
        router.drops_silently(EAST, &in_gre(header, &inward()), reason);
    }
}

#[test]
fn protected_tunnel_neither_sends_nor_takes_anything_in_clear() {
    let mut router = with(Tunnel { protection: Some(ProfileId(0)), ..keyed(Ipv4) });
    router.drops_silently(RED_PORT, &outward(Ipv4, 100), EspNoKey);
    give_keys(&mut router);
    router.drops_silently(EAST, &in_gre(&[0x20, 0, 8, 0, 0, 0, 0, 7], &inward()), NoTunnel);
}

#[test]
fn customer_cannot_enter_a_tunnel_through_a_leak() {
    let mut router = with(keyed(Ipv4));
    router.route(BLUE, 101, &[Target::Lookup(CORE).into()]);
    let sent = router.receive(BLUE_PORT, &in_gre(&[0x20, 0, 8, 0, 0, 0, 0, 7], &inward()));
    assert!(sent.iter().all(|it| it.link != Link::Port(RED_PORT)));
}

#[test]
fn tunnel_that_leads_into_itself_ends_the_packet() {
    let ends = Ends { vrf: RED, source: at(Ipv4, 1, 1), destination: at(Ipv4, 9, 1) };
    with(Tunnel { ends, ..keyed(Ipv4) }).drops_silently(
        RED_PORT,
        &outward(Ipv4, 99),
        NestedTooDeep,
    );
}

#[test]
fn path_mtu_is_learned_for_ten_minutes_and_never_shrinks_the_tunnel_below_1280() {
    for outer in Afi::ALL {
        let (mut near, mut far) = (with(keyed(outer)), far_end(keyed(outer)));
        let sent = only(near.receive(RED_PORT, &outward(Ipv4, 1400)), EAST);
        let report = |near: &mut Router, mtu| {
            let (header, message) =
                Error::TooBig { mtu }.message(at(outer, 101, 9), &sent.ip(), &[]);
            near.drops_silently(EAST, &Packet::new(header, &message), NoListener);
            near.refuses(RED_PORT, &outward(Ipv4, 1400), TooBig).expect_icmp([3, 4], [2, 0])
        };
        assert_eq!(report(&mut near, 1400), 1400 - keyed(outer).overhead());
        assert_eq!(report(&mut near, 1290), 1280);
        let pieces: Vec<_> =
            near.receive(RED_PORT, &outward(Ipv6, 1280)).iter().map(packet_of).collect();
        assert!(pieces.len() == 2 && pieces[0].bytes.len() <= 1290);
        assert_eq!(only(far.receive_all(EAST, &pieces), RED_PORT).ip().bytes.len(), 1280);
        let later = near.now + std::time::Duration::from_secs(600);
        near.run(|pass| {
            pass.now = later;
            assert_eq!(pass.path_mtu(keyed(outer).ends), None);
        });
    }
}

#[test]
fn outer_header_takes_a_customers_dscp_unless_that_is_network_control() {
    let mut router = with(keyed(Ipv4));
    for (inner, outer) in [(0xba, 0xba), (0xc2, 0x02)] {
        let mut packet = outward(Ipv4, 100);
        ip::set_class(&mut packet.bytes, inner);
        assert_eq!(only(router.receive(RED_PORT, &packet), EAST).ip().header().class, outer);
    }
}

#[test]
fn stale_fragment_is_given_up_before_its_id_comes_round() {
    let mut router = with(keyed(Ipv4));
    let pieces = |id: u16| {
        let inner = Packet::sized(at(Ipv4, 9, 9), at(Ipv4, 1, 2), 300);
        let mut outer = in_gre(&[0x20, 0, 8, 0, 0, 0, 0, 7], &inner);
        outer.bytes[4..6].copy_from_slice(&id.to_be_bytes());
        outer.reseal();
        outer.fragments(200)
    };
    router.receive(EAST, &pieces(0)[1]);
    (1..200).for_each(|id| _ = only(router.receive_all(EAST, &pieces(id)), RED_PORT));
    router.expect_drops(&[(ReassemblyFull, 1)]);
    assert!(router.receive(EAST, &pieces(0)[0]).is_empty());
}

#[test]
fn congestion_outside_is_marked_inside_or_drops_the_packet() {
    let mut router = with(keyed(Ipv4));
    let congested = |class| {
        let mut inner = inward();
        ip::set_class(&mut inner.bytes, class);
        let mut outer = in_gre(&[0x20, 0, 8, 0, 0, 0, 0, 7], &inner);
        ip::set_class(&mut outer.bytes, 3);
        outer
    };
    assert_eq!(only(router.receive(EAST, &congested(0xba)), RED_PORT).ip().header().class, 0xbb);
    router.drops_silently(EAST, &congested(0xb8), Congested);
}

fn syn(from: IpAddr, to: IpAddr, mss: u16) -> Packet {
    let header = Header::new(from, to, TCP);
    let mut segment = Packet::tcp(from, to, SYN, &[]).ip().payload().to_vec();
    segment.extend([[1, 2, 4], [(mss >> 8) as u8, mss as u8, 1]].as_flattened());
    segment.extend([1, 1]);
    (segment[12], segment[16], segment[17]) = (7 << 4, 0, 0);
    let checksum = header.sum(&segment).finish();
    segment[16..18].copy_from_slice(&checksum);
    Packet::new(header, &segment)
}

#[test]
fn mss_is_lowered_both_ways_and_never_raised() {
    let mut router = with(keyed(Ipv4));
    let policy = Policy { mss: Some(Mss::FromMtu), ..Policy::default() };
    router.edit(|tables| tables.set_policy(VIRTUAL.into(), Some(policy)));
    for (afi, offered, left) in [(Ipv4, 1460, 1432), (Ipv6, 1440, 1412), (Ipv4, 536, 536)] {
        let (host, far) = (at(afi, 1, 2), at(afi, 9, 9));
        let sent = only(router.receive(RED_PORT, &syn(host, far, offered)), EAST);
        assert_eq!(sent.ip().payload()[8..], syn(host, far, left).ttl(63).bytes);
        let outer = in_gre(&sent.ip().payload()[..8], &syn(far, host, offered));
        assert_eq!(
            only(router.receive(EAST, &outer), RED_PORT).ip().bytes,
            syn(far, host, left).ttl(63).bytes
        );
    }
}

/// A core router that switches red, as number 258, from `WEST` to `EAST`.
fn core_router() -> Router {
    let mut router = Router::new();
    for (id, carrier) in [(VIRTUAL, EAST), (InterfaceId(11), WEST)] {
        add(&mut router, id, RED, 1496, Framing::VpnId(VpnLink { carrier, id: 258 }));
    }
    router.route(RED, 9, &[Target::Neighbor(VIRTUAL, at(Ipv4, 101, 2)).into()]);
    router
}

fn tagged(mut packet: Packet, id: u16) -> Packet {
    crate::wire::options::tag(&mut packet.bytes, id).unwrap();
    packet
}

#[test]
fn tagged_packet_follows_its_vpns_table_and_stays_on_its_links() {
    let (mut router, packet) = (core_router(), Packet::udp(at(Ipv4, 8, 8), at(Ipv4, 9, 9)));
    let sent = only(router.receive(WEST, &tagged(packet.clone(), 258)), EAST);
    assert_eq!((sent.ip().bytes[0], &sent.ip().bytes[20..24]), (0x46, &[136, 4, 1, 2][..]));
    assert_eq!((sent.ip().ttl, sent.ip().payload()), (63, packet.ip().payload()));
    router.drops_silently(WEST, &tagged(packet.clone(), 259), UnknownVpnId);
    router.drops_silently(WEST, &tagged(tagged(packet.clone(), 258), 258), UnknownVpnId);
    router.drops_silently(RED_PORT, &tagged(packet.clone(), 258), UnknownVpnId);
    router.drops_silently(RED_PORT, &packet, VpnIdBoundary);
    router.drops_silently(WEST, &tagged(inward(), 258), VpnIdBoundary);
}

proptest! {
    #![proptest_config(weft_testkit::seeded(200))]

    #[test]
    fn mangled_outer_packets_reach_no_other_vrf(
        kind in 0..12usize,
        edits in vec(vec((0..100usize, any::<u8>()), 0..3), 30),
        len in 40..140usize,
    ) {
        let tunnel = every_kind().nth(kind).unwrap();
        let (mut near, mut far, mut core) = (with(tunnel), far_end(tunnel), core_router());
        give_keys(&mut near);
        give_keys(&mut far);
        let inner = syn(at(Ipv4, 1, 2), at(Ipv4, 9, 9), 1460);
        let policy = Policy { mss: Some(Mss::AtMost(500)), ..Policy::default() };
        far.edit(|tables| tables.set_policy(VIRTUAL.into(), Some(policy)));
        for (round, edits) in edits.into_iter().enumerate() {
            let outer = packet_of(&only(near.receive(RED_PORT, &inner), EAST));
            for (router, mut packet) in [(&mut far, outer), (&mut core, tagged(inner.clone(), 258))] {
                let whole = packet.bytes.len();
                edits.iter().for_each(|(at, byte)| packet.bytes[1 + at % (whole - 1)] = *byte);
                packet.bytes.truncate(if round % 3 == 0 { len } else { whole });
                packet.reseal();
                let sent = router.receive(EAST, &packet);
                prop_assert!(sent.iter().all(|it| it.link != Link::Port(BLUE_PORT)));
            }
        }
    }
}
