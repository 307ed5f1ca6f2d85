//! Placing packets in classes, and running the interfaces' schedulers.

use std::sync::Arc;

use super::links::Parcel;
use super::{Origin, Pass, Sender, Step};
use crate::DropReason::{InterfaceDown, QueueFull};
use crate::drops::Verdict;
use crate::hfsc::{Lane, Scheduler};
use crate::rules::{Flow, TRAFFIC_CLASSES};
use crate::taps::Sample;
use crate::wire::ethernet::{self, Tag};
use crate::wire::ip::{self, CONGESTED, Ip, NETWORK_CONTROL, TCP};
use crate::wire::mpls::{self, StackEntry};
use crate::{Framing, InterfaceId, NESTING, Placing, Point, Qos, VrfId};

const CONTROL: u8 = NETWORK_CONTROL >> 2;

/// Whether the ports are those of BGP or of LDP.
fn is_session(ports: Option<[u16; 2]>) -> bool {
    ports.into_iter().flatten().any(|port| matches!(port, 179 | 646))
}

/// What a packet was before this router put it under labels, into tunnels or under a cipher.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    flow: Flow,
    is_own_control: bool,
    /// The first `depth` are those that it has entered since.
    tunnels: [InterfaceId; NESTING as usize],
    depth: u8,
}

pub(super) struct Shaper {
    qos: Arc<Qos>,
    mtu: u32,
    /// Each packet with the interface that it leaves by: this one, or a subinterface.
    pub(super) scheduler: Scheduler<(InterfaceId, Parcel)>,
}

impl Ticket {
    fn new(flow: Flow, is_own_control: bool) -> Self {
        Self { flow, is_own_control, tunnels: [InterfaceId(0); NESTING as usize], depth: 0 }
    }

    pub(super) fn enter(&mut self, tunnel: InterfaceId) {
        if let Some(slot) = self.tunnels.get_mut(usize::from(self.depth)) {
            *slot = tunnel;
            self.depth += 1;
        }
    }

    /// `flow` is that of the IP packet in a bridged frame, if there is one.
    pub(super) fn of_frame(customer: VrfId, flow: Option<Flow>) -> Self {
        Self::new(flow.unwrap_or(Flow { vrf: Some(customer), ..Flow::default() }), false)
    }

    /// Its lane, and its mark.
    fn place(&self, qos: &Qos) -> (Lane, u8) {
        if self.is_own_control {
            return (Lane::Own, CONTROL);
        }
        let is_control = match self.flow.dscp {
            Some(dscp @ ..TRAFFIC_CLASSES) => {
                dscp >= CONTROL && self.flow.vrf == Some(VrfId::DEFAULT)
            }
            class => class >= Some(TRAFFIC_CLASSES + (CONTROL >> 3)),
        };
        match qos.place(&self.flow, &self.tunnels[..self.depth.into()]) {
            Some(Placing { class, mark }) => (Lane::Class(class), mark),
            None if is_control => (Lane::Relayed, CONTROL),
            None => (Lane::Default, 0),
        }
    }
}

impl Parcel {
    /// Marks the headers that are this router's.
    fn set_mark(&mut self, mark: u8) {
        self.mark = Some(mark);
        if self.origin.sender == Sender::Unknown {
            return;
        }
        let is_labelled = self.ethertype == ethernet::MPLS;
        let labels = if is_labelled { mpls::set_class(&mut self.bytes, mark >> 3) } else { 0 };
        if self.origin.is_outer() {
            let header = &mut self.bytes[labels..];
            ip::set_class(header, mark << 2 | ip::class(header) & CONGESTED);
        }
    }
}

