//! From the VPN tables into the VRFs (RFC 4364 §4.3.1).
//!
//! Every VPN path is offered, not only the best, so PEs that share a distinguisher hide nothing
//! from each other.

use smallvec::SmallVec;
use weft_types::{Afi, Rd, VrfName};

use super::path::{Owner, Path, PathId, Shared};
use super::{Rib, Slot, Table, TableId};
use crate::config::Unicast;
use crate::packet::Key;

impl Rib {
    /// Adds, replaces or removes a path. The VRFs' copies of a VPN path follow.
    pub(super) fn set_path(
        &mut self,
        id: TableId,
        table: &mut Table,
        key: Key,
        identity: PathId,
        new: Option<Path>,
    ) {
        if !matches!(id, TableId::Vpn(_)) || self.importers.is_empty() {
            return table.set(key, identity, new);
        }
        let slot = if new.is_some() { Some(table.find_or_add(key)) } else { table.find(key) };
        let Some(slot) = slot else { return };
        let old = match new.clone() {
            Some(new) => table.insert(slot, new),
            None => table.remove(slot, identity),
        };
        if old != new {
            self.import(id, table, slot, old.as_ref(), new.as_ref());
        }
    }

    /// The VRFs that have one of a VPN path's targets.
    pub(crate) fn importers_of(&self, afi: Afi, shared: &Shared) -> SmallVec<[VrfName; 2]> {
        let targets = shared.attributes.route_targets().filter(|_| shared.refusal.is_none());
        let all =
            targets.filter_map(|target| self.importers.get(&(afi, target))).flatten().copied();
        let exporter = shared.source.owner();
        let mut names: SmallVec<[_; 2]> = all.filter(|it| Owner::Export(*it) != exporter).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    pub(crate) fn imported_from(&self, id: TableId, path: &Path) -> Option<Rd> {
        let TableId::Unicast(_, afi) = id else { return None };
        Some(self.table(TableId::Vpn(afi))?.key(path.imported_from?).rd)
    }

    pub(super) fn import(
        &mut self,
        id: TableId,
        table: &Table,
        slot: Slot,
        old: Option<&Path>,
        new: Option<&Path>,
    ) {
        let (TableId::Vpn(afi), false) = (id, self.importers.is_empty()) else { return };
        let key = Key::plain(table.key(slot).prefix);
        let copy = |path: &Path| Path { imported_from: Some(slot), ..path.clone() };
        let takers = new.map(|new| self.importers_of(afi, &new.shared)).unwrap_or_default();
        if let Some(old) = old {
            for name in self.importers_of(afi, &old.shared) {
                if takers.binary_search(&name).is_err() {
                    self.set_copy(name, afi, key, copy(old).identity(), None);
                }
            }
        }
        for (name, mut path) in takers.into_iter().filter_map(|name| Some((name, copy(new?)))) {
            let identity = path.identity();
            let map =
                self.vrfs.get(&(name, afi)).and_then(|vrf| vrf.config.vpn.import_map.as_ref());
            if map.is_some() {
                let Some(edited) = Shared::clone(&path.shared).through(map, key.prefix) else {
                    self.set_copy(name, afi, key, identity, None);
                    continue;
                };
                path.shared = self.pool.intern(edited);
                self.follow_next_hop(&path.shared);
            }
            self.set_copy(name, afi, key, identity, Some(path));
        }
    }

    pub(super) fn set_copy(
        &mut self,
        name: VrfName,
        afi: Afi,
        key: Key,
        identity: PathId,
        path: Option<Path>,
    ) {
        let id = TableId::Unicast(name, afi);
        let Some(table) = self.tables.get_mut(&id) else { return };
        let was_idle = table.dirty.is_empty();
        table.set(key, identity, path);
        if was_idle && !table.dirty.is_empty() {
            self.busy.insert(id);
        }
    }

    pub(super) fn reconcile_imports(
        &mut self,
        name: VrfName,
        afi: Afi,
        old: &Unicast,
        new: &Unicast,
    ) {
        let (was, is) = (&old.vpn, &new.vpn);
        let has_lost = was.imported().any(|target| !is.imports(target));
        let has_gained = is.imported().any(|target| !was.imports(target));
        for target in was.imported() {
            leave(&mut self.importers, (afi, target), name);
        }
        for target in is.imported() {
            self.importers.entry((afi, target)).or_default().insert(name);
        }
        if has_lost || has_gained {
            self.tell_imports(name, afi);
        }
        if has_gained || is.import && was.import_map != is.import_map {
            self.reimporting[afi] = true;
            self.reconsider(TableId::Vpn(afi));
        }
        if (has_lost || has_gained) && self.drops_unimported[afi] {
            self.with_table(TableId::Vpn(afi), |_, table| table.review_everyone());
        }
        if old.leaks != new.leaks {
            old.leaks.sources.iter().for_each(|it| leave(&mut self.borrowers, (*it, afi), name));
            for source in &new.leaks.sources {
                self.borrowers.entry((*source, afi)).or_default().insert(name);
                self.reconsider(TableId::Unicast(*source, afi));
            }
        }
        if has_lost || !old.leaks.sources.is_subset(&new.leaks.sources) {
            self.with_table(TableId::Unicast(name, afi), |rib, table| rib.expel(afi, table, new));
        }
    }

    /// Removes the copies that a VRF no longer has a claim to.
    fn expel(&self, afi: Afi, table: &mut Table, config: &Unicast) {
        let Some(vpn) = self.table(TableId::Vpn(afi)) else { return };
        let is_unwanted = |identity: &PathId| match *identity {
            (Owner::Leak(source), ..) => !config.leaks.sources.contains(&source),
            (owner, id, Some(from)) => {
                let original =
                    vpn.paths(from).iter().filter(|it| it.identity() == (owner, id, None));
                let mut targets = original.flat_map(|it| it.shared.attributes.route_targets());
                !targets.any(|target| config.vpn.imports(target))
            }
            _ => false,
        };
        for slot in (0..table.extent()).map(Slot::at) {
            while let Some(it) = table.paths(slot).iter().map(Path::identity).find(is_unwanted) {
                table.remove(slot, it);
            }
        }
    }

    /// `no bgp retain route-target all`
    pub(crate) fn drop_unimported(&mut self, afi: Afi, drops: bool) {
        if std::mem::replace(&mut self.drops_unimported[afi], drops) != drops {
            self.with_table(TableId::Vpn(afi), |_, table| table.review_everyone());
        }
    }
}

fn leave<K: Eq + std::hash::Hash>(
    index: &mut foldhash::HashMap<K, std::collections::BTreeSet<VrfName>>,
    key: K,
    name: VrfName,
) {
    if index.get_mut(&key).is_some_and(|names| names.remove(&name) && names.is_empty()) {
        index.remove(&key);
    }
}
