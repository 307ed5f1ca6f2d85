//! An overlay as the controller has settled it. This is what the store keeps.

mod part;
mod place;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::spec::{self, Ends, Settings, Spec};
use crate::words::{Encryption, Name, NodeName, Rate, Table};
pub(crate) use part::parts;
pub(crate) use place::{Site, place};

pub(crate) const MAX_NUMBER: u16 = 4095;
/// Each has a tunnel to every other.
const MAX_EDGES: usize = 64;
/// fibd wraps a packet four times at most.
const MAX_WRAPPINGS: u32 = 4;

pub(crate) type Plans = BTreeMap<Name, Arc<Plan>>;
pub(crate) type Machines = BTreeMap<Name, Machine>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Machine {
    pub agent: SocketAddr,
    pub tunnel_address: IpAddr,
    pub incarnation: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub settings: Settings,
    pub requester: Name,
    pub number: u16,
    pub keys: Keys,
    pub nodes: BTreeMap<NodeName, Node>,
    /// By an index that each keeps for its life, and that gives its addresses and names.
    pub links: BTreeMap<u16, Link>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Node {
    pub wish: spec::Node,
    /// A machine, or a node of the overlay beneath.
    pub site: Name,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub ends: Ends,
    pub bandwidth: Rate,
    /// It joins two edges under edge encryption, and rides on the others.
    pub is_sealed: bool,
    /// Unlike that of any earlier link with its index, so that their keys differ.
    pub serial: u64,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Keys {
    /// All keys are derived from it.
    pub secret: [u8; 32],
    pub epoch: u32,
    pub phase: Phase,
    /// When this epoch began, in seconds since 1970.
    pub since: u64,
    pub last_serial: u64,
}

/// The steps of a change of keys without loss. Every machine takes one before any takes the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Phase {
    Steady,
    /// The next epoch's keys are accepted too.
    Accepting,
    /// And sent with.
    Sending,
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "epoch {} ({:?})", self.epoch, self.phase)
    }
}

impl Keys {
    pub(crate) fn new(secret: [u8; 32], now: u64) -> Self {
        Self { secret, epoch: 0, phase: Phase::Steady, since: now, last_serial: 0 }
    }

    /// The next step, if one is due.
    pub(crate) fn advanced(&self, settings: &Settings, now: u64) -> Option<Self> {
        let is_due = settings.encrypt != Encryption::None
            && now.abs_diff(self.since) >= settings.rotate.into();
        match self.phase {
            Phase::Steady => is_due.then(|| Self { phase: Phase::Accepting, ..self.clone() }),
            Phase::Accepting => Some(Self { phase: Phase::Sending, ..self.clone() }),
            Phase::Sending => Some(Self {
                epoch: self.epoch.wrapping_add(1),
                phase: Phase::Steady,
                since: now,
                ..self.clone()
            }),
        }
    }
}

impl Plan {
    /// What `old` has in common with the request keeps its indexes, and so its addresses and keys.
    pub(crate) fn new(
        spec: Spec,
        mut sites: BTreeMap<NodeName, Name>,
        (requester, number, keys): (Name, u16, Keys),
        old: Option<&Plan>,
    ) -> Result<Self, String> {
        let nodes = spec
            .nodes
            .into_iter()
            .filter_map(|(name, wish)| Some((name, Node { wish, site: sites.remove(&name)? })));
        let (nodes, links) = (nodes.collect(), BTreeMap::new());
        let mut plan = Self { settings: spec.settings, requester, number, keys, nodes, links };

        let edges = Vec::from_iter(plan.edges());
        if edges.len() > MAX_EDGES {
            return Err(format!(
                "edge encryption joins at most {MAX_EDGES} edges, and this has {}: give it hosts or members",
                edges.len()
            ));
        }
        let mut wanted: BTreeMap<_, _> =
            spec.links.into_iter().map(|(ends, rate)| ((ends, false), rate)).collect();
        for (at, a) in edges.iter().enumerate() {
            wanted.extend(edges.iter().skip(at + 1).map(|b| (([*a, *b], true), Rate::default())));
        }
        for (index, link) in old.iter().flat_map(|old| &old.links) {
            let kept = wanted.remove(&(link.ends, link.is_sealed));
            plan.links.extend(kept.map(|bandwidth| (*index, Link { bandwidth, ..*link })));
        }
        let free =
            Vec::from_iter((0..).filter(|it| !plan.links.contains_key(it)).take(wanted.len()));
        for (index, ((ends, is_sealed), bandwidth)) in free.into_iter().zip(wanted) {
            plan.keys.last_serial += 1;
            plan.links
                .insert(index, Link { ends, bandwidth, is_sealed, serial: plan.keys.last_serial });
        }
        plan.check_addresses().map(|()| plan)
    }

