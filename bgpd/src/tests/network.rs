//! Speakers, each with a stand-in for fibd, joined by connections that deliver in a seeded order.
//!
//! Router `r` has the address and router id 10.0.0.`r`, in every VRF. Routers count from 1.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ipnet::IpNet;
use weft_config::{Dialect, Document, Grammar, Source};
use weft_types::{
    Afi, Label, Lsp, NextHop, Protocol, Reach, Resolution, Route, RouteTarget, Subscription,
    Target, TargetUse, VrfName,
};

use crate::event::{Action, Dial, Event, Outbox};
use crate::labels::{LabelTable, Labels};
use crate::neighbor::Neighbor;
use crate::rib::Foreign;
use crate::rib::SessionId;
use crate::session::State;
use crate::speaker::Speaker;

/// One end of a connection.
pub(super) type End = (u8, SessionId);
/// Stands for a router's connection to fibd.
const FIBD: SessionId = SessionId(0);

pub(super) fn address(r: u8) -> IpAddr {
    [10, 0, 0, r].into()
}

pub(super) fn vrf(name: &str) -> VrfName {
    name.parse().unwrap()
}

pub(super) fn document() -> Document {
    Document::new(Grammar::new([Dialect::of::<crate::config::Config>("bgpd")]))
}

pub(super) fn foreign(protocol: Protocol, metric: u32) -> Route {
    let (next_hops, detail) = Default::default();
    Route { protocol, distance: 1, metric, tag: 0, next_hops, detail }
}

pub(super) fn path_by(protocol: Protocol, metric: u32, labelled: bool) -> Reach {
    Some(Resolution { prefix: "10.0.0.0/24".parse().unwrap(), protocol, metric, labelled })
}

#[derive(Default)]
pub(super) struct Fibd {
    pub routes: BTreeMap<(VrfName, IpNet), Route>,
    pub targets: BTreeMap<(VrfName, TargetUse), Vec<RouteTarget>>,
    pub lsps: BTreeMap<Label, NextHop>,
    pub subscriptions: BTreeSet<Subscription>,
    /// It gives no word on new LSPs.
    pub is_slow: bool,
    pub refused: BTreeSet<Label>,
    unconfirmed: BTreeSet<Label>,
    pub free: VecDeque<Label>,
    foreign: BTreeMap<(VrfName, IpNet), Foreign>,
    /// Any other address is connected, on a link with MPLS.
    reaches: BTreeMap<IpAddr, Reach>,
}

impl LabelTable for Fibd {
    fn allocate(&mut self) -> Option<Label> {
        self.free.pop_front()
    }

    fn release(&mut self, label: Label) {
        assert!(!self.free.contains(&label), "{label} is released twice");
        self.free.push_back(label);
    }

    fn point(&mut self, label: Label, hop: Option<NextHop>) {
        self.lsps.remove(&label);
        self.lsps.extend(hop.map(|hop| (label, hop)));
        self.unconfirmed.insert(label);
    }
}

impl Fibd {
    fn answer(&self, subscription: Subscription) -> Vec<Event> {
        match subscription {
            Subscription::NextHop(vrf, address) => {
                let reach = self.reaches.get(&address).cloned();
                vec![Event::Reach(
                    vrf,
                    address,
                    reach.unwrap_or(path_by(Protocol::Connected, 0, true)),
                )]
            }
            Subscription::Routes(vrf, afi, protocol) => (self.foreign.iter())
                .filter(|(key, it)| {
                    (key.0, Afi::of(key.1.addr()), it.route.protocol) == (vrf, afi, protocol)
                })
                .map(|(key, route)| Event::Route(vrf, key.1, Some(*route)))
                .collect(),
            Subscription::Bfd(peer) => vec![Event::Bfd(peer, weft_types::BfdState::Idle)],
            other => panic!("bgpd has no use for {other:?}"),
        }
    }
}

pub(super) struct Node {
    pub speaker: Speaker,
    pub document: Document,
    pub fibd: Fibd,
    labels: Labels,
}

