//! What is said of the packets that a class sends, and that fare otherwise than designed.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::{Value, json};

use super::Audit;
use super::seats::Seat;
use crate::audit::finding::{Finding, Kind};
use crate::audit::network::{Exit, Mode, Piece, Route, VrfId};
use crate::design::{ClassId, VpnId};

/// For one class on one router.
const MOST_LISTED: usize = 20;

#[derive(Clone, Copy)]
pub(super) struct Packet {
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    pub(super) to: Exit,
}

pub(super) struct Found<'a> {
    audit: &'a Audit<'a>,
    seat: &'a Seat,
    pub(super) findings: Vec<Finding>,
    said: BTreeSet<(Kind, Option<IpNet>, Option<VrfId>)>,
    /// The classes at either end of a wrong route.
    pub(super) troubled: Vec<ClassId>,
    /// The VRFs that it reaches where it should not.
    pub(super) strangers: Vec<VrfId>,
}

impl<'a> Found<'a> {
    pub(super) fn new(audit: &'a Audit<'a>, seat: &'a Seat) -> Self {
        let (findings, said, troubled, strangers) = Default::default();
        Self { audit, seat, findings, said, troubled, strangers }
    }

    pub(super) fn is_full(&self) -> bool {
        self.findings.len() >= MOST_LISTED
    }

    /// A guard's fault is told once.
    pub(super) fn has(&self, kind: Kind) -> bool {
        self.said.contains(&(kind, None, None))
    }

    fn is_news(&mut self, kind: Kind, prefix: Option<IpNet>, vrf: Option<VrfId>) -> bool {
        !self.is_full() && self.said.insert((kind, prefix, vrf))
    }

    fn finding(&self, kind: Kind, message: String) -> Finding {
        let class = self.audit.design.class_name(self.seat.class);
        self.audit.network.finding(kind, self.seat.vrf, message).with("class", class)
    }

    pub(super) fn missing_route(
        &mut self,
        source: IpAddr,
        piece: Piece,
        vpn: VpnId,
        owner: ClassId,
    ) {
        let Audit { design, network, seats, .. } = self.audit;
        self.troubled.extend([self.seat.class, owner]);
        let Some(far) = seats.of_class(owner).next() else { return };
        if !self.is_news(Kind::MissingRoute, Some(piece.prefix), None) {
            return;
        }
        let (routes, exits) = (
            network.lookup(self.seat.vrf, piece.address),
            network.exits(self.seat.vrf, piece.address),
        );
        let cause =
            match (exits.iter().find(|it| it.0.is_certain), routes.iter().find(|it| it.is_certain))
            {
                (Some((route, exit)), _) => {
                    format!("the route to {} leads to {}", route.prefix, self.audit.whose(*exit))
                }
                (None, Some(route)) => format!("the route to {} leads to no site", route.prefix),
                (None, None) => "there is no route".into(),
            };
        let to = Exit { vrf: far.vrf, port: far.ports.first().copied() };
        let (name, whose) = (&design[vpn].name, self.audit.whose(to));
        let message = format!("{} of {whose} is in VPN {name}, but {cause}", piece.prefix);
        let packet =
            self.audit.packet(self.from(), Packet { source, destination: piece.address, to });
        let finding =
            self.finding(Kind::MissingRoute, message).with("prefix", piece.prefix.to_string());
        self.findings.push(finding.with("vpn", name.as_str()).with("packet", packet));
    }

    /// With no packet, the guard stops all that would take the route.
    pub(super) fn leak(&mut self, packet: Option<Packet>, route: &Route, to: Exit) {
        self.troubled.extend([self.seat.class].into_iter().chain(self.audit.seats.class_at(to)));
        self.strangers.push(to.vrf);
        let kind = if packet.is_some() { Kind::Leak } else { Kind::StrayRoute };
        if !self.is_news(kind, Some(route.prefix), Some(to.vrf)) {
            return;
        }
        let (prefix, whose) = (route.prefix, self.audit.whose(to));
        let when = if route.is_certain { "" } else { ", if that site announces it" };
        let finding = match packet {
            Some(packet @ Packet { source, destination, .. }) => self
                .finding(
                    kind,
                    format!(
                        "{source} -> {destination} reaches {whose} by the route to {prefix}{when}"
                    ),
                )
                .with("packet", self.audit.packet(self.from(), packet)),
            None => self.finding(
                kind,
                format!("only `isolation` stops the route to {prefix} of {whose}{when}"),
            ),
        };
        self.findings.push(finding.with("prefix", prefix.to_string()));
    }

    pub(super) fn blocked(&mut self, packet: Packet, vpn: VpnId) {
        self.troubled.push(self.seat.class);
        let name = &self.audit.design[vpn].name;
        self.blame_guard(
            Kind::Blocked,
            packet,
            format!("is dropped by `isolation`, though VPN {name} has both"),
        );
    }

    pub(super) fn unstopped(&mut self, packet: Packet, is_answered: bool) {
        let fate = if is_answered { "arrives and is answered" } else { "arrives" };
        let cause = match self.audit.network.vrfs[self.seat.vrf].guard.mode {
            Mode::Unchecked => "sources are not checked".into(),
            Mode::Strong => "the source's route has a target too many".into(),
            filter => format!("`isolation {}` lets it pass", filter.as_str()),
        };
        self.blame_guard(
            Kind::WeakEnforcement,
            packet,
            format!("{fate}, though no VPN has both: {cause}"),
        );
    }

    fn blame_guard(&mut self, kind: Kind, packet: Packet, fate: String) {
        if self.is_news(kind, None, None) {
            let Packet { source, destination, to } = packet;
            let finding = self.finding(
                kind,
                format!("{source} -> {destination} at {} {fate}", self.audit.whose(to)),
            );
            let guard = &self.audit.network.vrfs[self.seat.vrf].guard;
            let finding = finding.at(guard.place.as_ref());
            self.findings.push(finding.with("packet", self.audit.packet(self.from(), packet)));
        }
    }

    fn from(&self) -> Exit {
        Exit { vrf: self.seat.vrf, port: self.seat.ports.first().copied() }
    }
}

impl Audit<'_> {
    pub(super) fn packet(&self, from: Exit, Packet { source, destination, to }: Packet) -> Value {
        let end = |exit: Exit| {
            json!({
                "router": self.network.router_of(exit.vrf),
                "vrf": self.network.vrfs[exit.vrf].name.as_str(),
                "interface": exit.port.map(|it| it.to_string()),
                "class": self.seats.class_at(exit).map(|it| self.design.class_name(it)),
            })
        };
        let (source, destination) = (source.to_string(), destination.to_string());
        json!({"from": end(from), "source": source, "destination": destination, "to": end(to)})
    }
}
