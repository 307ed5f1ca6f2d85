//! What lies around an MPLS echo message: IP and UDP (RFC 8029 §4.3), and on a pseudowire perhaps
//! the associated channel's header (RFC 4385 §3).

use std::net::IpAddr;

use bytes::Bytes;

use super::address::{is_loopback, is_unicast};
use super::ip::{Header, Ip, UDP};
use super::options;
use super::transport::Udp;
use crate::DropReason;

pub const ECHO_PORT: u16 = 3503;

const CHANNEL_IPV4: [u8; 4] = [0x10, 0, 0, 0x21];
const CHANNEL_IPV6: [u8; 4] = [0x10, 0, 0, 0x57];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Echo {
    pub is_on_channel: bool,
    pub source: IpAddr,
    /// A request's is a loopback address, so that nobody routes it.
    pub destination: IpAddr,
    /// The DSCP and the ECN bits.
    pub class: u8,
    pub ports: [u16; 2],
    pub message: Bytes,
}

impl Echo {
    /// Finds a request in what lay under a stack.
    pub(crate) fn request_in(payload: &[u8]) -> Option<(Ip<'_>, bool)> {
        let (ip, is_on_channel) = match payload.split_first_chunk() {
            Some((&(CHANNEL_IPV4 | CHANNEL_IPV6), packet)) => (Ip::parse(packet).ok()?, true),
            _ => (Ip::parse(payload).ok()?, false),
        };
        Self::is_request(&ip).then_some((ip, is_on_channel))
    }

    #[inline(always)]
    pub(crate) fn is_request(ip: &Ip) -> bool {
        is_loopback(ip.destination)
            && (ip.protocol, ip.fragment) == (UDP, None)
            && matches!(ip.ports(), Some([_, ECHO_PORT]))
    }

    pub(crate) fn parse(ip: &Ip, is_on_channel: bool) -> Result<Self, DropReason> {
        let (udp, Header { source, destination, class, .. }) = (Udp::parse(ip)?, ip.header());
        if !is_unicast(source) {
            return Err(DropReason::MartianSource);
        }
        let (ports, message) = ([udp.source, udp.destination], Bytes::copy_from_slice(udp.payload));
        Ok(Self { is_on_channel, source, destination, class, ports, message })
    }

    /// A request has the router alert option anyway, and may not be fragmented.
    pub(crate) fn bytes(&self, has_alert: bool) -> Result<Vec<u8>, DropReason> {
        let is_request = is_loopback(self.destination);
        let (ttl, class) = (if is_request { 1 } else { u8::MAX }, self.class);
        let header = Header { ttl, class, ..Header::new(self.source, self.destination, UDP) };
        let udp = Udp { source: self.ports[0], destination: self.ports[1], payload: &self.message };
        let mut packet = header.packet(&udp.bytes(&header)?)?;
        header.write(&mut packet, !is_request)?;
        if is_request || has_alert {
            options::alert(&mut packet, self.source.is_ipv4())?;
        }
        if self.is_on_channel {
            packet.splice(..0, if self.source.is_ipv4() { CHANNEL_IPV4 } else { CHANNEL_IPV6 });
        }
        Ok(packet)
    }
}