pub(super) struct Network {
    pub now: Instant,
    pub nodes: BTreeMap<u8, Node>,
    /// Routers whose packets are all lost.
    pub silenced: BTreeSet<u8>,
    /// Ends whose writes do not finish.
    pub stalled: BTreeSet<End>,
    /// What was written to connections whose far end is a test.
    pub taps: BTreeMap<End, Vec<u8>>,
    /// Who tried to connect, and when.
    pub dialled: Vec<(u8, Instant, Dial)>,
    /// Every chunk that was sent.
    pub written: Vec<(End, Bytes)>,
    inboxes: BTreeMap<End, VecDeque<Event>>,
    far_ends: BTreeMap<End, End>,
    syns: Vec<(End, Dial)>,
    rng: fastrand::Rng,
}

impl Network {
    pub(super) fn new() -> Self {
        Self::seeded(weft_testkit::seed())
    }

    pub(super) fn seeded(seed: u64) -> Self {
        let (nodes, silenced, stalled, taps, dialled, written, inboxes, far_ends, syns) =
            Default::default();
        let (now, rng) = (Instant::now(), fastrand::Rng::with_seed(seed));
        Self { now, nodes, silenced, stalled, taps, dialled, written, inboxes, far_ends, syns, rng }
    }

    /// Enters lines, with `;` between them. Router `r`'s dynamic labels begin at `r`00.
    pub(super) fn configure(&mut self, r: u8, lines: &str) {
        let node = self.nodes.entry(r).or_insert_with(|| Node {
            speaker: Speaker::new(self.rng.u64(..)),
            document: document(),
            fibd: Fibd {
                free: (0..64).map(|n| Label::from_bits(u32::from(r) * 100 + n)).collect(),
                ..Fibd::default()
            },
            labels: Labels::default(),
        });
        let source = Source::new("test", &lines.replace(';', "\n"));
        node.document.load(source).unwrap_or_else(|error| panic!("{error}"));
        let config: crate::config::Config =
            node.document.build().unwrap_or_else(|it| panic!("{it}"));
        let vrfs: Vec<_> = config.routers.keys().copied().collect();
        self.act(r, |speaker, now, out| speaker.configure(now, config, out));
        for vrf in vrfs {
            self.tell(r, Event::RouterId(vrf, Some(Ipv4Addr::new(10, 0, 0, r))));
        }
        self.reconcile_labels(r);
    }

    pub(super) fn node(&mut self, r: u8) -> &mut Node {
        self.nodes.get_mut(&r).unwrap()
    }

    /// It loses its state and its connections, and tells nobody.
    pub(super) fn reboot(&mut self, r: u8) {
        let config = self.nodes.remove(&r).unwrap().document.part_for("bgpd");
        self.far_ends.retain(|near, far| near.0 != r && far.0 != r);
        self.configure(r, &config);
    }

    /// Only its bgpd dies and starts again. The kernel closes its connections, and fibd keeps all.
    pub(super) fn restart(&mut self, r: u8) {
        self.restart_with(r, "");
    }

    /// With more config.
    pub(super) fn restart_with(&mut self, r: u8, lines: &str) {
        let Node { document, mut fibd, .. } = self.nodes.remove(&r).unwrap();
        let ends: Vec<_> = self.far_ends.extract_if(.., |near, _| near.0 == r).collect();
        self.far_ends.retain(|_, far| far.0 != r);
        self.inboxes.retain(|end, _| end.0 != r);
        ends.into_iter().for_each(|(_, far)| self.post(far, Event::Closed(far.1, "closed".into())));
        fibd.subscriptions.clear();
        let (speaker, labels) = (Speaker::new(self.rng.u64(..)), Labels::default());
        self.nodes.insert(r, Node { speaker, document, fibd, labels });
        let Fibd { lsps, free, .. } = &mut self.node(r).fibd;
        let (kept, free) = (lsps.clone(), std::mem::take(free));
        self.configure(r, lines);
        let (now, Node { fibd, labels, .. }) = (self.now, self.node(r));
        // Nothing has reached fibd yet.
        (fibd.lsps, fibd.free) = (kept.clone(), free);
        let lsps = kept.into_iter().map(|(label, hop)| (label, Lsp { next_hops: vec![hop] }));
        labels.inherit(now, &Vec::from_iter(lsps), fibd);
        self.tell(r, Event::Restarted);
        self.reconcile_labels(r);
    }

