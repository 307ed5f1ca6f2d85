//! This router to an echo request: forwarding as the data plane has it, and signalling as the
//! daemons have told it.

use std::net::IpAddr;

use ipnet::IpNet;
use weft_dataplane::{Framing, HeardEcho, Leg, Target, VrfId};
use weft_types::{Afi, Gateway, IfName, Label, Protocol, Rd, Subscription, TargetUse, VrfName};

use super::answer::{Lsr, Operation};
use super::packet::{Code, Fec, Flows, Link, Mapping};
use crate::daemon::Fibd;
use crate::interfaces::Interface;

const DEFAULT: VrfName = VrfName::DEFAULT;

pub(super) struct Visit<'a> {
    pub(super) fibd: &'a Fibd,
    pub(super) heard: &'a HeardEcho,
    pub(super) interface: (IfName, &'a Interface),
    /// The source of the reply.
    pub(super) address: IpAddr,
}

impl Lsr for Visit<'_> {
    fn arrival(&self) -> (Link, Vec<u8>) {
        let mut own = self.interface.1.state.addresses.iter().map(IpNet::addr);
        let interface = own.find(|it| it.is_ipv4() == self.address.is_ipv4());
        (Link { router: self.address, interface }, self.heard.stack.clone())
    }

    fn is_reached_at(&self, address: IpAddr) -> bool {
        let (_, interface) = self.interface;
        let is_tunnel = matches!(interface.framing, Framing::Tunnel { .. });
        interface.state.addresses.iter().any(|own| own.addr() == address)
            || is_tunnel && self.fibd.rib.owns(DEFAULT, address)
    }

    fn operation(&self, label: Label, flows: Option<&Flows>) -> Option<Operation> {
        let (fibd, afi) = (self.fibd, Afi::of(self.address));
        let offered: Vec<_> = flows.into_iter().flat_map(|it| it.addresses(afi)).collect();
        let mut ways = Vec::new();
        for Leg { path, destinations } in fibd.dataplane.legs(self.heard, label, &offered) {
            let (id, gateway) = match path.target {
                Target::Local | Target::Lookup(VrfId::DEFAULT) => return Some(Operation::Pop),
                Target::Lookup(id) => return fibd.rib.vrf_name(id).map(Operation::IntoVrf),
                Target::Blackhole | Target::Reject => return None,
                Target::Neighbor(id, gateway) => (id, Some(gateway)),
                Target::Attached(id) => (id, None),
            };
            let (name, exit) = fibd.interface_by_id(id)?;
            if matches!(exit.framing, Framing::Pseudowire(_)) {
                return Some(Operation::IntoPseudowire(name));
            }
            if !exit.state.vrf.is_default() {
                return Some(Operation::IntoVrf(exit.state.vrf));
            }
            let link = gateway.map_or(Link::nameless(afi), Link::to);
            let way = fibd.way(fibd.rib.ldp_prefix(label), exit, link, &path.labels);
            ways.push(Mapping { flows: flows.map(|it| it.only(afi, &destinations)), ..way });
        }
        (!ways.is_empty()).then_some(Operation::Switch(ways))
    }

    fn check(&self, fec: &Fec, label: Label, operation: &Operation) -> Result<(), Code> {
        let (is_right, is_known) = match *fec {
            Fec::Ldp(prefix) if label.is_reserved() && self.is_connected(prefix) => {
                return if self.runs_ldp() { Ok(()) } else { Err(Code::NO_PROTOCOL) };
            }
            Fec::Ldp(prefix) => {
                let own = self.fibd.rib.ldp_binding(prefix).and_then(|it| it.local);
                (own == Some(label), own.is_some() || self.is_connected(prefix))
            }
            Fec::Bgp(prefix) | Fec::Generic(prefix) => self.check_prefix(prefix, label, operation),
            Fec::Vpn(rd, prefix) => self.check_vpn(rd, prefix, label, operation),
            Fec::Pseudowire { sender, id, kind, .. } => {
                self.check_pseudowire((sender, id, kind), operation)
            }
            Fec::Nil(_) | Fec::Other(..) => (false, false),
        };
        match (is_right, is_known) {
            (true, _) => Ok(()),
            (false, true) => Err(Code::WRONG_LABEL),
            (false, false) => Err(Code::NO_MAPPING),
        }
    }
}

