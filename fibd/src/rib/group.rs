//! Sets of next hops, shared by all the routes and labels that have them.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};
use std::rc::Rc;

use foldhash::HashMap;
use slab::Slab;
use weft_dataplane::{self as dataplane, PathListId};
use weft_types::{Discard, IfName, Label, LabelStack, NextHop, Target, VrfName};

use super::{Edit, Rib};

const MAX_PATHS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupId(u32);

/// A group, and the innermost label if all its next hops have the same. Routes that differ only
/// in that label, as those of a PE's VPNs do, share the group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Forwarding {
    pub(super) group: GroupId,
    pub(super) label: Option<Label>,
}

pub(super) struct Group {
    /// Sorted, and each with its VRF.
    pub(super) hops: Rc<[NextHop]>,
    /// Where they lead now. None is recursive.
    pub(super) paths: Vec<NextHop>,
    /// How many routes and labels of each VRF hold it.
    users: HashMap<VrfName, u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dependency {
    Interface(IfName),
    Vrf(VrfName),
    Anchor(VrfName, IpAddr),
}

#[derive(Default)]
pub(super) struct Groups {
    slab: Slab<Group>,
    by_hops: HashMap<Rc<[NextHop]>, GroupId>,
    dependents: BTreeSet<(Dependency, GroupId)>,
}

impl From<GroupId> for PathListId {
    fn from(id: GroupId) -> Self {
        Self(id.0)
    }
}

impl Index<GroupId> for Groups {
    type Output = Group;

    fn index(&self, id: GroupId) -> &Group {
        &self.slab[id.0 as usize]
    }
}

impl IndexMut<GroupId> for Groups {
    fn index_mut(&mut self, id: GroupId) -> &mut Group {
        &mut self.slab[id.0 as usize]
    }
}

impl Dependency {
    pub(super) fn of(hop: &NextHop) -> Option<Self> {
        let vrf = hop.vrf.unwrap_or_default();
        match hop.target {
            Target::Neighbor(_, name) | Target::Interface(name) => Some(Self::Interface(name)),
            Target::Recursive(address) | Target::LabelPath(address) => {
                Some(Self::Anchor(vrf, address))
            }
            Target::Lookup => Some(Self::Vrf(vrf)),
            Target::Discard(_) => None,
        }
    }
}

impl Forwarding {
    /// Puts the shared label back beneath a next hop or path of the group.
    pub(super) fn complete(self, hop: &NextHop) -> Option<NextHop> {
        let inner = self.label.map_or(LabelStack::EMPTY, LabelStack::from);
        Some(NextHop { labels: hop.labels.over(&inner)?, ..*hop })
    }
}

impl Rib {
    /// Takes a hold on the group of these next hops, for a route or label of `vrf`.
    pub(super) fn hold(&mut self, vrf: VrfName, hops: &[NextHop]) -> Forwarding {
        let innermost = |hop: &NextHop| hop.labels.last().copied();
        let label = hops.first().and_then(innermost).filter(|label| {
            !label.is_reserved() && hops.iter().all(|hop| innermost(hop) == Some(*label))
        });
        let shared = |hop: &NextHop| {
            let outer = &hop.labels[..hop.labels.len() - usize::from(label.is_some())];
            let labels = LabelStack::new(outer.iter().copied()).unwrap_or_default();
            NextHop { target: hop.target, vrf: hop.vrf.or(Some(vrf)), labels }
        };
        let mut hops: Vec<_> = hops.iter().map(shared).collect();
        hops.sort();
        hops.dedup();
        let group =
            self.groups.by_hops.get(&*hops).copied().unwrap_or_else(|| self.add_group(hops.into()));
        self.hold_again(vrf, Forwarding { group, label })
    }

    pub(super) fn hold_again(&mut self, vrf: VrfName, forwarding: Forwarding) -> Forwarding {
        *self.groups[forwarding.group].users.entry(vrf).or_default() += 1;
        forwarding
    }

    pub(super) fn release(&mut self, vrf: VrfName, Forwarding { group: id, .. }: Forwarding) {
        let users = &mut self.groups[id].users;
        match users.get_mut(&vrf) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = users.remove(&vrf),
        }
        if !users.is_empty() {
            return;
        }
        let Group { hops, .. } = self.groups.slab.remove(id.0 as usize);
        self.groups.by_hops.remove(&hops);
        self.dirty.groups.remove(&id);
        self.edits.push(Edit::PathList(id.into(), None));
        for dependency in hops.iter().filter_map(Dependency::of) {
            self.groups.dependents.remove(&(dependency, id));
            if let Dependency::Anchor(vrf, address) = dependency {
                self.track(vrf, address, false);
            }
        }
    }

    fn add_group(&mut self, hops: Rc<[NextHop]>) -> GroupId {
        let group = Group { hops: hops.clone(), paths: Vec::new(), users: HashMap::default() };
        let id = GroupId(self.groups.slab.insert(group) as u32);
        for dependency in hops.iter().filter_map(Dependency::of) {
            self.groups.dependents.insert((dependency, id));
            if let Dependency::Anchor(vrf, address) = dependency {
                self.track(vrf, address, true);
            }
        }
        self.groups.by_hops.insert(hops, id);
        self.refresh_group(id);
        id
    }

