//! From VRF to VRF: by targets, and by `import vrf`.

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::HashMap;
use weft_policy::{Community, RouteMap};
use weft_types::{Afi, RouteTarget, Site};

use super::Local;
use super::originate::Offer;
use super::path::{Path, Unknowns, cases};
use crate::audit::finding::Kind;
use crate::audit::network::{Feed, FeedId, Lead, Network, Place, Route, VrfId, everything};
use crate::audit::setup::Applied;

/// Routes go between routers that have sessions for them. `Some` is a router that has none.
type Audience = (Option<usize>, Afi, RouteTarget);

/// A feed, and the import map that its routes have passed.
type Filtered = (Option<RouteMap>, FeedId);

#[derive(Default)]
pub(super) struct Exchange {
    offers: HashMap<(VrfId, Afi), Vec<Offer>>,
    exports: HashMap<Audience, Vec<Offer>>,
    /// By the name of the import map too, which may mean different maps on different routers.
    feeds: HashMap<(Audience, String), Vec<Filtered>>,
    /// Some route has two sites of origin.
    has_twice_marked_route: bool,
}

impl Exchange {
    pub(super) fn export(
        &mut self,
        network: &mut Network,
        local: &Local<'_>,
        (id, afi): (VrfId, Afi),
        offers: Vec<Offer>,
        unknowns: &mut Unknowns,
    ) {
        let (site, vrf) = (Rc::<str>::from(network.name(id)), &mut network.vrfs[id]);
        let Some(family) = local.family(vrf.name, afi) else { return };
        let island = (!local.setup.carries(afi)).then_some(vrf.router);
        unknowns.extend(moves_next_hop(family.export_map.as_ref()));
        let mut is_held_back = false;
        for Offer { route, path } in offers.iter().filter(|_| family.can_export()) {
            let Some(mut path) = path.clone().through(family.export_map.as_ref(), unknowns) else {
                continue;
            };
            path.add(family.export_targets.keys().map(|target| target.community()));
            is_held_back |= path.is_never_advertised();
            let origin = path.sites_of_origin().next();
            self.has_twice_marked_route |= path.sites_of_origin().count() > 1;
            let is_straight = family.labels_each_next_hop && route.has_gateway;
            let route = Route {
                leads: if is_straight { route.leads.clone() } else { vec![Lead::Lookup(id)] },
                targets: path.targets(),
                site: Some(origin.map_or(site.clone(), site_named)),
                exporter: Some(id),
                ..route.clone()
            };
            for target in &route.targets {
                vrf.exported.entry((afi, *target)).or_default();
                let offer = Offer { route: route.clone(), path: path.clone() };
                self.exports.entry((island, afi, *target)).or_default().push(offer);
            }
            // `compile` has FRR, which needs a target of the VRF's own, use the site of origin.
            origin.into_iter().for_each(|it| _ = vrf.exported.remove(&(afi, it)));
            vrf.exports.add(route);
        }
        if is_held_back {
            let message = "it exports routes with no-advertise, which only its own router sees";
            network.gaps.push(network.finding(Kind::Unmodelled, id, message.into()));
        }
        self.offers.insert((id, afi), offers);
    }

