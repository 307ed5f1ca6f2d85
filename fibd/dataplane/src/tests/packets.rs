//! Addresses and packets for the tests.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use weft_types::{Afi, Label};

use crate::wire::ethernet::{self, Ethernet};
use crate::wire::ip::{self, Header, Ip, TCP, UDP};
use crate::wire::mpls::StackEntry;
use crate::wire::transport::{Tcp, Udp};
use crate::wire::{fragment, icmp};
use crate::{InterfaceId, Mac};

/// 10.NET.0.HOST or 2001:db8:NET::HOST
pub(super) fn at(afi: Afi, net: u8, host: u8) -> IpAddr {
    match afi {
        Afi::Ipv4 => Ipv4Addr::new(10, net, 0, host).into(),
        Afi::Ipv6 => Ipv6Addr::new(0x2001, 0xdb8, net.into(), 0, 0, 0, 0, host.into()).into(),
    }
}

pub(super) fn subnet(afi: Afi, net: u8) -> IpNet {
    IpNet::new(at(afi, net, 1), either(afi, 24, 64)).unwrap()
}

pub(super) fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub(super) fn either<T>(afi: Afi, ipv4: T, ipv6: T) -> T {
    if afi == Afi::Ipv4 { ipv4 } else { ipv6 }
}

pub(super) fn label(value: u32) -> Label {
    Label::new(value).unwrap()
}

pub(super) fn mac(link: InterfaceId, host: u8) -> Mac {
    Mac([2, 0, 0, 0, link.0 as u8, host])
}

pub(super) fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

/// A packet to be framed, with any labels.
#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub(super) ethertype: u16,
    pub(super) bytes: Vec<u8>,
}

impl Packet {
    pub(super) fn of_ip(bytes: Vec<u8>) -> Self {
        Self { ethertype: ethernet::ethertype_of(Ip::parse(&bytes).unwrap().afi()), bytes }
    }

    pub(super) fn new(header: Header, payload: &[u8]) -> Self {
        Self::of_ip(header.packet(payload).unwrap())
    }

    pub(super) fn udp_with(from: IpAddr, to: IpAddr, ports: (u16, u16), payload: &[u8]) -> Self {
        let header = Header::new(from, to, UDP);
        let udp = Udp { source: ports.0, destination: ports.1, payload };
        Self::new(header, &udp.bytes(&header).unwrap())
    }

    pub(super) fn udp(from: IpAddr, to: IpAddr) -> Self {
        Self::udp_with(from, to, (1000, 2000), b"hello")
    }

    /// A UDP packet of `len` bytes in all.
    pub(super) fn sized(from: IpAddr, to: IpAddr, len: usize) -> Self {
        Self::udp_with(from, to, (1000, 2000), &pattern(len - either(Afi::of(from), 28, 48)))
    }

    pub(super) fn tcp(from: IpAddr, to: IpAddr, flags: u8, data: &[u8]) -> Self {
        let header = Header::new(from, to, TCP);
        let tcp = Tcp { source: 1000, destination: 179, sequence: 100, acknowledged: 7, flags };
        let mut segment = [&tcp.bytes(&header), data].concat();
        segment[16..18].fill(0);
        let checksum = header.sum(&segment).finish();
        segment[16..18].copy_from_slice(&checksum);
        Self::new(header, &segment)
    }

    pub(super) fn icmp(from: IpAddr, to: IpAddr, kind: u8, data: &[u8]) -> Self {
        let header = Header::new(from, to, ip::icmp_of(Afi::of(from)));
        Self::new(header, &icmp::seal(&header, [&[kind, 0, 0, 0, 0, 1, 0, 2], data].concat()))
    }

    pub(super) fn ping(from: IpAddr, to: IpAddr, len: usize) -> Self {
        Self::icmp(from, to, either(Afi::of(from), 8, 128), &pattern(len))
    }

    pub(super) fn ip(&self) -> Ip<'_> {
        Ip::parse(&self.bytes).unwrap()
    }

    pub(super) fn ttl(mut self, ttl: u8) -> Self {
        let original = std::mem::take(&mut self.bytes);
        ip::copy_with_ttl(&mut self.bytes, &original, ttl);
        self
    }

    /// IPv6 packets are that already.
    pub(super) fn unfragmentable(mut self) -> Self {
        if self.ethertype == ethernet::IPV4 {
            self.bytes[6] |= 0x40;
            self.reseal();
        }
        self
    }

    pub(super) fn reseal(&mut self) {
        let len = self.bytes.len();
        ip::set_len(&mut self.bytes, len).unwrap();
    }

    pub(super) fn fragments(&self, mtu: usize) -> Vec<Self> {
        let mut fragments = Vec::new();
        let keep = |header: &[u8], data: &[u8]| {
            fragments.push(Self::of_ip([header, data].concat()));
            Ok(())
        };
        fragment::split(&self.ip(), mtu, self.ip().header().id.into(), keep).unwrap();
        fragments
    }

    pub(super) fn under(self, labels: &[u32], ttl: u8) -> Self {
        let entries = labels.iter().enumerate().flat_map(|(depth, value)| {
            let bottom = depth + 1 == labels.len();
            StackEntry { label: label(*value), class: 5, bottom, ttl }.bytes()
        });
        Self { ethertype: ethernet::MPLS, bytes: entries.chain(self.bytes).collect() }
    }

    pub(super) fn frame(&self, source: Mac, destination: Mac) -> Vec<u8> {
        let header = Ethernet { destination, source, ethertype: self.ethertype };
        [&header.bytes()[..], &self.bytes].concat()
    }
}