    pub(super) fn touch(&mut self, dependency: Dependency) {
        let range = (dependency, GroupId(0))..=(dependency, GroupId(u32::MAX));
        self.dirty.groups.extend(self.groups.dependents.range(range).map(|(_, id)| *id));
    }

    pub(super) fn refresh_group(&mut self, id: GroupId) {
        let hops = self.groups[id].hops.clone();
        let mut paths: Vec<_> =
            hops.iter().flat_map(|hop| self.resolve(hop).unwrap_or_default()).collect();
        paths.sort();
        paths.dedup();
        paths.truncate(MAX_PATHS);
        paths.shrink_to_fit();
        let list = paths.iter().filter_map(|path| self.for_dataplane(path)).collect();
        self.edits.push(Edit::PathList(id.into(), Some(list)));

        let group = &mut self.groups[id];
        let old = std::mem::replace(&mut group.paths, paths);
        if old == group.paths {
            return;
        }
        // VPN routes need no attention while some path is left: that is what keeps repair fast.
        let is_vpn = hops.iter().all(|hop| matches!(hop.target, Target::LabelPath(_)));
        let may_skip = is_vpn && old.is_empty() == group.paths.is_empty();
        for vrf in group.users.keys() {
            // In the default VRF, LDP's labels may have been joined with the old paths.
            if may_skip && !vrf.is_default() {
                let anchors = self.anchors.range(super::anchor::all_of(*vrf));
                let riders = anchors.filter(|(_, anchor)| anchor.via == Some(id));
                self.dirty.anchors.extend(riders.map(|(key, _)| *key));
            } else {
                self.dirty.routes.entry(*vrf).or_default().insert(id);
            }
        }
    }

    /// The paths that a next hop leads to, or why there are none.
    pub(crate) fn resolve(&self, hop: &NextHop) -> Result<Vec<NextHop>, String> {
        let vrf = hop.vrf.unwrap_or_default();
        match hop.target {
            Target::Neighbor(_, name) | Target::Interface(name) => match self.links.get(&name) {
                None => Err(format!("{name} is not configured")),
                Some(link) if link.vrf != vrf => Err(format!("{name} is in VRF {}", link.vrf)),
                Some(link) if !link.up => Err(format!("{name} is down")),
                Some(_) => Ok(vec![*hop]),
            },
            Target::Lookup if self.vrfs.get(vrf).is_none_or(|table| !table.configured) => {
                Err(format!("there is no VRF {vrf}"))
            }
            Target::Lookup => Ok(vec![*hop]),
            Target::Discard(_) => Ok(vec![NextHop::from(hop.target)]),
            Target::Recursive(address) | Target::LabelPath(address) => {
                let no_route = || format!("no route to {address}");
                let anchor = self.anchors.get(&(vrf, address)).ok_or_else(no_route)?;
                let paths = match hop.target {
                    Target::LabelPath(_) if !anchor.label_paths.is_empty() => &anchor.label_paths,
                    _ if anchor.paths.is_empty() => return Err(no_route()),
                    Target::LabelPath(_) => return Err(format!("no labelled path to {address}")),
                    _ => &anchor.paths,
                };
                let stacked = |path: &NextHop| {
                    Some(NextHop { labels: path.labels.over(&hop.labels)?, ..*path })
                };
                paths
                    .iter()
                    .map(stacked)
                    .collect::<Option<_>>()
                    .ok_or_else(|| "too many labels".into())
            }
        }
    }

    fn for_dataplane(&self, path: &NextHop) -> Option<dataplane::Path> {
        let target = match path.target {
            Target::Neighbor(_, name) | Target::Interface(name) => {
                let link = self.links.get(&name)?;
                match path.target.gateway() {
                    // Nobody else lives in a loopback's subnet.
                    _ if link.loopback => dataplane::Target::Reject,
                    Some(gateway) => dataplane::Target::Neighbor(link.id, gateway),
                    None => dataplane::Target::Attached(link.id),
                }
            }
            Target::Lookup => dataplane::Target::Lookup(self.vrf_id(path.vrf?)?),
            Target::Discard(Discard::Silent) => dataplane::Target::Blackhole,
            Target::Discard(Discard::Reject) => dataplane::Target::Reject,
            Target::Recursive(_) | Target::LabelPath(_) => return None,
        };
        Some(dataplane::Path { labels: path.labels, target })
    }

    /// A route's or a label's paths, with all their labels.
    pub(super) fn paths(&self, forwarding: Forwarding) -> impl Iterator<Item = NextHop> {
        self.groups[forwarding.group].paths.iter().filter_map(move |path| forwarding.complete(path))
    }

    pub(super) fn is_usable(&self, forwarding: Forwarding) -> bool {
        !self.groups[forwarding.group].paths.is_empty()
    }

    /// The next hops of a group that may since have gone.
    pub(super) fn hops_of(&self, id: GroupId) -> &[NextHop] {
        self.groups.slab.get(id.0 as usize).map_or(&[], |group| &group.hops)
    }
}
