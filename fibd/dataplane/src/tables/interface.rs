//! Interfaces, and the links to host stacks.

use std::net::IpAddr;

use ipnet::IpNet;
use weft_types::Afi;

use crate::wire::address::{is_group, is_link_scoped};
use crate::{BridgeId, InterfaceId, Mac, Tunnel, VrfId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub vrf: VrfId,
    /// With their host bits. They are this router's while the interface is up. A port that is to
    /// speak IPv6 needs a link-local one among them: see [`Mac::link_local`].
    pub addresses: Vec<IpNet>,
    pub mac: Mac,
    /// The most that may follow the Ethernet header, labels included.
    pub mtu: u32,
    pub up: bool,
    /// Whether labelled packets are accepted. They may leave by any port.
    pub mpls: bool,
    /// A loopback only holds addresses; anything else is a port.
    pub loopback: bool,
    pub framing: Framing,
    /// If it has one, its frames are bridged, and nothing is routed to or from it.
    pub bridge: Option<BridgeId>,
}

/// How an interface's packets are told from others: by a port, a tag (IEEE 802.1Q) or more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    Untagged,
    /// None: the port only carries its subinterfaces.
    Trunk,
    /// It is a subinterface, and has no port of its own attached.
    Tagged(Vlan),
    /// It has no port either. Unless its MTU is fixed, it follows that of the path.
    Tunnel { tunnel: Tunnel, has_fixed_mtu: bool },
    /// Nor has this: it has its carrier's neighbours.
    VpnId(VpnLink),
    /// Frames under a label. They come in by a path that is `Attached` to it.
    Pseudowire(Pseudowire),
    /// It only holds the scheduler of what leaves by the machine's sockets.
    Machine,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pseudowire {
    pub has_control_word: bool,
    /// Each frame has a tag of the provider's.
    pub is_tagged: bool,
}

/// The IPv4 packets of a carrier that have this stream identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VpnLink {
    pub carrier: InterfaceId,
    pub id: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Vlan {
    pub port: InterfaceId,
    pub id: u16,
}

impl Interface {
    pub(crate) fn vlan(&self) -> Option<Vlan> {
        if let Framing::Tagged(vlan) = self.framing { Some(vlan) } else { None }
    }

    /// Whether it has no Ethernet of its own.
    pub(crate) fn is_virtual(&self) -> bool {
        matches!(self.framing, Framing::Tunnel { .. } | Framing::VpnId(_))
    }

    pub(crate) fn is_pseudowire(&self) -> bool {
        matches!(self.framing, Framing::Pseudowire(_))
    }

    pub(crate) fn owns(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    pub(crate) fn is_on_link(&self, address: IpAddr) -> bool {
        is_link_scoped(address) || self.addresses.iter().any(|own| own.contains(&address))
    }

    pub(crate) fn broadcasts(&self) -> impl Iterator<Item = IpAddr> {
        // RFC 3021: a /31 has none.
        let has_one = |own: &&IpNet| matches!(own, IpNet::V4(own) if own.prefix_len() < 31);
        self.addresses.iter().filter(has_one).map(IpNet::broadcast)
    }

    /// Whether a packet to `address` is for more than one node of this link.
    pub(crate) fn is_for_all(&self, address: IpAddr) -> bool {
        is_group(address) || self.broadcasts().any(|broadcast| broadcast == address)
    }

    /// The best address from which to speak to `peer`: one in its subnet, or else of its scope.
    pub(crate) fn source_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let of_family = || self.addresses.iter().filter(|own| Afi::of(own.addr()) == Afi::of(peer));
        of_family()
            .find(|own| own.contains(&peer))
            .or_else(|| of_family().find(|own| is_link_scoped(own.addr()) == is_link_scoped(peer)))
            .or_else(|| of_family().find(|own| !is_link_scoped(own.addr())))
            .map(IpNet::addr)
    }
}

/// The MAC address of every host link, at its host stack's end.
pub const HOST_MAC: Mac = Mac([0x02, b'w', b'e', b'f', b't', 0x01]);

/// A NOARP veth into a VRF's host stack.
///
/// The stack needs `net.ipv4.conf.all.accept_local=1` and `rp_filter=0`: ICMP errors about its
/// packets, too-big among them, come from its own addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostLink {
    pub vrf: VrfId,
    /// The interface that it stands for. A VRF has a host stack while it has a link that mirrors
    /// nothing, which carries all that arrives by no mirrored interface.
    pub mirrors: Option<InterfaceId>,
    /// The smaller of its two ends' MTUs. Larger packets are delivered in fragments.
    pub mtu: u32,
}
