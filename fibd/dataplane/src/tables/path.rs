//! The lower levels of the FIB: entries, and the path lists that they share.

use std::net::IpAddr;

use weft_types::{Label, LabelStack};

use crate::{InterfaceId, MembershipId, PathListId, VrfId};

const NO_MEMBERSHIP: MembershipId = MembershipId(u32::MAX);

/// What a prefix or an incoming label leads to. Twelve bytes, since there may be millions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    paths: PathListId,
    /// Out of a label's range if there is none.
    label: u32,
    /// Likewise.
    membership: MembershipId,
}

impl Entry {
    /// `label`, a VPN's for one, is pushed beneath the labels of whichever path is taken.
    pub fn new(paths: PathListId, label: Option<Label>) -> Self {
        Self { paths, label: label.map_or(u32::MAX, Label::get), membership: NO_MEMBERSHIP }
    }

    pub fn with_membership(self, membership: Option<MembershipId>) -> Self {
        Self { membership: membership.unwrap_or(NO_MEMBERSHIP), ..self }
    }

    pub fn membership(self) -> MembershipId {
        self.membership
    }

    pub fn paths(self) -> PathListId {
        self.paths
    }

    pub fn label(self) -> Option<Label> {
        Label::new(self.label)
    }
}

/// One of the equal-cost paths of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    /// Pushed on packets that leave by a `Neighbor` or `Attached` target.
    ///
    /// Implicit null and no label at all differ. Under an incoming label, implicit null pops and
    /// forwards whatever is left. An empty stack, if the entry has no label either, says that the
    /// neighbour gave no label: the packet is forwarded only if the popped label was its last.
    pub labels: LabelStack,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    /// A router on a link, which is resolved ahead of traffic. Its family need not be the packet's.
    Neighbor(InterfaceId, IpAddr),
    /// The packet's destination, on a link.
    Attached(InterfaceId),
    /// Another lookup. Under an incoming label, further labels are read only in the default VRF.
    Lookup(VrfId),
    Blackhole,
    /// The sender gets an ICMP unreachable.
    Reject,
    /// This router, which its interfaces' addresses need no route to reach. Under an incoming
    /// label it acts as explicit null does.
    Local,
}

impl Target {
    pub(crate) fn interface(self) -> Option<InterfaceId> {
        match self {
            Self::Neighbor(interface, _) | Self::Attached(interface) => Some(interface),
            _ => None,
        }
    }
}

impl From<Target> for Path {
    fn from(target: Target) -> Self {
        Self { labels: LabelStack::EMPTY, target }
    }
}
