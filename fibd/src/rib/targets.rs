//! The route targets that BGP says each VRF imports, and exports each prefix with.

use std::collections::BTreeMap;

use foldhash::HashMap;
use smallvec::SmallVec;
use weft_types::{RouteTarget, TargetUse, VrfName};

use super::Rib;

/// Apart from the VRFs' tables, since a table goes with its last route.
#[derive(Default)]
pub(super) struct Targets(HashMap<VrfName, BTreeMap<TargetUse, Told>>);

struct Told {
    targets: SmallVec<[RouteTarget; 2]>,
    is_stale: bool,
}

impl Targets {
    pub(super) fn mark_stale(&mut self, within: impl Fn(VrfName) -> bool) {
        let vrfs = self.0.iter_mut().filter(|(name, _)| within(**name));
        vrfs.flat_map(|(_, uses)| uses.values_mut()).for_each(|told| told.is_stale = true);
    }

    pub(super) fn stale(&self, within: impl Fn(VrfName) -> bool) -> Vec<(VrfName, TargetUse)> {
        let vrfs = self.0.iter().filter(|(name, _)| within(**name));
        let uses = vrfs.flat_map(|(name, uses)| uses.iter().map(move |it| (*name, it)));
        uses.filter(|(_, (_, told))| told.is_stale).map(|(name, (what, _))| (name, *what)).collect()
    }
}

impl Rib {
    /// In order.
    pub(crate) fn targets(&self, vrf: VrfName, what: TargetUse) -> &[RouteTarget] {
        self.targets.0.get(&vrf).and_then(|uses| uses.get(&what)).map_or(&[], |it| &it.targets)
    }

    pub(crate) fn vrfs_with_targets(&self) -> usize {
        self.targets.0.len()
    }

    pub(crate) fn set_targets(&mut self, vrf: VrfName, what: TargetUse, mut new: Vec<RouteTarget>) {
        new.sort_unstable();
        new.dedup();
        let is_change = self.targets(vrf, what) != new;
        let uses = self.targets.0.entry(vrf).or_default();
        match new.is_empty() {
            true => uses.remove(&what),
            false => uses.insert(what, Told { targets: new[..].into(), is_stale: false }),
        };
        if uses.is_empty() {
            self.targets.0.remove(&vrf);
        }
        match what {
            TargetUse::Import(_) if is_change => self.refresh_memberships(vrf),
            TargetUse::Export(prefix) if is_change => self.doubt_members(vrf, prefix),
            _ => {}
        }
    }
}
