//! A network of routers on a virtual clock. Each has a stand-in for fibd.
//!
//! Router `r` has the loopback 1.1.1.(r+1), and on segment `s` the address 10.0.s.(r+1)/24 on
//! the interface eth`s`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use ipnet::{IpNet, Ipv4Net};
use weft_config::{Dialect, Document, Grammar, Source};
use weft_runtime::FibEvent;
use weft_types::{
    Detail, IfName, Interface, Packet, Protocol, Resolution, Route, Subscription, Target,
    Transport, Vrf, VrfName,
};

use super::dialect::{self, prefix_to_v4, to_v4};
use crate::config::Config;
use crate::context::Output;
use crate::discard::Discard;
use crate::instance::Instance;
use crate::neighbor::NeighborState;
use crate::packet::{self, Authentication, Body, Content, Lsa, LsaKey, LsaType, v2};
use crate::router::Router;
use crate::v2::V2;
use crate::version::{Flooding, Version};

/// The time of day at which every network starts: 2030-01-01, 00:00:00.
const DAWN: Duration = Duration::from_secs(1_893_456_000);
const LATENCY: Duration = Duration::from_millis(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(super) const BROADCAST: &str =
    "ip ospf area 0\nip ospf hello-interval 1\nip ospf dead-interval 4";
pub(super) const POINT_TO_POINT: &str = "ip ospf area 0\nip ospf hello-interval 1\nip ospf dead-interval 4\n\
    ip ospf network point-to-point";

pub(super) type Network = Net<V2>;

pub(super) fn router_id(router: usize) -> Ipv4Addr {
    Ipv4Addr::new(1, 1, 1, router as u8 + 1)
}

pub(super) fn address(segment: usize, router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, segment as u8, router as u8 + 1)
}

pub(super) fn port_name(segment: usize) -> IfName {
    format!("eth{segment}").parse().unwrap()
}

pub(super) fn document() -> Document {
    Document::new(Grammar::new([Dialect::of::<Config>("ospfd")]))
}

pub(super) struct Node<V: Version> {
    pub router: Router<V>,
    pub vrf: VrfName,
    pub document: Document,
    /// In IPv4, whatever the version.
    pub fib: BTreeMap<IpNet, Route>,
    /// How often that has changed, and what in it an earlier process has left.
    pub changes: usize,
    pub stale: BTreeSet<IpNet>,
    pub subscriptions: BTreeSet<Subscription>,
    /// The routes of other protocols.
    pub foreign: BTreeMap<IpNet, Route>,
}

pub(super) struct Segment {
    pub members: Vec<usize>,
    /// Whether it loses every packet, although its ports are up.
    pub silent: bool,
}

pub(super) struct Net<V: Version> {
    start: Instant,
    pub now: Instant,
    pub nodes: Vec<Node<V>>,
    pub segments: Vec<Segment>,
    /// The share of packets that each receiver misses.
    pub loss: f32,
    pub random: fastrand::Rng,
    in_flight: VecDeque<(Instant, usize, Packet)>,
    /// The routers that a VPN's backbone reaches at these addresses.
    pub backbone: BTreeMap<IpAddr, usize>,
    /// If it is `Some`, every packet sent is kept.
    pub tap: Option<Vec<Packet>>,
    pub largest_packet: usize,
}

impl<V: Version> Net<V> {
    pub(super) fn new(routers: usize, seed: u64) -> Self {
        Self::with_vrfs(&vec!["default"; routers], seed)
    }

    /// Each router runs OSPF in one VRF.
    pub(super) fn with_vrfs(vrfs: &[&str], seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let document = document();
        let node = |vrf: &&str| Node {
            vrf: vrf.parse().unwrap(),
            router: Router::new(random.fork()),
            document: document.clone(),
            fib: BTreeMap::new(),
            changes: 0,
            stale: BTreeSet::new(),
            subscriptions: BTreeSet::new(),
            foreign: BTreeMap::new(),
        };
        let now = Instant::now();
        let mut network = Self {
            start: now,
            now,
            nodes: vrfs.iter().map(node).collect(),
            segments: Vec::new(),
            loss: 0.0,
            random,
            in_flight: VecDeque::new(),
            backbone: BTreeMap::new(),
            tap: None,
            largest_packet: 0,
        };
        for r in 0..vrfs.len() {
            let vrf = network.nodes[r].vrf;
            network.act(r, |router, now| {
                router.set_vrf(now, vrf, Some(Vrf { router_id: Some(router_id(r)) }));
                let loopback = Interface { loopback: true, ..port::<V>(vrf, 1, router_id(r)) };
                router.set_port(now, "lo".parse().unwrap(), Some(loopback));
            });
            network.configure(r, "router ospf\ninterface lo\nip ospf area 0");
        }
        network
    }