    pub(super) fn import(
        &mut self,
        network: &mut Network,
        local: &Local<'_>,
        id: VrfId,
        unknowns: &mut Unknowns,
    ) {
        let (router, name) = (network.vrfs[id].router, network.vrfs[id].name);
        for (afi, family) in
            Afi::ALL.into_iter().filter_map(|afi| Some((afi, local.family(name, afi)?)))
        {
            let (island, map) =
                ((!local.setup.carries(afi)).then_some(router), family.import_map.as_ref());
            unknowns.extend(moves_next_hop(map));
            unknowns.extend(map.filter(|it| it.map.reads_peer()).map(named));
            // Such a map is each VRF's own, and would else give each a feed of its own.
            let refused =
                map.filter(|_| !self.has_twice_marked_route).and_then(|it| refused_sites(it, afi));
            let map = map.filter(|_| refused.is_none());
            network.vrfs[id].refused.extend(refused.into_iter().flatten().map(|site| (afi, site)));
            for target in family.import_targets.keys().filter(|_| family.imports) {
                let feed = self.feed(network, (island, afi, *target), map, unknowns);
                network.vrfs[id].feeds.insert((afi, *target), feed);
            }
            for &lender in family.lenders.iter().filter_map(|lender| local.ids.get(lender)) {
                let offers = self.offers.get(&(lender, afi)).into_iter().flatten();
                let site = Some(network.name(lender).into());
                for Offer { route, .. } in passing(offers, family.lenders_map.as_ref(), unknowns) {
                    let own = &mut network.vrfs[id].own;
                    let leads =
                        if route.has_gateway { route.leads } else { vec![Lead::Lookup(lender)] };
                    if !own.at(route.prefix).iter().any(|it| it.site.is_none() && it.is_certain) {
                        own.add(Route { leads, site: site.clone(), ..route });
                    }
                }
            }
        }
    }

    fn feed(
        &mut self,
        network: &mut Network,
        audience: Audience,
        map: Option<&Applied>,
        unknowns: &mut Unknowns,
    ) -> FeedId {
        let own = map.map(|it| it.map.clone());
        let name = own.as_ref().map_or("", RouteMap::name);
        let known = self.feeds.entry((audience, name.into())).or_default();
        if let Some((_, feed)) = known.iter().find(|(other, _)| *other == own) {
            return *feed;
        }
        let mut feed = Feed::default();
        for Offer { route, path } in
            passing(self.exports.get(&audience).into_iter().flatten(), map, unknowns)
        {
            feed.add(Route { targets: path.targets(), ..route });
        }
        known.push((own, network.feeds.len()));
        network.feeds.push(feed);
        network.feeds.len() - 1
    }
}

/// Those that a map permits, as it leaves them.
fn passing<'a>(
    offers: impl Iterator<Item = &'a Offer>,
    map: Option<&Applied>,
    unknowns: &mut Unknowns,
) -> Vec<Offer> {
    let landmarks: BTreeSet<_> = map.iter().flat_map(|it| it.map.prefixes()).collect();
    let mut passed = Vec::new();
    for Offer { route, path } in offers {
        let mut try_with = |prefix| {
            let mut path: Path = path.clone();
            path.facts.prefix = prefix;
            path.through(map, unknowns)
        };
        if let Some(path) = try_with(path.facts.prefix) {
            passed.push(Offer { route: route.clone(), path });
        } else if !route.is_certain {
            // The site may also announce the parts of it that the map asks for.
            let inner = landmarks.range(route.prefix..).take_while(|it| route.prefix.contains(*it));
            for (prefix, cases) in cases(&inner.copied().chain([route.prefix]).collect()) {
                let path = cases.into_iter().find_map(&mut try_with);
                passed.extend(
                    path.map(|path| Offer { route: Route { prefix, ..route.clone() }, path }),
                );
            }
        }
    }
    passed
}

/// `None` unless all that the map does is to refuse some sites of origin.
fn refused_sites(applied: &Applied, afi: Afi) -> Option<Vec<Rc<str>>> {
    let passes = |origin: Option<RouteTarget>| {
        let mut path = Path::bare(everything(afi));
        path.add(origin.map(Community::site_of_origin));
        path.through(Some(applied), &mut Unknowns::new()).is_some()
    };
    let site = |it| if let Community::Extended(it) = it { Community::site_in(it) } else { None };
    let named: Vec<_> =
        applied.map.sorts_only_by()?.into_iter().map(site).collect::<Option<_>>()?;
    passes(None)
        .then(|| named.into_iter().filter(|it| !passes(Some(*it))).map(site_named).collect())
}

fn site_named(origin: RouteTarget) -> Rc<str> {
    Site::Origin(origin).to_string().into()
}

fn moves_next_hop(map: Option<&Applied>) -> Unknowns {
    map.filter(|it| it.map.sets_next_hop()).map(named).into_iter().collect()
}

fn named(it: &Applied) -> (Option<Place>, String) {
    (it.place.clone(), it.map.name().into())
}
