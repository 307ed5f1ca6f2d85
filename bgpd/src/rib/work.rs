//! The work on marked destinations: choosing, and telling fibd and the peers.

use smallvec::{SmallVec, smallvec};
use weft_types::{Afi, Detail, NextHop, Protocol, Route, Target, VrfName};

use super::decision::{self, Candidate, Candidates, Rules, Unusable};
use super::path::{Path, Role, Source};
use super::site::common_targets;
use super::{Hold, Rib, Slot, Table, TableId, Vrf};
use crate::event::Action;
use crate::packet::OspfCommunity;

impl Rib {
    /// A VRF's work makes routes for fibd, and so waits unless `may_install`.
    pub(crate) fn has_work(&self, may_install: bool) -> bool {
        self.has_answers
            || !self.moved.is_empty()
            || self.interests_are_outdated
            || self.busy.first().is_some_and(|id| self.may_work_on(*id, may_install))
    }

    /// Whether some route waits for a word from fibd.
    pub(crate) fn awaits_fibd(&self) -> bool {
        !self.waiting.is_empty() || !self.unlabelled.is_empty()
    }

    fn may_work_on(&self, id: TableId, may_install: bool) -> bool {
        match id {
            TableId::Constraint => true,
            TableId::Vpn(_) => self.hold < Hold::Selection,
            TableId::Unicast(..) => self.hold < Hold::Selection && may_install,
        }
    }

    /// Sees to at most `budget` destinations of each table that all share, and as many of the VRFs.
    /// `stir` hears of each VRF whose peers may have something to be told.
    pub(crate) fn work(&mut self, budget: usize, may_install: bool, mut stir: impl FnMut(VrfName)) {
        self.spread_marks();
        for id in [TableId::Constraint, TableId::Vpn(Afi::Ipv4), TableId::Vpn(Afi::Ipv6)] {
            if self.may_work_on(id, may_install) && self.busy.remove(&id) {
                self.work_on(id, budget);
                stir(VrfName::DEFAULT);
            }
        }
        // They take turns, so that one large VRF keeps no other waiting.
        let mut left = budget;
        while left > 0
            && let Some(id) = self.next_vrf().filter(|id| self.may_work_on(*id, may_install))
        {
            self.busy.remove(&id);
            self.last_vrf = Some(id);
            left -= self.work_on(id, left).clamp(1, left);
            if let TableId::Unicast(name, _) = id {
                stir(name);
            }
        }
        if std::mem::take(&mut self.interests_are_outdated) {
            self.update_interests();
            stir(VrfName::DEFAULT);
        }
    }

    fn next_vrf(&self) -> Option<TableId> {
        use std::ops::Bound::{Excluded, Unbounded};
        let after = |id| self.busy.range((Excluded(id), Unbounded)).next().copied();
        self.last_vrf.and_then(after).or_else(|| after(TableId::Vpn(Afi::Ipv6)))
    }

    /// Marks the destinations that fibd's news may concern.
    fn spread_marks(&mut self) {
        if std::mem::take(&mut self.has_answers) {
            for id in std::mem::take(&mut self.waiting) {
                self.with_table(id, |_, table| {
                    std::mem::take(&mut table.waiting).iter().for_each(|it| table.dirty.insert(it));
                });
            }
        }
        let moved = std::mem::take(&mut self.moved);
        let ids: Vec<_> = match moved.contains(&VrfName::DEFAULT) {
            true => self.tables.keys().copied().collect(),
            false => moved
                .iter()
                .flat_map(|vrf| Afi::ALL.map(|afi| TableId::Unicast(*vrf, afi)))
                .collect(),
        };
        for id in ids {
            self.with_table(id, |_, table| table.follow_costs());
        }
    }

    /// Gives how many it saw to.
    fn work_on(&mut self, id: TableId, budget: usize) -> usize {
        let rules = self.rules(id);
        let work = |rib: &mut Self, table: &mut Table| {
            let needs_labels = table.label_takers().next().is_some();
            let mut done = 0;
            while done < budget
                && let Some(slot) = table.dirty.pop()
            {
                done += 1;
                if table.contains(slot) {
                    rib.refresh(id, table, slot, rules, needs_labels);
                }
            }
            rib.conclude(id, table);
            done
        };
        self.with_table(id, work).unwrap_or(0)
    }

