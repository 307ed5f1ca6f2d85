//! One instance of OSPF. It is told of events and of the time, and says what it wants done.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use weft_types::{BfdPeer, IfName, Subscription, VrfName};

use crate::authentication::Clock;
use crate::context::{Context, InterfaceId, NeighborId, Timer};
use crate::database::{Database, Place};
use crate::discard::{Discard, Discards};
use crate::inbox::Inbox;
use crate::interface::{Interface, InterfaceState};
use crate::limit::Overflows;
use crate::link::Link;
use crate::neighbor::{Neighbor, NeighborEvent};
use crate::originate::OwnLsa;
use crate::originate::announce::Announced;
use crate::originate::redistribute::Imports;
use crate::packet::RouterId;
use crate::restart::{Failure, Restart};
use crate::routing::Table;
use crate::routing::topology::{Active, Topology};
use crate::settings::{LinkName, Settings};
use crate::timers::{Pace, Timers};
use crate::version::Version;

/// After this many timers, other instances get their turn.
const TIMERS_PER_TURN: usize = 64;

pub(crate) struct Instance<V: Version> {
    pub cx: Context,
    pub started: Instant,
    pub inbox: Inbox,
    /// Packets that no interface can count.
    pub discards: Discards,
    pub overflows: Overflows,
    pub interfaces: BTreeMap<InterfaceId, Box<Interface<V>>>,
    pub ports: BTreeMap<LinkName, Vec<InterfaceId>>,
    pub last_id: InterfaceId,
    pub own: BTreeMap<Place, OwnLsa>,
    /// Those of our LSAs that the last review asked for.
    pub described: Vec<Place>,
    pub announced: Announced<V>,
    pub imports: Imports<V>,
    pub topology: Topology<V>,
    pub table: Table<V>,
    pub spf_runs: u64,
}

impl<V: Version> Instance<V> {
    pub(crate) fn new(
        now: Instant,
        vrf: VrfName,
        router_id: RouterId,
        settings: Settings,
        random: fastrand::Rng,
    ) -> Self {
        let mut cx = Context {
            now,
            clock: Clock::UNSET,
            vrf,
            router_id,
            settings,
            areas: BTreeMap::new(),
            database: Database::new(router_id),
            timers: Timers::new(),
            spf_pace: Pace::default(),
            next_review: now,
            restart: Restart::None,
            last_help: None,
            last_refusal: None,
            random,
            out: Vec::new(),
        };
        cx.schedule(Timer::Prefixes);
        Self {
            topology: Topology::new(&cx, &Active::new()),
            cx,
            started: now,
            inbox: Inbox::default(),
            discards: Discards::default(),
            overflows: Overflows::default(),
            interfaces: BTreeMap::new(),
            ports: BTreeMap::new(),
            last_id: InterfaceId(0),
            own: BTreeMap::new(),
            described: Vec::new(),
            announced: Announced::new(),
            imports: Imports::new(),
            table: Table::new(),
            spf_runs: 0,
        }
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface<V>> {
        self.interfaces.values().map(Box::as_ref)
    }

    pub(crate) fn active(&self) -> Active<'_, V> {
        let mut active = Active::new();
        for up in self.interfaces().filter(|own| own.link.state != InterfaceState::Down) {
            active.entry(up.link.attachment.area).or_default().push(up);
        }
        active
    }

    pub(crate) fn neighbors(&self) -> impl Iterator<Item = &Neighbor<V>> {
        self.interfaces().flat_map(|interface| &interface.neighbors)
    }

    pub(crate) fn is_synchronizing(&self) -> bool {
        self.neighbors().any(Neighbor::is_synchronizing)
    }

    pub(crate) fn neighbor(
        &mut self,
        id: NeighborId,
    ) -> Result<(&mut Context, &mut Neighbor<V>, &mut Link<V>), Discard> {
        let interface = self.interfaces.get_mut(&id.interface);
        let found = interface.and_then(|interface| interface.neighbor(id));
        let (neighbor, link) = found.ok_or(Discard::UnknownNeighbor)?;
        Ok((&mut self.cx, neighbor, link))
    }

    pub(crate) fn with_interface(
        &mut self,
        id: InterfaceId,
        act: impl FnOnce(&mut Interface<V>, &mut Context),
    ) {
        if let Some(interface) = self.interfaces.get_mut(&id) {
            act(interface, &mut self.cx);
            interface.settle(&mut self.cx);
        }
    }

    /// The ports are to be set again after this.
    pub(crate) fn set_settings(&mut self, settings: Settings) {
        if self.cx.settings == settings {
            return;
        }
        let old = std::mem::replace(&mut self.cx.settings, settings);
        self.restate_routes(Some(&old));
        self.remove_outdated_interfaces();
        self.follow_restart_settings();
        self.cx.topology_changed();
        if old.max_lsa != self.cx.settings.max_lsa {
            self.overflows.ignoring_until = None;
            self.enforce_limit(0).unwrap_or_else(|reason| self.discards.count(reason));
        }
    }

