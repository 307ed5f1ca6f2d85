//! The LSAs about this router, its networks and the boundary routers that it reaches.

use std::time::Duration;

use crate::context::Timer;
use crate::database::{Place, Scope};
use crate::instance::Instance;
use crate::interface::{Interface, InterfaceState};
use crate::packet::{AreaId, INFINITY, LsaKey, RouterFlags, RouterId};
use crate::routing::topology::{Active, joins_backbone, steadiest_address};
use crate::settings::{AreaType, LinkName, TranslatorRole};
use crate::version::{Advertisement, OwnArea, Version, Wanted};

const REST_PER_INTERFACE: Duration = Duration::from_micros(100);

impl<V: Version> Instance<V> {
    pub(crate) fn review(&mut self) {
        if self.cx.restart.is_learning() {
            return;
        }
        self.cx.next_review = self.cx.now + REST_PER_INTERFACE * self.interfaces.len() as u32;
        let mut wanted = Wanted::new();
        let active = self.active();
        for area in self.cx.areas.keys() {
            V::describe(&self.cx, &self.own_area(*area, &active), &mut wanted);
            self.summarize_boundary_routers(*area, &mut wanted);
        }
        let startup = self.started + self.cx.settings.max_metric.on_startup;
        if startup > self.cx.now {
            self.cx.timers.hasten(Timer::Lapse, startup);
        }
        let old = std::mem::replace(&mut self.described, wanted.keys().copied().collect());
        for place in old.into_iter().filter(|place| !wanted.contains_key(place)) {
            self.want(place, None);
        }
        for (place, content) in wanted {
            self.flush_predecessors(place);
            self.want(place, Some(content));
        }
    }

    fn own_area<'a>(&self, id: AreaId, active: &Active<'a, V>) -> OwnArea<'a, V> {
        let settings = self.cx.settings.area(id);
        let area_type = settings.area_type;
        let interfaces = active.get(&id).cloned().unwrap_or_default();
        let runs_through = |name: &LinkName| name.transit() == Some(id);
        let mut tunnels = self.cx.settings.tunnels.keys().copied().filter(runs_through).peekable();
        let endpoint = tunnels.peek().and_then(|_| steadiest_address(&interfaces));
        let is_full = |own: &Interface<V>| own.full_neighbors().next().is_some();
        let border = joins_backbone(active) || self.cx.settings.domain.is_some();
        let always = area_type == AreaType::Nssa && settings.translator == TranslatorRole::Always;
        let flags = RouterFlags {
            border,
            boundary: area_type != AreaType::Stub && self.is_boundary_router(),
            virtual_link: tunnels.any(|name| self.on_port(name).any(is_full)),
            translator: border && always,
        };
        OwnArea { id, area_type, flags, drained: self.is_drained(), endpoint, interfaces }
    }

    pub(crate) fn is_drained(&self) -> bool {
        let max_metric = self.cx.settings.max_metric;
        let is_starting = self.cx.now < self.started + max_metric.on_startup;
        max_metric.administrative || is_starting && !self.cx.restart.is_unnoticed()
    }

    /// An NSSA's border router always is (RFC 3101 §3.1).
    pub(crate) fn is_boundary_router(&self) -> bool {
        let settings = &self.cx.settings;
        let for_nssa = |id: &AreaId| {
            let area = settings.area(*id);
            area.area_type == AreaType::Nssa
                && (self.topology.border || area.nssa_default.is_some())
        };
        !settings.redistribute.is_empty()
            || settings.default_route.is_some()
            || self.cx.areas.keys().any(for_nssa)
    }

    // §12.4.3
    fn summarize_boundary_routers(&self, area: AreaId, wanted: &mut Wanted) {
        let topology = &self.topology;
        if !topology.border || !topology.carries_externals(area) {
            return;
        }
        for &(router, _) in topology.routers.keys() {
            let path = topology.boundary_router(router);
            if let Some(path) = path.filter(|path| path.is_news_to(area) && path.cost < INFINITY) {
                let key =
                    LsaKey { kind: V::BOUNDARY_SUMMARY, id: router, router: self.cx.router_id };
                let summary = Advertisement::BoundaryRouter { router, metric: path.cost };
                wanted.insert((Scope::Area(area), key), V::announce(&summary, AreaType::Normal));
            }
        }
    }

    /// §13.4. While an interface is down, its address may be in use by another router.
    pub(crate) fn is_about_us(&self, key: LsaKey) -> bool {
        let mut up = self.interfaces().filter(|other| other.link.state != InterfaceState::Down);
        key.kind == V::NETWORK && up.any(|up| V::describes(key, &up.link.attachment))
    }

    /// What an earlier holder of our address left behind would compete with our own LSA. It may
    /// have reached us before the address did.
    fn flush_predecessors(&mut self, (scope, ours): Place) {
        let by = |router| (scope, LsaKey { router, ..ours });
        let namesakes = self.cx.database.range(by(RouterId::UNSPECIFIED)..=by(RouterId::BROADCAST));
        let others = namesakes.map(|((_, key), _)| key).filter(|key| *key != ours);
        for key in others.filter(|key| self.is_about_us(*key)).collect::<Vec<_>>() {
            self.flush((scope, key));
        }
    }
}
