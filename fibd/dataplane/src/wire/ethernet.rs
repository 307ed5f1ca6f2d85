//! Ethernet addresses and headers.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use weft_types::Afi;

use super::{be16, field, put};
use crate::DropReason;

pub(crate) const HEADER: usize = 14;

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const ARP: u16 = 0x0806;
/// A whole frame follows (RFC 1701).
pub(crate) const WHOLE_FRAME: u16 = 0x6558;
pub(crate) const VLAN: u16 = 0x8100;
pub(crate) const IPV6: u16 = 0x86dd;
pub(crate) const FLOW_CONTROL: u16 = 0x8808;
pub(crate) const MPLS: u16 = 0x8847;
pub(crate) const SERVICE_VLAN: u16 = 0x88a8;
pub(crate) const EXPERIMENTAL: u16 = 0x88b5;

pub(crate) fn ethertype_of(afi: Afi) -> u16 {
    match afi {
        Afi::Ipv4 => IPV4,
        Afi::Ipv6 => IPV6,
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub(crate) const BROADCAST: Mac = Mac([0xff; 6]);

    /// The link-local address of a station with this MAC address (RFC 2464 §5).
    pub fn link_local(self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.0;
        Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
    }

    /// Where to send for a multicast address (RFC 1112 §6.4, RFC 2464 §7) or the limited broadcast.
    pub(crate) fn of_group(address: IpAddr) -> Option<Mac> {
        match address {
            IpAddr::V4(address) if address.is_broadcast() => Some(Mac::BROADCAST),
            IpAddr::V4(address) if address.is_multicast() => {
                let [_, b, c, d] = address.octets();
                Some(Mac([0x01, 0x00, 0x5e, b & 0x7f, c, d]))
            }
            IpAddr::V6(address) if address.is_multicast() => {
                let [.., a, b, c, d] = address.octets();
                Some(Mac([0x33, 0x33, a, b, c, d]))
            }
            _ => None,
        }
    }

    pub(crate) fn is_group(self) -> bool {
        self.0[0] & 1 != 0
    }

    pub(crate) fn is_station(self) -> bool {
        !self.is_group() && self != Mac::default()
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What IEEE 802.1Q puts between a frame's addresses and its ethertype.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag {
    pub(crate) ethertype: u16,
    /// The priority, and below it the VLAN.
    pub(crate) control: u16,
}

impl Tag {
    pub(crate) const LEN: usize = 4;

    pub(crate) fn of(vlan: u16) -> Self {
        Self { ethertype: VLAN, control: vlan }
    }

    pub(crate) fn at(self, priority: u8) -> Self {
        Self { control: self.control | u16::from(priority) << 13, ..self }
    }

    pub(crate) fn priority(self) -> u8 {
        (self.control >> 13) as u8
    }

    /// Zero if the tag only gives a priority.
    pub(crate) fn id(self) -> u16 {
        self.control & 0xfff
    }

    /// The id, if it could be a subinterface's.
    pub(crate) fn vlan(self) -> Result<u16, DropReason> {
        if self.ethertype == VLAN { Ok(self.id()) } else { Err(DropReason::VlanTagged) }
    }

    /// Tags a frame that has room for the tag before it.
    pub(crate) fn insert(self, frame: &mut [u8]) {
        frame.copy_within(Self::LEN..Self::LEN + 12, 0);
        put(frame, 12, self.ethertype.to_be_bytes());
        put(frame, 14, self.control.to_be_bytes());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ethernet {
    pub(crate) destination: Mac,
    pub(crate) source: Mac,
    pub(crate) ethertype: u16,
}

impl Ethernet {
    pub(crate) fn parse(frame: &[u8]) -> Result<(Self, &[u8]), DropReason> {
        let (destination, source) = (Mac(field(frame, 0)?), Mac(field(frame, 6)?));
        Ok((Self { destination, source, ethertype: be16(frame, 12)? }, &frame[HEADER..]))
    }

    pub(crate) fn bytes(self) -> [u8; HEADER] {
        let mut bytes = [0; HEADER];
        put(&mut bytes, 0, self.destination.0);
        put(&mut bytes, 6, self.source.0);
        put(&mut bytes, 12, self.ethertype.to_be_bytes());
        bytes
    }
}

/// From the outermost on.
pub(crate) fn tags(frame: &[u8]) -> impl Iterator<Item = Tag> {
    let (words, _) = frame.get(12..).unwrap_or_default().as_chunks();
    let all = words.iter().map(|&[a, b, c, d]| Tag {
        ethertype: u16::from_be_bytes([a, b]),
        control: u16::from_be_bytes([c, d]),
    });
    all.take_while(|tag| matches!(tag.ethertype, VLAN | SERVICE_VLAN))
}

/// The ethertype and the payload of a frame with any number of tags.
pub(crate) fn beneath_tags(frame: &[u8]) -> Result<(u16, &[u8]), DropReason> {
    let end = HEADER + tags(frame).count() * Tag::LEN;
    Ok((be16(frame, end - 2)?, &frame[end..]))
}

pub(crate) fn write_tagged(out: &mut Vec<u8>, tag: Tag, frame: &[u8]) -> Result<(), DropReason> {
    let (addresses, rest) = frame.split_at_checked(12).ok_or(DropReason::Malformed)?;
    out.extend_from_slice(addresses);
    out.extend([tag.ethertype, tag.control].map(u16::to_be_bytes).as_flattened());
    out.extend_from_slice(rest);
    Ok(())
}

/// Writes a frame without its first tag, and gives that.
pub(crate) fn write_untagged(out: &mut Vec<u8>, frame: &[u8]) -> Result<Tag, DropReason> {
    match Ethernet::parse(frame)? {
        (Ethernet { ethertype: ethertype @ (VLAN | SERVICE_VLAN), .. }, [high, low, rest @ ..]) => {
            out.extend_from_slice(&frame[..12]);
            out.extend_from_slice(rest);
            Ok(Tag { ethertype, control: u16::from_be_bytes([*high, *low]) })
        }
        _ => Err(DropReason::Malformed),
    }
}
