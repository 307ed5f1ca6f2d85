//! Nodes joined by links, with an IGP that converges at once, and TCP. Nothing takes any time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use weft_runtime::FibEvent;
use weft_types::{Afi, Gateway, Interface, Packet, Protocol, Subscription, Target};

use super::node::{FAMILY, Node, VRF, address, eth, id, loopback, port, route};
use crate::event::{ConnectionId, Dial, Ends, Event, Output, Supply, Tcp};
use crate::packet::PORT;

type End = (usize, ConnectionId);

pub(super) struct Network {
    pub now: Instant,
    pub nodes: Vec<Node>,
    /// The routers on each link, and whether it is up.
    pub links: Vec<(Vec<usize>, bool)>,
    /// Routers whose hellos, and whose TCP segments, are lost.
    pub no_hellos: BTreeSet<usize>,
    pub no_segments: BTreeSet<usize>,
    /// With it, routers take their turns in any order, so that messages cross.
    pub disorder: Option<fastrand::Rng>,
    far_ends: BTreeMap<End, End>,
    /// What waits for a connection to be accepted.
    unread: BTreeMap<End, Vec<Tcp>>,
}

impl Network {
    /// LDP runs on every link, and `config` follows `address-family ipv4` on every router.
    pub(super) fn new(routers: usize, links: &[&[usize]], config: &str) -> Self {
        let mut network = Self::unconfigured(routers, links);
        for (l, link) in links.iter().enumerate() {
            for &r in *link {
                network.configure(r, &format!("{FAMILY}\n{config}\n{FAMILY}\ninterface eth{l}"));
            }
        }
        network
    }

    pub(super) fn unconfigured(routers: usize, links: &[&[usize]]) -> Self {
        let now = Instant::now();
        let mut network = Self {
            now,
            nodes: (0..routers).map(|r| Node::new(now, r)).collect(),
            links: links.iter().map(|link| (link.to_vec(), true)).collect(),
            no_hellos: BTreeSet::new(),
            no_segments: BTreeSet::new(),
            disorder: None,
            far_ends: BTreeMap::new(),
            unread: BTreeMap::new(),
        };
        (0..links.len()).for_each(|l| network.set_link(l, true));
        network.run_igp();
        network
    }

    pub(super) fn chain(routers: usize, config: &str) -> Self {
        let links: Vec<_> = (1..routers).map(|r| [r - 1, r]).collect();
        Self::new(routers, &Vec::from_iter(links.iter().map(|link| &link[..])), config)
    }

    pub(super) fn configure(&mut self, r: usize, lines: &str) {
        self.nodes[r].configure(self.now, lines);
        self.deliver();
    }

    /// Its ldpd dies and starts again. The kernel closes its connections.
    pub(super) fn restart(&mut self, r: usize) {
        let ends: Vec<_> = self.far_ends.extract_if(.., |near, _| near.0 == r).collect();
        self.far_ends.retain(|_, far| far.0 != r);
        ends.into_iter().for_each(|(_, far)| self.tell(far, Tcp::Closed("closed".into())));
        self.nodes[r].succeed(self.now);
        self.deliver();
    }

    /// Without the IGP's noticing.
    pub(super) fn set_link(&mut self, l: usize, up: bool) {
        self.links[l].1 = up;
        for &r in &self.links[l].0 {
            let addresses = Afi::ALL.map(|afi| self.gateway(afi, l, r).into()).into();
            self.nodes[r].set_port(
                self.now,
                eth(l),
                Interface { addresses, ..port(address(l, r), up) },
            );
        }
        self.deliver();
    }