    /// Routers in a row, which have converged.
    pub(super) fn chain(routers: usize, config: &str) -> Self {
        let mut network = Self::new(routers, 1);
        for r in 1..routers {
            network.connect(&[r - 1, r], config);
        }
        network.converge();
        network
    }

    pub(super) fn connect(&mut self, members: &[usize], config: &str) -> usize {
        self.segments.push(Segment { members: Vec::new(), silent: false });
        let segment = self.segments.len() - 1;
        members.iter().for_each(|r| self.join(segment, *r, config));
        segment
    }

    pub(super) fn join(&mut self, segment: usize, r: usize, config: &str) {
        self.segments[segment].members.push(r);
        self.configure(r, &format!("interface eth{segment}\n{config}"));
        let port = port::<V>(self.nodes[r].vrf, segment as u32 + 2, address(segment, r));
        self.act(r, |router, now| router.set_port(now, port_name(segment), Some(port)));
    }

    pub(super) fn change_port(
        &mut self,
        r: usize,
        segment: usize,
        change: impl Fn(&mut Interface),
    ) {
        let mut port = self.nodes[r].router.ports[&port_name(segment)].clone();
        change(&mut port);
        self.act(r, |router, now| router.set_port(now, port_name(segment), Some(port)));
    }

    pub(super) fn set_carrier(&mut self, segment: usize, up: bool) {
        for r in self.segments[segment].members.clone() {
            self.change_port(r, segment, |port| port.up = up);
        }
    }

    /// Adds to the router's config.
    pub(super) fn configure(&mut self, r: usize, lines: &str) {
        let Node { document, vrf, .. } = &mut self.nodes[r];
        let lines =
            format!("{lines}\n").replace("router ospf\n", &format!("router ospf vrf {vrf}\n"));
        let lines = dialect::config::<V>(&lines);
        document.load(Source::new("test", &lines)).unwrap_or_else(|error| panic!("{error}"));
        let config = document.build().unwrap_or_else(|error| panic!("{error}"));
        self.act(r, |router, now| router.configure(now, dialect::part::<V>(config)));
    }

    pub(super) fn add_route(&mut self, r: usize, prefix: IpNet, protocol: Protocol, via: Target) {
        let via = match via {
            Target::Recursive(gateway) => Target::Recursive(dialect::address::<V>(gateway)),
            other => other,
        };
        self.set_route(r, prefix, Some(foreign(protocol, via)));
    }

    pub(super) fn add_statics(&mut self, r: usize, prefixes: &[&str]) {
        for prefix in prefixes {
            self.add_route(r, prefix.parse().unwrap(), Protocol::Static, Target::Lookup);
        }
    }

    pub(super) fn remove_route(&mut self, r: usize, prefix: IpNet) {
        self.set_route(r, prefix, None);
    }

    pub(super) fn set_route(&mut self, r: usize, prefix: IpNet, route: Option<Route>) {
        let (node, prefix) = (&mut self.nodes[r], dialect::prefix::<V>(prefix));
        let old = match route.clone() {
            Some(route) => node.foreign.insert(prefix, route),
            None => node.foreign.remove(&prefix),
        };
        if old != route {
            self.tell(r, &FibEvent::Route(self.nodes[r].vrf, prefix, route));
        }
    }

    pub(super) fn tell(&mut self, r: usize, event: &FibEvent) {
        self.act(r, |router, now| router.handle(now, event));
    }

