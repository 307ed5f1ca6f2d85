//! Connected and static routes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use weft_policy::Candidate;
use weft_types::{IfName, Protocol, VrfName};

use super::Local;
use super::path::facts;
use crate::audit::network::{Exit, Lead, Route, Table, afi_of};
use crate::audit::setup::{Setup, Static};

const UNUSABLE_DISTANCE: u8 = 255;
const DEEPEST_RECURSION: usize = 8;

/// The route that a VRF selects, and what a route map sees of it.
pub(super) struct Fixed {
    pub(super) distance: u8,
    pub(super) route: Route,
    pub(super) facts: Candidate,
}

/// FRR's config need not say which VRF a port is in. It is taken to be in the VRF whose gateway or
/// neighbour lies on its link, if that settles it.
pub(super) fn bind_ports(setup: &mut Setup) {
    let mut links = Table::default();
    let unbound = setup.interfaces.iter().filter(|(_, it)| it.vrf.is_default() && !it.is_loopback);
    for (name, interface) in unbound {
        interface.addresses.iter().for_each(|address| links.insert(address.trunc(), *name));
    }
    let mut claims: BTreeMap<IfName, Vec<VrfName>> = BTreeMap::new();
    for (name, vrf) in &setup.vrfs {
        let on_link = |addresses: IpNet| match links.covering(addresses)[..] {
            [port] => Some(*port),
            _ => None,
        };
        let statics = vrf.statics.iter().filter_map(|route| {
            let port = route.port.filter(|it| *it != route.via.loopback());
            Some((port.or_else(|| on_link(route.gateway?.into()))?, route.via))
        });
        let peers = vrf.bgp.families.keys().flat_map(|afi| vrf.bgp.sites(*afi));
        let peers = peers.filter_map(|(addresses, _)| Some((on_link(addresses)?, *name)));
        let igps = vrf.igps.iter().flat_map(|igp| igp.networks.iter().copied()).filter_map(on_link);
        let named = vrf.igps.iter().flat_map(|igp| igp.ports.iter().copied());
        for (port, vrf) in statics.chain(peers).chain(igps.chain(named).map(|it| (it, *name))) {
            claims.entry(port).or_default().push(vrf);
        }
    }
    for (port, vrfs) in claims {
        let interface = setup.interfaces.entry(port).or_default();
        if interface.vrf.is_default() && vrfs.iter().all(|vrf| *vrf == vrfs[0]) {
            interface.vrf = vrfs[0];
        }
    }
}

impl Local<'_> {
    /// Also gives the static routes whose gateways none of these routes leads to.
    pub(super) fn fixed_routes(&self, vrf: VrfName) -> (BTreeMap<IpNet, Fixed>, Vec<&Static>) {
        let (mut all, mut unresolved) = (BTreeMap::new(), Vec::new());
        let mut add = |distance, facts: Candidate, leads: Vec<Lead>| {
            let route =
                Route { has_gateway: facts.next_hop.is_some(), ..Route::new(facts.prefix, leads) };
            match all.get_mut(&facts.prefix) {
                _ if self.setup.unforwarded.contains(&afi_of(facts.prefix)) => {}
                Some(Fixed { distance: best, .. }) if *best < distance => {}
                Some(Fixed { distance: best, route: equal, .. }) if *best == distance => {
                    equal.leads.extend(route.leads);
                    equal.has_gateway = false;
                }
                _ => _ = all.insert(facts.prefix, Fixed { distance, route, facts }),
            }
        };
        for (name, interface) in self.interfaces(vrf) {
            let exit = self.exit(vrf, Some(name)).filter(|_| !interface.is_loopback);
            for address in interface.addresses.iter().filter(|it| !is_link_local(it.addr())) {
                let facts = facts(address.trunc(), Protocol::Connected);
                add(0, Candidate { interface: Some(name), ..facts }, Vec::from_iter(exit));
            }
        }
        for route in self.statics(vrf) {
            let Some(leads) = self.resolve(route, 0) else {
                unresolved.push(route);
                continue;
            };
            let interface = Route::new(route.prefix, leads.clone()).exits().find_map(|it| it.port);
            let (facts, tag) = (facts(route.prefix, Protocol::Static), route.tag);
            add(
                route.distance,
                Candidate { tag, next_hop: route.gateway, interface, ..facts },
                leads,
            );
        }
        (all, unresolved)
    }

    fn statics(&self, vrf: VrfName) -> impl Iterator<Item = &Static> {
        let all = self.setup.vrfs.get(&vrf).into_iter().flat_map(|vrf| &vrf.statics);
        all.filter(|route| route.distance != UNUSABLE_DISTANCE)
    }

    fn resolve(&self, route: &Static, depth: usize) -> Option<Vec<Lead>> {
        let lead = match (route.gateway, route.port) {
            (None, None) => return Some(Vec::new()),
            (None, Some(port)) if port == route.via.loopback() => {
                Lead::Lookup(*self.ids.get(&route.via)?)
            }
            (_, Some(port)) => {
                let interface = self.setup.interfaces.get(&port).filter(|it| !it.is_down)?;
                match interface.is_loopback {
                    true => return Some(Vec::new()),
                    false if interface.vrf == route.via => self.exit(route.via, Some(port))?,
                    false => self.unknown_port(route.via)?,
                }
            }
            (Some(gateway), None) => match self.port_towards(route.via, gateway.into()) {
                Some(port) => self.exit(route.via, Some(port))?,
                None => {
                    let covers =
                        |it: &&Static| it.prefix.contains(&gateway) && it.prefix.prefix_len() > 0;
                    let others = self.statics(route.via).filter(covers);
                    match others.max_by_key(|it| it.prefix.prefix_len()) {
                        Some(next) if depth < DEEPEST_RECURSION => {
                            return self.resolve(next, depth + 1);
                        }
                        _ => self.unknown_port(route.via)?,
                    }
                }
            },
        };
        Some(vec![lead])
    }

    pub(super) fn port_towards(&self, vrf: VrfName, addresses: IpNet) -> Option<IfName> {
        let mut ports = self.interfaces(vrf).filter(|(_, it)| !it.is_loopback);
        Some(ports.find(|(_, it)| it.addresses.iter().any(|own| own.contains(&addresses)))?.0)
    }

    pub(super) fn exit(&self, vrf: VrfName, port: Option<IfName>) -> Option<Lead> {
        Some(Lead::Out(Exit { vrf: *self.ids.get(&vrf)?, port }))
    }

    /// Linux may have given the VRF a port that the config does not tell of.
    fn unknown_port(&self, vrf: VrfName) -> Option<Lead> {
        self.exit(vrf, None).filter(|_| self.lacks_ports(vrf))
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
