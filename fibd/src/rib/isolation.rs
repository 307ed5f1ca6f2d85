//! Which VPNs each route belongs to, in the VRFs that keep their VPNs apart.
//!
//! Routes that belong to the same VPNs share a membership in the data plane, as they share their
//! paths. So a change of the VRF's imports touches no route.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;
use std::rc::Rc;

use foldhash::HashMap;
use ipnet::IpNet;
use slab::Slab;
use weft_dataplane::{Guard, Membership, MembershipId};
use weft_types::{Afi, IfName, RouteTarget, Site, Target, TargetUse, VrfName};

use super::table::Candidate;
use super::{Edit, Rib};
use crate::config::isolation::{Isolation, Mode};

#[derive(Default)]
pub(super) struct Guards {
    by_vrf: HashMap<VrfName, Box<Guarded>>,
    /// Each membership, and how many routes have it.
    memberships: Slab<(Kind, u32)>,
}

struct Guarded {
    mode: Mode,
    /// Both ways round.
    pairs: BTreeSet<(RouteTarget, RouteTarget)>,
    members: HashMap<IpNet, MembershipId>,
    kinds: BTreeMap<Kind, MembershipId>,
}

/// All that a route's membership depends on.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    /// Only under the strong source filter, where the site's other routes matter.
    site: Option<Site>,
    afi: Afi,
    targets: Rc<[RouteTarget]>,
}

impl Guarded {
    fn kinds_of(&self, site: Site) -> impl Iterator<Item = (&Kind, MembershipId)> {
        let first = Kind { site: Some(site), afi: Afi::Ipv4, targets: Rc::default() };
        let kinds = self.kinds.range(first..).map(|(kind, id)| (kind, *id));
        kinds.take_while(move |(kind, _)| kind.site == Some(site))
    }

    fn membership(&self, kind: &Kind, imports: &[RouteTarget]) -> Membership {
        let own = kind.targets.iter().copied();
        if self.mode == Mode::WeakFilter {
            return Membership::new(own, []);
        }
        let imported = own.clone().filter(|target| imports.binary_search(target).is_ok());
        let paired = self.pairs.iter().filter(|(one, _)| kind.targets.binary_search(one).is_ok());
        let sends_in = imported.chain(paired.map(|(_, other)| *other));
        let of_site = kind.site.into_iter().flat_map(|site| self.kinds_of(site));
        Membership::new(sends_in, own.chain(of_site.flat_map(|(it, _)| it.targets.iter().copied())))
    }
}

impl Rib {
    /// The routes get their memberships before packets are checked against them.
    pub(crate) fn set_isolation(&mut self, vrf: VrfName, config: &Isolation) {
        let Some(id) = self.vrf_id(vrf) else { return };
        let pairs = config.pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        if let Some(old) =
            self.guards.by_vrf.get_mut(&vrf).filter(|it| Some(it.mode) == config.mode)
        {
            old.pairs = pairs;
            return self.refresh_memberships(vrf);
        }
        let old = self.guards.by_vrf.remove(&vrf);
        let guard = config.mode.map(|mode| {
            let (members, kinds) = Default::default();
            self.guards.by_vrf.insert(vrf, Box::new(Guarded { mode, pairs, members, kinds }));
            if mode == Mode::WeakFilter { Guard::Source } else { Guard::Pair }
        });
        // A weak filter's memberships would let nothing pass under another guard.
        if old.is_some() && guard != Some(Guard::Pair) {
            self.edits.push(Edit::Guard(id, guard));
        }
        if old.is_some() || guard.is_some() {
            let routes = self.vrfs.get(vrf).into_iter().flat_map(|table| table.routes.keys());
            routes.collect::<Vec<_>>().into_iter().for_each(|it| self.install(vrf, it, true));
            self.edits.push(Edit::Guard(id, guard));
        }
        for id in old.into_iter().flat_map(|old| old.kinds.into_values()) {
            self.guards.memberships.remove(id.0 as usize);
            self.edits.push(Edit::Membership(id, None));
        }
    }

    /// Brings a prefix's membership up to date, and tells the data plane if that or the route's
    /// forwarding has changed.
    pub(super) fn install(&mut self, vrf: VrfName, prefix: IpNet, has_moved: bool) {
        let Some(id) = self.vrf_id(vrf) else { return };
        let (old, new) = self.enrol(vrf, prefix).unwrap_or_default();
        if has_moved || old != new {
            let entry = self.installed(vrf, prefix).map(|it| Self::entry(it).with_membership(new));
            self.edits.push(Edit::Route(id, prefix, entry));
        }
        old.into_iter().for_each(|old| self.leave(vrf, old));
    }

    pub(super) fn is_guarded(&self, vrf: VrfName) -> bool {
        self.guards.by_vrf.contains_key(&vrf)
    }

    /// Marks the routes that may count this prefix's targets.
    pub(super) fn doubt_members(&mut self, vrf: VrfName, prefix: IpNet) {
        if self.is_guarded(vrf) {
            self.dirty.members.insert((vrf, prefix));
        }
    }

    pub(super) fn refresh_members(&mut self, vrf: VrfName, outer: IpNet) {
        let routes = self.vrfs.get(vrf).into_iter().flat_map(|table| table.routes.children(&outer));
        for prefix in routes.map(|(prefix, _)| prefix).collect::<Vec<_>>() {
            self.dirty.members.remove(&(vrf, prefix));
            self.install(vrf, prefix, false);
        }
    }

