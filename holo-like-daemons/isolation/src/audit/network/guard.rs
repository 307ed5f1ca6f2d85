//! What `isolation` lets a VRF's sites send.

use std::collections::BTreeSet;
use std::net::IpAddr;

use weft_types::{Afi, RouteTarget};

use super::{Exit, Network, Place, Route, Targets, VrfId};

#[derive(Clone, Default)]
pub(in crate::audit) struct Guard {
    pub(in crate::audit) mode: Mode,
    /// Both ways round.
    pub(in crate::audit) pairs: BTreeSet<(RouteTarget, RouteTarget)>,
    pub(in crate::audit) place: Option<Place>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::audit) enum Mode {
    #[default]
    Unchecked,
    WeakFilter,
    StrongFilter,
    Strong,
}

/// Where packets from some source may go.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::audit) enum Pass {
    Anywhere,
    /// With no targets, nowhere.
    To(Targets),
}

impl Mode {
    pub(in crate::audit) fn as_str(self) -> &'static str {
        match self {
            Self::Unchecked => "unchecked",
            Self::WeakFilter => "source-filter weak",
            Self::StrongFilter => "source-filter strong",
            Self::Strong => "strong",
        }
    }
}

impl Network {
    /// For a packet that comes in by one of the ports that `is_entry` picks.
    pub(in crate::audit) fn pass(
        &self,
        vrf: VrfId,
        source: IpAddr,
        is_entry: impl Fn(Exit) -> bool,
    ) -> Pass {
        let (guard, imported) = (&self.vrfs[vrf].guard, &self.vrfs[vrf].imported);
        if guard.mode == Mode::Unchecked {
            return Pass::Anywhere;
        }
        let routes = self.lookup(vrf, source).into_iter().filter(|it| it.exits().any(&is_entry));
        let targets: Targets = routes.flat_map(|route| self.counted(vrf, route)).collect();
        if guard.mode == Mode::WeakFilter && !targets.is_empty() {
            return Pass::Anywhere;
        }
        let own = targets.iter().filter(|it| imported.contains_key(&(Afi::of(source), **it)));
        let paired = guard.pairs.iter().filter(|(one, _)| targets.contains(one));
        Pass::To(own.chain(paired.map(|(_, other)| other)).copied().collect())
    }

    /// Whether a VRF forwards a packet with this pass by this route.
    pub(in crate::audit) fn admits(&self, vrf: VrfId, pass: &Pass, route: &Route) -> bool {
        let Pass::To(targets) = pass else { return true };
        let has_any = |route| !self.counted(vrf, route).is_disjoint(targets);
        let own = &self.vrfs[vrf];
        let at_its_site = || match &route.site {
            Some(site) => (targets.iter().flat_map(|it| Afi::ALL.map(|afi| (afi, *it))))
                .filter_map(|key| own.feeds.get(&key))
                .any(|feed| self.feeds[*feed].sites.contains_key(site)),
            None => own.own.iter().filter(|it| it.leads == route.leads).any(has_any),
        };
        has_any(route) || own.guard.mode == Mode::StrongFilter && at_its_site()
    }

    /// A route's targets, with those of its site's covering routes.
    fn counted(&self, id: VrfId, route: &Route) -> Targets {
        let vrf = &self.vrfs[id];
        let mut alike = Vec::new();
        if route.site.is_some() {
            let feeds = self.feeds_of(id, route.prefix.addr()).map(|feed| &self.feeds[feed].routes);
            alike.extend(feeds.chain([&vrf.own]).flat_map(|table| table.covering(route.prefix)));
            alike.retain(|outer| outer.site == route.site);
        } else {
            // An export that leads nowhere is an aggregate of all the VRF's sites.
            let is_alike = |outer: &Route| {
                outer.leads.is_empty() || route.leads.iter().all(|it| outer.leads.contains(it))
            };
            alike = vrf.exports.covering(route.prefix);
            alike.retain(|outer| match vrf.own.at(outer.prefix) {
                [] => true,
                own => own.iter().any(is_alike),
            });
        }
        alike.into_iter().flat_map(|it| &it.targets).copied().collect()
    }
}
