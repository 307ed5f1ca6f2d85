//! The typed config and its grammar. What is not configured is `None` here; `defaults` fills it in.

/// A command that stores its argument `value` in a field of what `$holder` gives.
macro_rules! setting {
    ($context:expr, $holder:expr => $field:ident, $pattern:expr, $help:literal) => {
        Command::set($context, $pattern, $help, |config: &mut Config, line| {
            $holder(config, line)?.$field = Some(line.get("value")?);
            Ok(())
        })
    };
}

mod area;
mod defaults;
mod frr;
mod interface;
mod ldp_sync;
mod redistribute;
mod restart;
mod router;
mod tunnel;

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use weft_config::{Command, Configuration, Context, INTERFACE, Line, Problem, ROOT};
use weft_policy::{KeyChain, Policy};
use weft_types::{Afi, IfName, Protocol, VrfName};

use crate::packet::{AreaId, RouterId};
use crate::settings::{
    Aggregates, AreaSettings, Bfd, DefaultRoute, Domain, Graceful, LinkName, LogAdjacency, MaxLsa,
    MaxMetric, NetworkType, Peer, Redistribute,
};
use crate::timers::Throttle;
use crate::v2::V2;
use crate::v3::V3;
use crate::version::Version;

const ROUTER: Context = Context { title: "router ospf", prompt: "config-router", closer: "exit" };
const ROUTER6: Context = Context { title: "router ospf6", prompt: "config-ospf6", closer: "exit" };

/// The first for OSPFv2, the second for OSPFv3.
fn pick<V: Version, T>(v2: T, v3: T) -> T {
    if V::AFI == Afi::Ipv4 { v2 } else { v3 }
}

#[derive(Debug, Default)]
pub(crate) struct Config {
    policy: Policy,
    pub v2: VersionConfig,
    pub v3: VersionConfig,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct VersionConfig {
    pub instances: BTreeMap<VrfName, Box<InstanceConfig>>,
    pub interfaces: BTreeMap<IfName, Box<InterfaceConfig>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct InstanceConfig {
    pub router_id: Option<RouterId>,
    /// Sorted.
    pub networks: Vec<(IpNet, AreaId)>,
    pub passive_by_default: bool,
    pub peers: BTreeMap<IpAddr, Peer>,
    pub areas: BTreeMap<AreaId, AreaSettings>,
    pub area_schemes: BTreeMap<AreaId, Scheme>,
    /// Each has its area.
    pub tunnels: BTreeMap<LinkName, InterfaceConfig>,
    pub redistribute: BTreeMap<Protocol, Redistribute>,
    pub default_metric: Option<u32>,
    pub default_route: Option<DefaultRoute>,
    pub summary_addresses: Aggregates,
    pub distance: Option<u8>,
    /// Of intra-area, inter-area and external routes.
    pub distances: [Option<u8>; 3],
    pub maximum_paths: Option<u16>,
    /// In Mbit/s.
    pub reference_bandwidth: Option<u32>,
    pub spf: Option<Throttle>,
    pub lsa_interval_ms: Option<u32>,
    pub min_arrival_ms: Option<u32>,
    pub log_adjacency: Option<LogAdjacency>,
    pub max_metric: MaxMetric,
    pub max_lsa: Option<MaxLsa>,
    pub graceful: Graceful,
    pub ldp_sync: bool,
    pub ldp_holddown: Option<u16>,
    /// `None` unless the instance is a provider's edge.
    pub domain: Option<Domain>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct InterfaceConfig {
    pub area: Option<AreaId>,
    pub network: Option<NetworkType>,
    pub passive: Option<bool>,
    pub cost: Option<u16>,
    pub priority: Option<u8>,
    pub hello_interval: Option<u16>,
    pub dead_interval: Option<u16>,
    pub retransmit_interval: Option<u16>,
    pub transmit_delay: Option<u16>,
    pub mtu_ignore: bool,
    pub peers: BTreeMap<IpAddr, Peer>,
    pub bfd: Option<Bfd>,
    pub ldp_sync: Option<bool>,
    pub ldp_holddown: Option<u16>,
    pub scheme: Option<Scheme>,
    pub password: Option<[u8; 8]>,
    pub keys: Vec<weft_policy::Key>,
}

/// How packets are authenticated.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Null,
    Password,
    Digest,
    Chain(KeyChain),
}

impl AsMut<Policy> for Config {
    fn as_mut(&mut self) -> &mut Policy {
        &mut self.policy
    }
}

impl Config {
    fn version<V: Version>(&mut self) -> &mut VersionConfig {
        pick::<V, _>(&mut self.v2, &mut self.v3)
    }

    fn instance<V: Version>(&mut self, line: &Line<'_>) -> Result<&mut InstanceConfig, Problem> {
        Ok(self.version::<V>().instances.entry(line.vrf()?).or_default())
    }

    fn interface<V: Version>(&mut self, line: &Line<'_>) -> Result<&mut InterfaceConfig, Problem> {
        Ok(self.version::<V>().interfaces.entry(line.get("interface")?).or_default())
    }

    /// The VRFs that it gives an instance.
    pub(crate) fn vrfs(&self) -> impl Iterator<Item = VrfName> {
        self.v2.instances.keys().chain(self.v3.instances.keys()).copied()
    }
}

const UNSUPPORTED: &[(Context, &str, &str)] = &[
    (ROOT, "router ospf (1-65535)$instance [WORD$rest...]", "numbered OSPF instances"),
    (INTERFACE, "ip ospf dead-interval minimal WORD$rest...", "sub-second OSPF hellos"),
    (INTERFACE, "ip ospf prefix-suppression [WORD$rest...]", "OSPF prefix suppression"),
    (INTERFACE, "ipv6 ospf6 authentication WORD$rest...", "OSPFv3 authentication"),
    (INTERFACE, "ipv6 ospf6 instance-id WORD$rest...", "OSPFv3 instance ids"),
    (ROUTER, "area AREA$area shortcut WORD$rest...", "shortcut areas"),
    (ROUTER, "compatible rfc1583", "RFC 1583's choice of external routes"),
    (ROUTER, "max-metric router-lsa on-shutdown WORD$rest...", "a maximum metric on shutdown"),
    (ROUTER, "mpls-te WORD$rest...", "OSPF traffic engineering"),
    (ROUTER, "ospf abr-type <ibm|shortcut|standard>", "this type of border router"),
    (ROUTER6, "domain-tag WORD$rest...", "a VPN's route tag in OSPFv3"),
];

fn commands_of<V: Version>() -> Vec<Command<Config>> {
    let context = pick::<V, _>(ROUTER, ROUTER6);
    let groups = [
        interface::commands::<V>(),
        router::commands::<V>(context),
        area::commands::<V>(context),
        tunnel::commands::<V>(context),
        redistribute::commands::<V>(context),
        restart::commands::<V>(context),
    ];
    groups.into_iter().flatten().collect()
}

impl Configuration for Config {
    fn commands() -> Vec<Command<Self>> {
        let refusal = |&(context, pattern, what)| Command::unsupported(context, pattern, what);
        let own =
            commands_of::<V2>().into_iter().chain(ldp_sync::commands()).chain(commands_of::<V3>());
        weft_policy::commands()
            .into_iter()
            .chain(own)
            .chain(frr::commands())
            .chain(UNSUPPORTED.iter().map(refusal))
            .collect()
    }
}
