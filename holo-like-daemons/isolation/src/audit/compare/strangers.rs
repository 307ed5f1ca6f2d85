//! VRFs and ports that the design lacks, but that take part in its VPNs.

use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use weft_types::Afi;

use super::Audit;
use super::witness::Packet;
use crate::audit::finding::{Finding, Kind};
use crate::audit::network::{Exit, FeedId, Table, VrfId, afi_of, everything, pieces};

impl Audit<'_> {
    pub(super) fn extra_ports(&self, vrf: VrfId) -> impl Iterator<Item = Finding> {
        let ports = self.network.vrfs[vrf].ports.iter();
        ports
            .filter(move |port| self.seats.class_at(Exit { vrf, port: Some(**port) }).is_none())
            .map(move |port| {
                let message = format!("the design has no class on its port {port}");
                self.network.finding(Kind::ExtraPort, vrf, message).with("interface", port.as_str())
            })
    }

    /// `reached` has the VRFs that some class has a route to.
    pub(super) fn extra_vrfs(&self, reached: &HashSet<VrfId>) -> Vec<Finding> {
        let (mut all, mut by_feed) = (Vec::new(), HashMap::<FeedId, _>::default());
        for (id, vrf) in self.network.vrfs.iter().enumerate() {
            if self.seats.in_vrf(id).next().is_some() {
                continue;
            }
            let mut ways = Vec::from_iter(self.way_in(id, &vrf.own));
            for feed in vrf.feeds.values() {
                let routes = &self.network.feeds[*feed].routes;
                ways.extend(*by_feed.entry(*feed).or_insert_with(|| self.way_in(id, routes)));
            }
            let mentions = [("imports", &vrf.imported), ("exports", &vrf.exported)];
            let mention = mentions.into_iter().find_map(|(way, all)| {
                all.iter().find_map(|((_, target), place)| {
                    Some((way, target, self.vpns.get(target)?, place))
                })
            });
            let mut reasons = Vec::from_iter(mention.map(|(way, target, vpn, _)| {
                format!("it {way} {target}, the target of VPN {}", self.design[*vpn].name)
            }));
            let packet = ways.iter().find_map(|destination| self.packet_from(id, *destination));
            reasons.extend(match packet {
                Some(it) => Some(format!(
                    "{} -> {} reaches {}",
                    it.source,
                    it.destination,
                    self.whose(it.to)
                )),
                None => ways.first().map(|address| format!("it has a route to {address}")),
            });
            reasons.extend(
                reached.contains(&id).then(|| "the design's sites have routes to it".into()),
            );
            if !reasons.is_empty() {
                let message = format!("the design lacks it, but {}", reasons.join(", and "));
                let finding = self.network.finding(Kind::ExtraVrf, id, message);
                let packet = packet.map(|it| self.packet(Exit { vrf: id, port: None }, it));
                all.push(finding.at(mention.and_then(|it| it.3.as_ref())).with("packet", packet));
            }
        }
        all
    }

    /// An address at a site of the design, to which one of these routes leads.
    fn way_in(&self, vrf: VrfId, routes: &Table) -> Option<IpAddr> {
        let leaving =
            routes.iter().filter(|route| route.leads.iter().any(|lead| lead.vrf() != vrf));
        let mut pieces = leaving.flat_map(|route| pieces(&self.network.cuts(vrf, route.prefix)));
        let is_designed = |(_, exit): &(_, Exit)| self.seats.class_at(*exit).is_some();
        Some(pieces.find(|it| self.network.exits(vrf, it.address).iter().any(is_designed))?.address)
    }

    fn packet_from(&self, vrf: VrfId, destination: IpAddr) -> Option<Packet> {
        let (network, afi) = (self.network, Afi::of(destination));
        let own = network.vrfs[vrf].own.iter().filter(|it| it.site.is_none()).map(|it| it.prefix);
        let own: BTreeSet<_> =
            own.filter(|it| afi_of(*it) == afi).chain([everything(afi)]).collect();
        let exits = network.exits(vrf, destination);
        pieces(&own).into_iter().rev().find_map(|piece| {
            let pass = network.pass(vrf, piece.address, |exit| exit.vrf == vrf);
            let mut open = exits.iter().filter(|(route, _)| network.admits(vrf, &pass, route));
            let (_, to) = open.find(|(_, exit)| self.seats.class_at(*exit).is_some())?;
            Some(Packet { source: piece.address, destination, to: *to })
        })
    }
}
