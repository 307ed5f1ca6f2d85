//! Each machine's part of a plan: its tables, its ends of links, their keys and their routes.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use ring::hmac;
use weft_proto::v1::OverlayPart;
use weft_proto::v1::overlay_part::{self, Key, Member, Route, Router, Tunnel};

use super::{Link, Machine, Machines, Phase, Plan, Plans};
use crate::spec::Graph;
use crate::words::{Encryption, Name, NodeName, Routing, Table};

/// More than IP, UDP, ESP and GRE take.
const WRAPPING: u32 = 100;
const ETHERNET_MTU: u32 = 1500;

struct Builder<'a> {
    plan: &'a Plan,
    plans: &'a Plans,
    homes: BTreeMap<NodeName, (&'a Name, &'a Machine)>,
    parts: BTreeMap<Name, OverlayPart>,
}

/// The links of one kind of table: the sealed ones, or the others.
struct Layer {
    graph: Graph,
    /// By the near end and the far one: the far one's address, with the link's length.
    gateways: BTreeMap<[NodeName; 2], Ipv4Net>,
    is_core: bool,
    routing: Routing,
}

pub(crate) fn parts(
    plan: &Plan,
    plans: &Plans,
    machines: &Machines,
    lease: u32,
) -> Result<BTreeMap<Name, OverlayPart>, String> {
    let home = |node: &NodeName| {
        let machine = plan.machine(*node, plans).and_then(|name| machines.get_key_value(name));
        machine.map(|it| (*node, it)).ok_or_else(|| format!("{node} has no machine"))
    };
    let homes: BTreeMap<_, _> = plan.nodes.keys().map(home).collect::<Result<_, _>>()?;
    let (settings, tables) = (&plan.settings, plan.tables());
    let blank = OverlayPart {
        name: settings.name.to_string(),
        on: settings.on.as_ref().map(Name::to_string),
        number: plan.number.into(),
        requester: plan.requester.to_string(),
        lease,
        cipher: settings.cipher.to_string(),
        names: names(plan),
        program: settings.program.clone(),
        ..OverlayPart::default()
    };
    let mut builder = Builder { plan, plans, homes, parts: BTreeMap::new() };
    for (machine, _) in builder.homes.values() {
        builder.parts.entry((*machine).clone()).or_insert_with(|| blank.clone());
    }

    let is_edge = settings.encrypt == Encryption::Edge;
    let carriers = Layer { is_core: is_edge, routing: settings.routing, ..Layer::of(plan, false) };
    plan.nodes.keys().for_each(|node| builder.add_router(*node, &carriers));
    if is_edge {
        let sealed = Layer::of(plan, true);
        tables
            .values()
            .filter(|it| !it.is_core)
            .for_each(|it| builder.add_router(it.node, &sealed));
    }
    for (index, link) in &plan.links {
        (0..2).for_each(|end| builder.add_tunnel(*index, link, end));
    }
    Ok(builder.parts)
}

fn names(plan: &Plan) -> Vec<overlay_part::Name> {
    let mut all: BTreeMap<_, _> =
        plan.nodes.keys().map(|it| (*it, vec![plan.address(*it)])).collect();
    let members = plan
        .nodes
        .iter()
        .flat_map(|(name, node)| node.wish.members.iter().map(|it| (*name, it.address)));
    let ends = plan
        .links
        .iter()
        .flat_map(|(index, link)| link.ends.into_iter().zip(plan.link_addresses(*index)));
    ends.chain(members)
        .for_each(|(node, address)| all.entry(node).or_default().push(address.addr()));
    let name = |(node, addresses): (NodeName, Vec<Ipv4Addr>)| overlay_part::Name {
        node: node.to_string(),
        addresses: addresses.iter().map(ToString::to_string).collect(),
    };
    all.into_iter().map(name).collect()
}

impl Layer {
    fn of(plan: &Plan, is_sealed: bool) -> Self {
        let links = || plan.links.iter().filter(|(_, link)| link.is_sealed == is_sealed);
        let gateways = links().flat_map(|(index, &Link { ends: [a, b], .. })| {
            let [of_a, of_b] = plan.link_addresses(*index);
            [([a, b], of_b), ([b, a], of_a)]
        });
        let graph = Graph::new(std::iter::empty(), links().map(|(_, link)| link.ends));
        Self { graph, gateways: gateways.collect(), is_core: false, routing: Routing::Static }
    }
}