    pub(super) fn set_route(
        &mut self,
        r: u8,
        name: &str,
        prefix: &str,
        route: Option<(Protocol, u32)>,
    ) {
        let route = route.map(|(protocol, metric)| foreign(protocol, metric));
        self.set_whole_route(r, name, prefix, route);
    }

    pub(super) fn set_whole_route(
        &mut self,
        r: u8,
        name: &str,
        prefix: &str,
        route: Option<Route>,
    ) {
        let (key @ (vrf, prefix), fibd) =
            ((vrf(name), prefix.parse().unwrap()), &mut self.node(r).fibd);
        let route = route.map(|route| Foreign::of(prefix, &route));
        fibd.foreign.remove(&key);
        fibd.foreign.extend(route.map(|route| (key, route)));
        let is_wanted = |it: &Foreign| {
            let routes = Subscription::Routes(vrf, Afi::of(prefix.addr()), it.route.protocol);
            fibd.subscriptions.contains(&routes)
        };
        let event = Event::Route(vrf, prefix, route.filter(is_wanted));
        self.post((r, FIBD), event);
    }

    pub(super) fn set_reach(&mut self, r: u8, to: u8, reach: Reach) {
        let fibd = &mut self.node(r).fibd;
        fibd.reaches.insert(address(to), reach);
        let tracked = fibd
            .subscriptions
            .iter()
            .filter(|it| matches!(it, Subscription::NextHop(_, it) if *it == address(to)));
        let events: Vec<_> = tracked.flat_map(|it| fibd.answer(*it)).collect();
        events.into_iter().for_each(|event| self.post((r, FIBD), event));
    }

    pub(super) fn act<T>(
        &mut self,
        r: u8,
        step: impl FnOnce(&mut Speaker, Instant, &mut Outbox) -> T,
    ) -> T {
        let (now, mut out) = (self.now, Outbox::new());
        let result = step(&mut self.node(r).speaker, now, &mut out);
        out.into_iter().for_each(|action| self.carry_out(r, action));
        result
    }

    pub(super) fn tell(&mut self, r: u8, event: Event) {
        self.act(r, |speaker, now, out| speaker.handle(now, event, out));
    }

    pub(super) fn post(&mut self, to: End, event: Event) {
        self.inboxes.entry(to).or_default().push_back(event);
    }

    fn reconcile_labels(&mut self, r: u8) {
        let (now, node) = (self.now, self.node(r));
        let mut events = node.labels.configure(now, &node.speaker.config, &mut node.fibd);
        events.extend(node.labels.grant(now, &mut node.fibd));
        events.into_iter().for_each(|event| self.tell(r, event));
    }

    fn carry_out(&mut self, r: u8, action: Action) {
        let (now, Node { fibd, labels, .. }) = (self.now, self.node(r));
        match action {
            Action::WantLabel(hop, is_wanted) => {
                labels.want(now, hop, is_wanted, fibd);
                labels.grant(now, fibd).into_iter().for_each(|event| self.post((r, FIBD), event));
            }
            Action::Route(vrf, prefix, Some(route)) => _ = fibd.routes.insert((vrf, prefix), route),
            Action::Route(vrf, prefix, None) => _ = fibd.routes.remove(&(vrf, prefix)),
            Action::Targets(vrf, what, none) if none.is_empty() => {
                _ = fibd.targets.remove(&(vrf, what))
            }
            Action::Targets(vrf, what, targets) => _ = fibd.targets.insert((vrf, what), targets),
            Action::Distinguisher(..) => {}
            Action::Subscribe(subject, false) => _ = fibd.subscriptions.remove(&subject),
            Action::Subscribe(subject, true) => {
                fibd.subscriptions.insert(subject);
                fibd.answer(subject).into_iter().for_each(|event| self.post((r, FIBD), event));
            }
            Action::Connect(id, dial) => {
                self.dialled.push((r, self.now, dial.clone()));
                self.syns.push(((r, id), dial));
            }
            Action::Send(id, chunks) => {
                self.written.extend(chunks.iter().map(|chunk| ((r, id), chunk.clone())));
                self.transmit((r, id), chunks.concat().into());
                if !self.stalled.contains(&(r, id)) {
                    self.post((r, id), Event::Sent(id));
                }
            }
            Action::Close(id, last) => {
                self.transmit((r, id), last);
                self.syns.retain(|(end, _)| *end != (r, id));
                if let Some(far) =
                    self.far_ends.remove(&(r, id)).filter(|far| !self.is_cut(r, far.0))
                {
                    self.post(far, Event::Closed(far.1, "closed".into()));
                }
            }
        }
    }