impl Pass<'_> {
    pub(super) fn ticket(
        &mut self,
        origin: Origin,
        exit: InterfaceId,
        ethertype: u16,
        packet: &[u8],
    ) -> Option<Ticket> {
        if self.state.shapers.is_empty() && !self.is_tracing() {
            return None;
        }
        if origin.is_outer() || origin.sender == Sender::Bridge {
            return self.state.carried;
        }
        let (vrf, packet) = match (origin.sender, ethertype) {
            // The addresses under another router's labels may be any VPN's.
            (Sender::Unknown, ethernet::MPLS) => {
                let dscp = Some(TRAFFIC_CLASSES + StackEntry::parse(packet).ok()?.0.class);
                let flow = Flow { vrf: Some(origin.vrf), dscp, ..Flow::default() };
                return Some(Ticket::new(flow, false));
            }
            (Sender::Unknown, _) => (self.tables.port(exit)?.vrf, packet),
            (_, ethernet::MPLS) => (origin.vrf, mpls::split(packet).ok()?.1),
            _ => (origin.vrf, packet),
        };
        let ip = Ip::parse(packet).ok()?;
        let is_own_control = ip.dscp() >= CONTROL
            && match origin.sender {
                // Any program may run in a host stack.
                Sender::HostStack => ip.protocol == TCP && is_session(ip.ports()),
                // Anyone can draw ICMP from the router.
                _ => !origin.is_remote() && !ip.is_icmp(),
            };
        Some(Ticket::new(self.state.flows.read(vrf, &ip, self.now), is_own_control))
    }

    pub(super) fn offer(&mut self, id: InterfaceId, parcel: Parcel) -> Verdict {
        match self.tables.qos(id) {
            Some(_) => self.enqueue(id, id, parcel),
            None => self.hand_down(id, parcel),
        }
    }

    /// Gives the scheduler of `id` a packet that is to leave by `exit`.
    pub(super) fn enqueue(
        &mut self,
        id: InterfaceId,
        exit: InterfaceId,
        mut parcel: Parcel,
    ) -> Verdict {
        let framing = match self.tables.port(exit).ok_or(InterfaceDown)?.framing {
            Framing::Tunnel { .. } => 0,
            Framing::Tagged(_) => ethernet::HEADER + Tag::LEN,
            _ => ethernet::HEADER,
        };
        let qos = self.tables.qos(id).ok_or(InterfaceDown)?;
        let (lane, mark) = parcel.ticket.map_or((Lane::Default, 0), |it| it.place(qos));
        parcel.set_mark(mark);
        if self.is_tracing() {
            let class = if let Lane::Class(class) = lane { Some(class) } else { None };
            self.note(|| Step::Class { interface: id, class });
            return self.let_go(id, exit, parcel);
        }
        let shaper = self.state.shapers.get_mut(&id).ok_or(InterfaceDown)?;
        let len =
            framing + parcel.bytes.len() - if parcel.is_frame() { ethernet::HEADER } else { 0 };
        if let Err((_, parcel)) = shaper.scheduler.enqueue(self.now, lane, len, (exit, parcel)) {
            self.state.buffers.give(parcel.bytes);
            return Err(QueueFull);
        }
        self.release(id);
        Ok(())
    }

    /// Sends all that a scheduler lets go by now.
    pub(super) fn release(&mut self, id: InterfaceId) {
        let now = self.now;
        while let Some((exit, parcel)) =
            self.state.shapers.get_mut(&id).and_then(|shaper| shaper.scheduler.dequeue(now))
        {
            self.resume(parcel, |pass, parcel| pass.let_go(id, exit, parcel));
        }
        let deadline = self.state.shapers.get(&id).and_then(|it| it.scheduler.next_deadline());
        self.state.releases.set(id, deadline);
    }

    /// Sends on a packet that has waited, and counts it if it is dropped.
    #[inline(always)]
    fn resume(&mut self, parcel: Parcel, send: impl FnOnce(&mut Self, Parcel) -> Verdict) {
        let Parcel { origin, ethertype, .. } = parcel;
        let copy = self.state.taps.is_open_at(Point::Drops).then(|| parcel.bytes.clone());
        let verdict = send(self, parcel);
        self.settle(
            origin,
            verdict,
            Sample::Packet(ethertype, copy.as_deref().unwrap_or_default()),
        );
    }

    fn let_go(&mut self, id: InterfaceId, exit: InterfaceId, parcel: Parcel) -> Verdict {
        if exit == id { self.hand_down(id, parcel) } else { self.put_on_wire(exit, parcel) }
    }

    /// Brings an interface's scheduler in line with the tables. Waiting packets are placed anew.
    pub(super) fn reshape(&mut self, id: InterfaceId) {
        let wanted = self.tables.qos(id).zip(self.tables.port(id).map(|port| port.mtu));
        let is_same = |old: &Shaper| {
            wanted.is_some_and(|(qos, mtu)| Arc::ptr_eq(qos, &old.qos) && mtu == old.mtu)
        };
        if self.state.shapers.get(&id).is_some_and(is_same) {
            return;
        }
        let old = self.state.shapers.remove(&id);
        if let Some((qos, mtu)) = wanted {
            let largest = mtu as usize + ethernet::HEADER + Tag::LEN;
            let mut scheduler = Scheduler::new(qos.bandwidth, &qos.classes, largest, self.now);
            if let Some(old) = old.as_ref().filter(|_| qos.unchanged > 0) {
                scheduler.inherit_counts(&old.scheduler, qos.unchanged);
            }
            self.state.shapers.insert(id, Shaper { qos: qos.clone(), mtu, scheduler });
        }
        self.state.releases.set(id, None);
        for (exit, parcel) in old.into_iter().flat_map(|old| old.scheduler.into_items()) {
            self.resume(parcel, |pass, parcel| match wanted {
                Some(_) => pass.enqueue(id, exit, parcel),
                None => pass.let_go(id, exit, parcel),
            });
        }
    }
}
