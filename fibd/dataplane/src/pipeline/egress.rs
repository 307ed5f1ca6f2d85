//! Putting a packet on a link: labels, MTU, and the next hop's MAC address.

use std::net::{IpAddr, Ipv4Addr};

use weft_types::{Afi, Label};

use super::{Link, Origin, Pass, Sender, Step};
use crate::DropReason::{self, InterfaceDown};
use crate::drops::Verdict;
use crate::wire::ethernet::{self, Ethernet, Tag};
use crate::wire::fragment;
use crate::wire::ip::{self, Ip, LEAST_V6_MTU};
use crate::wire::mpls::{self, StackEntry};
use crate::{Entry, Framing, HOST_MAC, HostLink, Interface, InterfaceId, Mac, Path, Scope};

#[derive(Clone, Copy)]
pub(super) struct Exit {
    pub(super) interface: InterfaceId,
    pub(super) next_hop: IpAddr,
}

/// The label stack with which a packet leaves, from the top down.
#[derive(Clone, Copy, Default)]
pub(super) struct Shim<'a> {
    pub(super) transport: &'a [Label],
    pub(super) service: Option<Label>,
    /// Entries that the packet came with.
    pub(super) kept: &'a [u8],
    pub(super) class: u8,
    pub(super) ttl: u8,
}

impl<'a> Shim<'a> {
    pub(super) fn of(path: &'a Path, entry: Entry) -> Self {
        Self { transport: &path.labels, service: entry.label(), ..Self::default() }
    }

    pub(super) fn pushed(self) -> impl Iterator<Item = Label> {
        let labels = self.transport.iter().copied().chain(self.service);
        labels.filter(|label| *label != Label::IMPLICIT_NULL)
    }

    pub(super) fn len(self) -> usize {
        self.pushed().count() * mpls::ENTRY + self.kept.len()
    }

    pub(super) fn write(self, frame: &mut Vec<u8>) {
        if self.len() == 0 {
            return;
        }
        let Self { class, ttl, .. } = self;
        let pushed = self.pushed().map(|label| StackEntry { label, class, bottom: false, ttl });
        let mut entries = pushed.chain(mpls::entries(self.kept)).enumerate().peekable();
        while let Some((depth, entry)) = entries.next() {
            // A label that is laid bare keeps a lower TTL, which may be meant to run out there.
            let ttl = if depth == 0 { ttl.min(entry.ttl) } else { entry.ttl };
            frame.extend(StackEntry { ttl, bottom: entries.peek().is_none(), ..entry }.bytes());
        }
    }
}

