//! Sending and receiving hellos (RFC 2328 §9.5, §10.5).

use std::time::Duration;

use weft_types::Afi;

use crate::context::{Context, InterfaceTimer, NeighborId};
use crate::discard::Discard;
use crate::interface::{Interface, InterfaceState};
use crate::link::Link;
use crate::neighbor::{Neighbor, NeighborEvent, NeighborState};
use crate::packet::{Body, Designated, Hello, OPTION_EXTERNAL, OPTION_NSSA, RouterId};
use crate::settings::NetworkType;
use crate::timers::seconds;
use crate::version::{Address, Version};

/// As many as a hello of 1500 bytes can list.
pub(crate) const MAX_NEIGHBORS: usize = 350;
/// Between a hello and one that is sent out of turn.
const MIN_HELLO_GAP: Duration = Duration::from_millis(50);

impl<V: Version> Link<V> {
    pub(crate) fn hello_soon(&self, cx: &mut Context) {
        if self.speaks() {
            let deadline = self.last_hello.map_or(cx.now, |last| cx.now.max(last + MIN_HELLO_GAP));
            cx.timers.hasten(self.timer(InterfaceTimer::Hello), deadline);
        }
    }

    /// The configured neighbours that are not among `heard`, and are due a hello: each time for a
    /// dead interval, and then each poll interval (§9.5.1).
    fn poll(&mut self, cx: &Context, heard: &[Address<V>]) -> Vec<Address<V>> {
        let mut old = std::mem::take(&mut self.polls);
        let mut due = Vec::new();
        for (address, peer) in &self.addressing.peers {
            let never_adjacent =
                self.elects() && self.parameters.priority == 0 && peer.priority == Some(0);
            if heard.contains(address) || never_adjacent {
                continue;
            }
            let [first, mut last] = old.remove(address).unwrap_or([cx.now; 2]);
            if cx.now < first + seconds(self.parameters.dead_interval)
                || cx.now >= last + seconds(peer.poll_interval)
            {
                last = cx.now;
                due.push(*address);
            }
            self.polls.insert(*address, [first, last]);
        }
        due
    }

    fn hello(&self) -> Hello {
        Hello {
            interface: V::hello_interface(&self.attachment),
            hello_interval: self.parameters.hello_interval,
            options: V::HELLO_OPTIONS | self.attachment.area_type.options(),
            priority: self.parameters.priority,
            dead_interval: self.parameters.dead_interval.into(),
            designated: self.designated,
            neighbors: Vec::new(),
        }
    }

    fn check_hello(&self, theirs: &Hello) -> Result<(), Discard> {
        let ours = self.hello();
        if V::AFI == Afi::Ipv4 && self.is_shared() && theirs.interface != ours.interface {
            Err(Discard::MaskMismatch)
        } else if theirs.hello_interval != ours.hello_interval {
            Err(Discard::HelloIntervalMismatch)
        } else if theirs.dead_interval != ours.dead_interval {
            Err(Discard::DeadIntervalMismatch)
        } else if (theirs.options ^ ours.options) & (OPTION_EXTERNAL | OPTION_NSSA) != 0 {
            Err(Discard::AreaTypeMismatch)
        } else {
            Ok(())
        }
    }
}

impl<V: Version> Interface<V> {
    pub(crate) fn hello_destinations(&mut self, cx: &Context) -> Vec<Address<V>> {
        match self.link.attachment.network {
            NetworkType::NonBroadcast | NetworkType::PointToMultipoint { multicast: false } => {
                let heard: Vec<_> = self.neighbors.iter().map(|other| other.address).collect();
                [self.link.poll(cx, &heard), heard].concat()
            }
            _ => vec![self.link.addressing.ends.map_or(V::ALL_SPF_ROUTERS, |[_, remote]| remote)],
        }
    }

    fn say(&mut self, cx: &mut Context, hello: &Hello) {
        for destination in self.hello_destinations(cx) {
            self.link.repeat_grace(cx, destination);
            self.link.send(cx, destination, Body::Hello(hello.clone()));
        }
    }

    /// Floods what is waiting, and then sends a hello that lists nobody, so that neighbours need
    /// not wait out the dead interval.
    pub(crate) fn take_leave(&mut self, cx: &mut Context) {
        self.link.flood_all(cx);
        if self.link.speaks() {
            let designated = Designated::default();
            self.say(cx, &Hello { priority: 0, designated, ..self.link.hello() });
        }
    }

    pub(crate) fn send_hello(&mut self, cx: &mut Context) {
        let neighbors = self.neighbors.iter().map(|neighbor| neighbor.router_id).collect();
        self.say(cx, &Hello { neighbors, ..self.link.hello() });
        let link = &mut self.link;
        link.last_hello = Some(cx.now);
        // Jitter keeps thousands of interfaces that started together from speaking together.
        let interval =
            seconds(link.parameters.hello_interval).mul_f32(1.0 - cx.random.f32() / 10.0);
        cx.timers.set(link.timer(InterfaceTimer::Hello), cx.now + interval);
    }

    pub(crate) fn receive_hello(
        &mut self,
        cx: &mut Context,
        id: NeighborId,
        router_id: RouterId,
        source: Address<V>,
        hello: &Hello,
        sequence: u32,
    ) -> Result<(), Discard> {
        self.link.check_hello(hello)?;
        let replaced = |old: &Neighbor<V>| old.id == id && old.router_id != router_id;
        self.tell_neighbors(cx, NeighborEvent::Replaced, replaced);
        self.settle(cx);
        if self.neighbor(id).is_none() && self.neighbors.len() < MAX_NEIGHBORS {
            self.neighbors.reserve_exact(1);
            self.neighbors.push(Neighbor::new(cx, id, router_id, source, sequence));
        }
        let (neighbor, link) = self.neighbor(id).ok_or(Discard::TooManyNeighbors)?;
        let (old_state, old) = (neighbor.state, neighbor.candidate());
        if (neighbor.address, neighbor.interface) != (source, hello.interface) {
            (neighbor.address, neighbor.interface) = (source, hello.interface);
            link.neighbors_changed = true;
            if neighbor.standing() == NeighborState::Full {
                cx.topology_changed();
            }
        }
        neighbor.priority = hello.priority;
        neighbor.declared = hello.designated;
        if old_state == NeighborState::Down {
            link.repeat_grace(cx, link.towards(source));
        }

        neighbor.handle(cx, link, NeighborEvent::HelloReceived);
        let sees_us = hello.neighbors.contains(&cx.router_id);
        let event = if sees_us { NeighborEvent::TwoWayReceived } else { NeighborEvent::OneWay };
        neighbor.handle(cx, link, event);
        // A router that is new, or has restarted, should not have to wait to be greeted.
        if old_state == NeighborState::Down || !sees_us && old_state != NeighborState::Init {
            link.hello_soon(cx);
        }
        if !sees_us {
            return Ok(());
        }

        link.resume_role(cx, id, hello.designated);
        let roles @ (is_router, is_backup) = hello.designated.roles(id.identity);
        let backup_seen = is_backup || is_router && hello.designated.backup.is_none();
        link.election_due |= backup_seen && link.state == InterfaceState::Waiting;
        if old.priority != hello.priority || old.declared.roles(id.identity) != roles {
            link.neighbor_change();
        }
        Ok(())
    }
}