impl Builder<'_> {
    fn part(&mut self, node: NodeName) -> &mut OverlayPart {
        self.parts.entry(self.homes[&node].0.clone()).or_default()
    }

    fn members(&self, node: NodeName, layer: &Layer) -> &[crate::spec::Member] {
        if layer.is_core { &[] } else { &self.plan.nodes[&node].wish.members }
    }

    fn prefixes(&self, node: NodeName, layer: &Layer) -> impl Iterator<Item = Ipv4Net> {
        let subnets = self.members(node, layer).iter().map(|member| member.address.trunc());
        subnets.chain([self.plan.address(node).into()])
    }

    /// What leads each way. A protocol needs only the hosts' addresses, which it passes on.
    fn static_routes(&self, node: NodeName, layer: &Layer) -> BTreeMap<NodeName, Vec<Ipv4Net>> {
        let (neighbors, mut routes) = (layer.graph.neighbors(node), BTreeMap::<_, Vec<_>>::new());
        match neighbors {
            [router] if node.is_host() => _ = routes.insert(*router, vec![Ipv4Net::default()]),
            _ if layer.routing != Routing::Static => {
                let hosts = neighbors.iter().filter(|it| it.is_host());
                routes.extend(hosts.map(|host| (*host, self.prefixes(*host, layer).collect())));
            }
            _ => {
                let ways = layer.graph.ways_from(node);
                for (to, way) in &ways {
                    routes.entry(way.first).or_default().extend(self.prefixes(*to, layer));
                }
                // A link is reached by way of its nearer end.
                for (ends, subnet) in layer.gateways.iter().filter(|(ends, _)| ends[0] < ends[1]) {
                    if let [Some(a), Some(b)] = ends.map(|end| ways.get(&end)) {
                        let way = if b.hops < a.hops { b } else { a };
                        routes.entry(way.first).or_default().push(subnet.trunc());
                    }
                }
            }
        }
        routes
    }

    fn add_router(&mut self, node: NodeName, layer: &Layer) {
        let routes = self.static_routes(node, layer).into_iter().flat_map(|(next, prefixes)| {
            let gateway = layer.gateways[&[node, next]].addr();
            let route =
                move |it: Ipv4Net| Route { prefix: it.to_string(), gateway: gateway.to_string() };
            Ipv4Net::aggregate(&prefixes).into_iter().map(route)
        });
        let members = self.members(node, layer).iter();
        let router = Router {
            table: Some(Table { node, is_core: layer.is_core }.into()),
            address: self.plan.address(node).to_string(),
            routing: if node.is_host() { Routing::Static } else { layer.routing }.to_string(),
            routes: routes.collect(),
            members: members
                .map(|it| Member { port: it.port.clone(), address: it.address.to_string() })
                .collect(),
        };
        self.part(node).routers.push(router);
    }

    fn add_tunnel(&mut self, index: u16, link: &Link, end: usize) {
        let (plan, near, far) = (self.plan, link.ends[end], link.ends[1 - end]);
        let is_core = plan.settings.encrypt == Encryption::Edge && !link.is_sealed;
        let mut tunnel = Tunnel {
            link: index.into(),
            second: end == 1,
            table: Some(Table { node: near, is_core }.into()),
            address: plan.link_addresses(index)[end].to_string(),
            mtu: ETHERNET_MTU - WRAPPING * (plan.wrappings(self.plans) - u32::from(is_core)),
            passive: near.is_host() || far.is_host(),
            ..Tunnel::default()
        };
        let beneath = |node| plan.nodes[&node].site.as_str().parse::<NodeName>().ok();
        let carrier = match (plan.parent(self.plans), beneath(near).zip(beneath(far))) {
            _ if link.is_sealed => Some((plan, near, far)),
            (Some(parent), Some((near, far))) => Some((parent, near, far)),
            _ => None,
        };
        if let Some((carrier, near, far)) = carrier {
            tunnel.carrier = Some(Table { node: near, is_core: link.is_sealed }.into());
            tunnel.source = carrier.address(near).to_string();
            tunnel.destination = Some(carrier.address(far).to_string());
        } else if self.homes[&near].0 != self.homes[&far].0 {
            tunnel.destination = Some(self.homes[&far].1.tunnel_address.to_string());
            tunnel.bandwidth = link.bandwidth.bits();
        }
        if link.is_sealed || plan.settings.encrypt == Encryption::Hop {
            let (now, next) = (plan.keys.epoch, plan.keys.epoch.wrapping_add(1));
            let sent = if plan.keys.phase == Phase::Sending { next } else { now };
            let accepted = [Some(now), (plan.keys.phase != Phase::Steady).then_some(next)];
            tunnel.outbound = Some(self.key(link, [near, far], sent));
            tunnel.inbound =
                accepted.into_iter().flatten().map(|it| self.key(link, [far, near], it)).collect();
        }
        self.part(near).tunnels.push(tunnel);
    }

    /// A key must have one sender, which remembers its sequence numbers. So it depends on the
    /// machines, and changes when a node moves or a machine loses its state.
    fn key(&self, link: &Link, way: [NodeName; 2], epoch: u32) -> Key {
        let (cipher, secret) = (self.plan.settings.cipher, &self.plan.keys.secret);
        let [from, to] = way.map(|node| {
            let (name, machine) = self.homes[&node];
            format!("{node} {name} {}", machine.incarnation)
        });
        let purpose = format!("{cipher} {} {epoch} {from} {to}", link.serial);
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA512, secret), purpose.as_bytes());
        Key { epoch, key: tag.as_ref()[..cipher.key_length()].to_vec().into() }
    }
}
