//! Routes, as the daemons and fibd exchange them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use crate::{Afi, Asn, IfName, Invalid, LabelStack, Rd, RouteTarget, Site, VrfName};

/// Where a route or a label comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    Connected,
    Static,
    Ospf,
    Rip,
    Bgp,
    Ldp,
    /// A VPN's own control program.
    Program,
}

impl Protocol {
    pub const ALL: [Protocol; 7] =
        [Self::Connected, Self::Static, Self::Ospf, Self::Rip, Self::Bgp, Self::Ldp, Self::Program];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Connected => "connected",
            Self::Static => "static",
            Self::Ospf => "ospf",
            Self::Rip => "rip",
            Self::Bgp => "bgp",
            Self::Ldp => "ldp",
            Self::Program => "program",
        }
    }

    /// OSPF and RIP have other names in IPv6.
    pub fn name_in(self, afi: Afi) -> &'static str {
        match (self, afi) {
            (Self::Ospf, Afi::Ipv6) => "ospf6",
            (Self::Rip, Afi::Ipv6) => "ripng",
            _ => self.as_str(),
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Protocol {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_named = |own: &Self| Afi::ALL.iter().any(|afi| own.name_in(*afi) == text);
        Self::ALL.into_iter().find(is_named).ok_or_else(|| {
            let hint = "use connected, static, ospf, rip or bgp";
            Invalid::new(format!("`{text}` is not a source of routes"), hint)
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub protocol: Protocol,
    pub distance: u8,
    pub metric: u32,
    pub tag: u32,
    /// Equal-cost paths.
    pub next_hops: Vec<NextHop>,
    pub detail: Detail,
}

/// What a protocol knows of its route that other protocols, or the forwarder, need.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Detail {
    pub ospf: Option<OspfPath>,
    pub route_targets: Vec<RouteTarget>,
    /// Set if BGP has imported the route from a VPN. Its metric is then the MED.
    pub backbone_as: Option<Asn>,
    /// Set likewise.
    pub site: Option<Site>,
    /// The PEs from which it was imported, each with its route distinguisher.
    pub imports: Vec<(IpAddr, Rd)>,
}

/// What RFC 4577 carries of an OSPF route through BGP and back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OspfPath {
    pub area: Ipv4Addr,
    /// The type of the LSA that gave the route: 1, 2, 3, 5 or 7.
    pub lsa_type: u8,
    pub metric_type2: bool,
    pub router_id: Option<Ipv4Addr>,
    /// The domain identifier, as an extended community.
    pub domain: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NextHop {
    pub target: Target,
    /// The VRF in which the target lies, if that is not the route's own.
    pub vrf: Option<VrfName>,
    /// Pushed beneath the labels of the path to the target.
    pub labels: LabelStack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    /// A router on a link.
    Neighbor(IpAddr, IfName),
    /// The destination itself, on a link.
    Interface(IfName),
    /// An address that fibd resolves through the table.
    Recursive(IpAddr),
    /// As `Recursive`, but only a label-switched path will do: the next hop of a VPN route.
    LabelPath(IpAddr),
    /// Another lookup, in the next hop's VRF.
    Lookup,
    Discard(Discard),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Discard {
    Silent,
    /// The sender gets an ICMP unreachable.
    Reject,
}

impl Target {
    pub fn gateway(&self) -> Option<IpAddr> {
        match *self {
            Self::Neighbor(address, _) | Self::Recursive(address) | Self::LabelPath(address) => {
                Some(address)
            }
            Self::Interface(_) | Self::Lookup | Self::Discard(_) => None,
        }
    }

    pub fn interface(&self) -> Option<IfName> {
        match *self {
            Self::Neighbor(_, interface) | Self::Interface(interface) => Some(interface),
            _ => None,
        }
    }
}

impl From<Target> for NextHop {
    fn from(target: Target) -> Self {
        Self { target, vrf: None, labels: LabelStack::EMPTY }
    }
}