    fn is_cut(&self, a: u8, b: u8) -> bool {
        self.silenced.contains(&a) || self.silenced.contains(&b)
    }

    fn transmit(&mut self, from: End, mut bytes: Bytes) {
        if let Some(tap) = self.taps.get_mut(&from) {
            return tap.extend(bytes);
        }
        match self.far_ends.get(&from).copied() {
            None => self.post(from, Event::Closed(from.1, "reset".into())),
            Some(far) if self.is_cut(from.0, far.0) => {}
            Some(far) => {
                let head = bytes.split_to(self.rng.usize(..=bytes.len()));
                [head, bytes]
                    .into_iter()
                    .for_each(|part| self.post(far, Event::Received(far.1, part)));
            }
        }
    }

    /// A connection from `from` reaches whichever VRF of `r` has such a neighbour.
    pub(super) fn knock(&mut self, from: u8, r: u8) -> Option<End> {
        let known = self.nodes.get(&r)?.speaker.neighbors.keys().find(|id| id.1 == address(from));
        let id = known.copied().unwrap_or((VrfName::DEFAULT, address(from)));
        Some((
            r,
            self.act(r, |speaker, now, out| speaker.accept(now, id, (address(r), u8::MAX), out))?.0,
        ))
    }

    fn shake_hands(&mut self, near @ (r, id): End, dial: Dial) {
        let IpAddr::V4(destination) = dial.destination else { panic!("IPv6") };
        let target = destination.octets()[3];
        if self.is_cut(r, target) {
            return;
        }
        let Some(far) = self.knock(r, target) else {
            return self.post(near, Event::Closed(id, "refused".into()));
        };
        self.far_ends.extend([(near, far), (far, near)]);
        self.post(near, Event::Connected(id, dial.source.unwrap_or(address(r))));
    }

    /// Lets a router do what is due. False if that is nothing.
    fn turn(&mut self, r: u8) -> bool {
        let now = self.now;
        if self.node(r).labels.next_deadline().is_some_and(|at| at <= now) {
            self.reconcile_labels(r);
        }
        while let Node { fibd: fibd @ Fibd { is_slow: false, .. }, labels, .. } = self.node(r)
            && let Some(label) = fibd.unconfirmed.pop_first()
        {
            let outcome =
                if fibd.refused.contains(&label) { Err("LDP has it".into()) } else { Ok(()) };
            labels.confirm(label, outcome).into_iter().for_each(|event| self.tell(r, event));
        }
        let speaker = &self.node(r).speaker;
        let is_due =
            speaker.rib.has_work(true) || speaker.next_deadline(now).is_some_and(|at| at <= now);
        self.node(r).speaker.work(now, true);
        self.act(r, Speaker::poll);
        let Node { labels, speaker, fibd, .. } = self.node(r);
        if speaker.restart == crate::speaker::Restart::Over {
            labels.end_restart(now, fibd);
        }
        labels.follow(now, speaker);
        is_due
    }

    /// One thing happens somewhere. False if nothing is left to happen at this time.
    pub(super) fn step(&mut self) -> bool {
        let routers: Vec<_> = self.nodes.keys().copied().collect();
        self.inboxes.retain(|_, inbox| !inbox.is_empty());
        let choices = self.syns.len() + self.inboxes.len();
        match self.rng.usize(..=choices) {
            at if at < self.syns.len() => {
                let (end, dial) = self.syns.swap_remove(at);
                self.shake_hands(end, dial);
            }
            at if at < choices => {
                let (end, inbox) = self.inboxes.iter_mut().nth(at - self.syns.len()).unwrap();
                let (r, event) = (end.0, inbox.pop_front().unwrap());
                self.tell(r, event);
            }
            _ => return routers.into_iter().filter(|r| self.turn(*r)).count() + choices > 0,
        }
        true
    }

