//! Layer 2 VPNs: bridging among circuits and pseudowires (RFC 4762 §4), and Ethernet under labels
//! (RFC 4448).

use std::hash::{Hash, Hasher};
use std::mem;
use std::sync::Arc;

use super::egress::{Exit, Shim};
use super::links::Parcel;
use super::qos::Ticket;
use super::route::hash_flow;
use super::{Origin, Pass, Sender, Step};
use crate::DropReason::{self, InterfaceDown, Malformed, NoPath, TooBig};
use crate::drops::Verdict;
use crate::limit::Bucket;
use crate::stations::Stations;
use crate::taps::Sample;
use crate::wire::ethernet::{self, Ethernet, Tag};
use crate::wire::ip::Ip;
use crate::{
    Action, BridgeId, Fate, Framing, Interface, InterfaceId, Mac, Point, Pseudowire, Rules,
    Station, Target, Vlan, VrfId,
};

/// All zeros: no flags, and no sequence number (RFC 4448 §4.6).
const CONTROL_WORD: [u8; 4] = [0; 4];

#[derive(Default)]
pub(super) struct BridgeState {
    stations: Stations,
    floods: Bucket,
}

/// A customer's frame, without any tag of the provider's.
#[derive(Clone, Copy)]
struct Passage<'f> {
    origin: Origin,
    bridge: BridgeId,
    frame: &'f [u8],
    /// The VLAN of the circuit that it came by, or zero.
    vlan: u16,
}

impl Passage<'_> {
    fn ip(&self) -> Option<Ip<'_>> {
        let (ethertype, packet) = ethernet::beneath_tags(self.frame).ok()?;
        matches!(ethertype, ethernet::IPV4 | ethernet::IPV6).then(|| Ip::parse(packet).ok())?
    }

    /// A filter must not let through what it cannot read, and a host perhaps can.
    fn ip_for(&self, filter: Option<&Arc<Rules<Action>>>) -> Result<Option<Ip<'_>>, DropReason> {
        match filter.map(|_| ethernet::beneath_tags(self.frame)).transpose()? {
            Some((ethernet::IPV4 | ethernet::IPV6, packet)) => Ip::parse(packet).map(Some),
            _ => Ok(None),
        }
    }

    fn hash(&self, mut hasher: &mut dyn Hasher) {
        self.frame.get(..12).hash(&mut hasher);
        self.ip().inspect(|ip| hash_flow(hasher, ip));
    }
}

