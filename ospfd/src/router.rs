//! All of a process's instances of one version, kept in line with the config and with fibd's
//! interfaces. They take turns, so that none can hold up the others.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use weft_runtime::FibEvent;
use weft_types::{BfdState, Family, IfName, Interface, Packet, Subscription, Vrf, VrfName};

use crate::authentication::Clock;
use crate::config::{InterfaceConfig, VersionConfig};
use crate::context::Output;
use crate::discard::{Discard, Discards};
use crate::instance::Instance;
use crate::restart::Restart;
use crate::settings::LinkName;
use crate::timers::Timers;
use crate::version::Version;

/// After this many instances, packets and commands get their turn.
const INSTANCES_PER_TURN: usize = 256;

pub(crate) struct Router<V: Version> {
    pub config: VersionConfig,
    pub clock: Clock,
    vrfs: BTreeMap<VrfName, Vrf>,
    pub ports: BTreeMap<IfName, Interface>,
    ports_by_vrf: BTreeMap<VrfName, BTreeSet<IfName>>,
    /// A configured instance runs once its VRF exists and it has a router id.
    pub instances: BTreeMap<VrfName, Box<Instance<V>>>,
    /// The ports whose packets we have asked for.
    listening: BTreeSet<IfName>,
    timers: Timers<VrfName>,
    random: fastrand::Rng,
    /// Whether fibd is telling of what our predecessor ran in.
    is_succeeding: bool,
    /// The instances whose graceful restart is under way.
    restarting: BTreeSet<VrfName>,
    /// Packets for no instance.
    pub strays: Discards,
    out: Vec<Output>,
}

impl<V: Version> Router<V> {
    pub(crate) fn new(random: fastrand::Rng) -> Self {
        Self {
            config: VersionConfig::default(),
            clock: Clock::UNSET,
            vrfs: BTreeMap::new(),
            ports: BTreeMap::new(),
            ports_by_vrf: BTreeMap::new(),
            instances: BTreeMap::new(),
            listening: BTreeSet::new(),
            timers: Timers::new(),
            random,
            is_succeeding: false,
            restarting: BTreeSet::new(),
            strays: Discards::default(),
            out: Vec::new(),
        }
    }

    pub(crate) fn take_output(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.out)
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(crate) fn take_turns(&mut self, now: Instant) {
        let expired = std::iter::from_fn(|| self.timers.pop_expired(now));
        for vrf in expired.take(INSTANCES_PER_TURN).collect::<Vec<_>>() {
            self.with_instance(now, vrf, Instance::take_turn);
        }
    }

    /// Every event reaches an instance this way.
    pub(crate) fn with_instance<T>(
        &mut self,
        now: Instant,
        vrf: VrfName,
        act: impl FnOnce(&mut Instance<V>) -> T,
    ) -> Option<T> {
        let instance = self.instances.get_mut(&vrf)?;
        (instance.cx.now, instance.cx.clock) = (now, self.clock);
        let result = act(instance);
        self.out.extend(std::mem::take(&mut instance.cx.out));
        if !instance.cx.restart.is_under_way() {
            self.restarting.remove(&vrf);
        }
        // One with work left over queues behind those that have been waiting.
        match instance.next_deadline() {
            Some(deadline) => self.timers.hasten(vrf, deadline.max(now)),
            None => self.timers.cancel(vrf),
        }
        Some(result)
    }

    fn with_each(&mut self, now: Instant, mut act: impl FnMut(&mut Instance<V>)) {
        for vrf in self.instances.keys().copied().collect::<Vec<_>>() {
            self.with_instance(now, vrf, &mut act);
        }
    }

    /// Whether some instance still forwards by its predecessor's routes.
    pub(crate) fn is_restarting(&self) -> bool {
        self.is_succeeding || !self.restarting.is_empty()
    }

    /// Whether every instance has restarted gracefully, and so has all of its routes.
    pub(crate) fn has_restarted(&self) -> bool {
        !self.is_restarting() && self.instances.values().all(|it| it.cx.restart.is_unnoticed())
    }

