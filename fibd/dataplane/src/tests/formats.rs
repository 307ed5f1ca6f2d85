//! Each format reads back what it wrote, and agrees with bytes from the RFCs.

use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;
use weft_types::{Afi, Label};

use super::packets::{Packet, at, pattern};
use crate::Mac;
use crate::reassembly::Reassembly;
use crate::wire::arp::Arp;
use crate::wire::checksum::Sum;
use crate::wire::ethernet::Ethernet;
use crate::wire::icmp;
use crate::wire::ip::{Header, Ip, TCP, UDP};
use crate::wire::mpls::StackEntry;
use crate::wire::ndp::{Kind, Ndp};
use crate::wire::transport::{Tcp, Udp};

fn macs() -> impl Strategy<Value = Mac> {
    any::<[u8; 6]>().prop_map(Mac)
}

fn headers(protocol: u8) -> impl Strategy<Value = Header> {
    let ipv4 = any::<([[u8; 4]; 2], u16)>().prop_map(|(ends, id)| (ends.map(IpAddr::from), id));
    let ipv6 = any::<[[u8; 16]; 2]>().prop_map(|ends| (ends.map(IpAddr::from), 0));
    (prop_oneof![ipv4, ipv6], any::<[u8; 2]>()).prop_map(move |((ends, id), [ttl, class])| Header {
        source: ends[0],
        destination: ends[1],
        protocol,
        ttl,
        class,
        id,
    })
}

fn payloads() -> impl Strategy<Value = Vec<u8>> {
    vec(any::<u8>(), 0..200)
}

proptest! {
    #![proptest_config(weft_testkit::seeded(256))]

    #[test]
    fn ethernet(destination in macs(), source in macs(), ethertype: u16) {
        let header = Ethernet { destination, source, ethertype };
        prop_assert_eq!(Ethernet::parse(&header.bytes()).unwrap().0, header);
    }

    #[test]
    fn arp(asker in macs(), station in macs(), sender: [u8; 4], target: [u8; 4]) {
        let request = Arp::request(asker, sender.into(), target.into());
        for arp in [request, request.reply(station)] {
            prop_assert_eq!(Arp::parse(&arp.bytes()), Ok(arp));
        }
    }

    #[test]
    fn label_stack_entry(bits: u32, class in 0..8u8, bottom: bool, ttl: u8) {
        let entry = StackEntry { label: Label::from_bits(bits), class, bottom, ttl };
        prop_assert_eq!(StackEntry::parse(&entry.bytes()).unwrap().0, entry);
    }

    #[test]
    fn ip(header in headers(89), payload in payloads()) {
        let packet = Packet::new(header, &payload);
        prop_assert_eq!((packet.ip().header(), packet.ip().payload()), (header, &payload[..]));
    }

    #[test]
    fn udp(header in headers(UDP), source: u16, destination: u16, payload in payloads()) {
        let udp = Udp { source, destination, payload: &payload };
        let packet = Packet::new(header, &udp.bytes(&header).unwrap());
        prop_assert_eq!(Udp::parse(&packet.ip()), Ok(udp));
    }

    #[test]
    fn tcp(header in headers(TCP), ports: [u16; 2], sequence: u32, acknowledged: u32, flags: u8) {
        let tcp = Tcp { source: ports[0], destination: ports[1], sequence, acknowledged, flags };
        let segment = tcp.bytes(&header);
        prop_assert_eq!((Tcp::parse(&segment).unwrap().0, header.sum(&segment).verify()), (tcp, Ok(())));
    }

    #[test]
    fn icmp_error(header in headers(89), payload in payloads(), mtu: u16) {
        let about = Packet::new(header, &payload);
        let error = icmp::Error::TooBig { mtu: mtu.into() };
        let (header, message) = error.message(header.destination, &about.ip(), &[]);
        let packet = Packet::new(header, &message);
        let message = icmp::message(&packet.ip()).unwrap();
        prop_assert_eq!((&message[6..8], &message[8..]), (&mtu.to_be_bytes()[..], &about.bytes[..]));
    }

    #[test]
    fn ndp(flags: Option<[bool; 3]>, target: u64, station: Option<u8>) {
        let kind = flags.map_or(Kind::Solicitation, |[router, solicited, overrides]| {
            Kind::Advertisement { router, solicited, overrides }
        });
        let mac = station.map(|last| Mac([2, 0, 0, 0, 0, last]));
        let ndp = Ndp { kind, target: u128::from(target).into(), mac };
        let packet = ndp.packet(at(Afi::Ipv6, 1, 1), at(Afi::Ipv6, 1, 2)).unwrap();
        prop_assert_eq!(Ndp::parse(&Ip::parse(&packet).unwrap()), Ok(ndp));
    }

    #[test]
    fn fragments(header in headers(89), len in 1501..9000usize, mtu in 200..1500usize, turn: usize) {
        let packet = Packet::new(header, &pattern(len));
        let mut fragments = packet.fragments(mtu);
        let turn = turn % fragments.len();
        fragments.rotate_left(turn);
        let (mut reassembly, now) = (Reassembly::default(), std::time::Instant::now());
        let whole: Vec<_> = fragments.iter().map(Packet::ip).filter_map(|ip| {
            assert!(ip.bytes.len() <= mtu);
            reassembly.add(None, &ip, ip.fragment.unwrap(), now).unwrap()
        }).collect();
        prop_assert_eq!(whole, [packet.bytes]);
    }
}

#[test]
fn checksum_is_that_of_rfc_1071s_example() {
    let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
    assert_eq!(Sum::default().over(&bytes).finish(), [!0xdd, !0xf2]);
}

#[test]
fn link_local_address_is_that_of_rfc_2464s_example() {
    let mac = Mac([0x34, 0x56, 0x78, 0x9a, 0xbc, 0xde]);
    assert_eq!(
        format!("{mac} {}", mac.link_local()),
        "34:56:78:9a:bc:de fe80::3656:78ff:fe9a:bcde"
    );
}

#[test]
fn only_copied_options_reach_later_fragments_and_a_fragment_can_be_cut_again() {
    let mut packet = Packet::sized(at(Afi::Ipv4, 1, 1), at(Afi::Ipv4, 1, 2), 2000);
    let (record_route, router_alert) = ([7, 3, 4, 1], [0x94, 4, 0, 0]);
    packet.bytes.splice(20..20, record_route.into_iter().chain(router_alert));
    packet.bytes[0] += 2;
    packet.reseal();
    let fragments = packet.fragments(828);
    assert_eq!(fragments[0].bytes[20..28], [record_route, router_alert].concat());
    assert_eq!(fragments[1].bytes[20..28], [[1; 4], router_alert].concat());
    let again = fragments[1].fragments(428);
    let places = again.iter().map(|it| it.ip().fragment.map(|it| (it.offset, it.more)));
    assert!(places.eq([Some((800, true)), Some((1200, true))]));
}

#[test]
fn ipv6_payload_is_found_behind_extension_headers() {
    let header = Header::new(at(Afi::Ipv6, 1, 1), at(Afi::Ipv6, 1, 2), 0);
    let (hop_by_hop, atomic_fragment) = ([44, 0, 1, 4, 0, 0, 0, 0], [89, 0, 0, 0, 0, 0, 0, 1]);
    let packet = Packet::new(header, &[hop_by_hop, atomic_fragment, *b"payload!"].concat());
    let ip = packet.ip();
    assert_eq!((ip.protocol, ip.fragment, ip.payload()), (89, None, &b"payload!"[..]));
}