impl Pass<'_> {
    /// The kernel has taken `tag` off. It is the provider's on a VLAN, and else the customer's.
    pub(super) fn receive_on_circuit(
        &mut self,
        (id, port): (InterfaceId, &Interface),
        tag: Option<Tag>,
        frame: &[u8],
    ) -> Verdict {
        let origin = Origin::new(VrfId::DEFAULT, Some(id), Sender::Bridge);
        let Some(tag) = tag.filter(|_| port.vlan().is_none()) else {
            let priority = tag.map_or(0, Tag::priority);
            return self.bridge(Origin { priority, ..origin }, (id, port), frame);
        };
        self.with_buffer(|pass, tagged| {
            ethernet::write_tagged(tagged, tag, frame)?;
            pass.bridge(origin, (id, port), tagged)
        })
    }

    /// `payload` is what lay under the pseudowire's label.
    pub(super) fn receive_on_pseudowire(
        &mut self,
        outer: Origin,
        (id, port): (InterfaceId, &Interface),
        wire: Pseudowire,
        payload: &[u8],
    ) {
        let mut origin = Origin { interface: Some(id), sender: Sender::Bridge, ..outer };
        let verdict = self.with_buffer(|pass, untagged| {
            let mut frame = match payload {
                _ if !wire.has_control_word => payload,
                // RFC 4385 §2: any other first nibble is not the customer's data.
                [0..=0x0f, _, _, _, frame @ ..] => frame,
                _ => return Err(Malformed),
            };
            if wire.is_tagged {
                origin.priority = ethernet::write_untagged(untagged, frame)?.priority();
                frame = untagged;
            }
            pass.state.interfaces.get_or_default(id).counters.received(frame.len());
            pass.state.taps.show(Point::Interface(id), Fate::Received, Sample::Frame(None, frame));
            let verdict = pass.bridge(origin, (id, port), frame);
            pass.settle(origin, verdict, Sample::Frame(None, frame));
            Ok(())
        });
        self.settle(origin, verdict, Sample::Packet(ethernet::EXPERIMENTAL, payload));
    }

    fn bridge(
        &mut self,
        origin: Origin,
        (from, port): (InterfaceId, &Interface),
        frame: &[u8],
    ) -> Verdict {
        let (header, _) = Ethernet::parse(frame)?;
        let bridge = port.bridge.ok_or(InterfaceDown)?;
        // RFC 4448 §4.4.5
        if header.ethertype == ethernet::FLOW_CONTROL {
            return Err(DropReason::BeyondScope);
        }
        self.note(|| Step::Arrival(from));
        let passage = Passage { origin, bridge, frame, vlan: port.vlan().map_or(0, |it| it.id) };
        let filter = self.tables.policy(from.into()).and_then(|it| it.filter_in.as_ref());
        if let Some(ip) = passage.ip_for(filter)? {
            self.filter_in(from.into(), bridge.as_customer(), &ip)?;
        }
        let known = self.find_station(bridge, from, header)?;
        // RFC 4762 §4.4: the pseudowires are a full mesh, so each PE has the frame already.
        let tables = self.tables;
        let is_open = |to: &InterfaceId| {
            let is_onward = |it: &Interface| !(it.is_pseudowire() && port.is_pseudowire());
            *to != from && tables.port(*to).is_some_and(is_onward)
        };
        if let Some(to) = known {
            return if is_open(&to) {
                self.pass_to(to, passage)
            } else {
                Err(DropReason::SameSide)
            };
        }
        let mut exits = tables.members(bridge).filter(is_open).peekable();
        exits.peek().ok_or(NoPath)?;
        for to in exits {
            let verdict = self.pass_to(to, passage);
            self.settle(origin, verdict, Sample::Frame(None, frame));
        }
        Ok(())
    }

    /// Learns the source. Gives where the destination is, or nothing if the frame is for all.
    fn find_station(
        &mut self,
        bridge: BridgeId,
        from: InterfaceId,
        Ethernet { source, destination, .. }: Ethernet,
    ) -> Result<Option<InterfaceId>, DropReason> {
        let Some(rules) = self.tables.learning(bridge) else { return Ok(None) };
        let BridgeState { stations, floods } = self.state.bridges.get_or_default(bridge);
        if !source.is_station() {
            return Err(DropReason::MartianSource);
        }
        if !stations.learn(source, from, rules, self.now) {
            return Err(DropReason::MacLimit);
        }
        let (rate, known) =
            (rules.floods_a_second.into(), stations.find(destination, rules, self.now));
        match known.is_some() || floods.admit(self.now, rate, rate.div_ceil(10)) {
            true => Ok(known),
            false => Err(DropReason::FloodLimit),
        }
    }

    fn pass_to(&mut self, id: InterfaceId, passage: Passage) -> Verdict {
        let Passage { origin, bridge, frame, .. } = passage;
        let port = self.tables.port(id).ok_or(InterfaceDown)?;
        // RFC 4448 §4.4.2
        if ethernet::beneath_tags(frame)?.1.len() > port.mtu as usize {
            return Err(TooBig);
        }
        let filter = self.tables.policy(id.into()).and_then(|it| it.filter_out.as_ref());
        if let Some(ip) = passage.ip_for(filter)? {
            self.filter_out(id.into(), bridge.as_customer(), &ip)?;
        }
        let ticket = (!self.state.shapers.is_empty()).then(|| {
            let customer = bridge.as_customer();
            let flow = passage.ip().map(|ip| self.state.flows.read(customer, &ip, self.now));
            Ticket::of_frame(customer, flow)
        });
        if let Framing::Pseudowire(wire) = port.framing {
            let outer = mem::replace(&mut self.state.carried, ticket);
            let verdict = self.send_on_pseudowire(id, wire, passage);
            self.state.carried = outer;
            return verdict;
        }
        self.check_tags(id, port, frame)?;
        let is_shaped = |id| self.tables.qos(id).is_some();
        if is_shaped(id) || port.vlan().is_some_and(|it| is_shaped(it.port)) {
            let mut bytes = self.state.buffers.take();
            bytes.extend_from_slice(frame);
            let (at, ethertype, to) = (self.now, ethernet::WHOLE_FRAME, Default::default());
            return self.offer(id, Parcel { origin, at, ethertype, bytes, to, ticket, mark: None });
        }
        self.emit_with_priority(id, origin.priority, |out| out.extend_from_slice(frame));
        Ok(())
    }

    fn check_tags(&self, id: InterfaceId, circuit: &Interface, frame: &[u8]) -> Verdict {
        // A port has room for one tag beyond its MTU.
        let spare = if circuit.vlan().is_some() { 0 } else { Tag::LEN };
        if frame.len() > ethernet::HEADER + spare + circuit.mtu as usize {
            return Err(TooBig);
        }
        // A switch would take the frame into that subinterface's VLAN, which is someone else's.
        let vlan = ethernet::tags(frame).map(Tag::id).find(|vlan| *vlan != 0);
        match vlan.and_then(|vlan| self.tables.subinterface(Vlan { port: id, id: vlan })) {
            Some(_) => Err(DropReason::ForeignVlan),
            None => Ok(()),
        }
    }

    fn send_on_pseudowire(
        &mut self,
        id: InterfaceId,
        wire: Pseudowire,
        passage: Passage,
    ) -> Verdict {
        let Passage { origin, frame, vlan, .. } = passage;
        let entry = self.tables.pseudowire(id).ok_or(NoPath)?;
        let path = self.choose(entry, |hasher| passage.hash(hasher)).ok_or(NoPath)?;
        let Target::Neighbor(interface, next_hop) = path.target else { return Err(NoPath) };
        let shim = Shim { ttl: u8::MAX, ..Shim::of(path, entry) };
        let control_word =
            &CONTROL_WORD[..if wire.has_control_word { CONTROL_WORD.len() } else { 0 }];
        let tag = if wire.is_tagged { Tag::LEN } else { 0 };
        if control_word.len() + tag + frame.len() > self.room(interface, shim)? {
            return Err(TooBig);
        }
        self.state.interfaces.get_or_default(id).counters.sent(frame.len());
        self.state.taps.show(Point::Interface(id), Fate::Sent, Sample::Frame(None, frame));
        self.transmit(origin, &Exit { interface, next_hop }, ethernet::MPLS, |out| {
            shim.write(out);
            out.extend_from_slice(control_word);
            match wire.is_tagged {
                true => _ = ethernet::write_tagged(out, Tag::of(vlan).at(origin.priority), frame),
                false => out.extend_from_slice(frame),
            }
        })
    }

    /// An interface that has left a bridge, or gone down, takes its stations with it.
    pub(super) fn leave_bridge(&mut self, id: InterfaceId, before: Option<BridgeId>) {
        let now = self.tables.port(id).and_then(|port| port.bridge);
        if let Some(state) =
            before.filter(|_| before != now).and_then(|it| self.state.bridges.get_mut(it))
        {
            state.stations.keep(|at| at != id);
        }
    }

    pub(super) fn bridge_changed(&mut self, id: BridgeId) {
        match self.tables.learning(id) {
            Some(rules) => self.state.bridges.get_or_default(id).stations.fit(rules),
            None => _ = self.state.bridges.remove(id),
        }
    }

    /// RFC 4762 §6.2.2: those of `macs` that lie behind the pseudowire; with none, all that do not.
    pub(crate) fn withdraw_stations(&mut self, pseudowire: InterfaceId, macs: &[Mac]) {
        let bridge = self.tables.port(pseudowire).and_then(|it| it.bridge);
        let Some(state) = bridge.and_then(|id| self.state.bridges.get_mut(id)) else { return };
        match macs {
            [] => state.stations.keep(|at| at == pseudowire),
            _ => macs.iter().for_each(|mac| state.stations.forget(*mac, pseudowire)),
        }
    }

    pub(crate) fn clear_stations(&mut self, id: BridgeId) {
        if let Some(state) = self.state.bridges.get_mut(id) {
            state.stations = Stations::default();
        }
    }

    pub(crate) fn stations(&self, id: BridgeId) -> impl Iterator<Item = Station> {
        let both = self.state.bridges.get(id).zip(self.tables.learning(id));
        both.into_iter().flat_map(|(state, rules)| state.stations.list(rules, self.now))
    }
}