    /// Returns whether any instance is prepared.
    pub(crate) fn prepare_restart(&mut self, now: Instant) -> bool {
        let mut any = false;
        self.with_each(now, |instance| any |= instance.prepare_restart());
        any
    }

    /// Stops the instances but those that are prepared to restart. Returns whether there are any.
    pub(crate) fn shut_down(&mut self, now: Instant) -> bool {
        let mut config = self.config.clone();
        config.instances.retain(|vrf, _| {
            self.instances.get(vrf).is_some_and(|it| matches!(it.cx.restart, Restart::Prepared(_)))
        });
        self.configure(now, config);
        !self.instances.is_empty()
    }

    pub(crate) fn configure(&mut self, now: Instant, config: VersionConfig) {
        let old = std::mem::replace(&mut self.config, config);
        let interfaces = differences(&old.interfaces, &self.config.interfaces);
        let vrfs: BTreeSet<_> = interfaces
            .filter_map(|name| Some(self.ports.get(&name)?.vrf))
            .chain(differences(&old.instances, &self.config.instances))
            .collect();
        vrfs.into_iter().for_each(|vrf| self.reconcile(now, vrf, false));
    }

    pub(crate) fn set_vrf(&mut self, now: Instant, name: VrfName, vrf: Option<Vrf>) {
        let old = match vrf {
            Some(vrf) => self.vrfs.insert(name, vrf),
            None => self.vrfs.remove(&name),
        };
        if old != vrf {
            self.reconcile(now, name, false);
        }
    }

    pub(crate) fn set_port(&mut self, now: Instant, name: IfName, port: Option<Interface>) {
        let new_vrf = port.as_ref().map(|port| port.vrf);
        let old = match port {
            Some(port) => self.ports.insert(name, port),
            None => self.ports.remove(&name),
        };
        if let Some(vrf) = old.map(|old| old.vrf).filter(|vrf| Some(*vrf) != new_vrf) {
            let members = self.ports_by_vrf.entry(vrf).or_default();
            members.remove(&name);
            if members.is_empty() {
                self.ports_by_vrf.remove(&vrf);
            }
            self.reconcile_ports(now, vrf, [name]);
        }
        if let Some(vrf) = new_vrf {
            self.ports_by_vrf.entry(vrf).or_default().insert(name);
            self.reconcile_ports(now, vrf, [name]);
        }
    }

    /// Starts, stops or updates the VRF's instance. It starts afresh if its router id changes.
    fn reconcile(&mut self, now: Instant, vrf: VrfName, restart: bool) {
        let wanted = self.config.instances.get(&vrf).and_then(|config| {
            let automatic = self.vrfs.get(&vrf)?.router_id;
            Some((config.router_id.or(automatic)?, config.settings()))
        });
        let old_needs = self.subscriptions(vrf);
        let running = self.instances.get(&vrf).map(|instance| instance.cx.router_id);
        if restart || running != wanted.as_ref().map(|(router_id, _)| *router_id) {
            self.with_instance(now, vrf, Instance::stop);
            self.timers.cancel(vrf);
            let old = self.instances.remove(&vrf);
            if let Some((router_id, settings)) = wanted.clone() {
                let mut new = Instance::new(now, vrf, router_id, settings, self.random.fork());
                // The subscriptions stand, so fibd will not repeat these.
                new.imports = old.map_or(new.imports, |old| old.imports);
                if self.is_succeeding {
                    new.begin_restart();
                    self.restarting.insert(vrf);
                }
                self.instances.insert(vrf, Box::new(new));
            }
        }
        if let Some((_, settings)) = wanted {
            self.with_instance(now, vrf, |instance| instance.set_settings(settings));
        }
        let needs = self.subscriptions(vrf);
        let changed = needs.symmetric_difference(&old_needs);
        self.out.extend(changed.map(|what| Output::Subscription(*what, needs.contains(what))));
        self.reconcile_ports(now, vrf, self.ports_by_vrf.get(&vrf).cloned().unwrap_or_default());
    }

