//! Packets that start here: the control plane's, answers, and ICMP errors.

use std::hash::BuildHasher;
use std::net::IpAddr;

use weft_types::Transport;

use super::egress::{Exit, Shim};
use super::{Origin, Pass, Sender};
use crate::DropReason::{self, NoSourceAddress};
use crate::drops::Verdict;
use crate::tables::Role;
use crate::taps::Sample;
use crate::wire::address::{Bits, is_link_scoped, is_unicast};
use crate::wire::icmp::{self, Error};
use crate::wire::ip::{Header, Ip, UDP};
use crate::wire::mpls;
use crate::wire::transport::Udp;
use crate::{ControlPacket, InterfaceId, Service, VrfId};

impl Pass<'_> {
    pub(crate) fn send_control(&mut self, packet: &ControlPacket) -> Verdict {
        let origin = Origin::router(packet.vrf);
        let built = self.control_bytes(packet);
        self.launch(origin, built, |pass, ip| match packet.interface {
            Some(id) => pass.send_on_link(origin, id, ip),
            None => pass.send_own(origin, None, ip),
        })
    }

    /// Sends a packet that this router has made, or counts why not.
    pub(super) fn launch(
        &mut self,
        origin: Origin,
        built: Result<Vec<u8>, DropReason>,
        send: impl FnOnce(&mut Self, &Ip) -> Verdict,
    ) -> Verdict {
        let (verdict, sample) = match &built {
            Ok(bytes) => (Ip::parse(bytes).and_then(|ip| send(self, &ip)), Sample::Ip(bytes)),
            Err(reason) => (Err(*reason), Sample::Missing),
        };
        self.settle(origin, verdict, sample);
        verdict
    }

    fn control_bytes(&mut self, packet: &ControlPacket) -> Result<Vec<u8>, DropReason> {
        let &ControlPacket { vrf, interface, mut source, destination, ttl, .. } = packet;
        if source.is_unspecified() {
            source = self.tables.source_for(vrf, interface, destination).ok_or(NoSourceAddress)?;
        }
        let mut header = Header { ttl, ..Header::new(source, destination, UDP) };
        // A customer's protocol spends that customer's bandwidth, not the lane of ours.
        if Service::from(packet.transport).is_spare() {
            header.class = 0;
        }
        match packet.transport {
            Transport::Ip(protocol) => {
                self.build(vrf, Header { protocol, ..header }, &packet.payload)
            }
            Transport::Udp { source, destination } => {
                let udp = Udp { source, destination, payload: &packet.payload };
                self.build(vrf, header, &udp.bytes(&header)?)
            }
        }
    }

    /// Routes a packet of the router or a host stack, unless its addresses tie it to `link`.
    pub(super) fn send_own(
        &mut self,
        origin: Origin,
        link: Option<InterfaceId>,
        ip: &Ip,
    ) -> Verdict {
        let tied = is_link_scoped(ip.source) || is_link_scoped(ip.destination);
        let is_for_all = |id| self.tables.port(id).is_some_and(|it| it.is_for_all(ip.destination));
        match link {
            Some(id) if tied || is_for_all(id) => self.send_on_link(origin, id, ip),
            None if tied => Err(DropReason::BeyondScope),
            _ => self.route(origin, ip),
        }
    }

    /// Answers a packet from `origin`.
    pub(super) fn reply(&mut self, origin: Origin, header: Header, payload: &[u8]) {
        let router = Origin::router(origin.vrf);
        let built = self.build(origin.vrf, header, payload);
        _ = self.launch(router, built, |pass, ip| pass.send_own(router, origin.interface, ip));
    }

    /// Drops a packet, and tells its sender.
    pub(super) fn refuse(
        &mut self,
        origin: Origin,
        ip: &Ip,
        error: Error,
        why: DropReason,
    ) -> Verdict {
        self.report(origin, ip, error);
        Err(why)
    }

    pub(super) fn report(&mut self, origin: Origin, about: &Ip, error: Error) {
        if !self.may_answer(origin, about) {
            return;
        }
        let source = match error {
            Error::PortUnreachable | Error::ProtocolUnreachable => Some(about.destination),
            _ if origin.sender == Sender::HostStack => Some(about.source),
            _ => {
                let shared = origin.shared_port.and_then(|id| self.tables.port(id));
                let own = || self.tables.source_for(origin.vrf, origin.interface, about.source);
                shared.and_then(|port| port.source_for(about.source)).or_else(own)
            }
        };
        let router = Origin::router(origin.vrf);
        self.send_error(router, source, about, error, |pass, ip| {
            let host = pass.host_link_for(origin, ip.destination);
            match host.filter(|_| origin.sender == Sender::HostStack) {
                Some((ifindex, link)) => pass.send_to_host(ifindex, link, ip),
                None => pass.send_own(router, origin.interface, ip),
            }
        });
    }

    pub(super) fn report_too_big(
        &mut self,
        origin: Origin,
        exit: &Exit,
        shim: Shim,
        about: &Ip,
        mtu: usize,
    ) {
        match origin.sender {
            Sender::Unknown => self.report_onward(origin, exit, shim, about, Error::TooBig { mtu }),
            _ => self.report(origin, about, Error::TooBig { mtu }),
        }
    }

    /// If we only switch the packet's labels, the error goes on in its place, to a router that
    /// knows the way back (RFC 3032 §2.3.2).
    pub(super) fn report_onward(
        &mut self,
        origin: Origin,
        exit: &Exit,
        shim: Shim,
        about: &Ip,
        error: Error,
    ) {
        let port = self.tables.port(exit.interface);
        let Some(port) = port.filter(|_| merits_error(about)) else { return };
        // A host would not turn the error round.
        if shim.len() == 0 && exit.next_hop == about.destination {
            let origin = Origin { sender: Sender::Neighbor, ..origin.moved_to(port.vrf) };
            return self.report(origin, about, error);
        }
        let at = if error == Error::TimeExceeded { origin.interface } else { Some(exit.interface) };
        let source_for = |peer| self.tables.source_for(port.vrf, at, peer);
        // An IPv4 backbone speaks to IPv6 customers from ::A.B.C.D. The usual ::ffff:A.B.C.D would
        // be lost at a Linux PE, whose VRFs route nothing from a mapped address.
        let source = source_for(about.source).or_else(|| match (about.source, exit.next_hop) {
            (IpAddr::V6(_), IpAddr::V4(_)) => match source_for(exit.next_hop)? {
                IpAddr::V4(address) => Some(address.to_ipv6_compatible().into()),
                address => Some(address),
            },
            _ => None,
        });
        let router = Origin::router(port.vrf);
        self.send_error(router, source, about, error, |pass, ip| {
            let kept = &mpls::with_ttl(shim.kept, ip.ttl);
            pass.send_ip(router, exit, Shim { ttl: ip.ttl, kept, ..shim }, ip)
        });
    }

    fn send_error(
        &mut self,
        router: Origin,
        source: Option<IpAddr>,
        about: &Ip,
        error: Error,
        send: impl FnOnce(&mut Self, &Ip) -> Verdict,
    ) {
        if self.is_tracing() {
            return;
        }
        let limits = self.state.vrfs.get_or_default(router.vrf);
        let admitted = match error {
            Error::TooBig { .. } => limits.too_big_errors.admit(self.now),
            _ => limits.errors.admit(self.now),
        };
        let built = match source {
            _ if !admitted => Err(DropReason::IcmpRateLimit),
            None => Err(NoSourceAddress),
            Some(source) => {
                let (header, message) = error.message(source, about, &self.state.expired);
                self.build(router.vrf, header, &message)
            }
        };
        _ = self.launch(router, built, send);
    }

    /// Whether the packet's sender may be told that it failed.
    pub(super) fn may_answer(&self, origin: Origin, ip: &Ip) -> bool {
        matches!(origin.sender, Sender::Neighbor | Sender::HostStack)
            && merits_error(ip)
            && self.is_one_node(origin, ip.destination)
    }

    pub(super) fn is_one_node(&self, origin: Origin, address: IpAddr) -> bool {
        let vrf = self.tables.vrf(origin.vrf);
        is_unicast(address) && !vrf.is_some_and(|vrf| vrf.role(address) == Some(Role::Broadcast))
    }

    fn build(&mut self, vrf: VrfId, header: Header, payload: &[u8]) -> Result<Vec<u8>, DropReason> {
        let id = self.next_datagram_id(vrf, header.destination) as u16;
        Header { id, ..header }.packet(payload)
    }

    /// Tells nothing of other VRFs' traffic, nor of the ids that other destinations get (RFC 7739).
    pub(super) fn next_datagram_id(&mut self, vrf: VrfId, destination: IpAddr) -> u32 {
        let sent = &mut self.state.vrfs.get_or_default(vrf).datagrams_sent;
        *sent = sent.wrapping_add(1);
        sent.wrapping_add(self.state.hasher.hash_one((vrf, Bits::from(destination))) as u32)
    }
}

/// RFC 1812 §4.3.2.7, RFC 4443 §2.4
fn merits_error(ip: &Ip) -> bool {
    // Any IPv6 fragment may be the one that is too big, and IPv6 has no rule against answering it.
    let is_later_fragment = ip.source.is_ipv4() && ip.fragment.is_some_and(|it| it.offset > 0);
    is_unicast(ip.source) && is_unicast(ip.destination) && !icmp::is_error(ip) && !is_later_fragment
}
