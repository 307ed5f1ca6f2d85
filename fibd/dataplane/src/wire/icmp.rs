//! ICMP (RFC 792) and ICMPv6 (RFC 4443), and the label stacks in their errors (RFC 4950).

use std::net::IpAddr;

use weft_types::{Afi, Label};

use super::checksum::Sum;
use super::ip::{Header, Ip, V4_HEADER, V6_HEADER, icmp_of};
use super::{be16, be32, field, mpls, put};
use crate::DropReason;

const HEADER: usize = 8;
/// Programs older than RFC 4884 look for an extension after so much of the quote (its §5.5).
const EXTENDED_QUOTE: usize = 128;
const EXTENSION_VERSION: u8 = 0x20;
/// The class and type of the object.
const LABEL_STACK: [u8; 2] = [1, 1];

fn sum(header: &Header, message: &[u8]) -> Sum {
    match Afi::of(header.source) {
        Afi::Ipv4 => Sum::default().over(message),
        Afi::Ipv6 => header.sum(message),
    }
}

/// Fills in the checksum of a message that is to go under `header`.
pub(crate) fn seal(header: &Header, mut message: Vec<u8>) -> Vec<u8> {
    put(&mut message, 2, [0, 0]);
    let checksum = sum(header, &message).finish();
    put(&mut message, 2, checksum);
    message
}

/// The message in a whole packet, checked.
pub(crate) fn message<'a>(ip: &Ip<'a>) -> Result<&'a [u8], DropReason> {
    if ip.payload().len() < HEADER {
        return Err(DropReason::Malformed);
    }
    sum(&ip.header(), ip.payload()).verify()?;
    Ok(ip.payload())
}

/// The type of the message, if the packet starts one.
pub(crate) fn kind(ip: &Ip) -> Option<u8> {
    let starts = ip.is_icmp() && ip.fragment.is_none_or(|fragment| fragment.offset == 0);
    ip.payload().first().copied().filter(|_| starts)
}

pub(crate) fn is_echo_request(ip: &Ip) -> bool {
    matches!((ip.afi(), kind(ip)), (Afi::Ipv4, Some(8)) | (Afi::Ipv6, Some(128)))
}

/// Makes one of a message that is all zeros.
pub(crate) fn echo_request(header: &Header, mut blank: Vec<u8>) -> Vec<u8> {
    put(&mut blank, 0, [if header.source.is_ipv4() { 8 } else { 128 }, 0]);
    seal(header, blank)
}

pub(crate) fn echo_reply(header: &Header, request: &[u8]) -> Vec<u8> {
    let kind = if header.source.is_ipv4() { 0 } else { 129 };
    seal(header, [&[kind, 0], &request[2..]].concat())
}

/// Whether the packet is an error or a redirect, about which no error may be sent.
pub(crate) fn is_error(ip: &Ip) -> bool {
    matches!(
        (ip.afi(), kind(ip)),
        (Afi::Ipv4, Some(3..=5 | 11 | 12)) | (Afi::Ipv6, Some(..128 | 137))
    )
}

/// Whether the packet is a redirect, or part of router or neighbour discovery.
pub(crate) fn is_discovery(ip: &Ip) -> bool {
    matches!((ip.afi(), kind(ip)), (Afi::Ipv4, Some(5 | 9 | 10)) | (Afi::Ipv6, Some(133..=137)))
}

/// The MTU that a too-big error reports, and the addresses of the packet that it quotes.
pub(crate) fn too_big(ip: &Ip) -> Option<(usize, [IpAddr; 2])> {
    let read = |message: &[u8]| -> Result<_, DropReason> {
        Ok(match (ip.afi(), message[0], message[1]) {
            (Afi::Ipv4, 3, 4) => {
                let address = |at| field::<4>(message, HEADER + at).map(IpAddr::from);
                Some((be16(message, 6)?.into(), [address(12)?, address(16)?]))
            }
            (Afi::Ipv6, 2, _) => {
                let address = |at| field::<16>(message, HEADER + at).map(IpAddr::from);
                Some((be32(message, 4)? as usize, [address(8)?, address(24)?]))
            }
            _ => None,
        })
    };
    is_error(ip).then(|| message(ip).and_then(read).ok())??
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    NoRoute,
    Rejected,
    BeyondScope,
    HostUnreachable,
    ProtocolUnreachable,
    PortUnreachable,
    TooBig { mtu: usize },
    TimeExceeded,
}