    /// Gives a router an event, and does what it asks.
    pub(super) fn act(&mut self, r: usize, event: impl FnOnce(&mut Router<V>, Instant)) {
        let node = &mut self.nodes[r];
        node.router.clock.set(UNIX_EPOCH + DAWN + (self.now - self.start));
        event(&mut node.router, self.now);
        for output in node.router.take_output() {
            match output {
                Output::Packet(packet) => self.in_flight.push_back((self.now + LATENCY, r, packet)),
                Output::Route(_, prefix, Some(mut route)) => {
                    for hop in &mut route.next_hops {
                        if let Target::Neighbor(gateway, _) = &mut hop.target {
                            *gateway = to_v4(*gateway);
                        }
                    }
                    node.stale.remove(&prefix_to_v4(prefix));
                    let old = node.fib.insert(prefix_to_v4(prefix), route.clone());
                    node.changes += usize::from(old != Some(route));
                }
                Output::Route(_, prefix, None) => {
                    assert!(node.fib.remove(&prefix_to_v4(prefix)).is_some());
                    node.changes += 1;
                }
                Output::Subscription(what, false) => assert!(node.subscriptions.remove(&what)),
                Output::Subscription(what, true) => {
                    assert!(node.subscriptions.insert(what));
                    for (prefix, route) in &node.foreign {
                        if what == Subscription::Routes(node.vrf, V::AFI, route.protocol) {
                            let event = FibEvent::Route(node.vrf, *prefix, Some(route.clone()));
                            node.router.handle(self.now, &event);
                        }
                    }
                }
            }
        }
    }

    /// Its routes stay, and it goes on forwarding.
    pub(super) fn kill(&mut self, r: usize) {
        let node = &mut self.nodes[r];
        let ports = std::mem::replace(&mut node.router, Router::new(self.random.fork())).ports;
        node.router.ports = ports;
        node.subscriptions.clear();
        node.stale = node.fib.keys().copied().collect();
    }

    /// Starts a successor, and tells it all that fibd would but `Answered`.
    pub(super) fn start_successor(&mut self, r: usize) {
        let (vrf, ports) = (self.nodes[r].vrf, std::mem::take(&mut self.nodes[r].router.ports));
        self.configure(r, "");
        let first = FibEvent::Vrf(vrf, Some(Vrf { router_id: Some(router_id(r)) }));
        let ports = ports.into_iter().map(|(name, port)| FibEvent::Interface(name, Some(port)));
        for event in [FibEvent::Connected, FibEvent::Retained, first].into_iter().chain(ports) {
            self.tell(r, &event);
        }
    }

    pub(super) fn revive(&mut self, r: usize) {
        self.start_successor(r);
        self.reach_sham_ends(r);
        self.tell(r, &FibEvent::Answered);
    }

    pub(super) fn reach_sham_ends(&mut self, r: usize) {
        for what in self.nodes[r].subscriptions.clone() {
            if let Subscription::NextHop(vrf, end) = what {
                let (prefix, protocol) = (end.into(), Protocol::Bgp);
                let route = Resolution { prefix, protocol, metric: 0, labelled: true };
                self.tell(r, &FibEvent::Reach(vrf, end, Some(route)));
            }
        }
    }

    /// Follows the routers' tables to the one that has the address, and the segment by which the
    /// packet comes to it.
    pub(super) fn trace(&self, mut r: usize, destination: IpAddr) -> Option<(usize, usize)> {
        let IpAddr::V4(destination) = to_v4(destination) else { return None };
        let [network, _, subnet, host] = destination.octets().map(usize::from);
        for _ in 0..self.nodes.len() {
            let mut routes = self.nodes[r].fib.iter();
            let route = routes.rfind(|(prefix, _)| prefix.contains(&IpAddr::V4(destination)));
            let port = self.nodes[r].router.ports.get(&port_name(subnet));
            let (segment, next) = match route.map(|(_, route)| route.next_hops[0].target) {
                _ if network == 10 && port.is_some_and(|port| port.up) => (subnet, host - 1),
                Some(Target::Neighbor(IpAddr::V4(gateway), _)) => {
                    (gateway.octets()[2].into(), usize::from(gateway.octets()[3]) - 1)
                }
                _ => return None,
            };
            r = Some(next).filter(|_| !self.segments[segment].silent)?;
            if r == host - 1 {
                return Some((r, segment));
            }
        }
        None
    }

