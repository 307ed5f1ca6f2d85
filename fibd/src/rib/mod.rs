//! The routes and labels of every VRF, and the choice among them. No I/O and no clock.
//!
//! Routes with the same next hops share a [`Group`], which is one path list of the data plane. A
//! recursive next hop leans on an [`Anchor`], the tracked address of its gateway. Edits only mark
//! what they may have changed; [`Rib::settle`] follows the marks from routes to anchors to groups.
//! So when the path to a PE moves, one anchor and a few groups change, and no VPN route is touched.

mod anchor;
mod group;
mod inspect;
mod isolation;
mod lsp;
mod quota;
mod table;
mod targets;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;
use weft_dataplane::{
    Entry, Guard, InterfaceId, Membership, MembershipId, Path, PathListId, Tables, VrfId,
};
use weft_types::{Binding, IfName, Label, Protocol, VrfName};

use crate::config::is_link_local;
use anchor::Anchor;
use group::{Dependency, Forwarding, GroupId, Groups};
pub(crate) use inspect::{HopView, LspView, RouteView};
use lsp::Claim;
use table::{Traits, VrfTables};

/// What the RIB must know of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) id: InterfaceId,
    pub(crate) vrf: VrfName,
    pub(crate) up: bool,
    pub(crate) loopback: bool,
    pub(crate) mpls: bool,
    /// If it is a tunnel that may carry VPNs' labels by itself: its far end, and the VRF of that.
    pub(crate) transport: Option<(VrfName, IpAddr)>,
    pub(crate) addresses: Vec<IpNet>,
}

/// A change to the data plane. They must be made in order.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Edit {
    PathList(PathListId, Option<Vec<Path>>),
    Route(VrfId, IpNet, Option<Entry>),
    Label(Label, Option<Entry>),
    Membership(MembershipId, Option<Box<Membership>>),
    Guard(VrfId, Option<Guard>),
    Pseudowire(InterfaceId, Option<Entry>),
    RemoveVrf(VrfId),
}

/// A change that daemons may have asked to hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum News {
    /// The selected route of this protocol came, changed or went.
    Route(VrfName, IpNet, Protocol),
    Reach(VrfName, IpAddr),
    Lsp(Label, Protocol),
}

#[derive(Default)]
pub(crate) struct Rib {
    /// Seconds, by the caller's clock; routes are stamped with it.
    pub(crate) now: u32,
    pub(crate) edits: Vec<Edit>,
    pub(crate) news: Vec<News>,
    /// The VRFs that have first exceeded their maximum, with that maximum.
    pub(crate) filled: Vec<(VrfName, u32)>,
    vrfs: VrfTables,
    links: HashMap<IfName, Link>,
    /// The interfaces that have each connected prefix.
    connected: HashMap<(VrfName, IpNet), SmallVec<[IfName; 1]>>,
    /// Such tunnels of the default VRF as are up, by a far end that is in it too.
    transports: BTreeSet<(IpAddr, Option<IfName>)>,
    traits: Traits,
    groups: Groups,
    resolving_by_default: BTreeSet<(VrfName, weft_types::Afi)>,
    anchors: BTreeMap<(VrfName, IpAddr), Anchor>,
    claims: BTreeMap<Label, Vec<Claim>>,
    bindings: HashMap<IpNet, lsp::Fec>,
    /// The prefix that each of LDP's labels stands for.
    bound_labels: BTreeMap<Label, IpNet>,
    /// Where each sends.
    pseudowires: HashMap<InterfaceId, Forwarding>,
    targets: targets::Targets,
    guards: isolation::Guards,
    dirty: Dirty,
}

#[derive(Default)]
struct Dirty {
    groups: BTreeSet<GroupId>,
    anchors: BTreeSet<(VrfName, IpAddr)>,
    /// Groups whose routes must be chosen among again, by the VRFs that have such routes.
    routes: BTreeMap<VrfName, BTreeSet<GroupId>>,
    /// The routes within these prefixes may belong to other VPNs now.
    members: BTreeSet<(VrfName, IpNet)>,
}

impl Edit {
    pub(crate) fn apply(self, tables: &mut Tables) {
        match self {
            Self::PathList(id, Some(paths)) => tables.set_path_list(id, &paths),
            Self::PathList(id, None) => tables.remove_path_list(id),
            Self::Route(vrf, prefix, Some(entry)) => tables.set_route(vrf, prefix, entry),
            Self::Route(vrf, prefix, None) => tables.remove_route(vrf, prefix),
            Self::Label(label, Some(entry)) => tables.set_label(label, entry),
            Self::Label(label, None) => tables.remove_label(label),
            Self::Membership(id, membership) => tables.set_membership(id, membership.map(|it| *it)),
            Self::Guard(vrf, guard) => tables.set_guard(vrf, guard),
            Self::Pseudowire(id, entry) => tables.set_pseudowire(id, entry),
            Self::RemoveVrf(vrf) => tables.remove_vrf(vrf),
        }
    }
}