    /// Until nothing more happens without time passing.
    pub(super) fn settle(&mut self) {
        assert!((0..200_000).any(|_| !self.step()), "the network does not fall silent");
    }

    pub(super) fn run_for(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        self.settle();
        while self.now < end {
            let deadlines =
                |it: &Node| [it.speaker.next_deadline(self.now), it.labels.next_deadline()];
            self.now = self.nodes.values().flat_map(deadlines).flatten().fold(end, Instant::min);
            self.settle();
        }
    }

    pub(super) fn neighbor(&self, r: u8, of: u8) -> &Neighbor {
        self.nodes[&r].speaker.neighbors.values().find(|it| it.id.1 == address(of)).unwrap()
    }

    pub(super) fn is_up(&self, a: u8, b: u8) -> bool {
        self.neighbor(a, b).state() == State::Established
    }

    pub(super) fn last_reset(&self, r: u8, of: u8) -> String {
        self.neighbor(r, of)
            .history
            .last_ending
            .as_ref()
            .map_or("never".into(), |it| it.1.to_string())
    }

    pub(super) fn discards(&self, r: u8, of: u8, reason: &str) -> u64 {
        self.neighbor(r, of).history.discards.get(reason).copied().unwrap_or(0)
    }

    /// Where a router's labels lead, as in `200 in red`.
    pub(super) fn lsps(&self, r: u8) -> Vec<String> {
        self.nodes[&r]
            .fibd
            .lsps
            .iter()
            .map(|(label, hop)| format!("{label} {}", describe(hop)))
            .collect()
    }

    /// What a router has installed, as in `red 1.0.0.0/8 via 10.0.0.2 label 200`.
    pub(super) fn routes(&self, r: u8) -> Vec<String> {
        let describe = |((vrf, prefix), route): (&(VrfName, IpNet), &Route)| {
            let hops: Vec<_> = route.next_hops.iter().map(describe).collect();
            format!("{vrf} {prefix} {}", hops.join(", "))
        };
        self.nodes[&r].fibd.routes.iter().map(describe).collect()
    }
}

pub(super) fn describe(hop: &NextHop) -> String {
    match (hop.target, hop.vrf) {
        (Target::Recursive(via), None) => format!("via {via}"),
        (Target::Recursive(via) | Target::Neighbor(via, _), Some(other)) => {
            format!("via {via} in {other}")
        }
        (Target::LabelPath(via), Some(VrfName::DEFAULT)) => {
            format!("via {via} label {}", hop.labels)
        }
        (Target::Lookup, Some(other)) => format!("in {other}"),
        (Target::Discard(_), None) => "nowhere".into(),
        _ => panic!("{hop:?}"),
    }
}

/// A router of AS 100 that exchanges VPN routes with these others.
pub(super) fn pe(others: &[u8]) -> String {
    let peer = |r: &u8| {
        format!(
            "neighbor 10.0.0.{r} remote-as 100; address-family ipv4 vpn;
             neighbor 10.0.0.{r} activate; exit-address-family;"
        )
    };
    format!("router bgp 100; {}", others.iter().map(peer).collect::<String>())
}

/// Lines for a VRF's address family.
pub(super) fn in_vrf(name: &str, lines: &str) -> String {
    format!(
        "router bgp 100 vrf {name}; no bgp network import-check; address-family ipv4 unicast; {lines};"
    )
}

/// A VRF that imports and exports a target, and has these lines too.
pub(super) fn site(name: &str, rd: &str, target: &str, lines: &str) -> String {
    let vpn = format!("rd vpn export {rd}; rt vpn both {target}; label vpn export auto");
    in_vrf(name, &format!("{vpn}; import vpn; export vpn; {lines}"))
}

/// A router whose external neighbours need no policy, and whose networks need no route.
pub(super) fn open_router(asn: &str, lines: &str) -> String {
    format!("router bgp {asn}; no bgp ebgp-requires-policy; no bgp network import-check; {lines};")
}

pub(super) const NONE: [&str; 0] = [];