    /// The routers that a packet reaches, each with the port on which it does.
    fn receivers(&self, sender: usize, packet: &Packet) -> Vec<(usize, Option<IfName>)> {
        let Some(name) = packet.interface else {
            let routed = self.trace(sender, packet.destination);
            let routed = routed.map(|(r, segment)| (r, Some(port_name(segment))));
            let labelled = self.backbone.get(&packet.destination).map(|r| (*r, None));
            return labelled.or(routed).into_iter().collect();
        };
        let segment = &self.segments[name.as_str()["eth".len()..].parse::<usize>().unwrap()];
        let for_it = |r: &&usize| {
            let port = self.nodes[**r].router.ports.get(&name);
            let mut addresses = port.iter().flat_map(|port| &port.addresses);
            packet.destination.is_multicast() || addresses.any(|it| it.addr() == packet.destination)
        };
        let others = segment.members.iter().filter(|r| **r != sender && !segment.silent);
        others.filter(for_it).map(|r| (*r, Some(name))).collect()
    }

    fn deliver(&mut self, sender: usize, packet: &Packet) {
        self.largest_packet = self.largest_packet.max(packet.payload.len());
        self.tap.iter_mut().for_each(|tap| tap.push(packet.clone()));
        for (r, interface) in self.receivers(sender, packet) {
            let node = &self.nodes[r];
            let (vrf, wanted) = match interface {
                Some(name) => (node.router.ports[&name].vrf, Subscription::Packets(name, V::AFI)),
                None => (node.vrf, Subscription::BackbonePackets(node.vrf, V::AFI)),
            };
            if node.subscriptions.contains(&wanted) && self.random.f32() >= self.loss {
                self.tell(r, &FibEvent::Packet(Packet { vrf, interface, ..packet.clone() }));
            }
        }
    }

    pub(super) fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            let timers = self.nodes.iter().filter_map(|node| node.router.next_deadline());
            let next = timers.chain(self.in_flight.front().map(|(arrival, ..)| *arrival)).min();
            let Some(next) = next.filter(|next| *next <= end) else { break };
            self.now = self.now.max(next);
            let now = self.now;
            while let Some((_, sender, packet)) = self.in_flight.pop_front_if(|next| next.0 <= now)
            {
                self.deliver(sender, &packet);
            }
            for r in 0..self.nodes.len() {
                if self.nodes[r].router.next_deadline().is_some_and(|deadline| deadline <= now) {
                    self.act(r, Router::take_turns);
                }
            }
        }
        self.now = end;
    }

    pub(super) fn run_for(&mut self, seconds: u64) {
        self.run(Duration::from_secs(seconds));
    }

    #[track_caller]
    pub(super) fn within(&mut self, seconds: u64, condition: impl Fn(&Self) -> bool) {
        let deadline = self.now + Duration::from_secs(seconds);
        while !condition(self) {
            assert!(self.now < deadline, "not so after {seconds} s:\n{}", self.describe());
            self.run(CHECK_INTERVAL);
        }
    }

    /// Waits until all routers reach each other, and then until flushed LSAs have gone.
    #[track_caller]
    pub(super) fn converge(&mut self) {
        self.within(30, Self::all_reach_each_other);
        self.run_for(10);
        assert!(self.all_reach_each_other(), "{}", self.describe());
        let shared = |r| {
            let mut contents = self.contents(r);
            contents.retain(|key, _| V::flooding(key.kind) != Some(Flooding::Link));
            contents
        };
        (1..self.nodes.len()).for_each(|r| assert_eq!(shared(r), shared(0)));
    }

    pub(super) fn all_reach_each_other(&self) -> bool {
        let routers = 0..self.nodes.len();
        routers.clone().all(|r| routers.clone().all(|other| r == other || self.reaches(r, other)))
    }

    pub(super) fn reaches(&self, r: usize, other: usize) -> bool {
        self.nodes[r].fib.contains_key(&Ipv4Net::from(router_id(other)).into())
    }

    pub(super) fn route(&self, r: usize, prefix: &str) -> Option<&Route> {
        self.nodes[r].fib.get(&prefix.parse().unwrap())
    }

    /// The router's routes within a prefix, each with its type and metric.
    pub(super) fn table(&self, r: usize, within: &str) -> Vec<String> {
        let within: IpNet = within.parse().unwrap();
        let routes = self.nodes[r].fib.iter().filter(|(prefix, _)| within.contains(*prefix));
        routes.map(|(prefix, route)| format!("{prefix} {} {}", code(route), route.metric)).collect()
    }

    pub(super) fn instance(&self, r: usize) -> &Instance<V> {
        &self.nodes[r].router.instances[&self.nodes[r].vrf]
    }

    pub(super) fn states(&self, r: usize) -> Vec<NeighborState> {
        let mut neighbors: Vec<_> = self.instance(r).neighbors().collect();
        neighbors.sort_by_key(|neighbor| neighbor.id);
        neighbors.iter().map(|neighbor| neighbor.state).collect()
    }

    pub(super) fn lsas(&self, r: usize) -> BTreeMap<LsaKey, Lsa> {
        let entries = self.instance(r).cx.database.range(..);
        entries.map(|((_, key), entry)| (key, entry.aged(self.now))).collect()
    }

    /// Who has originated the live LSAs of a type that the router has, by number.
    pub(super) fn originators(&self, r: usize, kind: LsaType) -> Vec<usize> {
        let live = self
            .lsas(r)
            .into_iter()
            .filter(|(key, it)| key.kind == kind && !it.header.is_max_age());
        let routers: BTreeSet<_> =
            live.map(|(key, _)| key.router.octets()[3] as usize - 1).collect();
        routers.into_iter().collect()
    }

    /// The router's LSAs, without what depends on their history.
    pub(super) fn contents(&self, r: usize) -> BTreeMap<LsaKey, Bytes> {
        self.lsas(r).into_iter().map(|(key, lsa)| (key, lsa.body)).collect()
    }

    pub(super) fn discards(&self, r: usize) -> BTreeMap<Discard, u64> {
        self.instance(r).interfaces().flat_map(|interface| interface.link.discards.iter()).collect()
    }

    /// Hands router 0 a packet on segment 0, as if from router 1.
    pub(super) fn inject(&mut self, body: Body) {
        self.inject_packet(on_wire(v2::encode(&from_second_router(body)).into()));
    }

    pub(super) fn inject_packet(&mut self, packet: Packet) {
        self.act(0, |router, now| router.receive(now, &packet));
        self.act(0, Router::take_turns);
    }

    pub(super) fn describe(&self) -> String {
        let mut text = String::new();
        for (r, node) in self.nodes.iter().enumerate() {
            writeln!(text, "router {r}: {} routes", node.fib.len()).unwrap();
            for interface in node.router.instances.values().flat_map(|ospf| ospf.interfaces()) {
                let link = &interface.link;
                let states = interface.neighbors.iter().map(|other| (other.router_id, other.state));
                let states: Vec<_> = states.collect();
                writeln!(text, "  {} {:?} {states:?} {:?}", link.name, link.state, link.discards)
                    .unwrap();
            }
        }
        text
    }
}