    /// The request that it answers.
    pub(crate) fn spec(&self) -> Spec {
        let links = self.links.values().filter(|link| !link.is_sealed);
        Spec {
            settings: self.settings.clone(),
            nodes: self.nodes.iter().map(|(name, node)| (*name, node.wish.clone())).collect(),
            links: links.map(|link| (link.ends, link.bandwidth)).collect(),
        }
    }

    fn quarter(&self) -> u32 {
        1 << (30 - self.settings.addresses.prefix_len())
    }

    fn nth_address(&self, offset: u32) -> Ipv4Addr {
        (u32::from(self.settings.addresses.network()) + offset).into()
    }

    fn check_addresses(&self) -> Result<(), String> {
        let number = |(NodeName::Router(n) | NodeName::Host(n)): &NodeName| u32::from(*n);
        let highest = self.nodes.keys().map(number).max().unwrap_or(0);
        let links = self.links.last_key_value().map_or(0, |(index, _)| u32::from(*index) + 1);
        if highest < self.quarter() && links * 4 <= self.quarter() * 2 {
            return Ok(());
        }
        Err(format!(
            "{} is too small for these nodes and links: give more `addresses`",
            self.settings.addresses
        ))
    }

    /// Routers have the first quarter of the addresses, hosts the second, and links the rest.
    pub(crate) fn address(&self, node: NodeName) -> Ipv4Addr {
        match node {
            NodeName::Router(number) => self.nth_address(number.into()),
            NodeName::Host(number) => self.nth_address(self.quarter() + u32::from(number)),
        }
    }

    /// In the order of its ends.
    pub(crate) fn link_addresses(&self, index: u16) -> [Ipv4Net; 2] {
        [1, 2].map(|end| {
            Ipv4Net::new_assert(
                self.nth_address(self.quarter() * 2 + u32::from(index) * 4 + end),
                30,
            )
        })
    }

    /// Under edge encryption, the nodes that hold keys: those with users, or else all.
    fn edges(&self) -> BTreeSet<NodeName> {
        if self.settings.encrypt != Encryption::Edge {
            return BTreeSet::new();
        }
        let has_users =
            |(name, node): &(&NodeName, &Node)| name.is_host() || !node.wish.members.is_empty();
        let edges: BTreeSet<_> =
            self.nodes.iter().filter(has_users).map(|(name, _)| *name).collect();
        if edges.len() > 1 { edges } else { self.nodes.keys().copied().collect() }
    }

    /// Each node's own table. One that only carries sealed packets has none but the core's.
    pub(crate) fn tables(&self) -> BTreeMap<NodeName, Table> {
        let edges = self.edges();
        let is_core = |node| !edges.is_empty() && !edges.contains(&node);
        self.nodes.keys().map(|&node| (node, Table { node, is_core: is_core(node) })).collect()
    }

    pub(crate) fn parent<'a>(&self, plans: &'a Plans) -> Option<&'a Plan> {
        plans.get(self.settings.on.as_ref()?).map(|parent| &**parent)
    }

    /// How often a packet is wrapped on its way through one of its links.
    pub(crate) fn wrappings(&self, plans: &Plans) -> u32 {
        let own = if self.settings.encrypt == Encryption::Edge { 2 } else { 1 };
        own + self.parent(plans).map_or(0, |parent| parent.wrappings(plans))
    }

    pub(crate) fn machine<'a>(&'a self, node: NodeName, plans: &'a Plans) -> Option<&'a Name> {
        let site = &self.nodes.get(&node)?.site;
        match self.settings.on {
            Some(_) => self.parent(plans)?.machine(site.as_str().parse().ok()?, plans),
            None => Some(site),
        }
    }

    /// Whether the overlay beneath can carry it.
    pub(crate) fn check_footing(&self, plans: &Plans) -> Result<(), String> {
        let (name, Some(parent)) = (&self.settings.name, self.parent(plans)) else { return Ok(()) };
        let (tables, beneath) = (parent.tables(), &parent.settings.name);
        for (node, Node { site, .. }) in &self.nodes {
            if site.as_str().parse().ok().and_then(|it| tables.get(&it)).is_none_or(|it| it.is_core)
            {
                return Err(format!(
                    "{node} of {name} lies on {site}, which {beneath} would not carry traffic for"
                ));
            }
        }
        if self.wrappings(plans) > MAX_WRAPPINGS {
            return Err(format!("{name} would need tunnels more than {MAX_WRAPPINGS} deep"));
        }
        Ok(())
    }
}

/// An overlay and all that lie on it, each before those on it.
pub(crate) fn family(plans: &Plans, name: &Name) -> Vec<Name> {
    let mut family = vec![name.clone()];
    let children = plans.iter().filter(|(_, plan)| plan.settings.on.as_ref() == Some(name));
    family.extend(children.flat_map(|(child, _)| self::family(plans, child)));
    family
}
