//! A network of routers on a virtual clock. Each has a stand-in for fibd.
//!
//! Router `r` has the loopbacks 1.1.1.(r+1) and 2001:db8::(r+1). On segment `s` it has the
//! interface eth`s`, with 10.0.s.(r+1)/24, 2001:db8:(s+1)::(r+1)/64 and fe80::(r+1).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use ipnet::IpNet;
use weft_config::{Dialect, Document, Grammar, Source};
use weft_types::{
    Afi, Detail, IfName, Interface, Packet, Protocol, Route, Subscription, Target, Transport,
    VrfName,
};

use crate::api::state;
use crate::config::Config;
use crate::context::Output;
use crate::instance::Instance;
use crate::packet::{Command, v2};
use crate::router::Router;
use crate::wire;

pub(super) const VRF: VrfName = VrfName::DEFAULT;
const LATENCY: Duration = Duration::from_millis(1);
const EVERYWHERE: &str = "router rip\nnetwork 0.0.0.0/0\nrouter ripng\nnetwork ::/0";

pub(super) fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

pub(super) fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub(super) fn loopbacks(r: usize) -> [String; 2] {
    [format!("1.1.1.{}/32", r + 1), format!("2001:db8::{}/128", r + 1)]
}

pub(super) fn port_name(segment: usize) -> IfName {
    format!("eth{segment}").parse().unwrap()
}

pub(super) fn port(addresses: &[String]) -> Interface {
    let addresses = addresses.iter().map(|address| net(address)).collect();
    Interface {
        vrf: VRF,
        index: 1,
        up: true,
        loopback: false,
        point_to_point: false,
        ldp_synchronized: false,
        mtu: 1500,
        speed: 0,
        addresses,
    }
}

pub(super) fn document() -> Document {
    Document::new(Grammar::new([Dialect::of::<Config>("ripd")]))
}

pub(super) fn foreign(protocol: Protocol, distance: u8) -> Route {
    let next_hops = vec![Target::Lookup.into()];
    Route { protocol, distance, metric: 0, tag: 0, next_hops, detail: Detail::default() }
}

pub(super) fn rte(prefix: &str, metric: u32) -> v2::Rte {
    let prefix: ipnet::Ipv4Net = prefix.parse().unwrap();
    let (address, mask) = (prefix.addr(), prefix.netmask());
    v2::Rte { family: v2::INET, tag: 0, address, mask, next_hop: 0.into(), metric }
}

pub(super) fn response(entries: &[v2::Rte]) -> v2::Packet {
    let (command, proof) = (Command::Response, v2::Proof::None);
    v2::Packet { command, version: 2, proof, entries: entries.into() }
}

/// A packet as it would arrive on eth0.
pub(super) fn datagram(from: &str, payload: Vec<u8>) -> Packet {
    let source = ip(from);
    let port = wire::port(Afi::of(source));
    Packet {
        vrf: VRF,
        interface: Some(port_name(0)),
        source,
        destination: ip(if source.is_ipv4() { "224.0.0.9" } else { "ff02::9" }),
        ttl: 255,
        transport: Transport::Udp { source: port, destination: port },
        payload: payload.into(),
    }
}

pub(super) struct Node {
    pub router: Router,
    pub document: Document,
    pub fib: BTreeMap<(VrfName, IpNet), Route>,
    /// How often that has changed.
    pub changes: usize,
    pub subscriptions: BTreeSet<Subscription>,
    /// All that it has sent.
    pub sent: Vec<(Instant, Packet)>,
    ports: BTreeMap<IfName, Interface>,
    /// The routes of other protocols, and those of them that the router has been told of.
    foreign: BTreeMap<IpNet, Route>,
    told: BTreeMap<IpNet, Route>,
}

pub(super) struct Segment {
    pub members: Vec<usize>,
    /// Whether it loses every packet, although its ports are up.
    pub silent: bool,
}

pub(super) struct Network {
    pub now: Instant,
    pub wall: SystemTime,
    pub nodes: Vec<Node>,
    pub segments: Vec<Segment>,
    /// The share of packets that each receiver misses.
    pub loss: f32,
    pub random: fastrand::Rng,
    in_flight: VecDeque<(Instant, usize, Packet)>,
}

impl Node {
    /// Tells the router of the selected routes to which it subscribes.
    fn redistribute(&mut self) {
        let mut selected = self.foreign.clone();
        selected.retain(|prefix, route| {
            let source = Subscription::Routes(VRF, Afi::of(prefix.addr()), route.protocol);
            self.subscriptions.contains(&source)
                && self.fib.get(&(VRF, *prefix)).is_none_or(|rip| route.distance <= rip.distance)
        });
        for prefix in BTreeSet::from_iter(self.told.keys().chain(selected.keys())) {
            if self.told.get(prefix) != selected.get(prefix) {
                self.router.redistribute(VRF, *prefix, selected.get(prefix).cloned());
            }
        }
        self.told = selected;
    }

