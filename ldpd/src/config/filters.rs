//! Which FECs get labels, who is told of them, and whose are taken.

use std::net::IpAddr;

use ipnet::IpNet;
use weft_policy::Filter;
use weft_types::Label;

use crate::packet::LsrId;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LabelPolicy {
    pub allocate: Allocation,
    pub advertise: Scope,
    pub accept: Scope,
    pub explicit_null: Option<Selector>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Allocation {
    #[default]
    All,
    HostRoutes,
    For(Filter),
}

/// Without an access list, everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selector(pub Option<Filter>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Scope {
    /// By LSR id.
    pub peers: Selector,
    pub prefixes: Selector,
}

impl LabelPolicy {
    pub(crate) fn allocates(&self, prefix: IpNet) -> bool {
        match &self.allocate {
            Allocation::All => true,
            Allocation::HostRoutes => prefix.prefix_len() == prefix.max_prefix_len(),
            Allocation::For(list) => list.permits(prefix),
        }
    }

    /// The label of a connected network.
    pub(crate) fn null(&self, prefix: IpNet) -> Label {
        match &self.explicit_null {
            Some(selector) if selector.admits(prefix) => explicit_null(prefix),
            _ => Label::IMPLICIT_NULL,
        }
    }
}

pub(crate) fn explicit_null(prefix: IpNet) -> Label {
    if prefix.addr().is_ipv4() { Label::IPV4_EXPLICIT_NULL } else { Label::IPV6_EXPLICIT_NULL }
}

impl Selector {
    pub(crate) fn admits(&self, prefix: IpNet) -> bool {
        self.0.as_ref().is_none_or(|list| list.permits(prefix))
    }
}

impl Scope {
    pub(crate) fn admits(&self, peer: LsrId, prefix: IpNet) -> bool {
        self.peers.admits(IpAddr::from(peer).into()) && self.prefixes.admits(prefix)
    }
}