    pub(super) fn refresh_memberships(&mut self, vrf: VrfName) {
        let kinds = self.guards.by_vrf.get(&vrf).into_iter().flat_map(|it| it.kinds.values());
        self.publish(vrf, kinds.copied().collect());
    }

    /// The targets that a route counts as having; none if its VRF checks nothing.
    pub(crate) fn counted_targets(&self, vrf: VrfName, prefix: IpNet) -> &[RouteTarget] {
        let id = self.guards.by_vrf.get(&vrf).and_then(|it| it.members.get(&prefix));
        id.map_or(&[], |id| &self.guards.memberships[id.0 as usize].0.targets)
    }

    /// Gives the old membership, which is yet to be left, and the new.
    fn enrol(
        &mut self,
        vrf: VrfName,
        prefix: IpNet,
    ) -> Option<(Option<MembershipId>, Option<MembershipId>)> {
        let kind = self.kind(vrf, prefix, self.guards.by_vrf.get(&vrf)?.mode);
        let Guards { by_vrf, memberships } = &mut self.guards;
        let guarded = by_vrf.get_mut(&vrf)?;
        let Some(kind) = kind else { return Some((guarded.members.remove(&prefix), None)) };
        let add = || MembershipId(memberships.insert((kind.clone(), 0)) as u32);
        let id = *guarded.kinds.entry(kind.clone()).or_insert_with(add);
        let old = guarded.members.insert(prefix, id);
        let (_, routes) = &mut memberships[id.0 as usize];
        *routes += 1;
        if *routes == 1 {
            match kind.site {
                Some(site) => self.refresh_site(vrf, site),
                None => self.publish(vrf, vec![id]),
            }
        }
        Some((old, Some(id)))
    }

    fn leave(&mut self, vrf: VrfName, id: MembershipId) {
        let (_, routes) = &mut self.guards.memberships[id.0 as usize];
        *routes -= 1;
        if *routes == 0 {
            let (kind, _) = self.guards.memberships.remove(id.0 as usize);
            self.guards.by_vrf.entry(vrf).and_modify(|it| _ = it.kinds.remove(&kind));
            self.edits.push(Edit::Membership(id, None));
            kind.site.into_iter().for_each(|site| self.refresh_site(vrf, site));
        }
    }

    fn refresh_site(&mut self, vrf: VrfName, site: Site) {
        let kinds = self.guards.by_vrf.get(&vrf).into_iter().flat_map(|it| it.kinds_of(site));
        self.publish(vrf, kinds.map(|(_, id)| id).collect());
    }

    fn publish(&mut self, vrf: VrfName, ids: Vec<MembershipId>) {
        let Some(guarded) = self.guards.by_vrf.get(&vrf) else { return };
        for id in ids {
            let (kind, _) = &self.guards.memberships[id.0 as usize];
            let membership =
                guarded.membership(kind, self.targets(vrf, TargetUse::Import(kind.afi)));
            self.edits.push(Edit::Membership(id, Some(Box::new(membership))));
        }
    }

    /// A route also counts the targets of the same site's covering routes.
    fn kind(&self, vrf: VrfName, prefix: IpNet, mode: Mode) -> Option<Kind> {
        let route = self.selected(vrf, prefix)?;
        let (site, targets): (_, BTreeSet<_>) = match route.traits.detail.site {
            Some(site) => {
                let covering = self.vrfs.get(vrf)?.routes.cover(&prefix);
                let details = covering.filter_map(|(_, it)| Some(&self.best(it)?.traits.detail));
                let alike = details.filter(|it| it.site == Some(site));
                (Some(site), alike.flat_map(|it| &it.route_targets).collect())
            }
            None => {
                let ports = self.ports(route);
                let exported = |outer| self.targets(vrf, TargetUse::Export(outer));
                let covering = successors(prefix.supernet(), IpNet::supernet).filter(|outer| {
                    !exported(*outer).is_empty() && self.covers(vrf, *outer, &ports)
                });
                let targets = covering.chain([prefix]).flat_map(exported).collect();
                (ports.first().copied().map(Site::Interface), targets)
            }
        };
        Some(Kind {
            site: site.filter(|_| mode == Mode::StrongFilter),
            afi: Afi::of(prefix.addr()),
            targets: targets.into_iter().copied().collect(),
        })
    }

    /// Whether an exported prefix is that of the site on these ports. One that leads nowhere is an
    /// aggregate of all the VRF's sites.
    fn covers(&self, vrf: VrfName, outer: IpNet, ports: &BTreeSet<IfName>) -> bool {
        let routes = self.vrfs.get(vrf).and_then(|table| table.routes.get(&outer));
        let is_own = |it: &&Candidate| it.traits.detail.site.is_none() && self.is_eligible(it);
        let own = routes.and_then(|it| it.candidates.iter().find(is_own));
        !ports.is_empty()
            && own.is_none_or(|own| {
                self.paths(own.forwarding).all(|it| matches!(it.target, Target::Discard(_)))
                    || ports.is_subset(&self.ports(own))
            })
    }

    fn ports(&self, route: &Candidate) -> BTreeSet<IfName> {
        let paths = self.paths(route.forwarding).filter(|path| path.labels.is_empty());
        paths.filter_map(|path| path.target.interface()).collect()
    }
}
