//! A VRF's own routes in one family, and those of them that BGP takes.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;
use std::net::IpAddr;

use ipnet::IpNet;
use weft_policy::{Candidate, Community, Filter};
use weft_types::{Afi, IfName, Protocol, RouteTarget, VrfName};

use super::Local;
use super::fixed::Fixed;
use super::path::{Path, Unknowns, cases, facts};
use crate::audit::network::{Route, afi_of, everything};
use crate::audit::setup::{Applied, Family, VrfSetup};

/// What a VRF has for other VRFs, before the maps that stand between them.
#[derive(Clone)]
pub(super) struct Offer {
    /// The VRF's own route.
    pub(super) route: Route,
    /// If the route is not certain, this may be that of a prefix within it.
    pub(super) path: Path,
}

/// A protocol on a port, by which a site announces routes.
struct Speaker {
    protocol: Protocol,
    port: Option<IfName>,
    peer: Option<IpAddr>,
    filters: Vec<Filter>,
    map: Option<Applied>,
    origin: Option<RouteTarget>,
}

pub(super) struct Originator<'a> {
    pub(super) local: &'a Local<'a>,
    pub(super) name: VrfName,
    pub(super) vrf: &'a VrfSetup,
    pub(super) afi: Afi,
    pub(super) family: &'a Family,
    pub(super) unknowns: &'a mut Unknowns,
}

