//! Each VRF's routes, and the choice of one for each prefix.

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use smallvec::SmallVec;
use weft_dataplane::VrfId;
use weft_types::{Detail, NextHop, Protocol, Route, Target, VrfName};

use super::group::{Forwarding, GroupId};
use super::quota::Quota;
use super::{Edit, News, Rib};

/// A route with this distance is never used.
pub(super) const UNUSABLE_DISTANCE: u8 = 255;

#[derive(Default)]
pub(super) struct VrfTables {
    /// Boxed, since a map may be half empty and a table is large.
    pub(super) by_name: HashMap<VrfName, Box<Table>>,
    names: HashMap<VrfId, VrfName>,
    free_ids: Vec<VrfId>,
    last_id: u32,
}

pub(super) struct Table {
    pub(super) id: VrfId,
    pub(super) configured: bool,
    pub(super) quota: Quota,
    pub(super) routes: JointPrefixMap<IpNet, Destination>,
}

#[derive(Default)]
pub(super) struct Destination {
    /// Best first.
    pub(super) candidates: SmallVec<[Candidate; 1]>,
    /// What the data plane has, with LDP's labels joined in.
    installed: Option<(Protocol, Forwarding)>,
}

pub(super) struct Candidate {
    pub(super) traits: Rc<RouteTraits>,
    pub(super) forwarding: Forwarding,
    /// Seconds, beneath the flags `STALE` and `BARRED`.
    stamp: u32,
}

/// All of a route but its prefix and next hops. Many routes have the same.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct RouteTraits {
    pub(super) protocol: Protocol,
    pub(super) distance: u8,
    pub(super) metric: u32,
    tag: u32,
    pub(super) detail: Detail,
}

#[derive(Default)]
pub(super) struct Traits(HashSet<Rc<RouteTraits>>);

impl Traits {
    fn hold(&mut self, route: &Route) -> Rc<RouteTraits> {
        let Route { protocol, distance, metric, tag, .. } = *route;
        let traits = RouteTraits { protocol, distance, metric, tag, detail: route.detail.clone() };
        self.0.get(&traits).cloned().unwrap_or_else(|| {
            let traits = Rc::new(traits);
            self.0.insert(traits.clone());
            traits
        })
    }

    fn release(&mut self, traits: Rc<RouteTraits>) {
        if Rc::strong_count(&traits) == 2 {
            self.0.remove(&traits);
        }
    }
}

impl Candidate {
    const STALE: u32 = 1 << 31;
    /// A static route is barred by BFD, and a daemon's by its VRF's maximum.
    const BARRED: u32 = 1 << 30;

    pub(super) fn is_barred(&self) -> bool {
        self.stamp & Self::BARRED != 0
    }

    pub(super) fn set_barred(&mut self, is_barred: bool) {
        self.stamp = self.stamp & !Self::BARRED | if is_barred { Self::BARRED } else { 0 };
    }

    pub(super) fn is_stale(&self) -> bool {
        self.stamp & Self::STALE != 0
    }

    pub(super) fn since(&self) -> u32 {
        self.stamp & !(Self::STALE | Self::BARRED)
    }

    pub(super) fn route(&self, next_hops: Vec<NextHop>) -> Route {
        let RouteTraits { protocol, distance, metric, tag, ref detail } = *self.traits;
        Route { protocol, distance, metric, tag, next_hops, detail: detail.clone() }
    }

    fn is_same(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.traits, &other.traits)
            && self.forwarding == other.forwarding
            && self.is_barred() == other.is_barred()
    }
}

impl VrfTables {
    pub(super) fn get(&self, name: VrfName) -> Option<&Table> {
        self.by_name.get(&name).map(Box::as_ref)
    }

    pub(super) fn get_or_add(&mut self, name: VrfName) -> &mut Table {
        self.by_name.entry(name).or_insert_with(|| {
            let reusable =
                if name.is_default() { Some(VrfId::DEFAULT) } else { self.free_ids.pop() };
            let id = reusable.unwrap_or_else(|| {
                self.last_id += 1;
                VrfId(self.last_id)
            });
            self.names.insert(id, name);
            Box::new(Table {
                id,
                configured: name.is_default(),
                quota: Quota::default(),
                routes: JointPrefixMap::new(),
            })
        })
    }