    /// Every link has the same link-local addresses.
    pub(super) fn gateway(&self, afi: Afi, l: usize, r: usize) -> IpAddr {
        let place = self.links[l].0.iter().position(|own| *own == r).unwrap() as u16;
        if afi == Afi::Ipv4 {
            address(l, r)
        } else {
            Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, place + 1).into()
        }
    }

    /// The links on which LDP could run from a router, and the routers on them.
    fn adjacent(&self, r: usize) -> Vec<(usize, usize)> {
        let own = self.links.iter().enumerate().filter(|(_, (on, up))| *up && on.contains(&r));
        let all = own.flat_map(|(l, (on, _))| on.iter().map(move |other| (l, *other)));
        all.filter(|(_, other)| *other != r).collect()
    }

    pub(super) fn run_igp(&mut self) {
        for goal in 0..self.nodes.len() {
            let (mut hops, mut queue) = (BTreeMap::from([(goal, 0)]), VecDeque::from([goal]));
            while let Some(r) = queue.pop_front() {
                for (_, other) in self.adjacent(r) {
                    if !hops.contains_key(&other) {
                        hops.insert(other, hops[&r] + 1);
                        queue.push_back(other);
                    }
                }
            }
            for (r, afi) in (0..self.nodes.len())
                .filter(|r| *r != goal)
                .flat_map(|r| Afi::ALL.map(|afi| (r, afi)))
            {
                let best = hops.get(&r).map(|own| {
                    let nearer = self.adjacent(r).into_iter().filter(|(_, to)| hops[to] < *own);
                    route(
                        Protocol::Ospf,
                        nearer.map(|(l, to)| Target::Neighbor(self.gateway(afi, l, to), eth(l))),
                    )
                });
                self.nodes[r].set_route(self.now, loopback(afi, goal), best);
                self.deliver_some();
            }
        }
        self.deliver();
    }

    /// Routes to one router come, go and turn faster than messages travel. Then the IGP settles.
    pub(super) fn flap(&mut self, random: &mut fastrand::Rng) {
        let goal = random.usize(..self.nodes.len());
        for _ in 0..100 {
            let r = (goal + random.usize(1..self.nodes.len())) % self.nodes.len();
            let via = random.choice(self.adjacent(r)).filter(|_| random.bool());
            let via = via.map(|(l, to)| Target::Neighbor(address(l, to), eth(l)));
            let via = via.map(|via| route(Protocol::Ospf, [via]));
            self.nodes[r].set_route(self.now, loopback(Afi::Ipv4, goal), via);
            self.deliver_some();
        }
        self.run_igp();
    }

    fn deliver_some(&mut self) {
        for _ in 0..self.disorder.as_mut().map_or(0, |it| it.usize(..4)) {
            self.step();
        }
    }

    pub(super) fn run_for(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some((r, deadline)) = (self.nodes.iter().enumerate())
            .filter_map(|(r, node)| Some((r, node.instance.next_deadline()?)))
            .filter(|(_, deadline)| *deadline <= end)
            .min_by_key(|(_, deadline)| *deadline)
        {
            self.now = deadline;
            self.nodes[r].handle(deadline, Event::Time);
            self.deliver();
        }
        self.now = end;
    }

    pub(super) fn deliver(&mut self) {
        assert!((0..1_000_000).any(|_| !self.step()), "the routers never fall quiet");
    }

    fn step(&mut self) -> bool {
        let count = self.nodes.len();
        let first = self.disorder.as_mut().map_or(0, |it| it.usize(..count));
        let next =
            (first..count).chain(0..first).find_map(|r| Some((r, self.nodes[r].wire.pop_front()?)));
        next.map(|(r, output)| self.carry(r, output)).is_some()
    }

    /// The router with this address, if the other has a route to it.
    fn routed(&self, from: usize, to: IpAddr) -> Option<usize> {
        let found = (0..self.nodes.len()).find(|r| loopback(Afi::of(to), *r).addr() == to);
        found.filter(|_| self.nodes[from].routes.contains_key(&to.into()))
    }

    fn carry(&mut self, r: usize, output: Output) {
        match output {
            Output::Packet(_) if self.no_hellos.contains(&r) => {}
            Output::Packet(packet @ Packet { interface: None, .. }) => {
                let wish = Subscription::BackbonePackets(VRF, Afi::of(packet.source));
                if let Some(other) = self.routed(r, packet.destination)
                    && self.nodes[other].subscriptions.contains(&wish)
                {
                    self.nodes[other].tell(self.now, FibEvent::Packet(packet));
                }
            }
            Output::Packet(packet) => {
                for (l, other) in self.adjacent(r) {
                    let wish = Subscription::Packets(eth(l), Afi::of(packet.source));
                    let node = &mut self.nodes[other];
                    if packet.interface == Some(eth(l)) && node.subscriptions.contains(&wish) {
                        node.tell(self.now, FibEvent::Packet(packet.clone()));
                    }
                }
            }
            Output::Connect(id, dial) => self.connect((r, id), dial),
            Output::Accept(id, _) => {
                let unread = self.unread.remove(&(r, id)).unwrap();
                unread.into_iter().for_each(|event| self.tell((r, id), event));
            }
            Output::Send(id, bytes) => {
                self.send((r, id), bytes);
                self.tell((r, id), Tcp::Sent);
            }
            Output::Close(id, bytes) => {
                self.send((r, id), bytes);
                if let Some(far) = self.far_ends.remove(&(r, id)) {
                    self.tell(far, Tcp::Closed("closed".into()));
                }
            }
            _ => {}
        }
    }

    fn connect(&mut self, near: End, dial: Dial) {
        let Some(r) = self.routed(near.0, dial.destination) else { return };
        if self.routed(r, dial.source).is_none()
            || self.nodes[r].passwords.get(&dial.source) != dial.password.as_ref()
        {
            return;
        } else if !self.nodes[r].listening.contains(&Afi::of(dial.source)) {
            return self.tell(near, Tcp::Closed("refused".into()));
        }
        let far = (r, self.nodes[r].pool.connection_id());
        self.far_ends.extend([(near, far), (far, near)]);
        self.unread.insert(far, Vec::new());
        let (local, remote) =
            (SocketAddr::new(dial.source, 40_000), (dial.destination, PORT).into());
        self.nodes[r].handle(
            self.now,
            Event::Incoming(far.1, Ends { local: remote, remote: local }, dial.password),
        );
        self.tell(near, Tcp::Connected(Ends { local, remote }));
    }

    /// In pieces that have nothing to do with PDUs.
    fn send(&mut self, near: End, mut bytes: Bytes) {
        let Some(&far) = self.far_ends.get(&near) else { return };
        while !bytes.is_empty() && !self.no_segments.contains(&near.0) {
            self.tell(far, Tcp::Received(bytes.split_to(bytes.len().min(97))));
        }
    }

    fn tell(&mut self, end: End, event: Tcp) {
        match self.unread.get_mut(&end) {
            Some(unread) => unread.push(event),
            None => self.nodes[end.0].handle(self.now, Event::Tcp(end.1, event)),
        }
    }

    pub(super) fn has_path(&self, from: usize, to: usize) -> bool {
        self.has_path_in(Afi::Ipv4, from, to)
    }

    /// Whether a packet gets there by its labels alone, along every equal-cost path.
    pub(super) fn has_path_in(&self, afi: Afi, from: usize, to: usize) -> bool {
        let (node, prefix) = (&self.nodes[from], loopback(afi, to));
        let leads_there = |target| {
            let mut adjacent = self.adjacent(from).into_iter();
            let (l, next) = adjacent
                .find(|&(l, r)| target == Target::Neighbor(self.gateway(afi, l, r), eth(l)))?;
            let gateway = Gateway::new(self.gateway(afi, l, next), eth(l));
            let (_, label) =
                *node.bindings.get(&prefix)?.remote.iter().find(|it| it.0 == gateway)?;
            if next == to {
                return Some(label.is_reserved());
            }
            Some(
                self.nodes[next].bindings.get(&prefix)?.local? == label
                    && self.has_path_in(afi, next, to),
            )
        };
        node.routes.get(&prefix).is_some_and(|route| {
            route.next_hops.iter().all(|hop| leads_there(hop.target) == Some(true))
        })
    }

    #[track_caller]
    pub(super) fn assert_paths_follow_routes(&self) {
        for (from, node) in self.nodes.iter().enumerate() {
            for to in (0..self.nodes.len()).filter(|to| *to != from) {
                for afi in Afi::ALL.into_iter().filter(|afi| node.instance.runs(*afi)) {
                    let (has_route, labels) =
                        (node.routes.contains_key(&loopback(afi, to)), &node.bindings);
                    assert_eq!(
                        self.has_path_in(afi, from, to),
                        has_route,
                        "{from} to {to}: {labels:?}"
                    );
                }
            }
        }
    }

    pub(super) fn last_error(&self, r: usize, other: usize) -> &str {
        self.nodes[r].instance.neighbors[&id(other)].last_error.as_deref().unwrap_or("none")
    }
}
