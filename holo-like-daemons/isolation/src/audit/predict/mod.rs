//! The tables that routers would have with their config, if every session and link were up.

mod exchange;
mod fixed;
mod originate;
mod path;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use ipnet::IpNet;
use weft_types::{Afi, IfName, Protocol, VrfName};

use super::finding::{Finding, Kind};
use super::network::{Network, Router, VrfId};
use super::setup::{Family, Interface, Setup, Static};
use exchange::Exchange;
use originate::Originator;
use path::Unknowns;

/// What a design says of each VRF's sites: a port, if it names one, and the prefixes behind it.
pub(super) type Expected = HashMap<(usize, VrfName), Vec<(Option<IfName>, BTreeSet<IpNet>)>>;

/// One router.
struct Local<'a> {
    setup: &'a Setup,
    linux_binds_ports: bool,
    ids: BTreeMap<VrfName, VrfId>,
    interfaces: HashMap<VrfName, Vec<(IfName, &'a Interface)>>,
}

pub(super) fn network(routers: &mut [(Router, Setup)], expected: &Expected) -> Network {
    for ((router, vrf), sites) in expected {
        let (_, setup) = &mut routers[*router];
        for port in sites.iter().filter_map(|(port, _)| *port) {
            setup.interfaces.entry(port).or_default().vrf = *vrf;
        }
    }
    let mut network = Network::default();
    for (index, (router, setup)) in routers.iter_mut().enumerate() {
        if router.linux_binds_ports {
            fixed::bind_ports(setup);
        }
        network.routers.push(router.clone());
        network.vrfs.extend(setup.outlines(index));
        network.gaps.extend(setup.unmodelled(&router.name, false));
    }
    let mut locals: Vec<_> =
        routers.iter().map(|(router, setup)| Local::new(router, setup)).collect();
    for (id, vrf) in network.vrfs.iter().enumerate() {
        locals[vrf.router].ids.insert(vrf.name, id);
    }

    let (mut exchange, mut unresolved) = (Exchange::default(), Vec::new());
    let mut unknowns = vec![Unknowns::new(); network.vrfs.len()];
    for (id, unknowns) in unknowns.iter_mut().enumerate() {
        let (router, name) = (network.vrfs[id].router, network.vrfs[id].name);
        let sites = expected.get(&(router, name)).map_or(&[][..], Vec::as_slice);
        let statics = locals[router].originate(&mut network, id, sites, &mut exchange, unknowns);
        unresolved.extend(statics.into_iter().map(|route| (id, route)));
    }
    for (id, unknowns) in unknowns.iter_mut().enumerate() {
        let local = &locals[network.vrfs[id].router];
        exchange.import(&mut network, local, id, unknowns);
        for (place, name) in &*unknowns {
            let message = format!("what route map {name} does depends on more than config tells");
            network.gaps.push(network.finding(Kind::Unmodelled, id, message).at(place.as_ref()));
        }
    }
    let doubts: Vec<_> = (unresolved.into_iter())
        .filter_map(|(id, route)| locals[network.vrfs[id].router].doubt(&network, id, route))
        .collect();
    network.gaps.extend(doubts);
    network
}

impl<'a> Local<'a> {
    fn new(router: &Router, setup: &'a Setup) -> Self {
        let mut interfaces = HashMap::<_, Vec<_>>::default();
        for (name, interface) in &setup.interfaces {
            interfaces.entry(interface.vrf).or_default().push((*name, interface));
        }
        Self {
            setup,
            linux_binds_ports: router.linux_binds_ports,
            ids: BTreeMap::new(),
            interfaces,
        }
    }

    /// Those that are up.
    fn interfaces(&self, vrf: VrfName) -> impl Iterator<Item = (IfName, &'a Interface)> {
        self.interfaces.get(&vrf).into_iter().flatten().copied().filter(|(_, it)| !it.is_down)
    }

    /// Whether the VRF's ports are all Linux's secret.
    fn lacks_ports(&self, vrf: VrfName) -> bool {
        let mut own = self.interfaces.get(&vrf).into_iter().flatten();
        self.linux_binds_ports && own.all(|(_, it)| it.is_loopback)
    }

    fn family(&self, vrf: VrfName, afi: Afi) -> Option<&'a Family> {
        let family = self.setup.vrfs.get(&vrf)?.bgp.families.get(&afi);
        family.filter(|_| !self.setup.unforwarded.contains(&afi))
    }

    /// Gives the static routes that it has had to leave out.
    fn originate(
        &self,
        network: &mut Network,
        id: VrfId,
        sites: &[(Option<IfName>, BTreeSet<IpNet>)],
        exchange: &mut Exchange,
        unknowns: &mut Unknowns,
    ) -> Vec<&Static> {
        let (name, empty) = (network.vrfs[id].name, Default::default());
        let (vrf, no_family) = (self.setup.vrfs.get(&name).unwrap_or(&empty), Family::default());
        let (fixed, unresolved) = self.fixed_routes(name);
        let expected = |port: Option<IfName>| {
            let here =
                sites.iter().filter(|(own, _)| own.is_none() || port.is_none() || *own == port);
            here.flat_map(|(_, prefixes)| prefixes).copied().collect()
        };
        for afi in Afi::ALL.into_iter().filter(|afi| !self.setup.unforwarded.contains(afi)) {
            let family = self.family(name, afi).unwrap_or(&no_family);
            let mut originator = Originator { local: self, name, vrf, afi, family, unknowns };
            let (routes, offers) = originator.run(&fixed, expected);
            routes.into_iter().for_each(|route| network.vrfs[id].own.add(route));
            exchange.export(network, self, (id, afi), offers, unknowns);
        }
        let takes_links = |it: &Family| it.redistributed.contains_key(&Protocol::Connected);
        let has_links = self.interfaces(VrfName::DEFAULT).any(|(_, it)| !it.is_loopback);
        if self.lacks_ports(name) && has_links && vrf.bgp.families.values().any(takes_links) {
            let message = format!(
                "it redistributes connected routes, but nothing tells its ports: \
                 write `interface PORT vrf {name}`, or give a design with `attach`"
            );
            network.gaps.push(network.finding(Kind::Unmodelled, id, message));
        }
        unresolved
    }

    /// A static route is unused if nothing leads to its gateway.
    fn doubt(&self, network: &Network, id: VrfId, route: &Static) -> Option<Finding> {
        let gateway = route.gateway.filter(|_| route.port.is_none())?;
        let routes = network.lookup(*self.ids.get(&route.via)?, gateway);
        routes.iter().find(|it| it.prefix.prefix_len() > 0)?;
        let message =
            format!("the route to {} depends on a learnt route to {gateway}", route.prefix);
        Some(network.finding(Kind::Unmodelled, id, message).at(route.place.as_ref()))
    }
}
