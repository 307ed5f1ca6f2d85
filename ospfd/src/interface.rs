//! An interface and its state machine (RFC 2328 §9). Version 2 has one for each subnet of a
//! port.

use std::net::Ipv4Addr;

use weft_types::{BfdPeer, Subscription};

use crate::context::{Context, InterfaceTimer, NeighborId, NeighborTimer, Output};
use crate::discard::Discard;
use crate::election::{self, Candidate};
use crate::link::Link;
use crate::neighbor::{Neighbor, NeighborEvent, NeighborState};
use crate::packet::{Body, Designated, Packet, RouterId};
use crate::settings::{Addressing, NetworkType, Parameters};
use crate::timers::seconds;
use crate::version::{Ends, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InterfaceState {
    Down,
    Loopback,
    Waiting,
    PointToPoint,
    Other,
    Backup,
    Designated,
}

pub(crate) struct Interface<V: Version> {
    pub link: Link<V>,
    pub neighbors: Vec<Neighbor<V>>,
}

impl<V: Version> Interface<V> {
    pub(crate) fn full_neighbors(&self) -> impl Iterator<Item = &Neighbor<V>> {
        self.at_least(NeighborState::Full)
    }

    /// Those that our router-LSA links to one by one.
    pub(crate) fn direct_neighbors(&self) -> impl Iterator<Item = &Neighbor<V>> {
        self.full_neighbors().filter(|_| !self.link.elects())
    }

    /// If it is a transit network (§12.4.1.2), its designated router's identity, and that router
    /// unless it is this one.
    pub(crate) fn transit(&self) -> Option<(Ipv4Addr, Option<&Neighbor<V>>)> {
        let designated = self.link.designated.router?;
        let mut full = self.full_neighbors();
        match self.link.state {
            InterfaceState::Designated => full.next().map(|_| (designated, None)),
            _ => Some((designated, Some(full.find(|other| other.id.identity == designated)?))),
        }
    }

    /// The routers of our network-LSA, if we are to have one (§12.4.2).
    pub(crate) fn attached_routers(&self, us: RouterId) -> Option<Vec<RouterId>> {
        let (_, None) = self.transit()? else { return None };
        let others = self.full_neighbors().map(|neighbor| neighbor.router_id);
        let mut routers: Vec<_> = others.chain([us]).collect();
        routers.sort();
        Some(routers)
    }

    pub(crate) fn neighbor(&mut self, id: NeighborId) -> Option<(&mut Neighbor<V>, &mut Link<V>)> {
        let neighbor = self.neighbors.iter_mut().find(|neighbor| neighbor.id == id)?;
        Some((neighbor, &mut self.link))
    }

    /// §9.3, InterfaceUp and LoopInd.
    pub(crate) fn start(&mut self, cx: &mut Context) {
        let link = &mut self.link;
        if link.state != InterfaceState::Down {
            return;
        }
        link.state = match link.attachment.network {
            NetworkType::Loopback => InterfaceState::Loopback,
            _ if !link.elects() => InterfaceState::PointToPoint,
            _ if link.parameters.priority == 0 || link.attachment.passive => {
                link.election_due = true;
                InterfaceState::Other
            }
            _ => {
                let wait = seconds(link.parameters.dead_interval);
                cx.timers.set(link.timer(InterfaceTimer::Wait), cx.now + wait);
                InterfaceState::Waiting
            }
        };
        self.announce_restart(cx);
        self.link.hello_soon(cx);
        self.came_or_went(cx);
    }

    /// §9.3, InterfaceDown.
    pub(crate) fn stop(&mut self, cx: &mut Context, why: NeighborEvent) {
        use InterfaceTimer::{Acknowledge, Flood, Hello, Wait};
        if self.link.state == InterfaceState::Down {
            return;
        }
        self.tell_neighbors(cx, why, |_| true);
        let link = &mut self.link;
        link.state = InterfaceState::Down;
        link.designated = Designated::default();
        link.election_due = false;
        link.polls.clear();
        link.to_flood.clear();
        link.to_acknowledge.clear();
        for timer in [Wait, Hello, Flood, Acknowledge] {
            cx.timers.cancel(link.timer(timer));
        }
        self.came_or_went(cx);
    }

    fn came_or_went(&mut self, cx: &mut Context) {
        cx.topology_changed();
        self.settle(cx);
    }

    pub(crate) fn set_addressing(&mut self, cx: &mut Context, new: &Addressing<V>) {
        let link = &mut self.link;
        if link.addressing != *new {
            link.addressing = new.clone();
            link.hello_soon(cx);
            cx.topology_changed();
        }
    }

    pub(crate) fn set_parameters(&mut self, cx: &mut Context, new: &Parameters) {
        let link = &mut self.link;
        if link.parameters == *new {
            return;
        }
        let old = std::mem::replace(&mut link.parameters, new.clone());
        link.neighbors_changed = true;
        if old.credentials != new.credentials {
            self.neighbors.iter_mut().for_each(|neighbor| neighbor.sequences = [0; 2]);
        }
        if old.dead_interval != new.dead_interval {
            let deadline = cx.now + seconds(new.dead_interval);
            for neighbor in &self.neighbors {
                cx.timers.set(neighbor.timer(NeighborTimer::Inactivity), deadline);
            }
            if link.state == InterfaceState::Waiting {
                cx.timers.hasten(link.timer(InterfaceTimer::Wait), deadline);
            }
        }
        if old.priority != new.priority {
            link.neighbor_change();
            link.election_due |= link.state == InterfaceState::Waiting && new.priority == 0;
        }
        link.hello_soon(cx);
        cx.schedule_review();
        if old.cost != new.cost {
            cx.schedule_spf();
        }
        if old.mtu_ignore && !new.mtu_ignore {
            let mtu = link.attachment.mtu;
            self.tell_neighbors(cx, NeighborEvent::Reconfigured, |neighbor| neighbor.mtu > mtu);
        }
        self.settle(cx);
    }

    pub(crate) fn tell_neighbors(
        &mut self,
        cx: &mut Context,
        event: NeighborEvent,
        chosen: impl Fn(&Neighbor<V>) -> bool,
    ) {
        for neighbor in self.neighbors.iter_mut().filter(|neighbor| chosen(neighbor)) {
            neighbor.handle(cx, &mut self.link, event);
        }
    }

    pub(crate) fn expire(&mut self, cx: &mut Context, timer: InterfaceTimer) {
        match timer {
            InterfaceTimer::Wait => self.link.election_due = true,
            InterfaceTimer::Hello => self.send_hello(cx),
            InterfaceTimer::Flood => self.link.flood_burst(cx),
            InterfaceTimer::Acknowledge => self.link.send_delayed_acks(cx),
            InterfaceTimer::Holddown => self.link.follow_ldp(cx),
        }
    }

    /// Finishes what an event has begun: forgets dead neighbours, and holds an election if due.
    pub(crate) fn settle(&mut self, cx: &mut Context) {
        self.neighbors.retain(|neighbor| neighbor.state != NeighborState::Down);
        if std::mem::take(&mut self.link.election_due) {
            self.elect(cx);
        }
        if std::mem::take(&mut self.link.neighbors_changed) {
            self.link.adjacent =
                self.at_least(NeighborState::Exchange).map(|it| it.address).collect();
            self.watch_neighbors(cx);
            self.link.follow_ldp(cx);
        }
    }

    fn at_least(&self, state: NeighborState) -> impl Iterator<Item = &Neighbor<V>> {
        self.neighbors.iter().filter(move |neighbor| neighbor.standing() >= state)
    }

    // RFC 5882 §4.1
    fn watch_neighbors(&mut self, cx: &mut Context) {
        let peer = |neighbor: &Neighbor<V>| {
            Some(BfdPeer {
                vrf: cx.vrf,
                address: neighbor.address.into(),
                interface: self.link.name.port(),
                local: None,
                multihop: false,
                profile: self.link.parameters.bfd?.profile,
            })
        };
        let mut new: Vec<_> = self.at_least(NeighborState::TwoWay).filter_map(peer).collect();
        new.sort();
        new.dedup();
        let old = &self.link.watched;
        for (these, those, wanted) in [(&new, old, true), (old, &new, false)] {
            let changed = these.iter().filter(|peer| those.binary_search(peer).is_err());
            cx.out
                .extend(changed.map(|peer| Output::Subscription(Subscription::Bfd(*peer), wanted)));
        }
        self.link.watched = new;
    }

    // §9.4
    fn elect(&mut self, cx: &mut Context) {
        let others: Vec<_> =
            self.at_least(NeighborState::TwoWay).map(Neighbor::candidate).collect();
        let link = &mut self.link;
        let us = Candidate {
            identity: link.identity(cx),
            router_id: cx.router_id,
            priority: link.parameters.priority,
            declared: link.designated,
        };
        let designated = election::elect(us, &others);
        cx.timers.cancel(link.timer(InterfaceTimer::Wait));
        let has_waited = link.state == InterfaceState::Waiting;
        link.state = match designated.roles(us.identity) {
            (true, _) => InterfaceState::Designated,
            (false, true) => InterfaceState::Backup,
            (false, false) => InterfaceState::Other,
        };
        if std::mem::replace(&mut link.designated, designated) != designated || has_waited {
            cx.topology_changed();
            // Neighbours take our database descriptions only once they know of our new role.
            if link.speaks() {
                self.send_hello(cx);
            }
            self.tell_neighbors(cx, NeighborEvent::AdjacencyOk, |_| true);
        }
    }

    /// Whether it takes packets at all.
    pub(crate) fn listens(&self) -> Result<(), Discard> {
        require(self.link.state != InterfaceState::Down, Discard::InterfaceDown)?;
        require(!self.link.attachment.passive, Discard::InterfacePassive)
    }

    /// The checks of §8.2. Returns whom the packet is from, and its cryptographic sequence number.
    pub(crate) fn admit(
        &mut self,
        cx: &Context,
        [source, destination]: Ends<V>,
        packet: &Packet,
        bytes: &[u8],
    ) -> Result<(NeighborId, u32), Discard> {
        self.listens()?;
        let link = &self.link;
        let attachment = &link.attachment;
        // The far end of a virtual link may know us by another of our addresses.
        let for_us = [V::ALL_SPF_ROUTERS, attachment.address].contains(&destination)
            || destination == V::ALL_D_ROUTERS && link.is_designated_or_backup()
            || link.is_tunnel();
        require(for_us, Discard::WrongDestination)?;
        require(packet.area == attachment.area, Discard::AreaMismatch)?;
        let on_link = !link.is_shared() || V::is_on_link(attachment, source);
        require(on_link, Discard::SourceOutsideSubnet)?;
        require(!link.is_shared() || source != attachment.address, Discard::DuplicateAddress)?;
        let sequence =
            link.parameters.credentials.verify(cx.clock, packet.authentication, bytes)?;
        require(!packet.router_id.is_unspecified(), Discard::BadRouterId)?;
        require(packet.router_id != cx.router_id, Discard::DuplicateRouterId)?;
        let identity = match link.is_shared() {
            true => V::identity(packet.router_id, source),
            false => packet.router_id,
        };
        let id = NeighborId { interface: link.id, identity };
        // §D.5.3
        if let Some((neighbor, _)) = self.neighbor(id) {
            let last = &mut neighbor.sequences[usize::from(matches!(packet.body, Body::Hello(_)))];
            require(sequence >= *last, Discard::Replayed)?;
            *last = sequence;
        }
        Ok((id, sequence))
    }
}

fn require(holds: bool, otherwise: Discard) -> Result<(), Discard> {
    if holds { Ok(()) } else { Err(otherwise) }
}

impl<V: Version> Link<V> {
    /// §9.3, NeighborChange.
    pub(crate) fn neighbor_change(&mut self) {
        self.election_due |= self.state == InterfaceState::Other || self.is_designated_or_backup();
    }
}
