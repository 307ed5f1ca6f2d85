//! Filters, the classification of a shared port, and the clamping of TCP's segment size.

use super::egress::{Exit, Shim};
use super::trace::place_of;
use super::{Origin, Pass, Step};
use crate::DropReason::{self, Filtered, Misclassified};
use crate::drops::Verdict;
use crate::rules::{Doubt, Flow};
use crate::wire::address::is_link_scoped;
use crate::wire::ip::Ip;
use crate::wire::ndp::Ndp;
use crate::wire::transport::TCP_HEADER;
use crate::wire::{icmp, options};
use crate::{Action, Interface, InterfaceId, Mss, Rule, Rules, Scope, Target, VrfId};

/// No packet that has been routed has this hop limit (RFC 4861 §3.1).
fn is_discovery(ip: &Ip) -> bool {
    ip.ttl == u8::MAX && ip.fragment.is_none() && Ndp::is_in(ip)
}

impl Pass<'_> {
    pub(super) fn filter_in(&mut self, at: Scope, vrf: VrfId, ip: &Ip) -> Verdict {
        let rules = self.tables.policy(at).and_then(|it| it.filter_in.as_deref());
        let is_for_us = || match at {
            Scope::Interface(id) => self.tables.port(id).is_some_and(|it| it.owns(ip.destination)),
            Scope::Vrf(_) => false,
        };
        let is_exempt = || is_discovery(ip) && (is_link_scoped(ip.destination) || is_for_us());
        self.filter((at, true), rules.filter(|_| !is_exempt()), vrf, ip)
    }

    pub(super) fn filter_out(&mut self, at: Scope, vrf: VrfId, ip: &Ip) -> Verdict {
        let rules = self.tables.policy(at).and_then(|it| it.filter_out.as_deref());
        self.filter((at, false), rules.filter(|_| !is_discovery(ip)), vrf, ip)
    }

    fn filter(
        &mut self,
        (at, is_inbound): (Scope, bool),
        rules: Option<&Rules<Action>>,
        vrf: VrfId,
        ip: &Ip,
    ) -> Verdict {
        let Some(rules) = rules else { return Ok(()) };
        let flow = self.state.flows.read(vrf, ip, self.now);
        let holds = |it: &Rule<_>| it.action == Action::Deny || it.matcher.is_decided_by(&flow);
        let rule = rules.find(&flow, Doubt::Fits, holds);
        self.note(|| Step::Filter { at, is_inbound, rule: rule.map(|it| place_of(rules, it)) });
        let Some(rule) = rule else { return Ok(()) };
        self.count_rule(rule, ip);
        if rule.action == Action::Permit { Ok(()) } else { Err(Filtered) }
    }

    /// Where a packet that has come in by a port belongs.
    pub(super) fn classify(
        &mut self,
        origin: Origin,
        id: InterfaceId,
        port: &Interface,
        ip: &Ip,
    ) -> Result<Origin, DropReason> {
        let rules = self.tables.policy(id.into()).and_then(|it| it.classifier.as_deref());
        let is_for_port = || {
            let to = ip.destination;
            port.owns(to) || port.is_for_all(to) || is_link_scoped(to)
        };
        let Some(rules) = rules.filter(|_| !is_for_port()) else { return Ok(origin) };
        let flow = self.state.flows.read(port.vrf, ip, self.now);
        let Some(rule) = rules.find(&flow, Doubt::Fits, |_| true) else { return Ok(origin) };
        if !rule.matcher.is_decided_by(&flow) {
            return Err(Misclassified);
        }
        self.count_rule(rule, ip);
        self.note(|| Step::Classified { port: id, rule: place_of(rules, rule) });
        Ok(Origin { shared_port: Some(id), ..origin.moved_to(rule.action) })
    }

    /// Keeps a VRF to its own hosts on a shared port, and finds the gateway to those off the link.
    pub(super) fn exit_by_shared_port(
        &mut self,
        vrf: VrfId,
        exit: &Exit,
        port: &Interface,
        ip: &Ip,
    ) -> Result<Exit, DropReason> {
        let policy = self.tables.policy(exit.interface.into());
        let Some(rules) = policy.and_then(|it| it.classifier.as_deref()) else { return Ok(*exit) };
        let answer = self.state.flows.read(vrf, ip, self.now).reversed();
        // A rule of another VRF that asks for a DSCP may well not get the answer.
        let decides = |it: &Rule<_>| it.action == vrf || it.matcher.dscp.is_none();
        let is_certain = |it: &Rule<_>| it.matcher.is_decided_by(&Flow { dscp: Some(0), ..answer });
        let rule = rules.find(&answer, Doubt::Fits, decides);
        let is_own = rule.map_or(vrf == port.vrf, |it| it.action == vrf && is_certain(it));
        let shares_port = || vrf == port.vrf || rules.rules().iter().any(|it| it.action == vrf);
        if !is_own && !icmp::is_error(ip) && shares_port() {
            return Err(Misclassified);
        }
        if vrf == port.vrf || port.is_on_link(exit.next_hop) {
            return Ok(*exit);
        }
        let route = self.tables.vrf(port.vrf).and_then(|own| own.lookup(exit.next_hop));
        let mut paths = route.into_iter().flat_map(|entry| self.tables.paths(entry));
        let gateway = paths.find_map(|path| match path.target {
            Target::Neighbor(id, gateway) if id == exit.interface => Some(gateway),
            _ => None,
        });
        Ok(Exit { next_hop: gateway.unwrap_or(exit.next_hop), ..*exit })
    }

    /// A copy of a SYN whose segments would be too big for the interface.
    pub(super) fn clamped(&self, id: InterfaceId, shim: Shim, ip: &Ip) -> Option<Vec<u8>> {
        let most = match self.tables.policy(id.into())?.mss? {
            Mss::AtMost(most) => most,
            Mss::FromMtu => {
                let room = self.room(id, shim).ok()?;
                u16::try_from(room.checked_sub(ip.header().len() + TCP_HEADER)?).ok()?
            }
        };
        options::with_mss(ip, most)
    }
}