    /// What the settings need from fibd. It forgets what they no longer do.
    pub(crate) fn subscriptions(&mut self) -> BTreeSet<Subscription> {
        let vrf = self.cx.vrf;
        let sources: Vec<_> = self.sources().collect();
        let remotes: Vec<_> = self.cx.settings.sham_links().map(|[_, end]| end).collect();
        self.imports.routes.retain(|_, import| sources.contains(&import.candidate.protocol));
        self.imports.reachable.retain(|remote| remotes.contains(remote));
        let routes = sources.iter().map(|source| Subscription::Routes(vrf, V::AFI, *source));
        let packets = remotes.first().map(|_| Subscription::BackbonePackets(vrf, V::AFI));
        let next_hops = remotes.iter().map(|remote| Subscription::NextHop(vrf, *remote));
        routes.chain(packets).chain(next_hops).collect()
    }

    /// Returns whether there was any such neighbour.
    pub(crate) fn drop_neighbors(
        &mut self,
        why: NeighborEvent,
        chosen: impl Fn(&Neighbor<V>) -> bool,
    ) -> bool {
        let found = self.neighbors().any(&chosen);
        for interface in self.interfaces.values_mut() {
            interface.tell_neighbors(&mut self.cx, why, &chosen);
            interface.settle(&mut self.cx);
            interface.link.hello_soon(&mut self.cx);
        }
        found
    }

    pub(crate) fn bfd_failed(&mut self, peer: BfdPeer) {
        let ids = peer.interface.and_then(|name| self.ports.get(&LinkName::Port(name)));
        for id in ids.cloned().unwrap_or_default() {
            self.with_interface(id, |interface, cx| {
                let watched = interface.link.watched.contains(&peer);
                let failed = |it: &Neighbor<V>| watched && it.address.into() == peer.address;
                interface.tell_neighbors(cx, NeighborEvent::BfdFailed, failed);
            });
        }
    }

    /// Takes one port's interfaces, or all, down and up again. Returns whether there was any.
    pub(crate) fn clear_interfaces(&mut self, only: Option<IfName>) -> bool {
        let mut found = false;
        for interface in self.interfaces.values_mut() {
            let chosen = only.is_none_or(|name| interface.link.name == LinkName::Port(name));
            if chosen && interface.link.state != InterfaceState::Down {
                interface.stop(&mut self.cx, NeighborEvent::Cleared);
                interface.start(&mut self.cx);
            }
            found |= chosen;
        }
        found
    }

    /// For a fibd that may be new. The hellos that were due while it was away are lost.
    pub(crate) fn replay(&mut self) {
        self.abandon_restart(Failure::ForwardingLost);
        self.restate_routes(None);
        self.interfaces.values().for_each(|interface| interface.link.hello_soon(&mut self.cx));
    }

    /// Flushes our LSAs, takes leave of the neighbours and withdraws all routes.
    pub(crate) fn stop(&mut self) {
        self.cx.restart = Restart::None;
        self.withdraw(..);
        self.flush_remnants();
        for interface in self.interfaces.values_mut() {
            interface.take_leave(&mut self.cx);
            interface.stop(&mut self.cx, NeighborEvent::Reconfigured);
        }
        self.withdraw_routes();
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        if self.inbox.is_empty() { self.cx.timers.next_deadline() } else { Some(self.cx.now) }
    }

    /// A bounded share of the work that waits: packets first, so that no neighbour is given up
    /// for dead with its hello unread.
    pub(crate) fn take_turn(&mut self) {
        for packet in self.inbox.take_turn() {
            self.receive(&packet).unwrap_or_else(|reason| self.discards.count(reason));
        }
        for _ in 0..TIMERS_PER_TURN {
            let Some(timer) = self.cx.timers.pop_expired(self.cx.now) else { return };
            self.expire(timer);
            if matches!(timer, Timer::Age(_) | Timer::Reap(_) | Timer::Prefixes) {
                return;
            }
        }
    }

    fn expire(&mut self, timer: Timer) {
        match timer {
            Timer::Neighbor(id, timer) => self.with_interface(id.interface, |interface, cx| {
                if let Some((neighbor, link)) = interface.neighbor(id) {
                    neighbor.expire(cx, link, timer);
                }
            }),
            Timer::Interface(id, timer) => {
                self.with_interface(id, |interface, cx| interface.expire(cx, timer));
            }
            Timer::Reconsider(id) => self.reconsider(id),
            Timer::Review => self.review(),
            Timer::Originate(place) => self.originate(place),
            Timer::Age(after) => self.age(after),
            Timer::Reap(after) => self.reap(after),
            Timer::Lapse => self.cx.topology_changed(),
            Timer::Spf => self.calculate(),
            Timer::Prefixes => self.update_prefixes(),
            Timer::Restart => self.check_restart(),
        }
    }
}
