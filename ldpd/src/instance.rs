//! The LDP of a router. It has no I/O and no clock: events come in with the time, and what is to be
//! done goes out.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use weft_runtime::FibEvent;
use weft_types::{Afi, IfName, Interface, Reach, Resolution, VrfName};

use crate::bindings::{Bindings, World};
use crate::callers::Caller;
use crate::config::Config;
use crate::discard::{Discard, Tally};
use crate::discovery::{Channel, Channels, Discovery};
use crate::event::{Event, Output, Supply};
use crate::needs::Needs;
use crate::neighbor::{Neighbor, Neighbors, Wait};
use crate::packet::LsrId;
use crate::pseudowires::Pseudowires;
use crate::restart::Restart;
use crate::session::Ending;

/// Who we are to our neighbours: an LSR id, and a transport address for each family that runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub id: LsrId,
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
}

impl Identity {
    pub(crate) fn transport(self, afi: Afi) -> Option<IpAddr> {
        match afi {
            Afi::Ipv4 => self.ipv4.map(Into::into),
            Afi::Ipv6 => self.ipv6.map(Into::into),
        }
    }

    pub(crate) fn is_dual_stack(self) -> bool {
        self.ipv4.is_some() && self.ipv6.is_some()
    }
}

#[derive(Default)]
pub(crate) struct Instance {
    pub config: Config,
    pub config_sequence: u32,
    /// There is one while LDP runs.
    pub identity: Option<Identity>,
    pub channels: Channels,
    pub neighbors: Neighbors,
    pub callers: Vec<Caller>,
    pub bindings: Bindings,
    pub wires: Pseudowires,
    pub restart: Restart,
    /// Those that belong to no channel and no neighbour.
    pub discards: Tally<Discard>,
    pub out: Vec<Output>,
    pub router_id: Option<Ipv4Addr>,
    /// The interfaces of the default VRF, and their addresses.
    pub ports: BTreeMap<IfName, Interface>,
    pub addresses: BTreeSet<IpAddr>,
    /// The addresses that we track, if they can be reached.
    pub reach: BTreeMap<IpAddr, Resolution>,
    pub listeners: BTreeMap<Afi, Result<(), String>>,
    pub needs: Needs,
    pub are_needs_stale: bool,
}

/// What a neighbour sees of the router, and may change.
pub(crate) struct Scene<'a> {
    pub now: Instant,
    pub config: &'a Config,
    pub is_dual_stack: bool,
    pub addresses: &'a BTreeSet<IpAddr>,
    pub bindings: &'a mut Bindings,
    pub wires: &'a mut Pseudowires,
    pub restart: &'a mut Restart,
    pub out: &'a mut Vec<Output>,
}

impl Scene<'_> {
    /// Or all that we shall get.
    pub(crate) fn has_all_labels(&self) -> bool {
        self.bindings.is_exhausted || self.bindings.have_labels() && self.wires.have_labels()
    }
}

impl Instance {
    /// A sequence number unlike the last process's tells neighbours to stop backing off.
    pub(crate) fn new(config_sequence: u32) -> Self {
        Self { config_sequence, ..Self::default() }
    }

    pub(crate) fn scene(&mut self, now: Instant) -> (&mut Neighbors, Scene<'_>) {
        let is_dual_stack = self.identity.is_some_and(Identity::is_dual_stack);
        let Self { neighbors, config, addresses, bindings, wires, restart, out, .. } = self;
        (neighbors, Scene { now, config, is_dual_stack, addresses, bindings, wires, restart, out })
    }

