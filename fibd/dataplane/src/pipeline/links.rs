//! The way out of an interface that is more than a wire: it has a scheduler, or is carried by
//! another. A packet is held here whole, and is handed down until it reaches a port.

use std::mem;
use std::time::Instant;

use super::egress::Exit;
use super::qos::Ticket;
use super::{Origin, Pass, Step};
use crate::DropReason::{self, InterfaceDown, UnknownVpnId, VpnIdBoundary};
use crate::drops::Verdict;
use crate::taps::Sample;
use crate::wire::ethernet::{self, Ethernet};
use crate::wire::ip::Ip;
use crate::wire::options;
use crate::{Fate, Framing, Interface, InterfaceId, Mac, Point, VpnLink};

/// A packet on its way out, from the labels on.
pub(super) struct Parcel {
    pub(super) origin: Origin,
    /// When it was routed.
    pub(super) at: Instant,
    pub(super) ethertype: u16,
    pub(super) bytes: Vec<u8>,
    /// Known once the next hop has been resolved.
    pub(super) to: Mac,
    /// Only if some interface has a scheduler.
    pub(super) ticket: Option<Ticket>,
    /// The DSCP of its class, for the header that a tunnel will give it.
    pub(super) mark: Option<u8>,
}

impl Parcel {
    /// Whether it has its Ethernet header already.
    pub(super) fn is_frame(&self) -> bool {
        self.ethertype == ethernet::WHOLE_FRAME
    }
}