impl Rib {
    /// A VRF that is not configured may still hold daemons' routes, but nothing leads into it.
    pub(crate) fn set_vrf(&mut self, name: VrfName, configured: bool) {
        self.vrfs.get_or_add(name).configured = configured;
        self.touch(Dependency::Vrf(name));
        self.drop_table_if_unused(name);
    }

    pub(crate) fn set_link(&mut self, name: IfName, link: Option<Link>) {
        let old = match link.clone() {
            Some(link) => self.links.insert(name, link),
            None => self.links.remove(&name),
        };
        if old == link {
            return;
        }
        self.touch(Dependency::Interface(name));
        for (link, is_present) in [(&old, false), (&link, true)] {
            let usable = link.as_ref().filter(|link| link.up && link.vrf.is_default());
            if let Some((VrfName::DEFAULT, far)) = usable.and_then(|link| link.transport) {
                if is_present {
                    self.transports.insert((far, Some(name)))
                } else {
                    self.transports.remove(&(far, Some(name)))
                };
            }
        }
        if [&old, &link].into_iter().flatten().any(|link| link.transport.is_some()) {
            let anchors = self.anchors.range(anchor::all_of(VrfName::DEFAULT));
            self.dirty.anchors.extend(anchors.map(|(key, _)| *key));
        }
        let subnets = |link: &Option<Link>| -> Vec<_> {
            let link = link.iter().filter(|link| link.up);
            link.flat_map(|link| link.addresses.iter().map(|address| (link.vrf, address.trunc())))
                .filter(|(_, prefix)| !is_link_local(prefix.addr()))
                .collect()
        };
        let (old, new) = (subnets(&old), subnets(&link));
        for subnet in &old {
            self.connected.entry(*subnet).or_default().retain(|other| *other != name);
        }
        for subnet in &new {
            self.connected.entry(*subnet).or_default().push(name);
        }
        for (vrf, prefix) in old.into_iter().chain(new) {
            self.refresh_connected(vrf, prefix);
            // Its own addresses, and whether it takes labels, matter to anchors too.
            self.touch_anchors(vrf, prefix);
        }
    }

    /// Follows every mark, until `edits` and `news` hold all consequences of the edits so far.
    pub(crate) fn settle(&mut self) {
        loop {
            if let Some(key) = self.dirty.anchors.pop_first() {
                self.refresh_anchor(key);
            } else if let Some(id) = self.dirty.groups.pop_first() {
                self.refresh_group(id);
            } else if let Some((vrf, groups)) = self.dirty.routes.pop_first() {
                self.reselect_users(vrf, &groups);
            } else if let Some((vrf, prefix)) = self.dirty.members.pop_first() {
                self.refresh_members(vrf, prefix);
            } else {
                return;
            }
        }
    }

    /// Marks all that a protocol has given in these VRFs, for `sweep` to take unless it is given
    /// again. Labels belong to the default VRF.
    pub(crate) fn mark_stale(&mut self, protocol: Protocol, within: impl Fn(VrfName) -> bool) {
        self.vrfs.mark_stale(protocol, &within);
        self.targets.mark_stale(|vrf| protocol == Protocol::Bgp && within(vrf));
        if within(VrfName::DEFAULT) {
            self.mark_labels_stale(protocol);
        }
    }

    pub(crate) fn has_stale(&self, protocol: Protocol, within: impl Fn(VrfName) -> bool) -> bool {
        within(VrfName::DEFAULT) && self.has_stale_labels(protocol)
            || self.vrfs.stale(protocol, &within).next().is_some()
    }

    pub(crate) fn sweep(&mut self, protocol: Protocol, within: impl Fn(VrfName) -> bool) {
        for (vrf, prefix) in self.vrfs.stale(protocol, &within).collect::<Vec<_>>() {
            self.set_routes(vrf, prefix, protocol, &[]);
        }
        for (vrf, what) in self.targets.stale(|vrf| protocol == Protocol::Bgp && within(vrf)) {
            self.set_targets(vrf, what, Vec::new());
        }
        if within(VrfName::DEFAULT) {
            self.sweep_labels(protocol);
        }
    }

    fn binding(&self, vrf: VrfName, prefix: IpNet) -> Option<&Binding> {
        self.bindings.get(&prefix).filter(|_| vrf.is_default()).map(|fec| &fec.binding)
    }

    fn entry(forwarding: Forwarding) -> Entry {
        Entry::new(forwarding.group.into(), forwarding.label)
    }
}