impl Pass<'_> {
    /// How much fits under the labels.
    #[inline(always)]
    pub(super) fn room(&self, id: InterfaceId, shim: Shim) -> Result<usize, DropReason> {
        let port = self.tables.port(id).ok_or(InterfaceDown)?;
        let room = (port.mtu as usize).saturating_sub(shim.len());
        let Framing::Tunnel { tunnel, has_fixed_mtu: false } = &port.framing else {
            return Ok(room);
        };
        let left = |mtu: usize| mtu.saturating_sub(tunnel.overhead() as usize + shim.len());
        Ok(self.path_mtu(tunnel.ends).map_or(room, |mtu| room.min(left(mtu).max(LEAST_V6_MTU))))
    }

    /// Sends a packet with the TTL that `ip` says (RFC 3032 §3.4, §3.5).
    pub(super) fn send_ip(&mut self, origin: Origin, exit: &Exit, shim: Shim, ip: &Ip) -> Verdict {
        let port = self.tables.port(exit.interface).ok_or(InterfaceDown)?;
        let (is_labelled, is_foreign) = (shim.len() > 0, origin.vrf != port.vrf);
        let is_transit = origin.sender == Sender::Unknown;
        if is_foreign && is_labelled && !is_transit {
            self.filter_out(Scope::Vrf(origin.vrf), origin.vrf, ip)?;
        }
        // Labels hide all but the port's own VRF.
        if is_labelled && (is_foreign || is_transit) {
            return self.send_filtered(origin, exit, shim, ip);
        }
        if port.is_virtual() {
            self.filter_out(Scope::Vrf(port.vrf), origin.vrf, ip)?;
        }
        self.filter_out(exit.interface.into(), origin.vrf, ip)?;
        if (is_foreign || origin.is_remote()) && self.tables.policy(exit.interface.into()).is_some()
        {
            let exit = &self.exit_by_shared_port(origin.vrf, exit, port, ip)?;
            return self.send_filtered(origin, exit, shim, ip);
        }
        self.send_filtered(origin, exit, shim, ip)
    }

    fn send_filtered(&mut self, origin: Origin, exit: &Exit, shim: Shim, ip: &Ip) -> Verdict {
        let clamped = self.clamped(exit.interface, shim, ip);
        let ip = match &clamped {
            Some(bytes) => &Ip { bytes, ..*ip },
            None => ip,
        };
        let room = self.room(exit.interface, shim)?;
        if ip.bytes.len() > room && !ip.may_fragment() && origin.sender != Sender::Router {
            self.report_too_big(origin, exit, shim, ip, room);
            return Err(DropReason::TooBig);
        }
        if self.state.taps.is_any_open() {
            self.capture_routed(origin, exit, shim, ip);
        }
        let labelled = shim.len() > 0;
        let ethertype = if labelled { ethernet::MPLS } else { ethernet::ethertype_of(ip.afi()) };
        self.for_each_fragment(origin, ip, room, |pass, header, data| {
            pass.transmit(origin, exit, ethertype, |frame| {
                shim.write(frame);
                write_ip(frame, header, data, ip.ttl);
            })
        })
    }

    /// Sends a packet to its destination on a link, whatever the routes say.
    pub(super) fn send_on_link(&mut self, origin: Origin, id: InterfaceId, ip: &Ip) -> Verdict {
        let port = self.tables.port(id).filter(|port| port.vrf == origin.vrf);
        let directed = port.ok_or(InterfaceDown)?.broadcasts().any(|it| it == ip.destination);
        let next_hop = if directed { Ipv4Addr::BROADCAST.into() } else { ip.destination };
        self.send_ip(origin, &Exit { interface: id, next_hop }, Shim::default(), ip)
    }

    /// The packet has arrived, so it is cut up for this last step whether or not it allows that.
    pub(super) fn send_to_host(&mut self, ifindex: u32, link: HostLink, ip: &Ip) -> Verdict {
        let ethertype = ethernet::ethertype_of(ip.afi());
        let ethernet = Ethernet { destination: HOST_MAC, source: HOST_MAC, ethertype };
        let (origin, mtu) = (Origin::router(link.vrf), link.mtu as usize);
        self.for_each_fragment(origin, ip, mtu, |pass, header, data| {
            pass.state.outbox.push(Link::Host { ifindex, vrf: link.vrf }, |frame| {
                frame.extend(ethernet.bytes());
                write_ip(frame, header, data, ip.ttl);
            });
            Ok(())
        })
    }

    pub(super) fn for_each_fragment(
        &mut self,
        origin: Origin,
        ip: &Ip,
        mtu: usize,
        mut emit: impl FnMut(&mut Self, &[u8], &[u8]) -> Verdict,
    ) -> Verdict {
        if ip.bytes.len() <= mtu {
            return emit(self, ip.bytes, &[]);
        }
        self.note(|| Step::Fragmented { mtu });
        let id = match ip.afi() {
            Afi::Ipv4 => ip.header().id.into(),
            Afi::Ipv6 => self.next_datagram_id(origin.vrf, ip.destination),
        };
        fragment::split(ip, mtu, id, |header, data| emit(self, header, data))
    }

    /// Sends what `write` appends, or holds it until the next hop has said its MAC address.
    pub(super) fn transmit(
        &mut self,
        origin: Origin,
        exit: &Exit,
        ethertype: u16,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> Verdict {
        let port = self.tables.port(exit.interface).ok_or(InterfaceDown)?;
        if port.bridge.is_some() {
            return Err(DropReason::Bridged);
        }
        if origin.is_remote() && origin.is_tagged != matches!(port.framing, Framing::VpnId(_)) {
            return Err(DropReason::VpnIdBoundary);
        }
        let is_shaped = |id| self.tables.qos(id).is_some();
        if let Framing::Tunnel { .. } = port.framing
            && !is_shaped(exit.interface)
        {
            return self.with_buffer(|pass, packet| {
                write(packet);
                let ticket = pass.ticket(origin, exit.interface, ethertype, packet);
                pass.enter_tunnel(origin, exit.interface, (ethertype, packet), ticket, None)
            });
        }
        if port.is_virtual()
            || is_shaped(exit.interface)
            || port.vlan().is_some_and(|it| is_shaped(it.port))
        {
            let mut packet = self.state.buffers.take();
            write(&mut packet);
            return self.dispatch(origin, exit, ethertype, packet);
        }
        let (source, mac) = (port.mac, self.mac_of(exit));
        let write = |frame: &mut Vec<u8>| {
            frame.extend(
                Ethernet { destination: mac.unwrap_or_default(), source, ethertype }.bytes(),
            );
            write(frame);
        };
        if mac.is_some() {
            self.emit(exit.interface, write);
            return Ok(());
        }
        let mut frame = Vec::new();
        write(&mut frame);
        self.hold(origin, *exit, frame)
    }

    pub(super) fn mac_of(&mut self, exit: &Exit) -> Option<Mac> {
        if self.is_tracing() {
            self.note(|| Step::NextHop(exit.interface, exit.next_hop));
            return Some(Mac::default());
        }
        if let Some(group) = Mac::of_group(exit.next_hop) {
            return Some(group);
        }
        let cache = &mut self.state.interfaces.get_mut(exit.interface)?.neighbors;
        let deadline = cache.deadline();
        let mac = cache.use_mac(exit.next_hop, self.now);
        if cache.deadline() != deadline {
            self.state.timers.set(Scope::Interface(exit.interface), cache.deadline());
        }
        mac
    }

    /// Sends the whole frame that `write` appends.
    pub(super) fn emit(&mut self, id: InterfaceId, write: impl FnOnce(&mut Vec<u8>)) {
        self.emit_with_priority(id, 0, write);
    }

    pub(super) fn emit_with_priority(
        &mut self,
        id: InterfaceId,
        priority: u8,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let Some(vlan) = self.tables.port(id).and_then(Interface::vlan) else {
            let len = self.state.outbox.push(Link::Port(id), write);
            if self.state.taps.is_any_open() {
                self.capture_departure(id, id);
            }
            return self.state.interfaces.get_or_default(id).counters.sent(len);
        };
        let len = self.state.outbox.push(Link::Port(vlan.port), |frame| {
            let start = frame.len();
            frame.extend([0; Tag::LEN]);
            write(frame);
            Tag::of(vlan.id).at(priority).insert(&mut frame[start..]);
        });
        if self.state.taps.is_any_open() {
            self.capture_departure(vlan.port, id);
        }
        self.state.interfaces.get_or_default(vlan.port).counters.sent(len);
        self.state.interfaces.get_or_default(id).counters.sent(len - Tag::LEN);
    }
}

fn write_ip(frame: &mut Vec<u8>, header: &[u8], data: &[u8], ttl: u8) {
    ip::copy_with_ttl(frame, header, ttl);
    if !data.is_empty() {
        frame.extend_from_slice(data);
    }
}
