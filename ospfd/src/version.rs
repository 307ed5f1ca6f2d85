//! What the protocol leaves to a version of OSPF: wire formats, and the contents of LSAs.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use weft_types::{Afi, Family};

use crate::context::Context;
use crate::database::Place;
use crate::discard::Discard;
use crate::interface::Interface;
use crate::link::Link;
use crate::packet::{AreaId, Content, Grace, Lsa, LsaKey, LsaType, Packet, RouterFlags, RouterId};
use crate::settings::{AreaType, Attachment, ExternalMetric};

pub(crate) type Address<V> = <<V as Version>::Family as Family>::Address;
pub(crate) type Prefix<V> = <<V as Version>::Family as Family>::Prefix;
/// A packet's source and destination.
pub(crate) type Ends<V> = [Address<V>; 2];

/// LSAs that this router should advertise.
pub(crate) type Wanted = BTreeMap<Place, Content>;

pub(crate) trait Version: Copy + Debug + Ord + Send + 'static {
    type Family: Family;

    const AFI: Afi = <Self::Family as Family>::AFI;
    const NAME: &str;
    const UNSPECIFIED: Address<Self>;
    const DEFAULT_ROUTE: Prefix<Self>;
    const ALL_SPF_ROUTERS: Address<Self>;
    const ALL_D_ROUTERS: Address<Self>;
    /// The size of the IP and OSPF headers.
    const OVERHEAD: usize;
    /// What all our hellos offer, and all our database descriptions.
    const HELLO_OPTIONS: u32;
    const DESCRIPTION_OPTIONS: u32;
    /// Whether a tag marks a VPN's external routes, besides the DN bit.
    const HAS_VPN_TAG: bool;

    const NETWORK: LsaType;
    const SUMMARY: LsaType;
    const BOUNDARY_SUMMARY: LsaType;
    const EXTERNAL: LsaType;
    const NSSA: LsaType;
    /// The types that `graph` reads.
    const TOPOLOGY: &[LsaType];

    fn decode(bytes: &[u8], ends: Ends<Self>) -> Result<Packet, Discard>;
    fn encode(packet: &Packet, ends: Ends<Self>) -> Vec<u8>;

    /// What names a router on a shared network.
    fn identity(router_id: RouterId, address: Address<Self>) -> Ipv4Addr;
    fn is_on_link(attachment: &Attachment<Self>, source: Address<Self>) -> bool;
    /// What our hellos say of an interface.
    fn hello_interface(attachment: &Attachment<Self>) -> Ipv4Addr;
    /// What names an interface in our router-LSA.
    fn link_data(link: &Link<Self>) -> Ipv4Addr;

    /// `None` if the type is unknown.
    fn flooding(kind: LsaType) -> Option<Flooding>;
    /// Whether a neighbour that offers these options may be sent the type.
    fn is_understood(kind: LsaType, options: u32) -> bool;
    fn is_well_formed(lsa: &Lsa) -> bool;
    /// Whether a network-LSA in another router's name is nevertheless about this interface of ours.
    fn describes(key: LsaKey, attachment: &Attachment<Self>) -> bool;

    /// Adds the LSAs that describe this router and its interfaces in one area.
    fn describe(cx: &Context, area: &OwnArea<'_, Self>, wanted: &mut Wanted);
    /// The ids that LSAs about a prefix may have, best first.
    fn ids(prefix: Prefix<Self>) -> impl Iterator<Item = Ipv4Addr>;
    fn announce(advertisement: &Advertisement<Self>, area_type: AreaType) -> Content;

    /// Our grace-LSA for a link. The address in `grace` is left to the version.
    fn grace(router: RouterId, link: &Link<Self>, grace: Grace) -> (LsaKey, Content);
    fn is_grace(key: LsaKey) -> bool;

    /// The routers and transit networks that an area's LSAs describe.
    fn graph<'a>(lsas: impl Iterator<Item = &'a Lsa>) -> Graph<Self>;
    /// What an LSA says of a destination outside the area, if anything.
    fn advertisement(lsa: &Lsa) -> Option<Advertisement<Self>>;
}