impl Originator<'_> {
    /// `expected` gives the prefixes that a design has behind a port.
    pub(super) fn run(
        &mut self,
        fixed: &BTreeMap<IpNet, Fixed>,
        expected: impl Fn(Option<IfName>) -> BTreeSet<IpNet>,
    ) -> (Vec<Route>, Vec<Offer>) {
        let (mut routes, mut offers, afi) = (Vec::new(), Vec::new(), self.afi);
        for Fixed { route, facts, .. } in fixed.values().filter(|it| afi_of(it.route.prefix) == afi)
        {
            let path = self.as_ospf_link(*facts).or_else(|| self.adopt(Path::new(*facts)));
            offers.extend(path.map(|path| Offer { route: route.clone(), path }));
            routes.push(route.clone());
        }
        for speaker in self.speakers() {
            let (expected, leads) =
                (expected(speaker.port), self.local.exit(self.name, speaker.port));
            let mut landmarks = self.landmarks(&speaker);
            landmarks.extend(expected.iter().filter(|it| afi_of(**it) == afi));
            for (prefix, cases) in cases(&landmarks) {
                let (first_route, first_offer) = (routes.len(), offers.len());
                let is_beaten = |case: &&IpNet| fixed.get(case).is_some_and(|it| it.distance < 20);
                for &case in cases.iter().filter(|case| !is_beaten(case)) {
                    let Some(path) = self.hear(&speaker, case) else { continue };
                    let is_certain = case == prefix && expected.contains(&prefix);
                    let route = Route::new(prefix, Vec::from_iter(leads));
                    let route = Route { is_certain, has_gateway: true, ..route };
                    routes.extend((routes.len() == first_route).then(|| route.clone()));
                    let Some(path) = self.adopt(path) else { continue };
                    if !self.repeats(&offers[first_offer..], &path) {
                        offers.push(Offer { route, path });
                    }
                }
            }
        }
        self.add_unchecked_networks(&routes, &mut offers);
        self.aggregate(&mut offers);
        (routes, offers)
    }

    fn speakers(&self) -> Vec<Speaker> {
        let (local, mut all) = (self.local, Vec::new());
        for igp in self.vrf.igps.iter().filter(|igp| igp.afi == self.afi) {
            let ports = local
                .interfaces(self.name)
                .filter(|(name, it)| !it.is_loopback && igp.listens_on(*name, it));
            let unknown = local.lacks_ports(self.name).then_some(None);
            for port in ports.map(|(name, _)| Some(name)).chain(unknown) {
                let filters = igp.filters.iter().filter(|(own, _)| own.is_none() || *own == port);
                let filters = filters.map(|(_, filter)| filter.clone()).collect();
                let map = port.and_then(|port| igp.maps.get(&port)).cloned();
                all.push(Speaker {
                    protocol: igp.protocol,
                    port,
                    peer: None,
                    filters,
                    map,
                    origin: None,
                });
            }
        }
        for (addresses, inbound) in self.vrf.bgp.sites(self.afi) {
            let port = local.port_towards(self.name, addresses);
            let has_way = local.interfaces(self.name).any(|(_, it)| !it.is_loopback);
            all.extend((has_way || local.lacks_ports(self.name)).then(|| Speaker {
                protocol: Protocol::Bgp,
                port,
                peer: Some(addresses.addr()),
                filters: inbound.prefix_list.into_iter().chain(inbound.access_list).collect(),
                map: inbound.map,
                origin: inbound.origin,
            }));
        }
        all
    }

    /// The prefixes of every list that a site's routes meet on their way out of the VRF.
    fn landmarks(&self, speaker: &Speaker) -> BTreeSet<IpNet> {
        let redistribution = self.family.redistributed.get(&speaker.protocol).map(|(_, map)| map);
        let maps = [&speaker.map, &self.family.export_map].into_iter().chain(redistribution);
        let mut all: BTreeSet<_> = maps.flatten().flat_map(|it| it.map.prefixes()).collect();
        all.extend(speaker.filters.iter().flat_map(Filter::prefixes));
        all.extend(self.family.networks.keys().chain(self.family.aggregates.keys()));
        all.insert(everything(self.afi));
        all.retain(|prefix| afi_of(*prefix) == self.afi);
        all
    }

    fn hear(&mut self, speaker: &Speaker, prefix: IpNet) -> Option<Path> {
        speaker.filters.iter().all(|filter| filter.permits(prefix)).then_some(())?;
        let mut path =
            Path::new(Candidate { interface: speaker.port, ..facts(prefix, speaker.protocol) });
        path.peer = speaker.peer;
        let mut path = path.through(speaker.map.as_ref(), self.unknowns)?;
        path.add(speaker.origin.map(Community::site_of_origin));
        Some(path)
    }

    /// `None` unless BGP takes the route.
    fn adopt(&mut self, path: Path) -> Option<Path> {
        let (Candidate { prefix, protocol, .. }, family) = (path.facts, self.family);
        if protocol == Protocol::Bgp {
            return Some(path.in_bgp());
        }
        let by_network = family.networks.get(&prefix).and_then(|map| {
            let mut path = path.clone().through(map.as_ref(), self.unknowns)?;
            path.facts.protocol = Protocol::Bgp;
            Some(path)
        });
        let redistributed = || {
            let (metric, map) = family.redistributed.get(&protocol)?;
            path.redistributed(*metric).through(map.as_ref(), self.unknowns)
        };
        by_network.or_else(redistributed).map(Path::in_bgp)
    }

    /// In Weft, `redistribute ospf` also takes the links on which OSPF runs.
    fn as_ospf_link(&mut self, link: Candidate) -> Option<Path> {
        let name = link.interface.filter(|_| link.protocol == Protocol::Connected)?;
        let interface = self.local.setup.interfaces.get(&name)?;
        let mut ospf =
            self.vrf.igps.iter().filter(|it| (it.protocol, it.afi) == (Protocol::Ospf, self.afi));
        let is_taken = self.family.exports && !self.local.setup.is_frr;
        (is_taken && ospf.any(|igp| igp.runs_on(name, interface))).then_some(())?;
        self.adopt(Path::new(Candidate { protocol: Protocol::Ospf, ..link }))
    }

    /// Whether a prefix that has been offered already fares as this one will.
    fn repeats(&mut self, earlier: &[Offer], path: &Path) -> bool {
        let mut exported =
            |it: &Path| it.clone().through(self.family.export_map.as_ref(), self.unknowns);
        let own = exported(path);
        earlier.iter().any(|other| match (&own, exported(&other.path)) {
            (Some(own), Some(other)) => own.is_like(&other),
            (own, other) => own.is_none() && other.is_none(),
        })
    }

    fn add_unchecked_networks(&mut self, routes: &[Route], offers: &mut Vec<Offer>) {
        let known: BTreeSet<_> =
            routes.iter().filter(|it| it.is_certain).map(|it| it.prefix).collect();
        let networks = self.family.networks.iter().filter(|(prefix, _)| !known.contains(prefix));
        for (prefix, map) in networks.filter(|_| self.vrf.bgp.skips_import_check) {
            let path = Path::bare(*prefix).through(map.as_ref(), self.unknowns);
            offers.extend(path.map(|path| Offer { route: Route::new(*prefix, Vec::new()), path }));
        }
    }

    fn aggregate(&mut self, offers: &mut Vec<Offer>) {
        let Family { aggregates, imports, .. } = self.family;
        // An imported route may be its only part.
        let mut made: BTreeMap<_, _> =
            aggregates.keys().filter(|_| *imports).map(|it| (*it, false)).collect();
        offers.retain(|offer| {
            let outer = successors(offer.path.facts.prefix.supernet(), IpNet::supernet);
            let mut is_suppressed = false;
            for (prefix, (is_summary, _)) in outer.filter_map(|it| aggregates.get_key_value(&it)) {
                *made.entry(*prefix).or_default() |= offer.route.is_certain;
                is_suppressed |= is_summary;
            }
            !is_suppressed
        });
        for (prefix, is_certain) in made {
            let path = Path::bare(prefix).through(aggregates[&prefix].1.as_ref(), self.unknowns);
            let route = Route { is_certain, ..Route::new(prefix, Vec::new()) };
            offers.extend(path.map(|path| Offer { route, path }));
        }
    }
}
