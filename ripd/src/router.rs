//! All the instances of a process, kept in line with the config and with fibd's interfaces.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weft_types::{Afi, BfdPeer, BfdState, IfName, Interface, Packet, Route, VrfName};

use crate::config::Config;
use crate::context::{Context, Key};
use crate::instance::Instance;
use crate::link::Settings;

/// After this many instances, packets and commands get their turn.
const INSTANCES_PER_TURN: usize = 16;
/// Neighbours may have the usual timers, whatever ours are.
const LEAST_TIME_TO_RELEARN: Duration = Duration::from_secs(45);

pub(crate) struct Router {
    pub cx: Context,
    pub config: Config,
    /// A configured instance runs once its VRF exists.
    instances: BTreeMap<Key, Box<Running>>,
    /// Each instance, by when it next has work.
    agenda: BTreeSet<(Instant, Key)>,
    vrfs: BTreeSet<VrfName>,
    ports: BTreeMap<IfName, Interface>,
    ports_by_vrf: HashMap<VrfName, Vec<IfName>>,
    /// Whether fibd is telling of what our predecessor ran in.
    pub is_succeeding: bool,
    /// Packets for no instance.
    pub strays: u64,
}

struct Running {
    instance: Instance,
    turn: Instant,
}

impl Router {
    pub(crate) fn new(now: Instant, random: fastrand::Rng) -> Self {
        Self {
            cx: Context::new(now, random),
            config: Config::default(),
            instances: BTreeMap::new(),
            agenda: BTreeSet::new(),
            vrfs: BTreeSet::new(),
            ports: BTreeMap::new(),
            ports_by_vrf: HashMap::new(),
            is_succeeding: false,
            strays: 0,
        }
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.instances.keys().copied()
    }

    /// The instance, or why it does not run.
    pub(crate) fn instance(&self, key: Key) -> Result<&Instance, &'static str> {
        match self.instances.get(&key) {
            Some(running) => Ok(&running.instance),
            None if !self.config.instances.contains_key(&key) => Err("it is not configured"),
            None if self.vrfs.is_empty() => Err("fibd has not answered"),
            None => Err("there is no such VRF"),
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.agenda.first().map(|(turn, _)| *turn)
    }

    pub(crate) fn run_timers(&mut self) {
        let due = self.agenda.iter().take_while(|(turn, _)| *turn <= self.cx.now);
        for (_, key) in due.take(INSTANCES_PER_TURN).copied().collect::<Vec<_>>() {
            self.with_instance(key, Instance::take_turn);
            // One with work left over queues behind those that have been waiting.
            self.schedule(key, |_, wanted| wanted);
        }
    }

    /// Every event reaches an instance this way. Returns whether there is one.
    pub(crate) fn with_instance(
        &mut self,
        key: Key,
        act: impl FnOnce(&mut Instance, &mut Context),
    ) -> bool {
        let Some(running) = self.instances.get_mut(&key) else { return false };
        act(&mut running.instance, &mut self.cx);
        self.schedule(key, Instant::min);
        true
    }

    /// `choose` is given the instance's present turn, and the one that it wants.
    fn schedule(&mut self, key: Key, choose: fn(Instant, Instant) -> Instant) {
        let Some(running) = self.instances.get_mut(&key) else { return };
        let now = self.cx.now;
        let turn = choose(running.turn, running.instance.next_deadline(now).max(now));
        if turn != running.turn {
            self.agenda.remove(&(std::mem::replace(&mut running.turn, turn), key));
            self.agenda.insert((turn, key));
        }
    }

    pub(crate) fn configure(&mut self, config: Config) {
        let old = std::mem::replace(&mut self.config, config);
        let keys: BTreeSet<_> = differences(&old.interfaces, &self.config.interfaces)
            .filter_map(|(name, afi)| Some((self.ports.get(&name)?.vrf, afi)))
            .chain(differences(&old.instances, &self.config.instances))
            .collect();
        keys.into_iter().for_each(|key| self.reconcile(key));
    }

