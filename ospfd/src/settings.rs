//! What an instance is told: the config with its defaults filled in, joined with what fibd knows.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use weft_policy::{Filter, RouteMap};
use weft_types::{IfName, ProfileName, Protocol};

use crate::authentication::Credentials;
use crate::packet::{AreaId, OPTION_EXTERNAL, OPTION_NSSA, RouterId};
use crate::timers::Throttle;
use crate::version::{Address, Ends, Prefix, Version};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Settings {
    /// Of intra-area, inter-area and external routes.
    pub distances: [u8; 3],
    pub maximum_paths: usize,
    pub spf: Throttle,
    /// Between instances of one of our LSAs.
    pub origination: Throttle,
    pub min_arrival: Duration,
    pub log_adjacency: Option<LogAdjacency>,
    pub areas: BTreeMap<AreaId, AreaSettings>,
    /// Virtual and sham links, each with its area.
    pub tunnels: BTreeMap<LinkName, (AreaId, Parameters)>,
    pub redistribute: BTreeMap<Protocol, Redistribute>,
    pub default_metric: u32,
    pub default_route: Option<DefaultRoute>,
    pub summary_addresses: Aggregates,
    pub max_metric: MaxMetric,
    pub max_lsa: Option<MaxLsa>,
    pub graceful: Graceful,
    /// `None` unless the instance is a provider's edge.
    pub domain: Option<Domain>,
}

impl Settings {
    pub(crate) fn area(&self, id: AreaId) -> &AreaSettings {
        static PLAIN: AreaSettings = AreaSettings::PLAIN;
        self.areas.get(&id).unwrap_or(&PLAIN)
    }

