//! IPv4 (RFC 791) and IPv6 (RFC 8200), behind one view.

use std::net::IpAddr;

use weft_types::Afi;

use super::checksum::Sum;
use super::{be16, be32, field, put};
use crate::DropReason::{self, Malformed};

pub(crate) const V4_HEADER: usize = 20;
pub(crate) const V6_HEADER: usize = 40;

pub(crate) const HOP_BY_HOP: u8 = 0;
pub(crate) const ICMP: u8 = 1;
pub(crate) const TCP: u8 = 6;
pub(crate) const UDP: u8 = 17;
const ROUTING: u8 = 43;
pub(crate) const FRAGMENT: u8 = 44;
pub(crate) const GRE: u8 = 47;
pub(crate) const ESP: u8 = 50;
pub(crate) const ICMPV6: u8 = 58;
pub(crate) const NO_NEXT_HEADER: u8 = 59;
const DESTINATION_OPTIONS: u8 = 60;

pub(crate) const DONT_FRAGMENT: u16 = 0x4000;
pub(crate) const MORE_FRAGMENTS: u16 = 0x2000;
/// DSCP CS6 (RFC 4594 §3.2), as the whole byte.
pub(crate) const NETWORK_CONTROL: u8 = 0xc0;

/// Both ECN bits (RFC 3168 §5).
pub(crate) const CONGESTED: u8 = 0x03;
pub(crate) const LEAST_V6_MTU: usize = 1280;

/// Beyond this many, an extension header is taken for the payload.
const EXTENSION_HEADERS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    pub(crate) id: u32,
    pub(crate) offset: usize,
    pub(crate) more: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ip<'a> {
    /// The whole packet, without the link's padding.
    pub(crate) bytes: &'a [u8],
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    /// Less than the header says if the packet has come through a label-switched path.
    pub(crate) ttl: u8,
    /// Of the payload, which follows any options and extension headers.
    pub(crate) protocol: u8,
    pub(crate) protocol_at: usize,
    pub(crate) payload_at: usize,
    pub(crate) fragment: Option<Fragment>,
}

impl<'a> Ip<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        match bytes.first().map(|byte| byte >> 4) {
            Some(4) => Self::parse_v4(bytes),
            Some(6) => Self::parse_v6(bytes),
            _ => Err(Malformed),
        }
    }

    // RFC 1812 §5.2.2
    #[inline(always)]
    fn parse_v4(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let header: [u8; V4_HEADER] = field(bytes, 0)?;
        let payload_at = usize::from(header[0] & 0xf) * 4;
        let len = usize::from(be16(&header, 2)?);
        if payload_at < V4_HEADER || len < payload_at || bytes.len() < len {
            return Err(Malformed);
        }
        Sum::default().over(&header).over(&bytes[V4_HEADER..payload_at]).verify()?;
        let (id, flags) = (be16(&header, 4)?.into(), be16(&header, 6)?);
        let (offset, more) = (usize::from(flags & 0x1fff) * 8, flags & MORE_FRAGMENTS != 0);
        Ok(Self {
            bytes: &bytes[..len],
            source: field::<4>(&header, 12)?.into(),
            destination: field::<4>(&header, 16)?.into(),
            ttl: header[8],
            protocol: header[9],
            protocol_at: 9,
            payload_at,
            fragment: (more || offset > 0).then_some(Fragment { id, offset, more }),
        })
    }

    fn parse_v6(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let header: [u8; V6_HEADER] = field(bytes, 0)?;
        let bytes = bytes.get(..V6_HEADER + usize::from(be16(&header, 4)?)).ok_or(Malformed)?;
        let mut ip = Self {
            bytes,
            source: field::<16>(&header, 8)?.into(),
            destination: field::<16>(&header, 24)?.into(),
            ttl: header[7],
            protocol: header[6],
            protocol_at: 6,
            payload_at: V6_HEADER,
            fragment: None,
        };
        for _ in 0..EXTENSION_HEADERS {
            if ip.fragment.is_some() || !ip.skip_extension()? {
                break;
            }
        }
        Ok(ip)
    }

    fn skip_extension(&mut self) -> Result<bool, DropReason> {
        if !is_extension(self.protocol) {
            return Ok(false);
        }
        let header: [u8; 8] = field(self.bytes, self.payload_at)?;
        let len = match self.protocol {
            // With segments left, what follows is not for the present destination.
            ROUTING if header[3] > 0 => return Ok(false),
            FRAGMENT => {
                let (id, word) = (be32(&header, 4)?, be16(&header, 2)?);
                let (offset, more) = (usize::from(word & !7), word & 1 != 0);
                self.fragment = (more || offset > 0).then_some(Fragment { id, offset, more });
                8
            }
            _ => (usize::from(header[1]) + 1) * 8,
        };
        (self.protocol, self.protocol_at) = (header[0], self.payload_at);
        self.payload_at += len;
        if self.payload_at <= self.bytes.len() { Ok(true) } else { Err(Malformed) }
    }

    pub(crate) fn afi(&self) -> Afi {
        Afi::of(self.source)
    }

    pub(crate) fn payload(&self) -> &'a [u8] {
        &self.bytes[self.payload_at..]
    }

    /// What would be the ports, if the protocol has them and this is no later fragment.
    pub(crate) fn ports(&self) -> Option<[u16; 2]> {
        Some([be16(self.payload(), 0).ok()?, be16(self.payload(), 2).ok()?])
    }

    pub(crate) fn dscp(&self) -> u8 {
        class(self.bytes) >> 2
    }

    /// Whether `protocol` is that of an extension header which was not looked behind.
    pub(crate) fn hides_protocol(&self) -> bool {
        self.source.is_ipv6() && is_extension(self.protocol)
    }

    pub(crate) fn is_icmp(&self) -> bool {
        self.protocol == icmp_of(self.afi())
    }

    /// Whether a router on the way may fragment it.
    pub(crate) fn may_fragment(&self) -> bool {
        self.afi() == Afi::Ipv4 && be16(self.bytes, 6).is_ok_and(|flags| flags & DONT_FRAGMENT == 0)
    }

    pub(crate) fn header(&self) -> Header {
        let id = match self.afi() {
            Afi::Ipv4 => u16::from_be_bytes([self.bytes[4], self.bytes[5]]),
            Afi::Ipv6 => 0,
        };
        let Self { source, destination, protocol, ttl, .. } = *self;
        Header { source, destination, protocol, ttl, class: class(self.bytes), id }
    }

    /// The payload and its pseudo-header.
    pub(crate) fn payload_sum(&self) -> Sum {
        self.header().sum(self.payload())
    }
}

