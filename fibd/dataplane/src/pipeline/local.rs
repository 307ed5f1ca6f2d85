//! Packets for this router: to the control plane, to a host stack, or answered here.

use std::net::IpAddr;

use bytes::Bytes;
use weft_types::Transport;

use super::{Origin, Pass, Step};
use crate::DropReason::{self, IcmpRateLimit, NoListener};
use crate::drops::Verdict;
use crate::wire::address::{is_link_scoped, is_unicast};
use crate::wire::bfd::{MULTIHOP_PORT, SINGLE_HOP_PORT};
use crate::wire::icmp::{self, Error};
use crate::wire::ip::{Fragment, Header, Ip, NO_NEXT_HEADER, TCP, UDP};
use crate::wire::ndp::{ALL_NODES, ALL_ROUTERS, Ndp};
use crate::wire::transport::{Tcp, Udp};
use crate::{ControlPacket, ECHO_PORT, HostLink, News, Scope, Service, VrfId};

impl Pass<'_> {
    pub(super) fn deliver(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        match (ip.fragment, origin.arrival()) {
            (Some(fragment), _) => self.reassemble(origin, ip, fragment),
            (None, Some(id)) if Ndp::is_in(ip) => self.receive_ndp(id, ip),
            (None, _) => self.deliver_whole(origin, ip),
        }
    }

    fn reassemble(&mut self, origin: Origin, ip: &Ip, fragment: Fragment) -> Verdict {
        let reassembly = &mut self.state.vrfs.get_or_default(origin.vrf).reassembly;
        let whole = reassembly.add(origin.interface, ip, fragment, self.now);
        let (displaced, deadline) = (reassembly.trim(), reassembly.deadline());
        self.state.count(Scope::Vrf(origin.vrf), DropReason::ReassemblyFull, displaced as u64);
        self.state.timers.set(Scope::Vrf(origin.vrf), deadline);
        let Some(whole) = whole? else { return Ok(()) };
        match Ip::parse(&whole)? {
            Ip { fragment: Some(_), .. } => Err(DropReason::BadFragment),
            ip => self.deliver_whole(origin, &ip),
        }
    }

    fn deliver_whole(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        if let Some(verdict) = self.decapsulate(origin, ip) {
            return verdict;
        }
        if self.is_tracing() {
            self.note(|| Step::Local(origin.vrf));
            return Ok(());
        }
        self.learn_path_mtu(origin, ip);
        // A neighbour must not steer a host stack; nor may discovery come in fragments (RFC 6980).
        if icmp::is_discovery(ip) {
            return Err(NoListener);
        }
        let service = service_of(ip);
        // Before the protocols' rate limit, so that their floods cannot fail a session.
        if origin.is_remote() && matches!(service, Service::Udp(SINGLE_HOP_PORT | MULTIHOP_PORT)) {
            return self.receive_bfd(origin, ip);
        }
        if let (VrfId::DEFAULT, Some(id), Service::Udp(ECHO_PORT)) =
            (origin.vrf, origin.arrival(), service)
        {
            return self.take_reply(id, ip);
        }
        // Targeted LDP hellos may come in on any interface of the backbone.
        let is_from_afar = origin.vrf == VrfId::DEFAULT && is_unicast(ip.destination);
        let is_wanted = |at| self.tables.is_wanted(at, ip.afi(), service);
        if origin
            .entrance()
            .is_some_and(|at| is_wanted(at) || is_from_afar && is_wanted(Scope::Vrf(origin.vrf)))
        {
            return self.hand_up(origin, ip);
        }
        if icmp::is_echo_request(ip) {
            return self.answer_echo(origin, ip);
        }
        if let Some((ifindex, link)) = self.host_link_for(origin, ip.destination) {
            if !self.state.vrfs.get_or_default(origin.vrf).host_stack.admit(self.now) {
                return Err(DropReason::HostRateLimit);
            }
            return self.send_to_host(ifindex, link, ip);
        }
        match ip.protocol {
            TCP => self.reset(origin, ip),
            UDP => {
                Udp::parse(ip)?;
                self.refuse(origin, ip, Error::PortUnreachable, NoListener)
            }
            _ if ip.is_icmp() || ip.protocol == NO_NEXT_HEADER => Err(NoListener),
            _ => self.refuse(origin, ip, Error::ProtocolUnreachable, NoListener),
        }
    }

    fn hand_up(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        let (transport, payload) = match ip.protocol {
            UDP => {
                let Udp { source, destination, payload } = Udp::parse(ip)?;
                (Transport::Udp { source, destination }, payload)
            }
            protocol => (Transport::Ip(protocol), ip.payload()),
        };
        let vrf = self.state.vrfs.get_or_default(origin.vrf);
        if !vrf.control.admit(self.now) {
            vrf.over_rate += 1;
            if vrf.over_rate == 1 {
                self.state.news.insert(News::OverRate(origin.vrf));
            }
            return Err(DropReason::ControlRateLimit);
        }
        let taken = (self.state.upcall)(ControlPacket {
            vrf: origin.vrf,
            interface: origin.interface,
            source: ip.source,
            destination: ip.destination,
            ttl: ip.ttl,
            transport,
            payload: Bytes::copy_from_slice(payload),
        });
        if taken { Ok(()) } else { Err(DropReason::ControlQueueFull) }
    }

    /// What belongs to one link goes over that link's mirror, or not at all.
    pub(super) fn host_link_for(
        &self,
        origin: Origin,
        destination: IpAddr,
    ) -> Option<(u32, HostLink)> {
        let link = |mirrors| self.tables.host_link_for(origin.vrf, mirrors);
        let mirror = origin.interface.and_then(|id| link(Some(id)));
        mirror.or_else(|| {
            link(None)
                .filter(|_| !is_link_scoped(destination) && self.is_one_node(origin, destination))
        })
    }

    fn answer_echo(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        let request = icmp::message(ip)?;
        let source = match ip.destination {
            destination if self.is_one_node(origin, destination) => Some(destination),
            // RFC 4443 §4.2. IPv4 broadcasts are not answered (RFC 1812 §4.3.3.6).
            IpAddr::V6(ALL_NODES | ALL_ROUTERS) => {
                self.check_source(origin, ip, true)?;
                self.tables.source_for(origin.vrf, origin.interface, ip.source)
            }
            _ => None,
        };
        let source = source.filter(|_| is_unicast(ip.source)).ok_or(NoListener)?;
        if !self.state.vrfs.get_or_default(origin.vrf).echoes.admit(self.now) {
            return Err(IcmpRateLimit);
        }
        let class = ip.header().class;
        let header = Header { class, ..Header::new(source, ip.source, ip.protocol) };
        self.reply(origin, header, &icmp::echo_reply(&header, request));
        Ok(())
    }

    fn reset(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        let (tcp, data) = Tcp::parse(ip.payload())?;
        ip.payload_sum().verify()?;
        if let Some(reset) = tcp.reset(data.len()).filter(|_| self.may_answer(origin, ip)) {
            if !self.state.vrfs.get_or_default(origin.vrf).errors.admit(self.now) {
                return Err(IcmpRateLimit);
            }
            // Anyone can draw one, so it does not count as network control.
            let header = Header { class: 0, ..Header::new(ip.destination, ip.source, TCP) };
            self.reply(origin, header, &reset.bytes(&header));
        }
        Err(NoListener)
    }
}

fn service_of(ip: &Ip) -> Service {
    match (ip.protocol, ip.payload()) {
        (UDP, [_, _, high, low, ..]) => Service::Udp(u16::from_be_bytes([*high, *low])),
        (protocol, _) => Service::Ip(protocol),
    }
}
