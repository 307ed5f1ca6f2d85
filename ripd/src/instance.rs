//! RIP or RIPng in one VRF.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use weft_types::{Afi, BfdPeer, BfdState, IfName, Route, Subscription, VrfName};

use crate::audit::Audit;
use crate::config::InstanceConfig;
use crate::context::{Context, Key, Output};
use crate::discard::{Discard, Discards};
use crate::link::{Link, Settings};
use crate::table::{Destination, Origin, Table};
use crate::voice::Voice;

/// The least and the most time between triggered updates (§3.10.1).
const HOLD: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(5));
/// A large table leaves at 800 packets a second, which a neighbour's socket and fibd's limit on
/// packets to the control plane both bear.
const BURST_INTERVAL: Duration = Duration::from_millis(10);
/// For the answers to a successor's request.
const TIME_TO_LISTEN: Duration = Duration::from_secs(1);

pub(crate) struct Instance {
    pub vrf: VrfName,
    pub afi: Afi,
    pub config: Arc<InstanceConfig>,
    /// By name.
    pub links: Vec<Link>,
    pub table: Table,
    /// What the config and the links make us advertise.
    pub own: BTreeMap<IpNet, Origin>,
    /// How many destinations count against the limit, and whether that has been logged.
    pub learnt: u32,
    pub has_overflowed: bool,
    /// How many of our own routes are lost, and not yet forgotten.
    pub withdrawn: u32,
    pub audit: Audit,
    /// Those of no link, and of links that are gone.
    pub discards: Discards,
    /// When what has been read will have been paid for.
    pub in_debt_until: Instant,
    pub next_update: Instant,
    /// A route was lost. Since only the best are kept, the neighbours are to be asked for theirs.
    pub wants_alternatives: bool,
    /// Whether some voice is busy.
    pub has_output: bool,
    next_burst: Instant,
    /// Whether a triggered update is wanted.
    has_news: bool,
    next_trigger: Instant,
    /// Until then, fibd and the neighbours go by what our predecessor told them. The first answer
    /// to our request may not be the best, and may be an echo of that.
    pub listening_until: Option<Instant>,
}

impl Instance {
    pub(crate) fn new(cx: &mut Context, (vrf, afi): Key, config: Arc<InstanceConfig>) -> Self {
        let mut instance = Self {
            vrf,
            afi,
            config,
            links: Vec::new(),
            table: Table::new(),
            own: BTreeMap::new(),
            learnt: 0,
            has_overflowed: false,
            withdrawn: 0,
            audit: Audit::default(),
            discards: Discards::default(),
            in_debt_until: cx.now,
            next_update: cx.now,
            wants_alternatives: false,
            has_output: false,
            next_burst: cx.now,
            has_news: false,
            next_trigger: cx.now,
            listening_until: None,
        };
        instance.subscribe_to_routes(cx, &InstanceConfig::default(), &instance.config);
        instance.schedule_update(cx);
        instance.audit.start();
        instance
    }

    pub(crate) fn listen_first(&mut self, cx: &Context) {
        self.listening_until = Some(cx.now + TIME_TO_LISTEN.min(self.config.timers.update / 2));
    }

    fn end_listening(&mut self, cx: &mut Context) {
        if self.listening_until.take().is_none() {
            return;
        }
        self.state_routes(cx);
        for prefix in self.table.keys() {
            for link in &mut self.links {
                self.has_news |= link.review(cx.now, &self.config, &self.table, *prefix);
            }
        }
        self.next_trigger = cx.now;
    }

    pub(crate) fn state_routes(&self, cx: &mut Context) {
        let routes = self.table.iter().filter_map(|(prefix, it)| Some((*prefix, it.route()?)));
        cx.out.extend(routes.map(|(prefix, route)| Output::Route(self.vrf, prefix, Some(route))));
    }

    /// Tells the neighbours and fibd that our routes are gone.
    pub(crate) fn stop(mut self, cx: &mut Context) {
        self.end_listening(cx);
        while let Some(link) = self.links.last() {
            self.set_link(cx, link.settings.name, None);
        }
        self.subscribe_to_routes(cx, &self.config, &InstanceConfig::default());
        let installed = self.table.iter().filter(|(_, destination)| !destination.paths.is_empty());
        cx.out.extend(installed.map(|(prefix, _)| Output::Route(self.vrf, *prefix, None)));
    }