    /// The local and remote end of each.
    pub(crate) fn sham_links(&self) -> impl Iterator<Item = [IpAddr; 2]> {
        self.tunnels.keys().filter_map(|name| name.sham_ends())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AreaType {
    Normal,
    Stub,
    Nssa,
}

impl AreaType {
    /// The options on which neighbours must agree.
    pub(crate) fn options(self) -> u32 {
        match self {
            Self::Normal => OPTION_EXTERNAL,
            Self::Stub => 0,
            Self::Nssa => OPTION_NSSA,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AreaSettings {
    pub area_type: AreaType,
    pub no_summary: bool,
    /// Of the default route that a border router gives a stub area or an NSSA.
    pub default_cost: u32,
    pub ranges: Aggregates,
    pub translator: TranslatorRole,
    /// Whether translated LSAs lose their forwarding address.
    pub suppress_forward: bool,
    /// A default route in an NSSA-LSA.
    pub nssa_default: Option<ExternalMetric>,
    pub nssa_ranges: Aggregates,
    /// A network must pass them all to be summarized into the area, and out of it.
    pub inward: Vec<Filter>,
    pub outward: Vec<Filter>,
}

impl AreaSettings {
    pub(crate) const PLAIN: Self = Self {
        area_type: AreaType::Normal,
        no_summary: false,
        default_cost: 1,
        ranges: Aggregates(BTreeMap::new()),
        translator: TranslatorRole::Candidate,
        suppress_forward: false,
        nssa_default: None,
        nssa_ranges: Aggregates(BTreeMap::new()),
        inward: Vec::new(),
        outward: Vec::new(),
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TranslatorRole {
    Never,
    Candidate,
    Always,
}

/// Prefixes that are advertised in place of those within them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Aggregates(pub BTreeMap<IpNet, Aggregate>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Aggregate {
    /// If not, it only hides its members.
    pub advertise: bool,
    pub cost: Option<u32>,
    pub tag: Option<u32>,
}

impl Aggregates {
    /// The narrowest that holds the prefix.
    pub(crate) fn around(&self, prefix: impl Into<IpNet>) -> Option<IpNet> {
        let prefix = prefix.into();
        self.0.range(..=prefix).map(|(outer, _)| *outer).rfind(|outer| outer.contains(&prefix))
    }

    pub(crate) fn advertised(&self, prefix: impl Into<IpNet>) -> Option<Aggregate> {
        self.0.get(&prefix.into()).copied().filter(|aggregate| aggregate.advertise)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Redistribute {
    pub metric: Option<u32>,
    pub type2: Option<bool>,
    pub route_map: Option<RouteMap>,
    pub filter: Option<Filter>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DefaultRoute {
    /// Even if the router has none itself.
    pub always: bool,
    pub how: Redistribute,
}

/// The better sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ExternalMetric {
    pub type2: bool,
    pub value: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MaxMetric {
    pub administrative: bool,
    pub on_startup: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MaxLsa {
    pub limit: usize,
    /// How long an instance that has passed the limit has no neighbours.
    pub ignore_time: Duration,
}

/// Graceful restart (RFC 3623 Appendix B). Times are in seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Graceful {
    /// What we ask of our neighbours. `None` if we do not restart gracefully.
    pub period: Option<u16>,
    /// Whether we help every neighbour. Unless it is said, we do if `helped` names none.
    pub helper: Option<bool>,
    pub helped: BTreeSet<RouterId>,
    /// Whether a change of the topology ends our help.
    pub strict: bool,
    pub planned_only: bool,
    pub longest_help: u16,
}

impl Graceful {
    pub(crate) const PERIOD: u16 = 120;

    pub(crate) fn helps_all(&self) -> bool {
        self.helper.unwrap_or(self.helped.is_empty())
    }
}

/// FRR's, except that both roles are on.
impl Default for Graceful {
    fn default() -> Self {
        Self {
            period: Some(Self::PERIOD),
            helper: None,
            helped: BTreeSet::new(),
            strict: true,
            planned_only: false,
            longest_help: 1800,
        }
    }
}

/// An OSPF domain whose sites a backbone joins (RFC 4577, RFC 6565).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Domain {
    /// As an extended community.
    pub id: Option<u64>,
    pub tag: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogAdjacency {
    /// To and from Full.
    Brief,
    Detail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NetworkType {
    Broadcast,
    NonBroadcast,
    PointToPoint,
    PointToMultipoint { multicast: bool },
    Loopback,
    Virtual,
    Sham,
}

/// What an interface runs over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LinkName {
    Port(IfName),
    Virtual { transit: AreaId, peer: RouterId },
    Sham { local: IpAddr, remote: IpAddr },
}

impl LinkName {
    pub(crate) fn port(self) -> Option<IfName> {
        if let Self::Port(name) = self { Some(name) } else { None }
    }

    pub(crate) fn transit(self) -> Option<AreaId> {
        if let Self::Virtual { transit, .. } = self { Some(transit) } else { None }
    }

    pub(crate) fn sham_ends(self) -> Option<[IpAddr; 2]> {
        if let Self::Sham { local, remote } = self { Some([local, remote]) } else { None }
    }
}

impl fmt::Display for LinkName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Port(name) => name.fmt(f),
            Self::Virtual { peer, .. } => write!(f, "VLINK-{peer}"),
            Self::Sham { remote, .. } => write!(f, "SHAM-{remote}"),
        }
    }
}

/// How an interface is attached to its network. If any of this changes, it starts afresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attachment<V: Version> {
    pub address: Address<V>,
    pub prefix: Prefix<V>,
    pub index: u32,
    pub area: AreaId,
    pub area_type: AreaType,
    pub network: NetworkType,
    pub passive: bool,
    pub mtu: u16,
}

/// What may change without disturbing the neighbours. Times are in seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub cost: u16,
    pub priority: u8,
    pub hello_interval: u16,
    pub dead_interval: u16,
    pub retransmit_interval: u16,
    pub transmit_delay: u16,
    pub mtu_ignore: bool,
    pub credentials: Credentials,
    pub bfd: Option<Bfd>,
    /// `None` unless the cost depends on LDP.
    pub ldp_sync: Option<LdpSync>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LdpSync {
    pub is_operational: bool,
    /// How long to wait for that; zero is for ever.
    pub holddown: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bfd {
    pub profile: Option<ProfileName>,
}

/// A neighbour that is configured, since no multicast would find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Peer {
    pub priority: Option<u8>,
    pub poll_interval: u16,
}

/// The addresses of an interface, which may also change without disturbing the neighbours.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Addressing<V: Version> {
    /// Ours, with their networks, to be advertised.
    pub subnets: Vec<(Address<V>, Prefix<V>)>,
    pub peers: Vec<(Address<V>, Peer)>,
    /// Of a virtual or sham link that is up.
    pub ends: Option<Ends<V>>,
}

/// One of fibd's interfaces, or a virtual or sham link, as OSPF is to use it.
#[derive(Clone, Debug)]
pub(crate) struct Port<V: Version> {
    pub up: bool,
    /// Version 2 has one for each subnet on which it runs.
    pub interfaces: Vec<(Attachment<V>, Parameters, Addressing<V>)>,
}
