//! Which hellos make adjacencies.

use std::net::IpAddr;
use std::time::Instant;

use tracing::{debug, info};
use weft_types::{Afi, Packet};

use super::{Adjacency, Channel, Discovery, MAX_ADJACENCIES, MAX_GUESTS, State, all_routers};
use crate::config::{HelloTimers, is_link_local, is_unicast};
use crate::discard::Discard;
use crate::instance::{Identity, Instance};
use crate::neighbor::{Neighbor, Wait};
use crate::packet::read::Pdu;
use crate::packet::{Hello, LdpId, LsrId, Message, Status};
use crate::session::Ending;

fn read_hello(packet: &Packet) -> Result<(LdpId, Hello), Discard> {
    let mut pdu = Pdu::new(packet.payload.clone()).map_err(Discard::Faulty)?;
    match pdu.next().map(|(_, message)| message) {
        Some(Ok(Some(Message::Hello(hello)))) => Ok((pdu.sender, hello)),
        Some(Err(status)) => Err(Discard::Faulty(status)),
        _ => Err(Discard::NotHello),
    }
}

/// The checks that need no state but our own identity. Gives the sender's transport address.
fn check_hello(
    packet: &Packet,
    (sender, hello): (LdpId, Hello),
    local: Identity,
) -> Result<IpAddr, Discard> {
    let afi = Afi::of(packet.source);
    // RFC 7552 §6.1: only the one of the packet's own family counts.
    let (transport, is_good_source) = match afi {
        Afi::Ipv4 => (hello.transport.map(IpAddr::from), is_unicast(packet.source)),
        Afi::Ipv6 => (hello.ipv6_transport.map(IpAddr::from), is_link_local(packet.source)),
    };
    let (is_good_source, is_good_destination) = match hello.is_targeted {
        true => (is_unicast(packet.source), is_unicast(packet.destination)),
        false => (is_good_source, packet.destination == all_routers(afi)),
    };
    let transport = transport.unwrap_or(packet.source);
    let faults = [
        (!is_good_destination, Discard::WrongDestination),
        (!is_good_source, Discard::BadSource),
        (sender.lsr.is_unspecified(), Discard::BadLsrId),
        (sender.lsr == local.id, Discard::DuplicateLsrId),
        (sender.space != 0, Discard::LabelSpace),
        (!is_unicast(transport), Discard::BadTransport),
        (Some(transport) == local.transport(afi), Discard::DuplicateTransport),
    ];
    faults.into_iter().find(|(applies, _)| *applies).map_or(Ok(transport), |(_, fault)| Err(fault))
}

impl Instance {
    pub(crate) fn receive_hello(&mut self, now: Instant, packet: &Packet) {
        let hello = read_hello(packet);
        let channel = match (&hello, packet.interface) {
            (Ok((_, own)), _) if own.is_targeted && is_unicast(packet.destination) => {
                Channel::Target(packet.source)
            }
            (_, Some(name)) => Channel::Link(name, Afi::of(packet.source)),
            (_, None) => Channel::Target(packet.source),
        };
        let Err(reason) = hello.and_then(|it| self.admit_hello(now, channel, packet, it)) else {
            return;
        };
        debug!(source = %packet.source, "hello discarded: {reason}");
        match self.channels.get_mut(&channel) {
            Some(own) => {
                own.discards.count(reason);
                // This one also happens as a healthy interface comes up.
                if reason != Discard::InterfaceDown {
                    own.last_error = Some(format!("hello from {}: {reason}", packet.source));
                }
            }
            None => self.discards.count(reason),
        }
    }

    fn admit_hello(
        &mut self,
        now: Instant,
        channel: Channel,
        packet: &Packet,
        (sender, hello): (LdpId, Hello),
    ) -> Result<(), Discard> {
        let (id, afi, key) = (sender.lsr, channel.afi(), (channel, packet.source));
        let state = match self.channels.get(&channel) {
            Some(own) if own.is_guest && !hello.wants_targeted => {
                return Err(Discard::TargetNotAccepted);
            }
            Some(own) => own.state.clone(),
            None => self.check_guest(channel, hello)?,
        };
        let local = self.identity.filter(|_| matches!(state, State::Active(_)));
        let (local, near) =
            local.and_then(|it| Some((it, it.transport(afi)?))).ok_or(Discard::InterfaceDown)?;
        let transport = check_hello(packet, (sender, hello), local)?;
        // RFC 7552 §5.1
        if is_link_local(packet.source) && self.config.offers_gtsm(afi) && packet.ttl != u8::MAX {
            return Err(Discard::BadHopLimit);
        }

        let earlier =
            self.neighbors.values().find_map(|own| Some((own.id, own.adjacencies.get(&key)?)));
        if let Some((earlier, _)) = earlier.filter(|it| (it.0, it.1.transport) != (id, transport)) {
            let ending = Ending::shutdown("its LSR id or transport address has changed");
            self.drop_adjacencies(now, &ending, |id, _, _| id == earlier);
        }
        if local.is_dual_stack() {
            self.check_dual_stack(now, id, afi, hello)?;
        }
        let timers = self.config.timers(channel);
        if !self.neighbors.get(&id).is_some_and(|own| own.adjacencies.contains_key(&key)) {
            self.check_newcomer(channel, id, transport)?;
            info!(neighbor = %id, via = %channel, "an adjacency is up");
            self.note_adjacency(id, channel);
            let guest = || Discovery { is_guest: true, ..Discovery::new(now, timers, state) };
            self.channels.entry(channel).or_insert_with(guest);
        }
        let neighbor = self.neighbors.entry(id).or_insert_with(|| {
            let mut neighbor = Neighbor::new(now, (local.id, near), (id, transport));
            neighbor.set_reachable(now, self.reach.contains_key(&transport));
            neighbor
        });
        let adjacency = Adjacency { hello, transport, heard: now, holdtime: 0, is_answered: true };
        neighbor.hear(key, adjacency, timers);
        Ok(())
    }