    fn subscriptions(&mut self, vrf: VrfName) -> BTreeSet<Subscription> {
        self.instances.get_mut(&vrf).map(|instance| instance.subscriptions()).unwrap_or_default()
    }

    fn reconcile_ports(
        &mut self,
        now: Instant,
        vrf: VrfName,
        names: impl IntoIterator<Item = IfName>,
    ) {
        let instance =
            self.config.instances.get(&vrf).filter(|_| self.instances.contains_key(&vrf));
        let (mut ports, unconfigured) = (Vec::new(), InterfaceConfig::default());
        for name in names {
            let config = self.config.interfaces.get(&name).map_or(&unconfigured, Box::as_ref);
            let interface = self.ports.get(&name).filter(|interface| interface.vrf == vrf);
            let port = instance.zip(interface).and_then(|(ospf, port)| ospf.port(config, port));
            let listen = port.is_some() && interface.is_some_and(|interface| !interface.loopback);
            let listening = &mut self.listening;
            let changed = if listen { listening.insert(name) } else { listening.remove(&name) };
            if changed {
                self.out.push(Output::Subscription(Subscription::Packets(name, V::AFI), listen));
            }
            ports.push((name, port));
        }
        self.with_instance(now, vrf, |instance| {
            ports
                .into_iter()
                .for_each(|(name, port)| instance.set_port(LinkName::Port(name), port));
        });
    }

    /// What is of the other version's family is passed over.
    pub(crate) fn handle(&mut self, now: Instant, event: &FibEvent) {
        let is_ours = |address| V::Family::address(address).is_some();
        match *event {
            // It may be a new fibd.
            FibEvent::Connected => {
                self.is_succeeding = false;
                self.with_each(now, Instance::replay);
            }
            FibEvent::Retained => self.is_succeeding = self.instances.is_empty(),
            FibEvent::Answered => {
                self.is_succeeding = false;
                self.with_each(now, Instance::note_informed);
            }
            FibEvent::Vrf(name, vrf) => self.set_vrf(now, name, vrf),
            FibEvent::Interface(name, ref port) => self.set_port(now, name, port.clone()),
            FibEvent::Route(vrf, prefix, ref route) => {
                if let Some(prefix) = V::Family::prefix(prefix) {
                    self.with_instance(now, vrf, |instance| {
                        instance.import(prefix, route.as_ref())
                    });
                }
            }
            FibEvent::Reach(vrf, address, ref reach) if is_ours(address) => {
                self.with_instance(now, vrf, |instance| instance.set_reach(address, reach));
            }
            FibEvent::Bfd(peer, BfdState::Failed) if is_ours(peer.address) => {
                self.with_instance(now, peer.vrf, |instance| instance.bfd_failed(peer));
            }
            FibEvent::Packet(ref packet) if is_ours(packet.source) => self.receive(now, packet),
            _ => {}
        }
    }

    /// The packet waits for its instance's turn.
    pub(crate) fn receive(&mut self, now: Instant, packet: &Packet) {
        let enqueue = |instance: &mut Instance<V>| {
            instance.inbox.push(packet.clone()).unwrap_or_else(|why| instance.discards.count(why));
        };
        if self.with_instance(now, packet.vrf, enqueue).is_none() {
            self.strays.count(Discard::InterfaceNotEnabled);
        }
    }

    /// Why the VRF has no running instance.
    pub(crate) fn why_idle(&self, vrf: VrfName) -> &'static str {
        if !self.config.instances.contains_key(&vrf) {
            "it is not configured"
        } else if self.vrfs.is_empty() {
            "fibd has not answered"
        } else if !self.vrfs.contains_key(&vrf) {
            "there is no such VRF"
        } else {
            "it has no router id; give it one, or give the VRF an IPv4 address"
        }
    }

    pub(crate) fn clear_process(&mut self, now: Instant, vrf: VrfName) {
        self.reconcile(now, vrf, true);
    }
}

/// The keys whose values differ, or that only one of the maps has.
fn differences<'a, K: Copy + Ord, V: PartialEq>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = K> {
    old.keys().chain(new.keys()).copied().filter(|key| old.get(key) != new.get(key))
}