    /// Call [`Self::settle`] after it.
    pub(crate) fn handle(&mut self, now: Instant, event: Event) {
        match event {
            Event::Configure(config) if *config != self.config => self.configure(now, *config),
            Event::Fib(event) => self.handle_fib(now, event),
            Event::Inherit(legacy) => self.inherit(now, legacy),
            Event::SocketsLost => {
                let (neighbors, mut scene) = self.scene(now);
                let ending = Ending::Lost("fibd has restarted".into());
                neighbors.values_mut().for_each(|own| own.close(ending.clone(), &mut scene));
                // Neighbours cannot hear that, but a new sequence number makes them look.
                self.config_sequence = self.config_sequence.wrapping_add(1);
                self.drop_callers();
                Afi::ALL.into_iter().for_each(|afi| self.listen(afi));
                self.reconcile(now);
            }
            Event::Listening(afi, outcome) => {
                self.listeners.insert(afi, outcome);
                self.reconcile(now);
            }
            Event::Incoming(id, ends, password) => self.hold_caller(now, id, ends, password),
            Event::Tcp(id, event) => {
                let (neighbors, mut scene) = self.scene(now);
                let owner = neighbors.values_mut().find(|own| own.connection_id() == Some(id));
                if let Some(neighbor) = owner
                    && let Err(ending) = neighbor.handle(event, &mut scene)
                {
                    neighbor.close(ending, &mut scene);
                }
            }
            Event::Configure(_) | Event::Time => {}
        }
    }

    fn configure(&mut self, now: Instant, config: Config) {
        let old = std::mem::replace(&mut self.config, config);
        self.config_sequence = self.config_sequence.wrapping_add(1);
        self.reconcile(now);
        self.wires.configure(self.restart.end_of_rest(now), &self.config.l2vpns, &mut self.out);
        self.bindings.touch_all();
        self.channels.values_mut().for_each(|own| own.next_hello = now);
        self.neighbors.values_mut().for_each(|own| own.end_wait(now, Wait::Config));

        let is_same = |afi: &Afi| old.label_policy(*afi) == self.config.label_policy(*afi);
        let filters_anew = old.mode.is_conservative != self.config.mode.is_conservative
            || !Afi::ALL.iter().all(is_same);
        if filters_anew || !self.config.restart.is_enabled {
            self.give_up(now, "the config has changed", |_| true);
        }
        if !self.config.restart.asks_for_help() {
            self.end_restart();
        }
        if filters_anew {
            let (neighbors, mut scene) = self.scene(now);
            for (peer, session) in neighbors.values_mut().filter_map(Neighbor::exchange) {
                peer.reconsider(session, &mut scene);
            }
        }
    }

    fn handle_fib(&mut self, now: Instant, event: FibEvent) {
        match event {
            FibEvent::Connected => {
                // Those that we sent meanwhile were lost.
                self.channels.values_mut().for_each(|own| own.next_hello = now);
                self.bindings.replay();
                self.wires.replay(&mut self.out);
            }
            FibEvent::Vrf(VrfName::DEFAULT, vrf) => {
                self.router_id = vrf.and_then(|vrf| vrf.router_id);
                self.reconcile(now);
            }
            FibEvent::Interface(name, port) => {
                self.set_port(now, name, port.filter(|port| port.vrf.is_default()));
            }
            FibEvent::Route(VrfName::DEFAULT, prefix, route) if self.identity.is_some() => {
                self.bindings.set_route(prefix, route.map(Into::into));
            }
            FibEvent::Reach(VrfName::DEFAULT, address, reach) => {
                self.set_reach(now, address, reach)
            }
            FibEvent::Packet(packet) => self.receive_hello(now, &packet),
            FibEvent::LabelsAvailable => self.bindings.labels_are_available(),
            FibEvent::LostStations(circuit, macs) => self.withdraw_stations(circuit, &macs),
            _ => {}
        }
    }

    fn set_port(&mut self, now: Instant, name: IfName, port: Option<Interface>) {
        let old = self.ports.remove(&name);
        // Circuits and pseudowires may be very many, and have no addresses.
        let matters = old.iter().chain(&port).any(|it| {
            !it.addresses.is_empty() || Afi::ALL.iter().any(|afi| self.config.has_link(name, *afi))
        });
        self.ports.extend(port.map(|port| (name, port)));
        if let Some((_, vpn)) = self.config.l2vpns.owner(name) {
            match vpn.pseudowires.get(&name) {
                Some(wire) => self.wires.touch_each([wire].into_iter()),
                None => self.wires.touch_each(vpn.pseudowires.values()),
            }
        }
        if matters {
            self.reconcile(now);
        }
    }

