//! What follows from the areas' trees: the paths within them, and those to border and boundary
//! routers (RFC 2328 §16.1 to §16.3).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use weft_types::{Afi, Family};

use super::path::{Hop, Hops, Path, PathType, Source};
use super::spf::{self, Branch};
use crate::context::Context;
use crate::database::{Scope, following};
use crate::interface::Interface;
use crate::packet::{AreaId, BACKBONE, INFINITY, RouterFlags, RouterId};
use crate::settings::{AreaType, LinkName, NetworkType};
use crate::version::{
    Address, Advertisement, Edge, Ends, Graph, Prefix, Version, Vertex, VertexId,
};

/// The interfaces that are up, by area.
pub(crate) type Active<'a, V> = BTreeMap<AreaId, Vec<&'a Interface<V>>>;

/// RFC 3509 §2.1, as Cisco has it.
pub(crate) fn joins_backbone<V: Version>(active: &Active<'_, V>) -> bool {
    active.len() > 1 && active.contains_key(&BACKBONE)
}

/// The address of ours that an area is least likely to lose (RFC 3101 §2.3).
pub(crate) fn steadiest_address<V: Version>(interfaces: &[&Interface<V>]) -> Option<Address<V>> {
    let addresses = interfaces.iter().flat_map(|Interface { link, .. }| {
        let rank = (link.attachment.network != NetworkType::Loopback, link.speaks());
        link.addressing.subnets.iter().map(move |(address, _)| (rank, *address))
    });
    addresses.min().map(|(_, address)| address)
}

pub(crate) fn graph<V: Version>(
    cx: &Context,
    area: AreaId,
    interfaces: &[&Interface<V>],
) -> Graph<V> {
    let links = interfaces.iter().map(|up| Scope::Link(up.link.id));
    let scopes = [Scope::Area(area)].into_iter().chain(links);
    let lsas = |scope| V::TOPOLOGY.iter().flat_map(move |kind| cx.database.live(scope, *kind));
    V::graph(scopes.flat_map(lsas))
}

pub(crate) struct ActiveArea<V: Version> {
    pub area_type: AreaType,
    /// Whether a virtual link runs through it.
    pub transit: bool,
    pub address: Option<Address<V>>,
}

/// The path to an area border router or an AS boundary router.
pub(crate) struct RouterPath<V: Version> {
    pub flags: RouterFlags,
    pub path: Path<V>,
}

pub(crate) struct VirtualPath<V: Version> {
    pub cost: u32,
    pub ends: Ends<V>,
    hops: Hops<V>,
}

pub(crate) struct Topology<V: Version> {
    pub areas: BTreeMap<AreaId, ActiveArea<V>>,
    pub joins_backbone: bool,
    /// A provider's edge is one too, between its areas and the VPN's backbone.
    pub border: bool,
    /// Whether only the backbone's summaries count (RFC 3509 §2.2). A provider's edge is always in
    /// the backbone (RFC 4577 §4.2.3): another area's summaries may be the VPN's own routes, which
    /// a site's border router has passed on without the DN bit.
    backbone_only: bool,
    /// Ours, each with its area if its other routers can reach every address in it.
    pub subnets: BTreeMap<Prefix<V>, Option<AreaId>>,
    pub(super) addresses: BTreeSet<Address<V>>,
    pub networks: BTreeMap<Prefix<V>, Path<V>>,
    pub routers: BTreeMap<(RouterId, AreaId), RouterPath<V>>,
    /// Those that have a member, with their costs.
    pub(super) ranges: BTreeMap<(Prefix<V>, AreaId), u32>,
    pub virtual_links: BTreeMap<LinkName, VirtualPath<V>>,
}

impl<V: Version> Topology<V> {
    pub(crate) fn new(cx: &Context, active: &Active<'_, V>) -> Self {
        let joins_backbone = joins_backbone(active);
        let mut in_backbone = active.get(&BACKBONE).into_iter().flatten();
        let adjacent = in_backbone.any(|up| up.full_neighbors().count() > 0);
        let is_edge = cx.settings.domain.is_some();
        let mut topology = Self {
            areas: BTreeMap::new(),
            joins_backbone,
            border: joins_backbone || is_edge,
            backbone_only: joins_backbone && adjacent || is_edge,
            subnets: BTreeMap::new(),
            addresses: BTreeSet::new(),
            networks: BTreeMap::new(),
            routers: BTreeMap::new(),
            ranges: BTreeMap::new(),
            virtual_links: BTreeMap::new(),
        };
        // The backbone comes last, since its virtual links follow paths through the others.
        for (area, interfaces) in active.iter().rev() {
            topology.add_interfaces(*area, interfaces);
            topology.add_tree(cx, *area, interfaces);
        }
        active.keys().for_each(|area| topology.add_boundary_routers(cx, *area));
        if topology.border {
            topology.add_ranges(cx);
        }
        topology
    }