/// The prefixes that hold an address, longest first.
pub(crate) fn covering<V: Version>(address: Address<V>) -> impl Iterator<Item = Prefix<V>> {
    let address: IpAddr = address.into();
    std::iter::successors(Some(IpNet::from(address)), IpNet::supernet).filter_map(V::Family::prefix)
}

/// Whether routes are calculated from LSAs of this type.
pub(crate) fn bears_on_routes<V: Version>(kind: LsaType) -> bool {
    V::TOPOLOGY.contains(&kind)
        || [V::SUMMARY, V::BOUNDARY_SUMMARY, V::EXTERNAL, V::NSSA].contains(&kind)
}

pub(crate) fn is_default<V: Version>(prefix: Prefix<V>) -> bool {
    prefix == V::DEFAULT_ROUTE
}

/// How far a type of LSA travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flooding {
    Link,
    Area,
    Domain,
}

/// What this router is in an area.
pub(crate) struct OwnArea<'a, V: Version> {
    pub id: AreaId,
    pub area_type: AreaType,
    pub flags: RouterFlags,
    /// Whether traffic is to avoid passing through us (RFC 6987).
    pub drained: bool,
    /// The address at which virtual links through the area reach us.
    pub endpoint: Option<Address<V>>,
    /// Those that are up.
    pub interfaces: Vec<&'a Interface<V>>,
}

impl<V: Version> OwnArea<'_, V> {
    /// Of a link that leads to other routers.
    pub(crate) fn metric(&self, link: &Link<V>) -> u16 {
        if self.drained || link.is_held_down() { u16::MAX } else { link.parameters.cost }
    }
}

pub(crate) type Graph<V> = BTreeMap<VertexId, Vertex<V>>;

/// Networks sort first, as RFC 2328 §16.1 (3) needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum VertexId {
    /// Its LSA's id, and in version 3 also its designated router.
    Network(Ipv4Addr, Option<RouterId>),
    Router(RouterId),
}

pub(crate) struct Vertex<V: Version> {
    pub flags: RouterFlags,
    /// Whether paths may lead on from it.
    pub forwards: bool,
    /// Sorted by where they lead.
    pub edges: Vec<Edge<V>>,
    pub prefixes: Vec<(Prefix<V>, u16)>,
    /// Where a virtual link reaches it, if its edges do not say.
    pub endpoint: Option<Address<V>>,
}

impl<V: Version> Vertex<V> {
    pub(crate) fn new(flags: RouterFlags, edges: impl IntoIterator<Item = Edge<V>>) -> Self {
        let mut edges: Vec<_> = edges.into_iter().collect();
        edges.sort_by_key(|edge| edge.to);
        Self { flags, forwards: true, edges, prefixes: Vec::new(), endpoint: None }
    }

    pub(crate) fn network(routers: Vec<RouterId>) -> Self {
        let link_data = Ipv4Addr::UNSPECIFIED;
        let edge = |id| Edge { to: VertexId::Router(id), cost: 0, link_data, address: None };
        Self::new(RouterFlags::default(), routers.into_iter().map(edge))
    }
}

pub(crate) struct Edge<V: Version> {
    pub to: VertexId,
    pub cost: u16,
    /// The `Version::link_data` of the interface by which it leaves a router.
    pub link_data: Ipv4Addr,
    /// That interface's address, if it is known.
    pub address: Option<Address<V>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Advertisement<V: Version> {
    /// `down` is the DN bit of RFC 4576.
    Network {
        prefix: Prefix<V>,
        metric: u32,
        down: bool,
    },
    BoundaryRouter {
        router: RouterId,
        metric: u32,
    },
    External(External<V>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct External<V: Version> {
    pub prefix: Prefix<V>,
    pub metric: ExternalMetric,
    pub forward: Option<Address<V>>,
    pub tag: u32,
    pub down: bool,
    /// The P bit: an NSSA's border is to translate it.
    pub propagate: bool,
}

impl<V: Version> External<V> {
    pub(crate) fn new(prefix: Prefix<V>, metric: ExternalMetric) -> Self {
        Self { prefix, metric, forward: None, tag: 0, down: false, propagate: false }
    }
}