    pub(super) fn destination_mut(
        &mut self,
        vrf: VrfName,
        prefix: IpNet,
    ) -> Option<&mut Destination> {
        self.by_name.get_mut(&vrf)?.routes.get_mut(&prefix)
    }

    pub(super) fn mark_stale(&mut self, protocol: Protocol, within: impl Fn(VrfName) -> bool) {
        let tables = self.by_name.iter_mut().filter(|(name, _)| within(**name));
        let destinations = tables.flat_map(|(_, table)| table.routes.values_mut());
        for route in destinations.flat_map(|destination| &mut destination.candidates) {
            if route.traits.protocol == protocol {
                route.stamp |= Candidate::STALE;
            }
        }
    }

    pub(super) fn stale(
        &self,
        protocol: Protocol,
        within: impl Fn(VrfName) -> bool,
    ) -> impl Iterator<Item = (VrfName, IpNet)> {
        let is_stale =
            move |route: &Candidate| route.traits.protocol == protocol && route.is_stale();
        let tables = self.by_name.iter().filter(move |(name, _)| within(**name));
        tables.flat_map(move |(name, table)| {
            let found =
                table.routes.iter().filter(move |(_, found)| found.candidates.iter().any(is_stale));
            found.map(|(prefix, _)| (*name, prefix))
        })
    }
}

impl Rib {
    pub(crate) fn vrf_id(&self, name: VrfName) -> Option<VrfId> {
        self.vrfs.get(name).map(|table| table.id)
    }

    pub(crate) fn vrf_name(&self, id: VrfId) -> Option<VrfName> {
        self.vrfs.names.get(&id).copied()
    }

    pub(crate) fn table_count(&self) -> usize {
        self.vrfs.by_name.len()
    }

    /// Replaces a protocol's routes to a prefix. Only static ones come several at a time.
    pub(crate) fn set_routes(
        &mut self,
        vrf: VrfName,
        prefix: IpNet,
        protocol: Protocol,
        routes: &[Route],
    ) {
        let prefix = prefix.trunc();
        let Some(is_barred) = self.charge(vrf, prefix, protocol, !routes.is_empty()) else {
            return;
        };
        self.replace_routes(vrf, prefix, protocol, routes.iter().map(|route| (route, is_barred)));
        if routes.is_empty() {
            self.admit_waiting(vrf);
        }
    }

    /// As `set_routes`, with the caller saying which routes are barred from use.
    pub(crate) fn replace_routes<'a>(
        &mut self,
        vrf: VrfName,
        prefix: IpNet,
        protocol: Protocol,
        routes: impl Iterator<Item = (&'a Route, bool)>,
    ) {
        let mut new = SmallVec::<[Candidate; 1]>::new();
        for (route, is_barred) in routes {
            let forwarding = self.hold(vrf, &route.next_hops);
            let mut route =
                Candidate { traits: self.traits.hold(route), forwarding, stamp: self.now };
            route.set_barred(is_barred);
            new.push(route);
        }
        let candidates =
            &mut self.vrfs.get_or_add(vrf).routes.entry(prefix).or_default().candidates;
        let (old, others): (SmallVec<[_; 1]>, _) =
            candidates.drain(..).partition(|route| route.traits.protocol == protocol);
        let mut is_changed = old.len() != new.len() || new.is_empty();
        for route in &mut new {
            match old.iter().find(|old| old.is_same(route)) {
                Some(same) => route.stamp = same.stamp & !Candidate::STALE,
                None => is_changed = true,
            }
        }
        *candidates = others;
        candidates.extend(new);
        candidates.sort_by_key(|route| {
            (route.traits.distance, route.traits.protocol, route.traits.metric)
        });
        if is_changed {
            self.select(vrf, prefix);
        }
        for route in old {
            self.release(vrf, route.forwarding);
            self.traits.release(route.traits);
        }
        self.drop_table_if_unused(vrf);
    }

    pub(super) fn refresh_connected(&mut self, vrf: VrfName, prefix: IpNet) {
        let interfaces = self.connected.get(&(vrf, prefix)).into_iter().flatten();
        let next_hops: Vec<_> = interfaces.map(|name| Target::Interface(*name).into()).collect();
        let protocol = Protocol::Connected;
        if next_hops.is_empty() {
            self.connected.remove(&(vrf, prefix));
            return self.set_routes(vrf, prefix, protocol, &[]);
        }
        let route = Route {
            protocol,
            distance: 0,
            metric: 0,
            tag: 0,
            next_hops,
            detail: Detail::default(),
        };
        self.set_routes(vrf, prefix, protocol, &[route]);
    }

