//! Sends made-up packets from one class on one router, wherever the design may be departed from.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use weft_types::Afi;

use super::seats::{Seat, prefixes_of};
use super::witness::{Found, Packet};
use super::{Audit, Departures};
use crate::audit::finding::Kind;
use crate::audit::network::{
    Exit, Mode, Pass, Piece, Route, Targets, Vrf, afi_of, everything, pieces,
};
use crate::design::{ClassId, VpnId};
use crate::verify::Isolation;

pub(super) struct Probe<'a> {
    audit: &'a Audit<'a>,
    seat: &'a Seat,
    vrf: &'a Vrf,
    vpns: BTreeSet<VpnId>,
}

/// It stands for all the addresses that both the design and the router treat as they do this one.
struct Source {
    address: IpAddr,
    /// Those to which the class exposes it.
    vpns: BTreeSet<VpnId>,
    pass: Pass,
}

impl<'a> Probe<'a> {
    pub(super) fn new(audit: &'a Audit<'a>, seat: &'a Seat) -> Self {
        let vpns = audit.design[seat.class].exposures.iter().map(|it| it.vpn).collect();
        Self { audit, seat, vrf: &audit.network.vrfs[seat.vrf], vpns }
    }

    pub(super) fn run(&self, departures: &mut Departures) -> Found<'a> {
        let mut found = Found::new(self.audit, self.seat);
        for afi in Afi::ALL {
            let sources = self.sources(afi);
            let mut examined: Option<IpNet> = None;
            for prefix in self.suspects(afi, &sources, departures) {
                if found.is_full() {
                    return found;
                }
                if examined.is_none_or(|outer| !outer.contains(&prefix)) {
                    examined = Some(prefix);
                    self.examine(prefix, &sources, &mut found);
                }
            }
            for source in &sources {
                self.vpns.iter().for_each(|vpn| self.check_guard(source, *vpn, &mut found));
            }
        }
        found
    }

    /// Those that are in the most VPNs come first.
    fn sources(&self, afi: Afi) -> Vec<Source> {
        let Audit { design, network, .. } = self.audit;
        let own =
            prefixes_of(design, self.seat.class).chain(self.vrf.exports.iter().map(|it| it.prefix));
        let own: BTreeSet<_> = own.filter(|it| afi_of(*it) == afi).collect();
        let mut cuts: BTreeSet<_> =
            own.iter().flat_map(|it| network.cuts(self.seat.vrf, *it)).collect();
        cuts.insert(everything(afi));
        let mut kinds = BTreeMap::new();
        for Piece { address, .. } in pieces(&cuts) {
            let exposures = design[self.seat.class].exposures.iter();
            let exposures =
                exposures.filter(|it| it.prefixes.iter().any(|it| it.prefix.contains(&address)));
            let pass = network.pass(self.seat.vrf, address, |exit| self.is_own(exit));
            kinds.entry((exposures.map(|it| it.vpn).collect(), pass)).or_insert(address);
        }
        let source = |((vpns, pass), address)| Source { address, vpns, pass };
        let mut all: Vec<_> = kinds.into_iter().map(source).collect();
        all.sort_by_key(|source| std::cmp::Reverse(source.vpns.len()));
        all
    }

    fn is_own(&self, exit: Exit) -> bool {
        exit.vrf == self.seat.vrf && self.audit.seats.class_at(exit) == Some(self.seat.class)
    }

    fn is_at_home(&self, class: ClassId) -> bool {
        self.audit.design[class].site == self.audit.design[self.seat.class].site
    }

    /// Outside these, every lookup is settled by a feed that agrees with the design.
    fn suspects(
        &self,
        afi: Afi,
        sources: &[Source],
        departures: &mut Departures,
    ) -> impl Iterator<Item = IpNet> {
        let (audit, all) = (self.audit, everything(afi));
        let (mut departed, mut unfed, mut foreign) = (Vec::new(), self.vpns.clone(), Vec::new());
        for ((_, target), &feed) in self.vrf.feeds.iter().filter(|(key, _)| key.0 == afi) {
            match audit.vpns.get(target).filter(|vpn| unfed.remove(vpn)) {
                Some(&vpn) => {
                    let known = departures.entry((feed, vpn));
                    departed
                        .push(known.or_insert_with(|| audit.departures(feed, vpn, afi)).clone());
                }
                None => foreign.push(&audit.network.feeds[feed].routes),
            }
        }
        unfed.retain(|vpn| sources.iter().any(|source| source.vpns.contains(vpn)));
        let is_harmless = |route: &Route| {
            !route.is_certain
                && route.exits().filter(|it| self.is_own(*it)).count() == route.leads.len()
        };
        let own = self.vrf.own.within(all).filter(move |it| !is_harmless(it));
        let exports = self.vrf.exports.within(all).filter(|it| it.is_certain);
        let feeds = self.vrf.feeds.iter().filter(move |(key, _)| key.0 == afi);
        (own.chain(exports).map(|route| route.prefix))
            .chain(
                feeds
                    .flat_map(move |(_, feed)| audit.network.refused_in(self.seat.vrf, afi, *feed)),
            )
            .chain(departed.into_iter().flat_map(|it| (0..it.len()).map(move |index| it[index])))
            .chain(foreign.into_iter().flat_map(move |routes| routes.prefixes_within(all)))
            .chain(
                unfed
                    .into_iter()
                    .flat_map(move |vpn| audit.exposed[vpn.index()].prefixes_within(all)),
            )
    }

    fn examine(&self, prefix: IpNet, sources: &[Source], found: &mut Found<'_>) {
        let Audit { network, seats, exposed, .. } = self.audit;
        let mut cuts = network.cuts(self.seat.vrf, prefix);
        cuts.extend(self.vpns.iter().flat_map(|vpn| exposed[vpn.index()].prefixes_within(prefix)));
        for piece @ Piece { address, .. } in pieces(&cuts) {
            let owners = |vpn: &VpnId| {
                let vpn = *vpn;
                self.audit.owners(vpn, address).map(move |class| (vpn, class))
            };
            let owners: Vec<_> = self.vpns.iter().flat_map(owners).collect();
            let exits = network.exits(self.seat.vrf, address);
            let classes: Vec<_> = exits.iter().map(|(_, exit)| seats.class_at(*exit)).collect();
            for &(vpn, owner) in owners.iter().filter(|(_, owner)| !self.is_at_home(*owner)) {
                let site = |class: ClassId| self.audit.design[class].site;
                let arrives = classes.iter().flatten().any(|class| site(*class) == site(owner));
                // A class with no VRF has been reported.
                let sender = sources.iter().find(|it| it.vpns.contains(&vpn));
                if let Some(source) =
                    sender.filter(|_| !arrives && seats.of_class(owner).next().is_some())
                {
                    found.missing_route(source.address, piece, vpn, owner);
                }
            }
            for (&(route, to), class) in exits.iter().zip(classes) {
                if class.is_some_and(|it| self.is_at_home(it)) {
                    continue;
                }
                if owners.iter().any(|(_, owner)| Some(*owner) == class) {
                    sources
                        .iter()
                        .for_each(|source| _ = self.judge(source, address, (route, to), found));
                    continue;
                }
                let sender =
                    sources.iter().find(|it| network.admits(self.seat.vrf, &it.pass, route));
                found.leak(
                    sender.map(|it| Packet { source: it.address, destination: address, to }),
                    route,
                    to,
                );
            }
        }
    }

    /// Says whether the guard does otherwise than the design, with a packet that is routed well.
    fn judge(
        &self,
        source: &Source,
        destination: IpAddr,
        (route, to): (&Route, Exit),
        found: &mut Found<'_>,
    ) -> bool {
        let Audit { network, seats, required, .. } = self.audit;
        let Some(class) = seats.class_at(to).filter(|it| !self.is_at_home(*it)) else {
            return false;
        };
        let has_it = |vpn: &&VpnId| self.audit.owners(**vpn, destination).any(|it| it == class);
        let packet = Packet { source: source.address, destination, to };
        match (source.vpns.iter().find(has_it), network.admits(self.seat.vrf, &source.pass, route))
        {
            (Some(vpn), false) => found.blocked(packet, *vpn),
            (None, true) if !self.vpns.iter().any(|vpn| has_it(&vpn)) => return false,
            (None, true) if *required == Isolation::Strong => found.unstopped(packet, false),
            (None, true) if *required == Isolation::Weak && self.is_answered(packet) => {
                found.unstopped(packet, true)
            }
            _ => return false,
        }
        true
    }

    fn is_answered(&self, Packet { source, destination, to }: Packet) -> bool {
        let network = self.audit.network;
        let pass = network.pass(to.vrf, destination, |exit| exit == to);
        let arrives = |(route, exit): &(&Route, Exit)| {
            self.is_own(*exit) && network.admits(to.vrf, &pass, route)
        };
        network.exits(to.vrf, source).iter().any(arrives)
    }

    /// Tries a source against a VPN's other sites, unless the targets show that all is well.
    fn check_guard(&self, source: &Source, vpn: VpnId, found: &mut Found<'_>) {
        let Audit { design, network, targets, required, .. } = self.audit;
        let (afi, target) = (Afi::of(source.address), |vpn: &VpnId| targets[vpn.index()]);
        let is_member = source.vpns.contains(&vpn);
        let is_as_designed = |given: &Targets| {
            let is_own = |it| self.audit.vpns.get(it).is_some_and(|vpn| source.vpns.contains(vpn));
            given.iter().all(is_own)
        };
        // Only a site that the source is in a VPN with can answer it, or pass a strong filter.
        let needs_fellow = match &source.pass {
            Pass::Anywhere if is_member => return,
            Pass::To(given) if is_member && target(&vpn).is_some_and(|it| given.contains(&it)) => {
                return;
            }
            _ if is_member => false,
            _ if *required == Isolation::None => return,
            Pass::To(given)
                if is_as_designed(given) && self.vrf.guard.mode != Mode::StrongFilter =>
            {
                return;
            }
            Pass::To(given) if is_as_designed(given) => true,
            _ => *required == Isolation::Weak,
        };
        if found.has(if is_member { Kind::Blocked } else { Kind::WeakEnforcement }) {
            return;
        }
        let fellows = source.vpns.iter().map(|it| &design[*it].members);
        let are_few = needs_fellow
            && fellows.clone().map(Vec::len).sum::<usize>() < design[vpn].members.len();
        let fellows = fellows.flatten().flat_map(|it| &design[design[*it].site].classes);
        let members = design[vpn].members.iter();
        let classes: Box<dyn Iterator<Item = &ClassId>> =
            if are_few { Box::new(fellows) } else { Box::new(members) };
        let mut destinations = classes.flat_map(|class| self.audit.addresses_of(*class, afi));
        destinations.any(|to| {
            network
                .exits(self.seat.vrf, to)
                .into_iter()
                .any(|exit| self.judge(source, to, exit, found))
        });
    }
}
