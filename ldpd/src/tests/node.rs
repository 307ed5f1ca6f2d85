//! An instance, with as much of fibd as it needs.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use ipnet::IpNet;
use weft_config::{Dialect, Document, Grammar, Source};
use weft_runtime::{FibEvent, Legacy};
use weft_types::{
    Afi, Binding, Detail, IfName, Interface, Label, Lsp, MacAddress, Protocol, Resolution, Route,
    Signal, Subscription, Target, VrfName,
};

use crate::config::Draft;
use crate::event::{ConnectionId, Event, Output, Passwords, Supply};
use crate::instance::Instance;

pub(super) const VRF: VrfName = VrfName::DEFAULT;
pub(super) const FAMILY: &str = "mpls ldp\naddress-family ipv4";

/// The LSR id and loopback of router `r`.
pub(super) fn id(r: usize) -> Ipv4Addr {
    Ipv4Addr::new(1, 1, 1, r as u8 + 1)
}

pub(super) fn host(r: usize) -> IpNet {
    IpAddr::from(id(r)).into()
}

pub(super) fn id6(r: usize) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, r as u16 + 1)
}

pub(super) fn loopback(afi: Afi, r: usize) -> IpNet {
    if afi == Afi::Ipv4 { host(r) } else { IpAddr::from(id6(r)).into() }
}

/// The address of router `r` on link `l`.
pub(super) fn address(l: usize, r: usize) -> IpAddr {
    Ipv4Addr::new(10, 0, l as u8, r as u8 + 1).into()
}

pub(super) fn eth(l: usize) -> IfName {
    format!("eth{l}").parse().unwrap()
}

pub(super) fn port(address: IpAddr, up: bool) -> Interface {
    let addresses = vec![address.into()];
    Interface {
        vrf: VRF,
        index: 1,
        up,
        loopback: false,
        point_to_point: false,
        ldp_synchronized: false,
        mtu: 1500,
        speed: 0,
        addresses,
    }
}

pub(super) fn route(protocol: Protocol, targets: impl IntoIterator<Item = Target>) -> Route {
    let next_hops = targets.into_iter().map(Into::into).collect();
    Route { protocol, distance: 1, metric: 0, tag: 0, next_hops, detail: Detail::default() }
}

pub(super) fn document() -> Document {
    Document::new(Grammar::new([Dialect::of::<Draft>("ldpd")]))
}

#[derive(Default)]
pub(super) struct Pool {
    pub free: VecDeque<Label>,
    pub taken: BTreeSet<Label>,
    last_connection: u64,
}

impl Supply for Pool {
    fn label(&mut self) -> Option<Label> {
        self.free.pop_front().inspect(|label| _ = self.taken.insert(*label))
    }

    fn connection_id(&mut self) -> ConnectionId {
        self.last_connection += 1;
        ConnectionId(self.last_connection)
    }
}

pub(super) struct Node {
    pub instance: Instance,
    pub document: Document,
    pub pool: Pool,
    pub routes: BTreeMap<IpNet, Route>,
    pub bindings: BTreeMap<IpNet, Binding>,
    pub subscriptions: BTreeSet<Subscription>,
    pub listening: BTreeSet<Afi>,
    pub passwords: Passwords,
    pub signals: BTreeMap<IfName, Signal>,
    pub wire_labels: BTreeMap<Label, IfName>,
    pub withdrawn_stations: Vec<(IfName, Vec<MacAddress>)>,
    /// How often a binding or a signal has become another.
    pub changes: usize,
    /// Whether its routes count as label-switched paths.
    pub has_paths: bool,
    /// Its packets, and what it wants of TCP.
    pub wire: VecDeque<Output>,
}

impl Node {
    /// Each router has labels of its own, so that a label sent to the wrong one leads nowhere.
    pub(super) fn new(now: Instant, r: usize) -> Self {
        let free = (0..10_000).map(|n| Label::from_bits(10_000 * (r as u32 + 1) + n)).collect();
        let mut node = Self {
            instance: Instance::new(0),
            document: document(),
            pool: Pool { free, ..Pool::default() },
            routes: BTreeMap::new(),
            bindings: BTreeMap::new(),
            subscriptions: BTreeSet::new(),
            listening: BTreeSet::new(),
            passwords: Passwords::new(),
            signals: BTreeMap::new(),
            wire_labels: BTreeMap::new(),
            withdrawn_stations: Vec::new(),
            changes: 0,
            has_paths: true,
            wire: VecDeque::new(),
        };
        let (lo, addresses) = ("lo".parse().unwrap(), Afi::ALL.map(|afi| loopback(afi, r)));
        node.set_port(
            now,
            lo,
            Interface { loopback: true, addresses: addresses.into(), ..port(id(r).into(), true) },
        );
        for prefix in addresses {
            node.set_route(now, prefix, Some(route(Protocol::Connected, [Target::Interface(lo)])));
        }
        node.tell(now, FibEvent::Vrf(VRF, Some(weft_types::Vrf { router_id: Some(id(r)) })));
        node
    }

    pub(super) fn configure(&mut self, now: Instant, lines: &str) {
        self.document.load(Source::new("test", lines)).unwrap_or_else(|error| panic!("{error}"));
        self.handle(now, Event::Configure(self.document.build::<Draft>().unwrap().config.into()));
    }

