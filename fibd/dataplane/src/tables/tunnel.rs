//! Tunnels, and the sizes of their headers.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use crate::wire::address::Bits;
use crate::wire::gre;
use crate::wire::ip::{V4_HEADER, V6_HEADER};
use crate::wire::transport::UDP_HEADER;
use crate::{ESP_OVERHEAD, ProfileId, VrfId, esp};

/// How many tunnels a packet can be in at once.
pub const NESTING: u8 = 4;

/// Between the same ends, all but `remote_key` tells one tunnel's packets from another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub ends: Ends,
    pub mode: TunnelMode,
    pub key: Option<u32>,
    /// Sent in place of `key`.
    pub remote_key: Option<u32>,
    /// While the profile has no keys, nothing passes.
    pub protection: Option<ProfileId>,
}

/// The addresses of the outer packets that are sent, and the VRF that routes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ends {
    pub vrf: VrfId,
    pub source: IpAddr,
    pub destination: IpAddr,
}

impl Hash for Ends {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.vrf, Bits::from(self.source), Bits::from(self.destination)).hash(hasher);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum TunnelMode {
    #[default]
    Gre,
    Ipip,
    GreUdp,
}

impl TunnelMode {
    /// That of GRE in UDP, or of ESP around it.
    pub fn udp_port(is_protected: bool) -> u16 {
        if is_protected { esp::UDP_PORT } else { gre::UDP_PORT }
    }
}

impl Tunnel {
    /// What its packets show when they arrive.
    pub(super) fn as_received(self) -> Self {
        Self { remote_key: None, ..self }
    }

    /// The most that it adds to a packet.
    pub fn overhead(&self) -> u32 {
        let ip = if self.ends.source.is_ipv4() { V4_HEADER } else { V6_HEADER };
        let (udp, gre) = match self.mode {
            TunnelMode::Ipip => (0, 0),
            TunnelMode::Gre => (0, gre::len(self.key)),
            TunnelMode::GreUdp => (UDP_HEADER, gre::len(self.key)),
        };
        (ip + udp + gre + self.protection.map_or(0, |_| udp + ESP_OVERHEAD)) as u32
    }
}