    pub(crate) fn set_vrf(&mut self, vrf: VrfName, exists: bool) {
        let is_news = if exists { self.vrfs.insert(vrf) } else { self.vrfs.remove(&vrf) };
        if is_news {
            Afi::ALL.into_iter().for_each(|afi| self.reconcile((vrf, afi)));
        }
    }

    pub(crate) fn set_port(&mut self, name: IfName, port: Option<Interface>) {
        let new = port.as_ref().map(|port| port.vrf);
        let old = match port {
            Some(port) => self.ports.insert(name, port),
            None => self.ports.remove(&name),
        };
        let old = old.map(|port| port.vrf);
        if let Some(vrf) = old.filter(|_| old != new) {
            let members = self.ports_by_vrf.entry(vrf).or_default();
            members.retain(|member| *member != name);
            if members.is_empty() {
                self.ports_by_vrf.remove(&vrf);
            }
        }
        if let Some(vrf) = new.filter(|_| old != new) {
            self.ports_by_vrf.entry(vrf).or_default().push(name);
        }
        for vrf in [old, new].into_iter().flatten() {
            Afi::ALL.into_iter().for_each(|afi| self.reconcile_link((vrf, afi), name));
        }
    }

    /// Starts, stops or updates an instance.
    fn reconcile(&mut self, key @ (vrf, _): Key) {
        let config = self.config.instances.get(&key).filter(|_| self.vrfs.contains(&vrf));
        let Some(config) = config.cloned() else {
            if let Some(running) = self.instances.remove(&key) {
                self.agenda.remove(&(running.turn, key));
                running.instance.stop(&mut self.cx);
            }
            return;
        };
        if !self.with_instance(key, |instance, cx| instance.configure(cx, config.clone())) {
            let (mut instance, turn) = (Instance::new(&mut self.cx, key, config), self.cx.now);
            if self.is_succeeding {
                instance.listen_first(&self.cx);
            }
            self.instances.insert(key, Box::new(Running { instance, turn }));
            self.agenda.insert((turn, key));
        }
        for name in self.ports_by_vrf.get(&vrf).cloned().unwrap_or_default() {
            self.reconcile_link(key, name);
        }
    }

    fn reconcile_link(&mut self, key @ (vrf, afi): Key, name: IfName) {
        let Ok(instance) = self.instance(key) else { return };
        let config = self.config.interfaces.get(&(name, afi)).cloned().unwrap_or_default();
        let port = self.ports.get(&name).filter(|port| port.vrf == vrf);
        let settings = port.and_then(|it| Settings::new(afi, &instance.config, name, it, config));
        self.with_instance(key, |instance, cx| instance.set_link(cx, name, settings));
    }

    pub(crate) fn redistribute(&mut self, vrf: VrfName, prefix: IpNet, route: Option<Route>) {
        let key = (vrf, Afi::of(prefix.addr()));
        self.with_instance(key, |instance, cx| instance.redistribute(cx, prefix, route));
    }

    pub(crate) fn receive(&mut self, packet: &Packet) {
        let key = (packet.vrf, Afi::of(packet.source));
        if !self.with_instance(key, |instance, cx| instance.receive(cx, packet)) {
            self.strays += 1;
        }
    }

    pub(crate) fn set_bfd(&mut self, peer: BfdPeer, state: BfdState) {
        let key = (peer.vrf, Afi::of(peer.address));
        self.with_instance(key, |instance, cx| instance.set_bfd(cx, peer, state));
    }

    /// Says all routes again, for a fibd that may be new.
    pub(crate) fn replay(&mut self) {
        self.is_succeeding = false;
        self.instances.values().for_each(|running| running.instance.state_routes(&mut self.cx));
    }

    /// A neighbour that does not answer our request has sent its regular update by then.
    pub(crate) fn time_to_relearn(&self) -> Duration {
        let intervals = self.config.instances.values().map(|config| config.timers.update);
        (intervals.max().unwrap_or_default() * 3 / 2).max(LEAST_TIME_TO_RELEARN)
    }
}

/// The keys whose values differ, or that only one of the maps has.
fn differences<'a, K: Copy + Ord, V: PartialEq>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = K> {
    old.keys().chain(new.keys()).copied().filter(|key| old.get(key) != new.get(key))
}