/// Each `check_` says whether the label is the FEC's, and whether the FEC has any here.
impl Visit<'_> {
    fn is_connected(&self, prefix: IpNet) -> bool {
        self.fibd.rib.route(DEFAULT, prefix).is_some_and(|it| it.protocol == Protocol::Connected)
    }

    fn runs_ldp(&self) -> bool {
        let ldp = self.fibd.clients.attached.get(&(Protocol::Ldp, None));
        ldp.is_some_and(|it| it.subscriptions.contains(&Subscription::Mpls(self.interface.0)))
    }

    /// Of a label from BGP or from config, fibd does not know what it stands for.
    fn check_prefix(&self, prefix: IpNet, label: Label, operation: &Operation) -> (bool, bool) {
        let is_right = match operation {
            Operation::Switch(_) => self.fibd.rib.ldp_prefix(label).is_none_or(|it| it == prefix),
            Operation::Pop if label.is_reserved() => self.is_connected(prefix),
            Operation::Pop => self.fibd.rib.longest_match(DEFAULT, prefix.addr()).is_some(),
            Operation::IntoVrf(_) | Operation::IntoPseudowire(_) => false,
        };
        (is_right, !label.is_reserved() && self.fibd.rib.route(DEFAULT, prefix).is_some())
    }

    fn check_vpn(&self, rd: Rd, prefix: IpNet, label: Label, op: &Operation) -> (bool, bool) {
        let Fibd { rib, echoes, .. } = self.fibd;
        let afi = Afi::of(prefix.addr());
        let exports = |vrf| {
            echoes.distinguishers.get(&(vrf, afi)) == Some(&rd)
                && !rib.targets(vrf, TargetUse::Export(prefix)).is_empty()
        };
        let is_right = rib.lsp_holder(label) == Some(Protocol::Bgp)
            && match *op {
                Operation::IntoVrf(vrf) => exports(vrf),
                // Between two ASes.
                Operation::Switch(_) => true,
                Operation::Pop => exports(DEFAULT),
                Operation::IntoPseudowire(_) => false,
            };
        let mut alike = echoes.distinguishers.iter().filter(|(_, own)| **own == rd);
        (is_right, is_right || alike.any(|((vrf, _), _)| exports(*vrf)))
    }

    fn check_pseudowire(&self, named: (IpAddr, u32, u16), operation: &Operation) -> (bool, bool) {
        let (l2vpns, (sender, id, kind)) = (&self.fibd.config.l2vpns, named);
        let is_named = |name| {
            l2vpns.pseudowire(name).is_some_and(|(vpn, wire)| {
                // With static labels, either end may do without an id.
                let is_anonymous = wire.labels.is_some() && (wire.id.is_none() || id == 0);
                (wire.far_end() == Ok(sender) || wire.lsr_id.is_some_and(|it| it == sender))
                    && (wire.id == Some(id) || is_anonymous)
                    && super::pseudowire_type(vpn) == kind
            })
        };
        // RFC 5085 §5.1: a request has the channel's header if, and only if, frames have the word.
        let is_framed = |name| {
            let far = self.fibd.far_label(name);
            far.is_ok_and(|far| far.has_control_word == self.heard.echo.is_on_channel)
        };
        let is_right =
            matches!(*operation, Operation::IntoPseudowire(it) if is_named(it) && is_framed(it));
        (is_right, is_right || l2vpns.pseudowires().any(|(name, _)| is_named(name)))
    }
}

impl Fibd {
    /// A way that pushes these labels, held against what its neighbour has given for the prefix.
    pub(super) fn way(
        &self,
        prefix: Option<IpNet>,
        exit: &Interface,
        link: Link,
        labels: &[Label],
    ) -> Mapping {
        let remote = prefix.and_then(|it| self.rib.ldp_binding(it)).map(|it| &it.remote);
        let gateway = self.interfaces.name(exit.id).map(|name| Gateway::new(link.router, name));
        let signalled = remote.into_iter().flatten().find(|(from, _)| Some(*from) == gateway);
        let code = match signalled {
            _ if labels.is_empty() => Code::UNLABELLED,
            Some((_, label)) if labels != [*label] => Code::WRONG_LABEL,
            _ => Code::SWITCHED,
        };
        Mapping {
            mtu: exit.state.mtu.try_into().unwrap_or(u16::MAX),
            outcome: code.at(1),
            labels: labels.into(),
            is_ldp: signalled.is_some() && code == Code::SWITCHED,
            ..Mapping::new(link)
        }
    }
}