impl<'a> Pass<'a> {
    pub(super) fn with_buffer<R>(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>) -> R) -> R {
        let mut buffer = self.state.buffers.take();
        let result = work(self, &mut buffer);
        self.state.buffers.give(buffer);
        result
    }

    pub(super) fn dispatch(
        &mut self,
        origin: Origin,
        exit: &Exit,
        ethertype: u16,
        bytes: Vec<u8>,
    ) -> Verdict {
        let ticket = self.ticket(origin, exit.interface, ethertype, &bytes);
        let (at, to) = (self.now, Mac::default());
        self.address(exit, Parcel { origin, at, ethertype, bytes, to, ticket, mark: None })
    }

    fn address(&mut self, exit: &Exit, mut parcel: Parcel) -> Verdict {
        let port = self.tables.port(exit.interface).ok_or(InterfaceDown)?;
        match port.framing {
            Framing::VpnId(_) if parcel.ethertype != ethernet::IPV4 => Err(VpnIdBoundary),
            Framing::VpnId(VpnLink { carrier, id }) => {
                self.state
                    .interfaces
                    .get_or_default(exit.interface)
                    .counters
                    .sent(parcel.bytes.len());
                let point = Point::Interface(exit.interface);
                self.state.taps.show(point, Fate::Sent, Sample::Ip(&parcel.bytes));
                options::tag(&mut parcel.bytes, id)?;
                // Only fibd's config says that a carrier is no such link itself.
                match self.tables.port(carrier).map(|carrier| carrier.framing) {
                    None | Some(Framing::VpnId(_)) => Err(InterfaceDown),
                    Some(_) => self.address(&Exit { interface: carrier, ..*exit }, parcel),
                }
            }
            Framing::Tunnel { .. } => self.offer(exit.interface, parcel),
            _ => match self.mac_of(exit) {
                Some(to) => self.offer(exit.interface, Parcel { to, ..parcel }),
                None => {
                    let (destination, ethertype) = (parcel.to, parcel.ethertype);
                    let header = Ethernet { destination, source: port.mac, ethertype }.bytes();
                    self.hold(parcel.origin, *exit, [&header[..], &parcel.bytes].concat())
                }
            },
        }
    }

    /// Sends on what an interface's scheduler, if it has one, has let go.
    pub(super) fn hand_down(&mut self, id: InterfaceId, parcel: Parcel) -> Verdict {
        match self.port_for(id, &parcel)?.framing {
            Framing::Tunnel { .. } => {
                let Parcel { origin, ethertype, bytes, ticket, mark, .. } = parcel;
                let verdict = self.enter_tunnel(origin, id, (ethertype, &bytes), ticket, mark);
                self.state.buffers.give(bytes);
                verdict
            }
            Framing::Tagged(vlan) if self.tables.qos(vlan.port).is_some() => {
                self.enqueue(vlan.port, id, parcel)
            }
            Framing::Machine => {
                self.hand_to_machine(&parcel.bytes);
                self.state.buffers.give(parcel.bytes);
                Ok(())
            }
            _ => self.put_on_wire(id, parcel),
        }
    }

    #[inline(always)]
    pub(super) fn enter_tunnel(
        &mut self,
        origin: Origin,
        id: InterfaceId,
        (ethertype, packet): (u16, &[u8]),
        ticket: Option<Ticket>,
        mark: Option<u8>,
    ) -> Verdict {
        let framing = self.tables.port(id).map(|port| &port.framing);
        let Some(Framing::Tunnel { tunnel, has_fixed_mtu }) = framing else {
            return Err(InterfaceDown);
        };
        self.note(|| Step::Tunnel(id));
        self.state.interfaces.get_or_default(id).counters.sent(packet.len());
        self.state.taps.show(Point::Interface(id), Fate::Sent, Sample::Packet(ethertype, packet));
        let outer = mem::replace(&mut self.state.carried, ticket);
        self.state.carried.iter_mut().for_each(|ticket| ticket.enter(id));
        let verdict = self.encapsulate(origin, (tunnel, *has_fixed_mtu), (ethertype, packet), mark);
        self.state.carried = outer;
        verdict
    }

    pub(super) fn put_on_wire(&mut self, id: InterfaceId, parcel: Parcel) -> Verdict {
        let source = self.port_for(id, &parcel)?.mac;
        let priority = if parcel.is_frame() { parcel.origin.priority } else { 0 };
        self.emit_with_priority(id, priority, |frame| {
            let Parcel { to: destination, ethertype, .. } = parcel;
            if !parcel.is_frame() {
                frame.extend(Ethernet { destination, source, ethertype }.bytes());
            }
            frame.extend_from_slice(&parcel.bytes);
        });
        self.state.buffers.give(parcel.bytes);
        Ok(())
    }

    /// While a packet waits, its interface may be given to another customer.
    fn port_for(&self, id: InterfaceId, parcel: &Parcel) -> Result<&'a Interface, DropReason> {
        let is_same = self.state.interfaces.get(id).is_none_or(|it| it.since <= Some(parcel.at));
        self.tables.port(id).filter(|_| is_same).ok_or(InterfaceDown)
    }

    /// A packet with a VPN's number at `at` belongs to that VPN's link on this interface.
    pub(super) fn accept_tagged(&mut self, origin: Origin, ip: &Ip, at: usize) -> Verdict {
        let carrier = origin.arrival().ok_or(UnknownVpnId)?;
        self.with_buffer(|pass, packet| {
            let id = options::untag(ip, at, packet)?;
            let link = pass.tables.vpn_link(VpnLink { carrier, id }).ok_or(UnknownVpnId)?;
            let vrf = pass.tables.port(link).ok_or(InterfaceDown)?.vrf;

            let origin = Origin { vrf, interface: Some(link), is_tagged: true, ..origin };
            pass.note(|| Step::Arrival(link));
            pass.state.interfaces.get_or_default(link).counters.received(packet.len());
            pass.state.taps.show(Point::Interface(link), Fate::Received, Sample::Ip(packet));
            let verdict = pass.accept_ip(origin, &Ip { ttl: ip.ttl, ..Ip::parse(packet)? });
            pass.settle(origin, verdict, Sample::Ip(packet));
            Ok(())
        })
    }
}

/// Spare memory for packets, so that the heap is not asked for each.
#[derive(Default)]
pub(super) struct Buffers(Vec<Vec<u8>>);

impl Buffers {
    const MOST: usize = 256;
    /// A small packet in a queue must not hold on to the memory of a huge one.
    const LARGEST: usize = 4096;

    pub(super) fn take(&mut self) -> Vec<u8> {
        self.0.pop().unwrap_or_default()
    }

    pub(super) fn give(&mut self, mut buffer: Vec<u8>) {
        if self.0.len() < Self::MOST && buffer.capacity() <= Self::LARGEST {
            buffer.clear();
            self.0.push(buffer);
        }
    }
}