    /// The process is killed, and another finds what fibd has kept.
    pub(super) fn succeed(&mut self, now: Instant) {
        let successor = Instance::new(self.instance.config_sequence + 100);
        let Instance { ports, router_id, .. } = std::mem::replace(&mut self.instance, successor);
        let lsp = |name: &IfName| Lsp { next_hops: vec![Target::Interface(*name).into()] };
        let legacy = Legacy {
            lsps: self.wire_labels.iter().map(|(label, name)| (*label, lsp(name))).collect(),
            bindings: self.bindings.clone().into_iter().collect(),
            pseudowires: self
                .signals
                .iter()
                .filter_map(|it| Some((*it.0, it.1.clone().ok()?)))
                .collect(),
        };
        self.subscriptions.clear();
        // fibd has yet to hear from it.
        let fibd = (self.signals.clone(), std::mem::take(&mut self.pool.free), self.changes);
        self.configure(now, "");
        (self.signals, self.pool.free, self.changes) = fibd;
        self.instance.handle(now, Event::Inherit(legacy));
        self.tell(now, FibEvent::Connected);
        self.tell(now, FibEvent::Vrf(VRF, Some(weft_types::Vrf { router_id })));
        ports.into_iter().for_each(|(name, port)| self.set_port(now, name, port));
    }

    pub(super) fn set_port(&mut self, now: Instant, name: IfName, port: Interface) {
        self.tell(now, FibEvent::Interface(name, Some(port)));
    }

    pub(super) fn set_route(&mut self, now: Instant, prefix: IpNet, route: Option<Route>) {
        match route {
            Some(route) => self.routes.insert(prefix, route),
            None => self.routes.remove(&prefix),
        };
        self.tell(now, self.route_event(prefix));
        if self.subscriptions.contains(&Subscription::NextHop(VRF, prefix.addr())) {
            self.tell(now, self.reach_event(prefix.addr()));
        }
    }

    fn route_event(&self, prefix: IpNet) -> FibEvent {
        let is_wanted = |route: &&Route| {
            let afi = Afi::of(prefix.addr());
            self.subscriptions.contains(&Subscription::Routes(VRF, afi, route.protocol))
        };
        FibEvent::Route(VRF, prefix, self.routes.get(&prefix).filter(is_wanted).cloned())
    }

    fn route_events(&self, what: Subscription) -> impl Iterator<Item = Event> {
        let own = self.routes.iter().filter(move |(prefix, route)| {
            what == Subscription::Routes(VRF, Afi::of(prefix.addr()), route.protocol)
        });
        own.map(|(prefix, _)| Event::Fib(self.route_event(*prefix)))
    }

    pub(super) fn reach_event(&self, address: IpAddr) -> FibEvent {
        let prefix = address.into();
        let resolution = self.routes.get(&prefix).map(|route| Resolution {
            prefix,
            protocol: route.protocol,
            metric: 0,
            labelled: self.has_paths,
        });
        FibEvent::Reach(VRF, address, resolution)
    }

    pub(super) fn tell(&mut self, now: Instant, event: FibEvent) {
        self.handle(now, Event::Fib(event));
    }

    pub(super) fn handle(&mut self, now: Instant, event: Event) {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            self.instance.handle(now, event);
            for output in self.instance.settle(now, &mut self.pool) {
                self.obey(output, &mut events);
            }
            let deadline = self.instance.next_deadline();
            assert!(deadline.is_none_or(|deadline| deadline > now), "a deadline was left undone");
        }
    }

    fn obey(&mut self, output: Output, events: &mut VecDeque<Event>) {
        match output {
            Output::Subscribe(what, false) => {
                assert!(self.subscriptions.remove(&what));
                events.extend(self.route_events(what));
            }
            Output::Subscribe(what, true) => {
                assert!(self.subscriptions.insert(what));
                events.extend(self.route_events(what));
                if let Subscription::NextHop(_, to) = what {
                    events.push_back(Event::Fib(self.reach_event(to)));
                }
            }
            Output::Binding(prefix, binding) => {
                let old = self.bindings.remove(&prefix);
                self.changes += usize::from(old != binding);
                self.bindings.extend(binding.map(|binding| (prefix, binding)));
            }
            Output::FreeLabel(label) => {
                assert!(self.pool.taken.remove(&label), "{label} was freed twice");
                self.pool.free.push_back(label);
            }
            Output::Listen(afi, false) => _ = self.listening.remove(&afi),
            Output::Listen(afi, true) => {
                self.listening.insert(afi);
                events.push_back(Event::Listening(afi, Ok(())));
            }
            Output::Passwords(passwords) => self.passwords = passwords,
            Output::Signal(name, Some(signal)) => {
                self.changes +=
                    usize::from(self.signals.insert(name, signal.clone()) != Some(signal));
            }
            Output::Signal(name, None) => _ = self.signals.remove(&name),
            Output::PseudowireLabel(label, Some(name)) => _ = self.wire_labels.insert(label, name),
            Output::PseudowireLabel(label, None) => _ = self.wire_labels.remove(&label),
            Output::WithdrawStations(name, macs) => self.withdrawn_stations.push((name, macs)),
            output => self.wire.push_back(output),
        }
    }

    /// The label that fibd would put on a packet for this gateway.
    pub(super) fn label_for(&self, prefix: IpNet, gateway: IpAddr) -> Option<Label> {
        let remote = &self.bindings.get(&prefix)?.remote;
        remote.iter().find(|(own, _)| own.address == gateway).map(|(_, label)| *label)
    }

    pub(super) fn offer(&self, prefix: IpNet) -> Option<Label> {
        self.instance.bindings.fecs.get(&prefix)?.offer
    }

    pub(super) fn peers(&self) -> Vec<Ipv4Addr> {
        self.instance
            .neighbors
            .values()
            .filter(|own| own.peer.is_some())
            .map(|own| own.id)
            .collect()
    }
}
