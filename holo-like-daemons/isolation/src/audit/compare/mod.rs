//! Every difference between a network and its design.
//!
//! A feed is held against its VPN once, however many VRFs share it. Each VRF is then probed only
//! where a feed departs from the design, and at its own routes.

mod probe;
mod seats;
mod strangers;
mod targets;
mod witness;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use weft_types::{Afi, RouteTarget};

use super::finding::Findings;
use super::network::{Exit, FeedId, Network, Table, afi_of, everything, pieces};
use crate::design::{ClassId, Design, VpnId};
use crate::verify::Isolation;
use probe::Probe;
pub(super) use seats::Seats;

struct Audit<'a> {
    design: &'a Design,
    network: &'a Network,
    seats: &'a Seats<'a>,
    required: Isolation,
    /// For each VPN, who exposes what to it.
    exposed: Vec<Table<ClassId>>,
    targets: Vec<Option<RouteTarget>>,
    vpns: HashMap<RouteTarget, VpnId>,
}

/// The prefixes at which a feed departs from a VPN.
type Departures = HashMap<(FeedId, VpnId), Rc<[IpNet]>>;

pub(super) fn differences(
    design: &Design,
    network: &Network,
    seats: &Seats<'_>,
    required: Isolation,
) -> Findings {
    let mut exposed: Vec<_> = design.vpns.iter().map(|_| Table::default()).collect();
    for class in design.class_ids() {
        for exposure in &design[class].exposures {
            exposure
                .prefixes
                .iter()
                .for_each(|it| exposed[exposure.vpn.index()].insert(it.prefix, class));
        }
    }
    let targets = targets::infer(design, network, seats);
    let vpns = design.vpn_ids().filter_map(|vpn| Some((targets[vpn.index()]?, vpn))).collect();
    let audit = Audit { design, network, seats, required, exposed, targets, vpns };

    let (mut findings, mut departures) = (Findings::default(), Departures::default());
    let (mut troubled, mut reached) = (HashSet::default(), HashSet::default());
    findings.extend(seats.absent.iter().cloned());
    for seat in &seats.all {
        let found = Probe::new(&audit, seat).run(&mut departures);
        findings.is_cut_short |= found.is_full();
        findings.extend(found.findings);
        troubled.extend(found.troubled);
        reached.extend(found.strangers);
    }
    for vrf in 0..network.vrfs.len() {
        if seats.in_vrf(vrf).next().is_some() {
            let is_troubled = seats.in_vrf(vrf).any(|seat| troubled.contains(&seat.class));
            findings.extend(audit.wrong_targets(vrf, is_troubled));
            findings.extend(audit.extra_ports(vrf));
        }
    }
    findings.extend(audit.extra_vrfs(&reached));
    findings
}

impl Audit<'_> {
    fn owners(&self, vpn: VpnId, address: IpAddr) -> impl Iterator<Item = ClassId> {
        self.exposed[vpn.index()].covering(address).into_iter().copied()
    }

    fn departures(&self, feed: FeedId, vpn: VpnId, afi: Afi) -> Rc<[IpNet]> {
        let mut cuts = self.network.cuts_by(feed, everything(afi));
        cuts.extend(self.exposed[vpn.index()].prefixes_within(everything(afi)));
        let is_right = |address| {
            let exits = self.network.exits_by(feed, address);
            let classes: Vec<_> =
                exits.into_iter().map(|(_, exit)| self.seats.class_at(exit)).collect();
            let owners: Vec<_> = self.owners(vpn, address).map(Some).collect();
            let has_route = !self.network.feeds[feed].routes.covering(address).is_empty();
            match owners.is_empty() {
                true => !has_route,
                false => !classes.is_empty() && classes.iter().all(|class| owners.contains(class)),
            }
        };
        pieces(&cuts).into_iter().filter(|it| !is_right(it.address)).map(|it| it.prefix).collect()
    }

    /// An address of each part of a class that its VPNs tell apart.
    fn addresses_of(&self, class: ClassId, afi: Afi) -> impl Iterator<Item = IpAddr> + use<> {
        let prefixes = seats::prefixes_of(self.design, class).filter(|it| afi_of(*it) == afi);
        pieces(&BTreeSet::from_iter(prefixes)).into_iter().map(|piece| piece.address)
    }

    /// As `shop/uplink (pe2 vrf shop)`.
    fn whose(&self, exit: Exit) -> String {
        let vrf = self.network.name(exit.vrf);
        match (self.seats.class_at(exit), exit.port) {
            (Some(class), _) => format!("{} ({vrf})", self.design.class_name(class)),
            (None, Some(port)) => format!("{port} of {vrf}"),
            (None, None) => vrf,
        }
    }
}
