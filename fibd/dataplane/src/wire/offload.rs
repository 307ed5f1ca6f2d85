//! The work that the kernel leaves to a network card: checksums, and cutting up large TCP and UDP
//! frames. It describes that work in a `virtio_net_hdr`.

use weft_types::Afi;

use super::checksum::Sum;
use super::ethernet;
use super::ip::{self, Ip, TCP, UDP};
use super::transport::{CWR, FIN, PSH, TCP_CHECKSUM, Tcp, UDP_CHECKSUM, UDP_HEADER};
use super::{mpls, put};
use crate::DropReason::{self, BadOffload};
use crate::drops::Verdict;

pub(crate) const HEADER: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP_L4: u8 = 5;
const GSO_ECN: u8 = 0x80;

/// Bounds the work that one frame can cause; 64 KB at TCP's least segment size stays within it.
const SEGMENTS: usize = 2048;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Offload {
    /// Where in the frame summing starts, and how far from there the sum belongs.
    pub(crate) checksum: Option<(usize, usize)>,
    /// The transport protocol, and how much of its data each segment is to have.
    pub(crate) segments: Option<(u8, usize)>,
}

impl Offload {
    pub(crate) fn parse(header: [u8; HEADER]) -> Result<Self, DropReason> {
        let word = |at: usize| usize::from(u16::from_ne_bytes([header[at], header[at + 1]]));
        let segments = match header[1] & !GSO_ECN {
            GSO_NONE => None,
            GSO_TCPV4 | GSO_TCPV6 => Some((TCP, word(4))),
            GSO_UDP_L4 => Some((UDP, word(4))),
            _ => return Err(BadOffload),
        };
        Ok(Self {
            checksum: (header[0] & NEEDS_CHECKSUM != 0).then(|| (word(6), word(8))),
            segments,
        })
    }

    /// Gives `emit` each frame that a card would have sent, until it returns an error.
    pub(crate) fn finish(
        self,
        frame: &[u8],
        scratch: &mut Vec<u8>,
        mut emit: impl FnMut(&[u8]) -> Verdict,
    ) -> Verdict {
        match (self.segments, self.checksum) {
            (None, None) => emit(frame),
            (None, Some((start, offset))) => {
                if start + offset + 2 > frame.len() {
                    return Err(BadOffload);
                }
                // The field holds the sum of the pseudo-header already.
                let sum = Sum::default().over(&frame[start..]);
                frame.clone_into(scratch);
                put(scratch, start + offset, finish_at(offset, sum));
                emit(scratch)
            }
            (Some((protocol, size)), checksum) => {
                let large = LargeFrame::parse(frame, protocol, size)?;
                // If the two differ, the segments are inside a tunnel.
                if checksum.is_some_and(|(start, _)| start != large.ip_at + large.ip.payload_at) {
                    return Err(BadOffload);
                }
                (0..large.count()).try_for_each(|index| {
                    large.write_segment(index, scratch)?;
                    emit(scratch)
                })
            }
        }
    }
}

fn finish_at(offset: usize, sum: Sum) -> [u8; 2] {
    if offset == UDP_CHECKSUM { sum.finish_nonzero() } else { sum.finish() }
}

struct LargeFrame<'a> {
    headers: &'a [u8],
    data: &'a [u8],
    size: usize,
    ip: Ip<'a>,
    ip_at: usize,
    /// `None` for UDP.
    tcp: Option<Tcp>,
}

impl<'a> LargeFrame<'a> {
    fn parse(frame: &'a [u8], protocol: u8, size: usize) -> Result<Self, DropReason> {
        let packet = match ethernet::beneath_tags(frame)? {
            (ethernet::MPLS, labelled) => mpls::split(labelled)?.1,
            (_, packet) => packet,
        };
        let (ip, ip_at) = (Ip::parse(packet)?, frame.len() - packet.len());
        if ip.protocol != protocol || ip.fragment.is_some() {
            return Err(BadOffload);
        }
        let (tcp, data) = match protocol {
            TCP => Tcp::parse(ip.payload()).map(|(tcp, data)| (Some(tcp), data))?,
            _ => (None, ip.payload().get(UDP_HEADER..).ok_or(BadOffload)?),
        };
        if data.is_empty() || data.len() > size * SEGMENTS {
            return Err(BadOffload);
        }
        let headers = &frame[..ip_at + ip.bytes.len() - data.len()];
        Ok(Self { headers, data, size, ip, ip_at, tcp })
    }

    fn count(&self) -> usize {
        self.data.len().div_ceil(self.size)
    }

    fn write_segment(&self, index: usize, frame: &mut Vec<u8>) -> Verdict {
        let start = index * self.size;
        self.headers.clone_into(frame);
        frame.extend_from_slice(&self.data[start..self.data.len().min(start + self.size)]);

        let (header, packet) = (self.ip.header(), &mut frame[self.ip_at..]);
        if self.ip.afi() == Afi::Ipv4 {
            put(packet, 4, header.id.wrapping_add(index as u16).to_be_bytes());
        }
        ip::set_len(packet, packet.len())?;

        let segment = &mut packet[self.ip.payload_at..];
        let checksum_at = if let Some(tcp) = self.tcp {
            put(segment, 4, tcp.sequence.wrapping_add(start as u32).to_be_bytes());
            let first_only = if index > 0 { CWR } else { 0 };
            let last_only = if index + 1 < self.count() { FIN | PSH } else { 0 };
            segment[13] &= !(first_only | last_only);
            TCP_CHECKSUM
        } else {
            put(segment, 4, (segment.len() as u16).to_be_bytes());
            UDP_CHECKSUM
        };
        put(segment, checksum_at, [0, 0]);
        put(segment, checksum_at, finish_at(checksum_at, header.sum(segment)));
        Ok(())
    }
}
