//! From a VRF into the VPN table (RFC 4364 §4.3.2), and into the VRFs that import it by name.
//!
//! A VRF gives the best of its own paths, whatever it imports: no route goes round, and the result
//! does not depend on the order of events.

use std::net::Ipv4Addr;

use weft_types::{Afi, Label, NextHop, TargetUse, VrfName};

use super::decision::{self, Candidates};
use super::path::{Home, Owner, Path, Shared, Source};
use super::{Rib, Slot, Table, TableId};
use crate::config::Vpn;
use crate::event::{Action, Unlabelled};
use crate::packet::{Attributes, Key};

impl Rib {
    pub(crate) fn set_label(&mut self, name: VrfName, afi: Afi, label: Result<Label, Unlabelled>) {
        let Some(vrf) = self.vrfs.get_mut(&(name, afi)) else { return };
        let old = std::mem::replace(&mut vrf.label, label.clone().ok());
        vrf.unlabelled = label.err().unwrap_or_default();
        let is_awaited = vrf.label.is_none() && vrf.unlabelled == Unlabelled::Awaited;
        match is_awaited && vrf.config.vpn.wanted_label().is_some() {
            true => self.unlabelled.insert((name, afi)),
            false => self.unlabelled.remove(&(name, afi)),
        };
        if old != vrf.label {
            self.reconsider(TableId::Unicast(name, afi));
        }
    }

    pub(super) fn reconcile_exports(&mut self, name: VrfName, afi: Afi, old: &Vpn, new: &Vpn) {
        let terms = |it: &Vpn| {
            (
                it.exported_rd(),
                it.export_targets.clone(),
                it.export_map.clone(),
                it.labels_per_next_hop,
            )
        };
        if old.exported_rd() != new.exported_rd() {
            self.tell_distinguisher(name, afi);
        }
        self.with_table(TableId::Unicast(name, afi), |rib, table| {
            if old.export != new.export {
                table.review_everyone();
            } else if terms(old) != terms(new) {
                table.reconsider_all();
            }
            if let Some(rd) = old.exported_rd().filter(|rd| Some(*rd) != new.exported_rd()) {
                for slot in std::mem::take(&mut table.exported).iter() {
                    rib.set_export(name, afi, Key { rd, ..table.key(slot) }, None);
                }
                rib.vrfs.entry((name, afi)).and_modify(|vrf| vrf.hop_labels.clear());
            }
        });
    }

    fn set_export(&mut self, name: VrfName, afi: Afi, key: Key, path: Option<Path>) {
        let targets = path.iter().flat_map(|it| it.shared.attributes.route_targets()).collect();
        self.actions.push(Action::Targets(name, TargetUse::Export(key.prefix), targets));
        let (id, identity) = (TableId::Vpn(afi), (Owner::Export(name), 0, None));
        self.with_table(id, |rib, table| rib.set_path(id, table, key, identity, path));
    }

    /// The path that a VRF gives, and those that are as good.
    pub(super) fn best_own<'a>(&self, id: TableId, table: &'a Table, slot: Slot) -> Candidates<'a> {
        let mut own = self.candidates(id, table.paths(slot));
        own.retain(|it| !it.path.is_imported() && !table.suppressed.contains(slot));
        decision::choose(own, self.rules(id), |_, _| ())
    }

    /// What leaves the VRF, before any map, and where its packets go.
    pub(super) fn offer(
        &self,
        name: VrfName,
        afi: Afi,
        table: &Table,
        slot: Slot,
    ) -> Option<(Shared, Home)> {
        let id = TableId::Unicast(name, afi);
        let chosen = self.best_own(id, table, slot);
        let best = chosen.first()?.path;
        let via = match best.shared.source {
            Source::Peer(_) => best.forwarding().filter(|_| chosen.len() == 1),
            Source::Aggregate => None,
            _ => self.vrf(id)?.foreign.get(&table.key(slot).prefix).and_then(|it| it.gateway),
        };
        let attributes = Attributes {
            next_hop: Ipv4Addr::UNSPECIFIED.into(),
            originator_id: None,
            cluster_list: Box::default(),
            ..best.shared.attributes.clone()
        };
        let own = Shared {
            weight: best.shared.weight,
            ..Shared::new(best.shared.source.clone(), attributes)
        };
        Some((
            own,
            Home { vrf: name, via: via.map(|it| NextHop { vrf: it.vrf.or(Some(name)), ..it }) },
        ))
    }

    pub(super) fn export(
        &mut self,
        name: VrfName,
        afi: Afi,
        table: &mut Table,
        slot: Slot,
    ) -> Option<()> {
        let rd = self.vrfs.get(&(name, afi))?.config.vpn.exported_rd();
        if rd.is_none() && !self.borrowers.contains_key(&(name, afi)) {
            return None;
        }
        let (offer, key) = (self.offer(name, afi, table, slot), table.key(slot));
        self.lend(name, afi, key, offer.as_ref());

        let (key, vrf) = (Key { rd: rd?, ..key }, self.vrfs.get(&(name, afi))?);
        let (vpn, vrf_label) = (&vrf.config.vpn, vrf.label);
        let via = offer.as_ref().and_then(|(_, home)| home.via).filter(|_| vpn.labels_per_next_hop);
        let shared = offer.and_then(|(own, home)| for_vpn(vpn, own, home, key));
        let hop_label =
            via.filter(|_| shared.is_some() && vrf_label.is_some()).map(|it| self.label_for(it));
        // The VRF's own label serves until the next hop has one.
        let label = hop_label.as_ref().and_then(|label| label.value).or(vrf_label);
        if hop_label.as_ref().is_some_and(|label| label.value.is_none()) {
            table.waiting.insert(slot);
        }
        let hop_labels = &mut self.vrfs.get_mut(&(name, afi))?.hop_labels;
        hop_labels.remove(&slot);
        hop_labels.extend(hop_label.map(|label| (slot, label)));

        let label = label.unwrap_or(Label::IMPLICIT_NULL);
        let path = shared.map(|shared| Path::new(self.pool.intern(shared), label, 0));
        if table.exported.set(slot, path.is_some()) || path.is_some() {
            self.set_export(name, afi, key, path);
        }
        Some(())
    }

    /// To the VRFs that have this one in an `import vrf`.
    pub(super) fn lend(
        &mut self,
        name: VrfName,
        afi: Afi,
        key: Key,
        offer: Option<&(Shared, Home)>,
    ) {
        for borrower in self.borrowers.get(&(name, afi)).cloned().unwrap_or_default() {
            let map =
                self.vrfs.get(&(borrower, afi)).and_then(|it| it.config.leaks.route_map.as_ref());
            let shared = offer.and_then(|(own, home)| {
                let source = Source::Leak(Box::new(home.clone()));
                Some(Shared { source, ..own.clone().through(map, key.prefix)? })
            });
            let path = shared.map(|shared| Path::plain(self.pool.intern(shared)));
            self.set_copy(borrower, afi, key, (Owner::Leak(name), 0, None), path);
        }
    }
}

/// As in FRR, the VRF's targets are added to those that route maps have set.
pub(super) fn for_vpn(vpn: &Vpn, own: Shared, home: Home, key: Key) -> Option<Shared> {
    let mut shared = own.through(vpn.export_map.as_ref(), key.prefix)?;
    let mut targets = vpn.export_targets.clone();
    targets.extend(shared.attributes.route_targets());
    shared.attributes.replace_route_targets(targets);
    Some(Shared { source: Source::Export(Box::new(home)), ..shared })
}