    fn offer(&mut self, prefix: Prefix<V>, path: Path<V>) {
        self.networks.entry(prefix).and_modify(|known| known.improve(path.clone())).or_insert(path);
    }

    /// Our own networks come from the interfaces, which our router-LSA may lag behind.
    fn add_interfaces(&mut self, area: AreaId, interfaces: &[&Interface<V>]) {
        for Interface { link, .. } in interfaces {
            let hops = Hops::new([Hop { gateway: None, interface: link.name.port(), area }]);
            for (prefix, cost) in link.advertised() {
                self.offer(
                    prefix,
                    Path::within(area, Source::Interface, cost.into(), hops.clone()),
                );
            }
            let whole = link.attachment.network != NetworkType::Loopback && !link.is_multipoint();
            for (address, prefix) in &link.addressing.subnets {
                self.subnets.insert(*prefix, whole.then_some(area));
                self.addresses.insert(*address);
            }
        }
    }

    fn add_tree(&mut self, cx: &Context, area: AreaId, interfaces: &[&Interface<V>]) {
        let graph = graph(cx, area, interfaces);
        let mut by_link_data = BTreeMap::<_, Vec<_>>::new();
        for interface in interfaces {
            by_link_data.entry(V::link_data(&interface.link)).or_default().push(*interface);
        }
        let first_hops = |edge: &Edge<V>| {
            let interfaces = by_link_data.get(&edge.link_data).into_iter().flatten();
            Hops::new(interfaces.flat_map(|interface| self.first_hops(interface, edge.to)))
        };
        let root = graph.get(&VertexId::Router(cx.router_id));
        let mut transit = root.is_some_and(|root| root.flags.virtual_link);
        for (id, branch) in spf::tree(&graph, cx.router_id, first_hops) {
            let Some(vertex @ &Vertex { flags, .. }) = graph.get(&id) else { continue };
            let path = |source, metric: u16| {
                let cost = branch.cost.saturating_add(metric.into());
                Path::within(area, source, cost, branch.hops.clone())
            };
            let source =
                if matches!(id, VertexId::Router(_)) { Source::Router } else { Source::Network };
            for (prefix, metric) in &vertex.prefixes {
                self.offer(*prefix, path(source, *metric));
            }
            let VertexId::Router(peer) = id else { continue };
            transit |= flags.virtual_link;
            if flags.border || flags.boundary {
                self.routers.insert((peer, area), RouterPath { flags, path: path(source, 0) });
            }
            let name = LinkName::Virtual { transit: area, peer };
            if cx.settings.tunnels.contains_key(&name) {
                let path = virtual_path(interfaces, vertex, branch);
                self.virtual_links.extend(path.map(|path| (name, path)));
            }
        }
        let area_type = cx.settings.area(area).area_type;
        let (transit, address) = (transit && area != BACKBONE, steadiest_address(interfaces));
        self.areas.insert(area, ActiveArea { area_type, transit, address });
    }

    /// Empty if our router-LSA still lists an adjacency that has gone.
    fn first_hops(&self, interface: &Interface<V>, to: VertexId) -> Vec<Hop<V>> {
        let link = &interface.link;
        let hop =
            |gateway| Hop { gateway, interface: link.name.port(), area: link.attachment.area };
        let VertexId::Router(id) = to else { return vec![hop(None)] };
        match (interface.full_neighbors().find(|neighbor| neighbor.router_id == id), link.name) {
            (None, _) => Vec::new(),
            (Some(_), name @ LinkName::Virtual { .. }) => {
                self.virtual_links.get(&name).into_iter().flat_map(|it| it.hops.iter()).collect()
            }
            (Some(neighbor), _) => vec![hop(Some(neighbor.address))],
        }
    }