    pub(super) fn best<'a>(&self, destination: &'a Destination) -> Option<&'a Candidate> {
        destination.candidates.iter().find(|route| self.is_eligible(route))
    }

    pub(super) fn is_eligible(&self, route: &Candidate) -> bool {
        route.traits.distance != UNUSABLE_DISTANCE
            && !route.is_barred()
            && self.is_usable(route.forwarding)
    }

    pub(super) fn selected(&self, vrf: VrfName, prefix: IpNet) -> Option<&Candidate> {
        self.best(self.vrfs.get(vrf)?.routes.get(&prefix)?)
    }

    pub(super) fn installed(&self, vrf: VrfName, prefix: IpNet) -> Option<Forwarding> {
        self.vrfs.get(vrf)?.routes.get(&prefix)?.installed.map(|(_, forwarding)| forwarding)
    }

    /// Installs the best route to a prefix, and tells the daemons.
    pub(super) fn select(&mut self, vrf: VrfName, prefix: IpNet) {
        let [old, new] = self.install_best(vrf, prefix);
        let concerned = new.into_iter().chain(old.filter(|_| old != new));
        self.news.extend(concerned.map(|protocol| News::Route(vrf, prefix, protocol)));
    }

    /// Gives the protocols of the route that was installed, and of the one that is.
    pub(super) fn install_best(&mut self, vrf: VrfName, prefix: IpNet) -> [Option<Protocol>; 2] {
        let Some(id) = self.vrf_id(vrf) else { return [None; 2] };
        let best =
            self.selected(vrf, prefix).map(|route| (route.traits.protocol, route.forwarding));
        let is_bound = self.binding(vrf, prefix).is_some();
        let installed = best.map(|(protocol, forwarding)| match is_bound {
            true => (protocol, self.hold(vrf, &self.labelled_paths(prefix, forwarding))),
            false => (protocol, self.hold_again(vrf, forwarding)),
        });
        let Some(destination) = self.vrfs.destination_mut(vrf, prefix) else { return [None; 2] };
        let old = std::mem::replace(&mut destination.installed, installed);
        if destination.candidates.is_empty() {
            self.vrfs.get_or_add(vrf).routes.remove(&prefix);
        }
        let entry =
            |choice: Option<(Protocol, Forwarding)>| choice.map(|(_, way)| Self::entry(way));
        let has_moved = entry(old) != entry(installed);
        if self.is_guarded(vrf) {
            self.install(vrf, prefix, has_moved);
            self.doubt_members(vrf, prefix);
        } else if has_moved {
            self.edits.push(Edit::Route(id, prefix, entry(installed)));
        }
        if is_bound {
            self.refresh_local_label(prefix);
        }
        self.touch_anchors(vrf, prefix);
        old.into_iter().for_each(|(_, forwarding)| self.release(vrf, forwarding));
        [old, best].map(|choice| choice.map(|(protocol, _)| protocol))
    }

    /// Groups keep no list of their routes, which would cost more than the routes themselves.
    pub(super) fn reselect_users(&mut self, vrf: VrfName, groups: &BTreeSet<GroupId>) {
        let Some(table) = self.vrfs.get(vrf) else { return };
        let uses = |route: &Candidate| groups.contains(&route.forwarding.group);
        let users =
            table.routes.iter().filter(|(_, destination)| destination.candidates.iter().any(uses));
        for prefix in users.map(|(prefix, _)| prefix).collect::<Vec<_>>() {
            self.select(vrf, prefix);
        }
    }

    pub(super) fn drop_table_if_unused(&mut self, name: VrfName) {
        let is_unused = |table: &&Table| !table.configured && table.routes.is_empty();
        if let Some(id) = self.vrfs.get(name).filter(is_unused).map(|table| table.id) {
            self.vrfs.by_name.remove(&name);
            self.vrfs.names.remove(&id);
            // No path may still lead to the id when another VRF gets it.
            self.settle();
            self.vrfs.free_ids.push(id);
            self.edits.push(Edit::RemoveVrf(id));
        }
    }
}