    pub(crate) fn configure(&mut self, cx: &mut Context, config: Arc<InstanceConfig>) {
        let old = std::mem::replace(&mut self.config, config);
        if old == self.config {
            return;
        }
        self.subscribe_to_routes(cx, &old, &self.config);
        if old.timers.update != self.config.timers.update {
            self.schedule_update(cx);
        }
        // What the old policy refused is not kept.
        self.links.iter_mut().for_each(Link::ask);
        self.reconsider(cx);
    }

    fn subscribe_to_routes(&self, cx: &mut Context, old: &InstanceConfig, new: &InstanceConfig) {
        for (these, those, wanted) in [(old, new, false), (new, old, true)] {
            for source in these.redistribute.iter().map(|rule| rule.source) {
                if those.redistribute.iter().all(|rule| rule.source != source) {
                    cx.subscribe(Subscription::Routes(self.vrf, self.afi, source), wanted);
                }
            }
        }
    }

    /// Where a link is in `links`, or where it would go.
    pub(crate) fn find(&self, name: IfName) -> Result<usize, usize> {
        self.links.binary_search_by_key(&name, |link| link.settings.name)
    }

    pub(crate) fn voices(&mut self) -> impl Iterator<Item = &mut Voice> {
        self.links.iter_mut().flat_map(|link| &mut link.voices)
    }

    pub(crate) fn set_link(&mut self, cx: &mut Context, name: IfName, settings: Option<Settings>) {
        let (packets, log) = (Subscription::Packets(name, self.afi), self.config.log_neighbors);
        match (self.find(name), settings) {
            (Err(_), None) => return,
            (Ok(index), Some(settings)) if self.links[index].settings == settings => return,
            (Ok(index), Some(settings)) => self.links[index].reconfigure(cx, log, settings),
            (Err(index), Some(settings)) => {
                cx.subscribe(packets, true);
                self.links.reserve_exact(1);
                self.links.insert(index, Link::new(settings.clone()));
                self.links[index].reconfigure(cx, log, settings);
            }
            (Ok(index), None) => {
                let mut link = self.links.remove(index);
                link.close(cx, log);
                self.discards.absorb(&link.discards);
                cx.subscribe(packets, false);
            }
        }
        self.reconsider(cx);
    }

    pub(crate) fn redistribute(&mut self, cx: &mut Context, prefix: IpNet, route: Option<Route>) {
        self.wants_alternatives |= self.revise(cx, prefix, |it| it.foreign = route.map(Box::new));
    }

    /// A neighbour whose session has failed is not listened to until it recovers, or times out.
    pub(crate) fn set_bfd(&mut self, cx: &mut Context, peer: BfdPeer, state: BfdState) {
        let Some(index) = peer.interface.and_then(|name| self.find(name).ok()) else { return };
        let link = &mut self.links[index];
        let is_current = link.settings.bfd_peer(peer.address) == Some(peer);
        let Some(neighbor) = link.neighbor(peer.address).filter(|_| is_current) else { return };
        match (std::mem::replace(&mut neighbor.bfd, state), state) {
            (BfdState::Failed, BfdState::Idle | BfdState::Up) => {
                link.ask();
                link.voices.iter_mut().for_each(Voice::update);
            }
            (BfdState::Idle | BfdState::Up, BfdState::Failed) => {
                link.last_error = Some((Discard::BfdFailed, peer.address));
                if self.config.log_neighbors {
                    let (address, name) = (peer.address, link.settings.name);
                    tracing::info!("neighbour {address} on {name} is down: BFD has failed");
                }
            }
            _ => return,
        }
        self.reconsider(cx);
    }

    /// Forgets what the neighbours have said, and asks them again.
    pub(crate) fn clear(&mut self, cx: &mut Context) {
        for link in &mut self.links {
            link.drop_neighbors(cx, self.config.log_neighbors, "it was cleared", |_| true);
            link.ask();
        }
        self.reconsider(cx);
    }

