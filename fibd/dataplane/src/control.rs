//! Packets between the pipeline and the routing protocols.

use std::net::IpAddr;

use bytes::Bytes;
use weft_types::Transport;

use crate::wire::bfd::{MULTIHOP_PORT, SINGLE_HOP_PORT};
use crate::wire::gre;
use crate::{BfdId, ECHO_PORT, InterfaceId, VrfId, esp};

/// A kind of packet that fibd can ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Service {
    /// Directly in IP, with this protocol number.
    Ip(u8),
    /// UDP to this port.
    Udp(u16),
}

impl Service {
    /// Whether a VPN's own protocol may have it, since none of the router's does (RFC 3692).
    pub fn is_spare(self) -> bool {
        let taken = [SINGLE_HOP_PORT, MULTIHOP_PORT, ECHO_PORT, gre::UDP_PORT, esp::UDP_PORT];
        match self {
            Self::Ip(protocol) => matches!(protocol, 253 | 254),
            Self::Udp(port) => port >= 1024 && !taken.contains(&port),
        }
    }
}

impl From<Transport> for Service {
    fn from(transport: Transport) -> Self {
        match transport {
            Transport::Ip(protocol) => Self::Ip(protocol),
            Transport::Udp { destination, .. } => Self::Udp(destination),
        }
    }
}

/// A whole datagram without its IP header, or its UDP header if it has one. Those two headers'
/// checksums are the pipeline's business; one within the payload is not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlPacket {
    pub vrf: VrfId,
    /// Where it arrived or is to leave. Without one, it came out of a VPN label, or is routed.
    pub interface: Option<InterfaceId>,
    /// If this is unspecified in a packet to send, the pipeline picks an address.
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub transport: Transport,
    pub payload: Bytes,
}

/// Something that fibd has yet to learn of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    /// The session's outcome has changed.
    Bfd(BfdId),
    /// The VRF's packets to the protocols are over their rate, for the first time since drops were cleared.
    OverRate(VrfId),
    /// An outbound association is short of sequence numbers.
    Esp,
    /// LSP ping's packets wait to be taken.
    Echoes,
}

/// Takes a packet for the control plane, or returns false if it has no room.
pub(crate) type Upcall = Box<dyn FnMut(ControlPacket) -> bool + Send>;