fn is_extension(protocol: u8) -> bool {
    matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS)
}

pub(crate) fn icmp_of(afi: Afi) -> u8 {
    match afi {
        Afi::Ipv4 => ICMP,
        Afi::Ipv6 => ICMPV6,
    }
}

/// The header of a packet that this router makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    pub(crate) protocol: u8,
    pub(crate) ttl: u8,
    pub(crate) class: u8,
    /// IPv4's identification.
    pub(crate) id: u16,
}

impl Header {
    pub(crate) fn new(source: IpAddr, destination: IpAddr, protocol: u8) -> Self {
        Self { source, destination, protocol, ttl: 64, class: NETWORK_CONTROL, id: 0 }
    }

    pub(crate) fn sum(&self, payload: &[u8]) -> Sum {
        Sum::pseudo_header(self.source, self.destination, self.protocol, payload.len())
            .over(payload)
    }

    pub(crate) fn len(&self) -> usize {
        if self.source.is_ipv4() { V4_HEADER } else { V6_HEADER }
    }

    pub(crate) fn packet(&self, payload: &[u8]) -> Result<Vec<u8>, DropReason> {
        let mut packet = [&[0; V6_HEADER][..self.len()], payload].concat();
        self.write(&mut packet, true)?;
        Ok(packet)
    }

    /// Fills in the room for it at the start of a whole packet.
    #[inline(always)]
    pub(crate) fn write<'a>(
        &self,
        packet: &'a mut [u8],
        may_fragment: bool,
    ) -> Result<Ip<'a>, DropReason> {
        let Self { source, destination, protocol, ttl, class, id } = *self;
        let protocol_at = match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let len = u16::try_from(packet.len()).map_err(|_| DropReason::TooBig)?;
                let flags = if may_fragment { 0 } else { DONT_FRAGMENT };
                let word = |high: u16, low: u16| u32::from(high) << 16 | u32::from(low);
                let mut words = [
                    word(u16::from_be_bytes([0x45, class]), len),
                    word(id, flags),
                    word(u16::from_be_bytes([ttl, protocol]), 0),
                    source.to_bits(),
                    destination.to_bits(),
                ];
                let sum = words.iter().fold(Sum::default(), |sum, it| sum.over(&it.to_be_bytes()));
                words[2] |= u32::from(u16::from_be_bytes(sum.finish()));
                packet[..V4_HEADER].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
                9
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                put(packet, 0, [0x60 | class >> 4, class << 4, 0, 0, 0, 0, protocol, ttl]);
                put(packet, 8, source.octets());
                put(packet, 24, destination.octets());
                set_len(packet, packet.len())?;
                6
            }
            _ => return Err(DropReason::NoSourceAddress),
        };
        let payload_at = self.len();
        Ok(Ip {
            bytes: packet,
            source,
            destination,
            ttl,
            protocol,
            protocol_at,
            payload_at,
            fragment: None,
        })
    }
}

/// The DSCP and the ECN bits.
pub(crate) fn class(header: &[u8]) -> u8 {
    if is_v4(header) { header[1] } else { header[0] << 4 | header[1] >> 4 }
}

// These change a header that has been parsed or made here, and keep its checksum right.

/// It reads only the original, since a read of what has just been written would have to wait.
pub(crate) fn copy_with_ttl(frame: &mut Vec<u8>, packet: &[u8], ttl: u8) {
    let start = frame.len();
    frame.extend_from_slice(packet);
    if !is_v4(packet) {
        frame[start + 7] = ttl;
    } else if packet[8] != ttl {
        // RFC 1624 §3
        let sum = Sum::default().over(&[!packet[10], !packet[11], !packet[8], !0]).over(&[ttl]);
        frame[start + 8] = ttl;
        put(frame, start + 10, sum.finish());
    }
}

pub(crate) fn set_class(header: &mut [u8], class: u8) {
    if is_v4(header) {
        header[1] = class;
    } else {
        put(header, 0, [0x60 | class >> 4, class << 4 | header[1] & 0xf]);
    }
    seal(header);
}

/// `len` is that of the whole packet.
pub(crate) fn set_len(header: &mut [u8], len: usize) -> Result<(), DropReason> {
    let (at, value) = if is_v4(header) { (2, len) } else { (4, len - V6_HEADER) };
    put(header, at, u16::try_from(value).map_err(|_| DropReason::TooBig)?.to_be_bytes());
    seal(header);
    Ok(())
}

fn is_v4(header: &[u8]) -> bool {
    header[0] >> 4 == 4
}

fn seal(header: &mut [u8]) {
    if is_v4(header) {
        put(header, 10, [0, 0]);
        let sum = Sum::default().over(&header[..usize::from(header[0] & 0xf) * 4]);
        put(header, 10, sum.finish());
    }
}