    /// Something has changed at this router. Its news are not held back.
    fn reconsider(&mut self, cx: &Context) {
        self.audit.start();
        (self.next_trigger, self.has_output) = (cx.now, true);
    }

    /// Every change to the table goes this way, and on to fibd and the links. Returns whether the
    /// prefix has become unreachable.
    pub(crate) fn revise(
        &mut self,
        cx: &mut Context,
        prefix: IpNet,
        change: impl FnOnce(&mut Destination),
    ) -> bool {
        let it = self.table.entry(prefix).or_default();
        let (old_best, old_route, was_learnt) = (it.best(), it.route(), it.is_learnt());
        let was_withdrawn = it.is_withdrawn();
        change(it);
        let redistributed = || self.config.redistributed(prefix, it.foreign.as_ref()?);
        it.origin = self.own.get(&prefix).copied().or_else(redistributed);
        it.select(self.config.max_paths);

        let is_lost = old_best.is_some() && it.best().is_none();
        if is_lost {
            it.lost = old_best.map(|best| (cx.now, best.source));
            self.audit.due_by(cx.now + self.config.timers.garbage);
        } else if it.best().is_some() {
            it.lost = None;
        }
        self.learnt = self.learnt + u32::from(it.is_learnt()) - u32::from(was_learnt);
        self.withdrawn = self.withdrawn + u32::from(it.is_withdrawn()) - u32::from(was_withdrawn);
        if is_lost && self.withdrawn > self.config.max_routes {
            self.audit.due_by(cx.now);
        }
        let route = it.route();
        let speaks = self.listening_until.is_none();
        if speaks && route != old_route {
            cx.out.push(Output::Route(self.vrf, prefix, route));
        }
        if it.best().is_none() && it.lost.is_none() && it.foreign.is_none() {
            self.table.remove(&prefix);
        }
        for link in self.links.iter_mut().filter(|_| speaks) {
            self.has_news |= link.review(cx.now, &self.config, &self.table, prefix);
        }
        is_lost
    }

    /// §3.8
    fn schedule_update(&mut self, cx: &mut Context) {
        let interval = self.config.timers.update;
        self.next_update = cx.between(interval - interval / 6, interval + interval / 6);
    }

    fn trigger_deadline(&self) -> Option<Instant> {
        (self.has_news || self.wants_alternatives).then_some(self.next_trigger)
    }

    pub(crate) fn next_deadline(&self, now: Instant) -> Instant {
        let burst = self.has_output.then_some(self.next_burst);
        let deadlines =
            [self.audit.deadline(now), self.trigger_deadline(), burst, self.listening_until];
        deadlines.into_iter().flatten().fold(self.next_update, Instant::min)
    }

    /// Does a bounded share of what is due.
    pub(crate) fn take_turn(&mut self, cx: &mut Context) {
        let now = cx.now;
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|it| it <= now);
        if is_due(self.audit.deadline(now)) {
            self.step_audit(cx);
        }
        // Until it ends, the voices may still hold what is no longer true or allowed.
        if self.audit.is_running() {
            return;
        }
        if is_due(self.listening_until) {
            self.end_listening(cx);
        }
        if self.next_update <= now {
            self.schedule_update(cx);
            self.links.iter_mut().for_each(|link| link.update(now, self.config.timers.garbage));
            self.has_output = true;
        }
        if is_due(self.trigger_deadline()) {
            self.voices().for_each(Voice::trigger);
            if std::mem::take(&mut self.wants_alternatives) {
                self.links.iter_mut().filter(|it| !it.neighbors.is_empty()).for_each(Link::ask);
            }
            self.next_trigger = cx.between(HOLD.0, HOLD.1);
            (self.has_news, self.has_output) = (false, true);
        }
        if self.has_output && self.next_burst <= now {
            self.links.iter_mut().for_each(|link| link.send_burst(cx));
            let is_busy = self.voices().any(|voice| voice.is_busy());
            (self.has_output, self.next_burst) = (is_busy, now + BURST_INTERVAL);
        }
    }
}