    /// §2.4.2. Gives the state that its channel would have.
    fn check_guest(&self, channel: Channel, hello: Hello) -> Result<State, Discard> {
        match channel {
            Channel::Link(..) => Err(Discard::InterfaceNotEnabled),
            Channel::Target(address)
                if !hello.wants_targeted || !self.config.admits_guest(address) =>
            {
                Err(Discard::TargetNotAccepted)
            }
            _ if self.channels.values().filter(|own| own.is_guest).count() >= MAX_GUESTS => {
                Err(Discard::TooManyNeighbors)
            }
            _ => Ok(self.channel_state(channel)),
        }
    }

    /// RFC 7552 §6.1.1. A session that began while one side had a single family may go on.
    fn check_dual_stack(
        &mut self,
        now: Instant,
        id: LsrId,
        afi: Afi,
        hello: Hello,
    ) -> Result<(), Discard> {
        let ((ours, mask), preferred) = (self.config.preference(), self.config.preferred_family());
        match hello.dual_stack {
            Some(theirs) if theirs & mask != ours => {
                let why = "it prefers the other family";
                let ending = Ending::Sent(Status::TRANSPORT_MISMATCH.into(), why);
                self.drop_adjacencies(now, &ending, |own, _, _| own == id);
                Err(Discard::PreferenceMismatch)
            }
            Some(_) => {
                let may_go_on =
                    |own: &Neighbor| own.peer.is_some() || Afi::of(own.transport) == preferred;
                if self.neighbors.get(&id).is_some_and(may_go_on) {
                    return Ok(());
                }
                let ending = Ending::shutdown("the other family is preferred");
                self.drop_adjacencies(now, &ending, |own, _, _| own == id);
                if afi == preferred { Ok(()) } else { Err(Discard::OtherFamilyFirst) }
            }
            None => {
                let ending = Ending::shutdown("it has given up a family");
                self.drop_adjacencies(now, &ending, |own, channel, adjacency| {
                    own == id && channel.afi() != afi && adjacency.hello.dual_stack.is_some()
                });
                Ok(())
            }
        }
    }

    fn check_newcomer(
        &self,
        channel: Channel,
        id: LsrId,
        transport: IpAddr,
    ) -> Result<(), Discard> {
        let differs =
            |own: &Neighbor| Afi::of(own.transport) == channel.afi() && own.transport != transport;
        if self.neighbors.get(&id).is_some_and(differs) {
            Err(Discard::TransportMismatch)
        } else if self.neighbors.values().any(|own| own.transport == transport && own.id != id) {
            Err(Discard::DuplicateTransport)
        } else if self.adjacencies_on(channel).count() >= MAX_ADJACENCIES {
            Err(Discard::TooManyNeighbors)
        } else {
            Ok(())
        }
    }
}

impl Neighbor {
    fn hear(&mut self, key: (Channel, IpAddr), mut adjacency: Adjacency, timers: HelloTimers) {
        let (now, hello) = (adjacency.heard, adjacency.hello);
        adjacency.negotiate(key.0, timers);
        let old = self.adjacencies.insert(key, adjacency);
        // A shorter hold time may need our hellos sooner than they were planned.
        self.is_due_hello |=
            old.as_ref().is_none_or(|old| !old.is_answered || old.hello.holdtime != hello.holdtime);
        self.end_wait(now, Wait::Hello);
        if old.is_some_and(|old| old.hello.config_sequence != hello.config_sequence) {
            self.end_wait(now, Wait::Config);
            // It may also have restarted without a word, and know nothing of us.
            self.probe();
            self.is_due_hello = true;
        }
    }
}