impl Error {
    /// Type, code, and the word after the checksum.
    fn fields(self, about: &Ip) -> (u8, u8, usize) {
        let (ipv4, ipv6) = match self {
            Self::NoRoute => ((3, 0, 0), (1, 0, 0)),
            Self::Rejected => ((3, 1, 0), (1, 6, 0)),
            Self::BeyondScope => ((3, 1, 0), (1, 2, 0)),
            Self::HostUnreachable => ((3, 1, 0), (1, 3, 0)),
            Self::ProtocolUnreachable => ((3, 2, 0), (4, 1, about.protocol_at)),
            Self::PortUnreachable => ((3, 3, 0), (1, 4, 0)),
            Self::TooBig { mtu } => ((3, 4, mtu.min(0xffff)), (2, 0, mtu)),
            Self::TimeExceeded => ((11, 0, 0), (3, 0, 0)),
        };
        if about.afi() == Afi::Ipv4 { ipv4 } else { ipv6 }
    }

    /// Quotes as much as every link can carry (RFC 1812 §4.3.2.3, RFC 4443 §2.4), unless it has a
    /// stack to tell of: the one whose TTL has run out.
    pub(crate) fn message(self, source: IpAddr, about: &Ip, stack: &[u8]) -> (Header, Vec<u8>) {
        let room = match about.afi() {
            Afi::Ipv4 => 576 - V4_HEADER - HEADER,
            Afi::Ipv6 => 1280 - V6_HEADER - HEADER,
        };
        let (kind, code, word) = self.fields(about);
        let quote = &about.bytes[..about.bytes.len().min(room)];
        let mut message = [&[kind, code, 0, 0][..], &(word as u32).to_be_bytes(), quote].concat();
        if self == Self::TimeExceeded && !stack.is_empty() {
            let (at, unit) = quote_length(about.afi());
            message[at] = (EXTENDED_QUOTE / unit) as u8;
            message.resize(HEADER + EXTENDED_QUOTE, 0);
            message.extend(extension(stack));
        }
        let header = Header::new(source, about.source, icmp_of(about.afi()));
        (header, seal(&header, message))
    }
}

/// Where an error gives the length of its quote, and in what unit (RFC 4884 §4).
fn quote_length(afi: Afi) -> (usize, usize) {
    if afi == Afi::Ipv4 { (5, 4) } else { (4, 8) }
}

/// RFC 4884 §7, with the one object of RFC 4950 §7.
pub(crate) fn extension(stack: &[u8]) -> Vec<u8> {
    let len = (4 + stack.len() as u16).to_be_bytes();
    let mut extension = [&[EXTENSION_VERSION, 0, 0, 0][..], &len, &LABEL_STACK, stack].concat();
    let checksum = Sum::default().over(&extension).finish_nonzero();
    put(&mut extension, 2, checksum);
    extension
}

/// The labels under which the subject of a time-exceeded or unreachable error had arrived.
pub fn labels_in_error(afi: Afi, message: &[u8]) -> Option<Vec<Label>> {
    let (at, unit) = quote_length(afi);
    let quote = (usize::from(*message.get(at)?) * unit).max(EXTENDED_QUOTE);
    let extension = message.get(HEADER + quote..)?;
    let (&[version, _, high, low], mut objects) = extension.split_first_chunk()?;
    let is_sound = [high, low] == [0, 0] || Sum::default().over(extension).verify().is_ok();
    if version & 0xf0 != EXTENSION_VERSION || !is_sound {
        return None;
    }
    loop {
        let (object, rest) = objects.split_at_checked(be16(objects, 0).ok()?.into())?;
        if object.get(2..4)? == LABEL_STACK {
            return Some(mpls::entries(&object[4..]).map(|entry| entry.label).collect());
        }
        objects = rest;
    }
}
