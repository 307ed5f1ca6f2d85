//! Frames from ports and host stacks, up to the point where they are routed or switched.

use std::mem;

use super::egress::Shim;
use super::{Origin, Pass, Sender, Step};
use crate::DropReason::{self, BeyondScope, MartianSource, OtherHost};
use crate::drops::Verdict;
use crate::taps::Sample;
use crate::wire::address::{is_group, is_link_scoped, is_unicast};
use crate::wire::ethernet::{self, Ethernet, Tag};
use crate::wire::ip::Ip;
use crate::wire::offload::Offload;
use crate::wire::{icmp, options};
use crate::{Echo, Fate, Framing, Interface, InterfaceId, Point, Scope, Vlan, VrfId};

/// A frame as the kernel hands it over.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) offload: Offload,
    /// The kernel takes a frame's first tag off it.
    pub(crate) tag: Option<Tag>,
}

impl<'a> Frame<'a> {
    fn sample(self) -> Sample<'a> {
        Sample::Frame(self.tag, self.bytes)
    }
}

impl Pass<'_> {
    pub(crate) fn receive(&mut self, port_id: InterfaceId, frame: Frame) {
        if self.state.taps.is_any_open() {
            self.capture_arrival(port_id, frame);
        }
        let id = match self.addressee(port_id, frame.tag) {
            Ok(id) => id,
            Err(reason) => return self.state.discard(port_id.into(), reason, frame.sample()),
        };
        let Some(port) = self.tables.port(id) else {
            return self.state.discard(id.into(), DropReason::InterfaceDown, frame.sample());
        };
        let origin = Origin::new(port.vrf, Some(id), Sender::Neighbor);
        self.for_each_segment(origin, frame, |pass, bytes| {
            pass.state.interfaces.get_or_default(id).counters.received(bytes.len());
            if id != port_id {
                pass.state
                    .interfaces
                    .get_or_default(port_id)
                    .counters
                    .received(bytes.len() + Tag::LEN);
            }
            match port.framing {
                _ if port.bridge.is_some() => pass.receive_on_circuit((id, port), frame.tag, bytes),
                // They would be the default VRF's, and the port may face a customer.
                Framing::Trunk => Err(DropReason::Untagged),
                _ => pass.accept_frame(origin, id, port, bytes),
            }
        });
    }

    /// The port itself, or one of its subinterfaces. A bridged port takes the tags that those do not.
    fn addressee(&self, port: InterfaceId, tag: Option<Tag>) -> Result<InterfaceId, DropReason> {
        let Some(tag) = tag else { return Ok(port) };
        let found = tag.vlan().and_then(|id| match id {
            0 => Ok(port),
            id => self.tables.subinterface(Vlan { port, id }).ok_or(DropReason::VlanTagged),
        });
        let is_bridged = || self.tables.port(port).is_some_and(|it| it.bridge.is_some());
        found.or_else(|reason| if is_bridged() { Ok(port) } else { Err(reason) })
    }

    pub(crate) fn receive_from_host(&mut self, ifindex: u32, frame: Frame) {
        let Some(link) = self.tables.host_link(ifindex) else {
            let scope = Scope::Vrf(VrfId::DEFAULT);
            return self.state.discard(scope, DropReason::UnknownHostLink, frame.sample());
        };
        let in_vrf = |id: &_| self.tables.port(*id).is_some_and(|port| port.vrf == link.vrf);
        let interface = link.mirrors.filter(in_vrf);
        let origin = Origin::new(link.vrf, interface, Sender::HostStack);
        self.for_each_segment(origin, frame, |pass, bytes| {
            let (header, packet) = Ethernet::parse(bytes)?;
            with_ip(header.ethertype, packet, |ip| pass.accept_from_host(origin, ip))
        });
    }

    fn for_each_segment(
        &mut self,
        origin: Origin,
        frame: Frame,
        mut accept: impl FnMut(&mut Self, &[u8]) -> Verdict,
    ) {
        let mut scratch = mem::take(&mut self.state.scratch);
        let verdict = frame.offload.finish(frame.bytes, &mut scratch, |bytes| {
            match accept(self, bytes) {
                // The other segments are as big, and one error is enough.
                Err(DropReason::TooBig) => return Err(DropReason::TooBig),
                verdict => self.settle(origin, verdict, Sample::Frame(frame.tag, bytes)),
            }
            Ok(())
        });
        self.state.scratch = scratch;
        self.settle(origin, verdict, frame.sample());
    }

    fn accept_frame(
        &mut self,
        mut origin: Origin,
        id: InterfaceId,
        port: &Interface,
        frame: &[u8],
    ) -> Verdict {
        let (header, packet) = Ethernet::parse(frame)?;
        if header.destination.is_group() {
            origin.sender = Sender::Broadcaster;
            self.state.broadcaster = header.source;
        } else if header.destination != port.mac {
            return Err(OtherHost);
        }
        match header.ethertype {
            ethernet::ARP => self.receive_arp(id, port, packet),
            ethernet::VLAN | ethernet::SERVICE_VLAN => Err(DropReason::VlanTagged),
            ethertype => self.accept_packet(origin, port, ethertype, packet),
        }
    }

    /// What a frame or a tunnel has carried.
    pub(super) fn accept_packet(
        &mut self,
        origin: Origin,
        port: &Interface,
        ethertype: u16,
        packet: &[u8],
    ) -> Verdict {
        origin.interface.into_iter().for_each(|id| self.note(|| Step::Arrival(id)));
        match ethertype {
            ethernet::MPLS if !port.mpls => Err(DropReason::MplsDisabled),
            ethernet::MPLS if origin.sender == Sender::Broadcaster => Err(OtherHost),
            ethernet::MPLS => self.switch(origin, packet),
            _ => with_ip(ethertype, packet, |ip| {
                let taken = Echo::is_request(ip).then(|| self.take_request(origin, &[], packet));
                taken.flatten().unwrap_or_else(|| self.accept_ip(origin, ip))
            }),
        }
    }

    /// An IP packet from another node, whether or not it came with labels.
    pub(super) fn accept_ip(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        if let Some(at) = options::tag_at(ip) {
            return self.accept_tagged(origin, ip, at);
        }
        let port = origin.interface.and_then(|id| self.tables.port(id));
        if origin.is_from_backbone || port.is_some_and(Interface::is_virtual) {
            self.state.taps.show(Point::Vrf(origin.vrf), Fate::Received, Sample::Ip(ip.bytes));
            self.filter_in(Scope::Vrf(origin.vrf), origin.vrf, ip)?;
        }
        let has_policy = |id: &InterfaceId| self.tables.policy((*id).into()).is_some();
        let Some((id, port)) = origin.interface.filter(has_policy).zip(port) else {
            return self.admit_ip(origin, ip);
        };
        self.filter_in(id.into(), origin.vrf, ip)?;
        let origin = self.classify(origin, id, port, ip)?;
        let clamped = self.clamped(id, Shim::default(), ip);
        let ip = Ip { bytes: clamped.as_deref().unwrap_or(ip.bytes), ..*ip };
        self.admit_ip(origin, &ip)
    }

    fn admit_ip(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        let vrf = self.tables.vrf(origin.vrf).ok_or(DropReason::NoRoute)?;
        let port = origin.interface.and_then(|id| self.tables.port(id));
        let (source, destination) = (ip.source, ip.destination);

        // RFC 1812 §5.3.7. A node without an address yet may still speak to its link.
        let anonymous = source.is_unspecified() && is_group(destination);
        let ours = vrf.role(source).is_some()
            || is_link_scoped(source) && port.is_some_and(|it| it.owns(source));
        if ours || !(is_unicast(source) || anonymous) {
            return Err(MartianSource);
        }
        match port {
            Some(port) if port.is_for_all(destination) => match self.is_flooded(origin.vrf, ip) {
                true => self.flood_arrival(origin, ip),
                false => self.deliver(origin, ip),
            },
            _ if !is_link_scoped(destination) => self.route(origin, ip),
            Some(port) if port.owns(destination) => self.deliver(origin, ip),
            _ => Err(BeyondScope),
        }
    }

    fn accept_from_host(&mut self, origin: Origin, ip: &Ip) -> Verdict {
        // The links are the pipeline's, and the host stack's MAC address means nothing there.
        if icmp::is_discovery(ip) {
            return Err(BeyondScope);
        }
        if self.is_flooded(origin.vrf, ip) {
            return self.flood(origin, ip);
        }
        self.send_own(origin, origin.interface, ip)
    }
}

/// The view is lent where it was made: to move what has just been written stalls the processor.
fn with_ip(ethertype: u16, packet: &[u8], accept: impl FnOnce(&Ip) -> Verdict) -> Verdict {
    if !matches!(ethertype, ethernet::IPV4 | ethernet::IPV6) {
        return Err(DropReason::UnknownEthertype);
    }
    match &Ip::parse(packet) {
        Ok(ip) if ethernet::ethertype_of(ip.afi()) == ethertype => accept(ip),
        Ok(_) => Err(DropReason::Malformed),
        Err(reason) => Err(*reason),
    }
}
