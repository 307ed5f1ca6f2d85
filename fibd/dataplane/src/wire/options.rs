//! The options that the pipeline reads: IPv4's stream identifier (RFC 791 §3.1), which holds a
//! VPN's number, and TCP's maximum segment size (RFC 9293 §3.2). It only writes the router alert.

use std::ops::Range;

use super::ip::{self, HOP_BY_HOP, Ip, TCP, V4_HEADER, V6_HEADER};
use super::transport::{SYN, TCP_CHECKSUM, TCP_HEADER, Tcp};
use super::{be16, put};
use crate::DropReason;
use crate::drops::Verdict;

pub(crate) const TAG: usize = 4;

const END: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS: u8 = 2;
const STREAM_ID: u8 = 136;
const LONGEST_V4_HEADER: usize = 60;

/// Where the first option of a kind lies among those at `options`. Both protocols lay them out alike.
fn find(bytes: &[u8], Range { mut start, end }: Range<usize>, kind: u8) -> Option<usize> {
    loop {
        start += match *bytes.get(start..end)? {
            [found, ..] if found == kind => return Some(start),
            [NO_OPERATION, ..] => 1,
            [found, len @ 2..=u8::MAX, ..] if found != END => usize::from(len),
            _ => return None,
        };
    }
}

/// Where a packet's tag lies.
pub(crate) fn tag_at(ip: &Ip) -> Option<usize> {
    let has_options = ip.payload_at > V4_HEADER && ip.source.is_ipv4();
    has_options.then(|| find(ip.bytes, V4_HEADER..ip.payload_at, STREAM_ID))?
}

/// Gives the tag at `at`, and writes the packet without it.
pub(crate) fn untag(ip: &Ip, at: usize, packet: &mut Vec<u8>) -> Result<u16, DropReason> {
    let [_, 4, high, low, ..] = ip.bytes[at..ip.payload_at] else {
        return Err(DropReason::Malformed);
    };
    packet.extend_from_slice(&ip.bytes[..at]);
    packet.extend_from_slice(&ip.bytes[at + TAG..]);
    packet[0] -= 1;
    ip::set_len(packet, ip.bytes.len() - TAG)?;
    Ok(u16::from_be_bytes([high, low]))
}

/// Puts a tag before the other options of an IPv4 packet.
pub(crate) fn tag(packet: &mut Vec<u8>, id: u16) -> Verdict {
    if usize::from(packet[0] & 0xf) * 4 == LONGEST_V4_HEADER {
        return Err(DropReason::TooBig);
    }
    let [high, low] = id.to_be_bytes();
    packet.splice(V4_HEADER..V4_HEADER, [STREAM_ID, TAG as u8, high, low]);
    packet[0] += 1;
    let len = packet.len();
    ip::set_len(packet, len)
}

/// Puts a router alert into a packet that has no options (RFC 2113, RFC 7506).
pub(crate) fn alert(packet: &mut Vec<u8>, is_ipv4: bool) -> Verdict {
    if is_ipv4 {
        packet.splice(V4_HEADER..V4_HEADER, [148, 4, 0, 0]);
        packet[0] += 1;
    } else {
        let next = std::mem::replace(&mut packet[6], HOP_BY_HOP);
        packet.splice(V6_HEADER..V6_HEADER, [next, 0, 5, 2, 0, 69, 1, 0]);
    }
    let len = packet.len();
    ip::set_len(packet, len)
}

/// A copy with a lower MSS, if this is a sound SYN that offers more than `most`.
pub(crate) fn with_mss(ip: &Ip, most: u16) -> Option<Vec<u8>> {
    let segment = Some(ip.payload()).filter(|_| ip.protocol == TCP && ip.fragment.is_none())?;
    let (_, data) = Tcp::parse(segment).ok().filter(|(tcp, _)| tcp.flags & SYN != 0)?;
    let header = &segment[..segment.len() - data.len()];
    let at = find(header, TCP_HEADER..header.len(), MSS)?;
    if be16(header, at + 2).ok()? <= most || header[at + 1] != 4 {
        return None;
    }
    ip.payload_sum().verify().ok()?;
    let mut packet = ip.bytes.to_vec();
    let segment = &mut packet[ip.payload_at..];
    put(segment, at + 2, most.to_be_bytes());
    put(segment, TCP_CHECKSUM, [0, 0]);
    let checksum = ip.header().sum(segment).finish();
    put(segment, TCP_CHECKSUM, checksum);
    Some(packet)
}