    /// Whether the area's summaries give paths of their own (§16.2).
    pub(super) fn heeds_summaries(&self, area: AreaId) -> bool {
        area == BACKBONE || !self.backbone_only
    }

    /// Whether they may shorten the backbone's paths (§16.3).
    pub(super) fn is_transit(&self, area: AreaId) -> bool {
        self.areas.get(&area).is_some_and(|area| area.transit)
    }

    /// The path that a border router's summary offers.
    pub(super) fn beyond(&self, border: RouterId, area: AreaId, metric: u32) -> Option<Path<V>> {
        let to = self.routers.get(&(border, area)).filter(|to| to.flags.border)?;
        (metric < INFINITY).then(|| to.path.extended(PathType::InterArea, Source::Summary, metric))
    }

    fn add_boundary_routers(&mut self, cx: &Context, area: AreaId) {
        for lsa in cx.database.live(Scope::Area(area), V::BOUNDARY_SUMMARY) {
            let Some(Advertisement::BoundaryRouter { router, metric }) = V::advertisement(lsa)
            else {
                continue;
            };
            let path = self.beyond(lsa.header.key.router, area, metric);
            let Some(path) = path.filter(|_| router != cx.router_id) else { continue };
            if self.heeds_summaries(area) {
                let flags = RouterFlags { boundary: true, ..RouterFlags::default() };
                let entry = self.routers.entry((router, area));
                let entry = entry.and_modify(|known| known.path.improve(path.clone()));
                entry.or_insert(RouterPath { flags, path });
            } else if self.is_transit(area)
                && let Some(known) = self.routers.get_mut(&(router, BACKBONE))
            {
                known.path.shorten(&path);
            }
        }
    }

    // §12.4.3
    fn add_ranges(&mut self, cx: &Context) {
        for (prefix, path) in &self.networks {
            let ranges = &cx.settings.area(path.area).ranges;
            let Some(range) = ranges.around(*prefix) else { continue };
            let fixed = ranges.advertised(range).and_then(|range| range.cost);
            if let Some(range) = V::Family::prefix(range) {
                let cost = self.ranges.entry((range, path.area)).or_default();
                *cost = fixed.unwrap_or(path.cost.max(*cost));
            }
        }
    }

    /// The areas in which the prefix is a range with members, and its cost in each.
    pub(crate) fn ranges(&self, prefix: Prefix<V>) -> impl Iterator<Item = (AreaId, u32)> {
        let ranges = self.ranges.range((prefix, BACKBONE)..=(prefix, Ipv4Addr::BROADCAST));
        ranges.map(|((_, area), cost)| (*area, *cost))
    }

    pub(super) fn next_prefix(&self, after: Prefix<V>) -> Option<Prefix<V>> {
        let network = self.networks.range(following(Some(after))).next().map(|(prefix, _)| *prefix);
        let mut ranges = self.ranges.range(following(Some((after, Ipv4Addr::BROADCAST))));
        network.into_iter().chain(ranges.next().map(|((prefix, _), _)| *prefix)).min()
    }

    pub(crate) fn carries_externals(&self, area: AreaId) -> bool {
        self.areas.get(&area).is_some_and(|area| area.area_type == AreaType::Normal)
    }

    /// The preferred path to a router whose AS-external-LSAs we use (§16.4 (3), §16.4.1).
    pub(crate) fn boundary_router(&self, id: RouterId) -> Option<&Path<V>> {
        let paths = self.routers.range((id, BACKBONE)..=(id, Ipv4Addr::BROADCAST));
        let paths =
            paths.filter(|((_, area), to)| to.flags.boundary && self.carries_externals(*area));
        paths
            .map(|(_, to)| &to.path)
            .min_by_key(|path| (!path.local, path.cost, Reverse(path.area)))
    }
}

/// RFC 2328 §15, RFC 5340 §4.7
fn virtual_path<V: Version>(
    interfaces: &[&Interface<V>],
    peer: &Vertex<V>,
    Branch { cost, hops, address }: Branch<V>,
) -> Option<VirtualPath<V>> {
    let port = LinkName::Port(hops.iter().next()?.interface?);
    let ends = match V::AFI {
        Afi::Ipv4 => [interfaces.iter().find(|up| up.link.name == port)?.link.address(), address?],
        Afi::Ipv6 => [steadiest_address(interfaces)?, peer.endpoint?],
    };
    Some(VirtualPath { cost, ends, hops })
}
