//! What else passes between fibd and a protocol.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use ipnet::IpNet;

use crate::{Afi, IfName, Label, NextHop, ProfileName, Protocol, VrfName};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vrf {
    /// `ip router-id`, or else the highest IPv4 address, those of loopbacks first.
    pub router_id: Option<Ipv4Addr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub vrf: VrfName,
    /// Unique in the router, and never zero.
    pub index: u32,
    pub up: bool,
    pub loopback: bool,
    /// Its link has one other node.
    pub point_to_point: bool,
    /// LDP is fully operational on it (RFC 5443 §2).
    pub ldp_synchronized: bool,
    pub mtu: u32,
    /// In Mbit/s; zero if not known.
    pub speed: u32,
    /// With their host bits, and with the IPv6 link-local address if there is one.
    pub addresses: Vec<IpNet>,
}

/// A packet of a link-local protocol, without its IP header, or its UDP header if it has one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub vrf: VrfName,
    /// Where it arrived or is to leave. Without one, it is routed.
    pub interface: Option<IfName>,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub transport: Transport,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Transport {
    /// Directly in IP, with this protocol number.
    Ip(u8),
    Udp {
        source: u16,
        destination: u16,
    },
}

/// A standing request of a daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subscription {
    /// Tell me of the selected routes of a VRF that come from this protocol.
    Routes(VrfName, Afi, Protocol),
    /// Tell me how this address is reached.
    NextHop(VrfName, IpAddr),
    /// Give me my protocol's packets that arrive on this interface.
    Packets(IfName, Afi),
    /// Accept labelled packets on this interface.
    Mpls(IfName),
    /// Tell the IGP that LDP is fully operational on this interface. It ends with the daemon.
    Synchronized(IfName),
    /// The same, but it outlives the daemon as labels do, since the neighbour keeps them too.
    KeptSynchronized(IfName),
    /// Give me my protocol's packets that come out of a VPN label, for an address of this VRF.
    /// They have no interface. In the default VRF: all that are for one of its addresses.
    BackbonePackets(VrfName, Afi),
    /// Run BFD with this peer, and tell me how it stands.
    Bfd(BfdPeer),
}

/// All who name the same path share one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BfdPeer {
    pub vrf: VrfName,
    pub address: IpAddr,
    /// Without it, a single-hop peer is sought on the connected networks.
    pub interface: Option<IfName>,
    /// Needed for a multihop peer.
    pub local: Option<IpAddr>,
    pub multihop: bool,
    pub profile: Option<ProfileName>,
}

/// What a protocol is to make of a BFD session (RFC 5882 §3.2, §4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BfdState {
    /// It has never been up, or one end has shut it down: that says nothing of the path.
    Idle,
    Up,
    /// It was up, and the path has failed.
    Failed,
}

/// How a tracked address is reached; `None` if it is not.
pub type Reach = Option<Resolution>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolution {
    /// The route that covers the address. The default route never does.
    pub prefix: IpNet,
    pub protocol: Protocol,
    pub metric: u32,
    /// Whether a label-switched path leads to the address.
    pub labelled: bool,
}

/// The labels of a prefix of the default VRF. fibd joins them with the prefix's route, so that a
/// new next hop has its label from the moment that it is chosen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Binding {
    /// Packets that arrive with this label follow the prefix's route.
    pub local: Option<Label>,
    /// The label that the neighbour at each address wants.
    pub remote: Vec<(Gateway, Label)>,
}

/// A neighbour's address, and its link if the address is unique only there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Gateway {
    pub address: IpAddr,
    pub link: Option<IfName>,
}

impl Gateway {
    pub fn new(address: IpAddr, link: IfName) -> Self {
        let is_link_local =
            matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        Self { address, link: is_link_local.then_some(link) }
    }
}

/// What happens to a packet that arrives with some label: it is popped, and the packet goes to one
/// of these. A VPN's label is a `Target::Lookup` in its VRF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lsp {
    pub next_hops: Vec<NextHop>,
}