    fn accepts(&self, name: IfName, packet: &Packet) -> bool {
        let to = packet.destination;
        let is_addressed = |own: &IpNet| to == own.addr() || to == own.broadcast();
        self.subscriptions.contains(&Subscription::Packets(name, Afi::of(to)))
            && self.ports[&name].up
            && (to.is_multicast() || self.ports[&name].addresses.iter().any(is_addressed))
    }
}

impl Network {
    /// With both protocols on all interfaces.
    pub(super) fn new(routers: usize, segments: &[&[usize]], seed: u64) -> Self {
        let (now, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let document = document();
        let node = |_| Node {
            router: Router::new(now, random.fork()),
            document: document.clone(),
            fib: BTreeMap::new(),
            changes: 0,
            subscriptions: BTreeSet::new(),
            sent: Vec::new(),
            ports: BTreeMap::new(),
            foreign: BTreeMap::new(),
            told: BTreeMap::new(),
        };
        let segment = |members: &&[usize]| Segment { members: members.to_vec(), silent: false };
        let mut network = Self {
            now,
            // 1 January 2030.
            wall: UNIX_EPOCH + Duration::from_secs(1_893_456_000),
            nodes: (0..routers).map(node).collect(),
            segments: segments.iter().map(segment).collect(),
            loss: 0.0,
            random,
            in_flight: VecDeque::new(),
        };
        for r in 0..routers {
            network.act(r, |router| router.set_vrf(VRF, true));
            let loopback = Interface { loopback: true, ..port(&loopbacks(r)) };
            network.set_port(r, "lo".parse().unwrap(), loopback);
        }
        (0..segments.len()).for_each(|s| network.set_link(s, true));
        network.configure_all(EVERYWHERE);
        network
    }

    /// Routers in a row, with this config besides, which have converged.
    pub(super) fn chain(routers: usize, lines: &str) -> Self {
        let pairs: Vec<_> = (1..routers).map(|r| [r - 1, r]).collect();
        let mut network = Self::new(routers, &Vec::from_iter(pairs.iter().map(|it| &it[..])), 1);
        network.configure_all(lines);
        network.run(20);
        network
    }

    /// One router, on a segment whose other members the test plays.
    pub(super) fn alone(lines: &str) -> Self {
        let mut network = Self::new(1, &[&[0]], 1);
        network.configure(0, lines);
        network.run(10);
        network.nodes[0].sent.clear();
        network
    }

    pub(super) fn set_port(&mut self, r: usize, name: IfName, port: Interface) {
        self.nodes[r].ports.insert(name, port.clone());
        self.act(r, |router| router.set_port(name, Some(port)));
    }

    pub(super) fn set_link(&mut self, s: usize, up: bool) {
        for r in self.segments[s].members.clone() {
            let n = r + 1;
            let addresses = [
                format!("10.0.{s}.{n}/24"),
                format!("2001:db8:{}::{n}/64", s + 1),
                format!("fe80::{n}/64"),
            ];
            self.set_port(r, port_name(s), Interface { up, ..port(&addresses) });
        }
    }

    pub(super) fn configure(&mut self, r: usize, lines: &str) {
        let document = &mut self.nodes[r].document;
        document.load(Source::new("test", lines)).unwrap_or_else(|error| panic!("{error}"));
        let config = document.build().unwrap_or_else(|error| panic!("{error}"));
        self.act(r, |router| router.configure(config));
    }

    pub(super) fn configure_all(&mut self, lines: &str) {
        (0..self.nodes.len()).for_each(|r| self.configure(r, lines));
    }

    pub(super) fn set_foreign(&mut self, r: usize, prefix: &str, route: Option<Route>) {
        match route {
            Some(route) => self.nodes[r].foreign.insert(net(prefix), route),
            None => self.nodes[r].foreign.remove(&net(prefix)),
        };
        self.act(r, |_| ());
    }

    /// Its process dies, and another starts. The routes stay.
    pub(super) fn restart(&mut self, r: usize) {
        let node = &mut self.nodes[r];
        node.router = Router::new(self.now, self.random.fork());
        node.router.is_succeeding = true;
        node.subscriptions.clear();
        node.told.clear();
        self.configure(r, "");
        self.act(r, |router| router.set_vrf(VRF, true));
        for (name, port) in self.nodes[r].ports.clone() {
            self.set_port(r, name, port);
        }
        self.nodes[r].router.is_succeeding = false;
    }

    /// Router 0 hears this from an address on eth0.
    pub(super) fn hear(&mut self, from: &str, packet: &v2::Packet) {
        self.act(0, |router| router.receive(&datagram(from, packet.encode())));
    }

    pub(super) fn act(&mut self, r: usize, event: impl FnOnce(&mut Router)) {
        self.nodes[r].router.cx.set_time(self.now, self.wall);
        event(&mut self.nodes[r].router);
        loop {
            for output in std::mem::take(&mut self.nodes[r].router.cx.out) {
                let node = &mut self.nodes[r];
                match output {
                    Output::Packet(packet) => self.transmit(r, packet),
                    Output::Route(vrf, to, route) => {
                        let old = match route.clone() {
                            Some(route) => node.fib.insert((vrf, to), route),
                            None => Some(node.fib.remove(&(vrf, to)).unwrap()),
                        };
                        node.changes += usize::from(old != route);
                    }
                    Output::Subscription(what, true) => assert!(node.subscriptions.insert(what)),
                    Output::Subscription(what, false) => assert!(node.subscriptions.remove(&what)),
                }
            }
            self.nodes[r].redistribute();
            if self.nodes[r].router.cx.out.is_empty() {
                return;
            }
        }
    }

    fn transmit(&mut self, from: usize, packet: Packet) {
        assert!(packet.payload.len() <= if packet.source.is_ipv4() { 512 } else { 1452 });
        let name = packet.interface.unwrap();
        let segment = (0..self.segments.len()).find(|s| port_name(*s) == name);
        let segment = segment.map(|s| &self.segments[s]).filter(|segment| !segment.silent);
        for &r in segment.iter().flat_map(|segment| &segment.members) {
            if r != from && self.random.f32() >= self.loss {
                self.in_flight.push_back((self.now + LATENCY, r, packet.clone()));
            }
        }
        self.nodes[from].sent.push((self.now, packet));
    }

    pub(super) fn run(&mut self, seconds: u64) {
        self.run_for(Duration::from_secs(seconds));
    }

    pub(super) fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            let timers = self.nodes.iter().map(|node| node.router.next_deadline()).zip(0..);
            let timer = timers.filter_map(|(deadline, r)| Some((deadline?, Some(r)))).min();
            let arrival = self.in_flight.front().map(|(time, ..)| (*time, None));
            let next = timer.into_iter().chain(arrival).min().filter(|(time, _)| *time <= end);
            let time = next.map_or(end, |(time, _)| time.max(self.now));
            (self.wall, self.now) = (self.wall + (time - self.now), time);
            match next {
                None => return,
                Some((_, Some(r))) => self.act(r, Router::run_timers),
                Some((_, None)) => {
                    let (_, r, packet) = self.in_flight.pop_front().unwrap();
                    if self.nodes[r].accepts(packet.interface.unwrap(), &packet) {
                        self.act(r, |router| router.receive(&packet));
                    }
                }
            }
        }
    }

    pub(super) fn instance(&self, r: usize, afi: Afi) -> &Instance {
        self.nodes[r].router.instance((VRF, afi)).unwrap()
    }

    pub(super) fn route(&self, r: usize, prefix: &str) -> Option<&Route> {
        self.nodes[r].fib.get(&(VRF, net(prefix)))
    }

    pub(super) fn metric(&self, r: usize, prefix: &str) -> Option<u32> {
        self.route(r, prefix).map(|route| route.metric)
    }

    pub(super) fn gateways(&self, r: usize, prefix: &str) -> Vec<String> {
        let hops = self.route(r, prefix).into_iter().flat_map(|route| &route.next_hops);
        hops.map(|hop| hop.target.gateway().unwrap().to_string()).collect()
    }

    /// Of both protocols, as the API gives them.
    pub(super) fn discards(&self, r: usize) -> BTreeMap<String, u64> {
        let mut all = BTreeMap::new();
        for afi in Afi::ALL {
            for (reason, count) in state::instance(self.instance(r, afi), 0, self.now).discards {
                *all.entry(reason).or_default() += count;
            }
        }
        all
    }

    pub(super) fn discarded(&self, r: usize, reason: &str) -> u64 {
        self.discards(r).get(reason).copied().unwrap_or(0)
    }

    /// Takes the IPv4 responses that a router has sent on a segment.
    pub(super) fn take_responses(&mut self, r: usize, s: usize) -> Vec<(Instant, Vec<v2::Rte>)> {
        let sent = std::mem::take(&mut self.nodes[r].sent).into_iter();
        sent.filter(|(_, it)| it.source.is_ipv4() && it.interface == Some(port_name(s)))
            .map(|(time, packet)| (time, v2::Packet::decode(&packet.payload).unwrap()))
            .filter(|(_, packet)| packet.command == Command::Response)
            .map(|(time, packet)| (time, packet.entries))
            .collect()
    }
}