fn code(route: &Route) -> &'static str {
    let path = route.detail.ospf.unwrap();
    match (path.lsa_type, path.metric_type2) {
        _ if matches!(route.next_hops[0].target, Target::Discard(_)) => "discard",
        (1 | 2, _) => "O",
        (3, _) => "IA",
        (5, false) => "E1",
        (5, true) => "E2",
        (_, false) => "N1",
        (_, true) => "N2",
    }
}

pub(super) fn point_to_point(area: u32) -> String {
    format!("{POINT_TO_POINT}\nip ospf area {area}")
}

pub(super) fn foreign(protocol: Protocol, via: Target) -> Route {
    let (next_hops, detail) = (vec![via.into()], Detail::default());
    Route { protocol, distance: 1, metric: 0, tag: 0, next_hops, detail }
}

pub(super) fn seal(key: LsaKey, sequence: i32, body: Bytes) -> Lsa {
    Lsa::seal(key, sequence, Content { options: 0, body })
}

pub(super) fn port<V: Version>(vrf: VrfName, index: u32, address: Ipv4Addr) -> Interface {
    let addresses = dialect::addresses::<V>(address);
    Interface {
        vrf,
        index,
        up: true,
        loopback: false,
        point_to_point: false,
        ldp_synchronized: false,
        mtu: 1500,
        speed: 0,
        addresses,
    }
}

pub(super) fn from_second_router(body: Body) -> packet::Packet {
    let authentication = Authentication::None;
    packet::Packet { router_id: router_id(1), area: Ipv4Addr::UNSPECIFIED, authentication, body }
}

pub(super) fn on_wire(payload: Bytes) -> Packet {
    Packet {
        vrf: VrfName::DEFAULT,
        interface: Some(port_name(0)),
        source: address(0, 1).into(),
        destination: V2::ALL_SPF_ROUTERS.into(),
        ttl: 1,
        transport: Transport::Ip(89),
        payload,
    }
}