    fn conclude(&mut self, id: TableId, table: &mut Table) {
        if let TableId::Unicast(name, afi) = id {
            self.refresh_aggregates(name, afi, table);
            if table.dirty.is_empty() {
                self.judge_again(id, table);
            }
        }
        if !table.waiting.is_empty() {
            self.waiting.insert(id);
        }
        if !table.dirty.is_empty() {
            return;
        }
        if std::mem::take(&mut table.is_under_review) {
            table.links.values_mut().for_each(|link| link.is_under_review = false);
        }
        match id {
            TableId::Constraint => self.interests_are_outdated = true,
            TableId::Vpn(afi) => self.reimporting[afi] = false,
            TableId::Unicast(name, afi) => {
                _ = self.vrfs.entry((name, afi)).and_modify(|it| it.reinstalling = false)
            }
        }
    }

    pub(super) fn rules(&self, id: TableId) -> Rules {
        let own = self.vrf(id);
        let any = own.or(self.vrfs.get(&(VrfName::DEFAULT, Afi::Ipv4)));
        let selection = any.map(|vrf| vrf.identity.selection).unwrap_or_default();
        Rules { selection, installing: own.map(|vrf| vrf.config.installing) }
    }

    pub(super) fn candidates<'a>(&self, id: TableId, paths: &'a [Path]) -> Candidates<'a> {
        let candidate = |(position, path)| {
            let imported_from = (paths.len() > 1).then(|| self.imported_from(id, path)).flatten();
            Some(Candidate { position, path, cost: decision::cost(path).ok()?, imported_from })
        };
        paths.iter().enumerate().filter_map(candidate).collect()
    }

    fn refresh(
        &mut self,
        id: TableId,
        table: &mut Table,
        slot: Slot,
        rules: Rules,
        needs_labels: bool,
    ) {
        if table.is_under_review {
            self.review(id, table, slot);
            table.dirty.remove(slot);
        }
        self.judge_arrivals(id, table, slot);
        self.choose(id, table, slot, rules);
        if needs_labels || !table.local_labels.is_empty() {
            self.bind_label(id, table, slot, needs_labels);
        }
        match id {
            TableId::Vpn(afi) if self.reimporting[afi] => {
                table
                    .paths(slot)
                    .iter()
                    .for_each(|it| self.import(id, table, slot, None, Some(it)));
            }
            TableId::Unicast(name, afi) => {
                self.contribute(name, afi, table, slot);
                self.export(name, afi, table, slot);
            }
            _ => {}
        }
        let news = table.publish(slot);
        if let (TableId::Unicast(name, _), Some(vrf)) = (id, self.vrf(id))
            && (news >= Role::Multipath || vrf.reinstalling)
        {
            let route = vrf.route(table.paths(slot), self, id);
            // In a restart fibd has the last process's route, and ours may be a moment away.
            if route.is_some() || news >= Role::Multipath || self.hold == Hold::Nothing {
                self.actions.push(Action::Route(name, table.key(slot).prefix, route));
            }
        }
        table.release(slot);
    }

    fn choose(&self, id: TableId, table: &mut Table, slot: Slot, rules: Rules) {
        let paths = table.paths(slot);
        if let [only] = paths
            && decision::cost(only).is_ok()
        {
            return table.assign(slot, &[Role::Best]);
        }
        let mut roles: SmallVec<[Role; 16]> = smallvec![Role::Unused; paths.len()];
        let candidates = self.candidates(id, paths);
        let is_unresolved = |path| matches!(decision::cost(path), Err(Unusable::Unresolved(_)));
        let must_wait = candidates.len() < paths.len() && paths.iter().any(is_unresolved);
        candidates.iter().for_each(|it| roles[it.position] = Role::Spare);
        for (rank, it) in decision::choose(candidates, rules, |_, _| ()).iter().enumerate() {
            roles[it.position] = if rank == 0 { Role::Best } else { Role::Multipath };
        }
        table.assign(slot, &roles);
        if must_wait {
            table.waiting.insert(slot);
        }
    }

    /// Where this router makes itself the next hop of a labelled route, it needs a label that leads
    /// on to the real one (RFC 8277 §3.2.2, RFC 4364 §10).
    fn bind_label(&mut self, id: TableId, table: &mut Table, slot: Slot, is_needed: bool) {
        let is_due = |best: &&Path| {
            let is_source = |peer| best.giver().is_some_and(|giver| giver.address == peer);
            is_needed
                && table
                    .label_takers()
                    .any(|(peer, it)| it.admits(best).is_ok() && !is_source(peer))
        };
        let hop =
            table.best(slot).filter(is_due).and_then(|best| self.onward(id, table, slot, best));
        let label = hop.map(|hop| self.label_for(hop));
        let new = label.as_ref().map(|label| label.value);
        if new == Some(None) {
            table.waiting.insert(slot);
            // The old label serves for the moment that fibd needs, or the route would be withdrawn.
            let old = table.local_labels.get(&slot);
            if old.is_some_and(|it| it.is_forwarded()) && hop.is_some_and(|it| !self.is_overdue(it))
            {
                return;
            }
        }
        let old = match label {
            Some(label) => table.local_labels.insert(slot, label),
            None => table.local_labels.remove(&slot),
        };
        if old.map(|label| label.value) != new {
            table.report(slot, Role::Best);
        }
    }

    fn onward(&self, id: TableId, table: &Table, slot: Slot, best: &Path) -> Option<NextHop> {
        let prefix = table.key(slot).prefix;
        match (&best.shared.source, id) {
            (Source::Peer(_), TableId::Vpn(_)) if best.label.is_reserved() => None,
            _ if decision::lacks_label_path(best) => None,
            (Source::Peer(_), _) if !best.is_imported() => best.forwarding(),
            // Another PE's loopback: the label joins the IGP's path to it.
            (Source::Network { .. } | Source::Redistributed(_), _) => {
                let is_host = prefix.prefix_len() == prefix.max_prefix_len();
                let is_remote = self.vrf(id)?.foreign.get(&prefix)?.route.next_hop.is_some();
                (is_host && is_remote).then_some(Target::Recursive(prefix.addr()).into())
            }
            _ => None,
        }
    }
}