    fn set_reach(&mut self, now: Instant, address: IpAddr, reach: Reach) {
        let concerned = self.neighbors.values_mut().filter(|own| own.transport == address);
        concerned.for_each(|neighbor| neighbor.set_reachable(now, reach.is_some()));
        if self.reach.remove(&address).is_none() && reach.is_some() {
            self.channels.entry(Channel::Target(address)).and_modify(|own| own.next_hello = now);
        }
        if reach.is_none() {
            self.give_up(now, "it cannot be reached", |own| own.transport == address);
        }
        self.reach.extend(reach.map(|it| (address, it)));
        let wires = self.config.l2vpns.pseudowires().map(|(_, wire)| wire);
        self.wires.touch_each(wires.filter(|wire| wire.far_end() == Ok(address)));
    }

    /// Does what events and the time call for, and gives all that is to be done outside.
    pub(crate) fn settle(&mut self, now: Instant, supply: &mut impl Supply) -> Vec<Output> {
        self.expire_adjacencies(now);
        // A caller's password must be in place before the hello that invites it.
        self.state_needs();
        if let Some(local) = self.identity {
            let (neighbors, mut scene) = self.scene(now);
            for neighbor in neighbors.values_mut() {
                if let Err(ending) = neighbor.check(&mut scene) {
                    neighbor.close(ending, &mut scene);
                }
                neighbor.call_if_due(supply, &mut scene);
            }
            self.expire_stale_labels(now);
            self.answer_callers(now, local);
            self.send_hellos(now, local);
            while !self.distribute_labels(now, local, supply) {}
        } else {
            self.expire_stale_labels(now);
            self.drop_callers();
            self.settle_pseudowires(now, supply);
        }
        self.report_synchronization();
        std::mem::take(&mut self.out)
    }

    /// False if a session has ended over it, which changes the labels again.
    fn distribute_labels(
        &mut self,
        now: Instant,
        local: Identity,
        supply: &mut impl Supply,
    ) -> bool {
        let world = World {
            id: local.id,
            config: &self.config,
            neighbors: &mut self.neighbors,
            restart: &mut self.restart,
        };
        self.bindings.settle(now, world, supply, &mut self.out);
        self.settle_pseudowires(now, supply);
        let (neighbors, mut scene) = self.scene(now);
        neighbors.values_mut().all(|neighbor| {
            neighbor.flush(&mut scene).map_err(|end| neighbor.close(end, &mut scene)).is_ok()
        })
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let neighbors = self.neighbors.values().map(|own| own.next_deadline(&self.config));
        neighbors
            .chain(self.channels.values().filter_map(Discovery::next_deadline))
            .chain(self.callers.iter().map(|caller| caller.until))
            .chain(self.identity.and(self.bindings.next_deadline()))
            .chain(self.restart.next_deadline())
            .chain(self.wires.next_deadline())
            .min()
    }

    /// Ends the sessions with the neighbour of this id or transport address, or with all. False if
    /// there is none.
    pub(crate) fn clear(&mut self, now: Instant, only: Option<IpAddr>) -> bool {
        let is_meant =
            |id: LsrId, transport| only.is_none_or(|only| only == id || only == transport);
        let mut is_found = self.give_up(now, "cleared by the operator", |own| {
            is_meant(own.peer.profile.id, own.transport)
        });
        let (neighbors, mut scene) = self.scene(now);
        for neighbor in neighbors.values_mut() {
            if is_meant(neighbor.id, neighbor.transport) {
                neighbor.close(Ending::shutdown("cleared by the operator"), &mut scene);
                neighbor.forgive(now);
                is_found = true;
            }
        }
        is_found
    }
}