impl Vrf {
    /// What fibd gets for a destination; nothing if its best path came from fibd.
    fn route(&self, paths: &[Path], rib: &Rib, id: TableId) -> Option<Route> {
        let best = paths.first().filter(|path| path.role == Role::Best)?;
        let (source, attributes) = (&best.shared.source, &best.shared.attributes);
        let sharing: SmallVec<[_; 4]> =
            paths.iter().filter(|path| path.role >= Role::Multipath).collect();
        let mut next_hops: Vec<_> =
            sharing.iter().map(|it| it.forwarding()).collect::<Option<_>>()?;
        next_hops.sort_unstable();
        // The communities on a site's own route mean nothing.
        let detail = best.is_imported().then(|| Detail {
            route_targets: common_targets(&sharing),
            // Not the best one's: that may differ between the prefixes of a dual-homed site.
            site: sharing.iter().filter_map(|it| rib.site_of(id, it)).min(),
            imports: rib.imports_of(id, &sharing),
            ospf: OspfCommunity::path_in(&attributes.extended_communities),
            backbone_as: self.identity.backbone_as,
        });
        let distances = self.config.installing;
        Some(Route {
            protocol: Protocol::Bgp,
            distance: match source {
                Source::Aggregate => distances.local_distance,
                _ if source.is_internal() => distances.internal_distance,
                _ => distances.external_distance,
            },
            metric: attributes.med.unwrap_or(0),
            tag: 0,
            next_hops,
            detail: detail.unwrap_or_default(),
        })
    }
}
