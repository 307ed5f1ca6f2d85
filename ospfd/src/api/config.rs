//! The config as a message.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use weft_proto::optional_text;
use weft_proto::v1::{self, ospf_config};
use weft_types::VrfName;

use crate::config::{InstanceConfig, InterfaceConfig, Scheme, VersionConfig};
use crate::packet::AreaId;
use crate::settings::{
    Aggregates, AreaSettings, AreaType, LogAdjacency, NetworkType, Peer, Redistribute,
    TranslatorRole,
};
use crate::timers::Throttle;

pub(crate) fn message(config: &VersionConfig) -> v1::OspfConfig {
    v1::OspfConfig {
        instances: config.instances.iter().map(|(vrf, it)| instance(*vrf, it)).collect(),
        interfaces: config.interfaces.iter().map(|(name, it)| interface(name, it)).collect(),
    }
}

fn instance(vrf: VrfName, config: &InstanceConfig) -> ospf_config::Instance {
    let networks = config.networks.iter().map(|(prefix, area)| ospf_config::Network {
        prefix: prefix.to_string(),
        area: area.to_string(),
    });
    let redistribute = config.redistribute.iter().map(|(source, how)| ospf_config::Redistribute {
        source: v1::Protocol::from(*source).into(),
        ..options(how)
    });
    let areas: BTreeSet<_> = config.areas.keys().chain(config.area_schemes.keys()).collect();
    let tunnels = config.tunnels.iter().map(|(name, tunnel)| ospf_config::Interface {
        transit_area: optional_text(name.transit()),
        ..interface(name, tunnel)
    });
    let [intra_area_distance, inter_area_distance, external_distance] =
        config.distances.map(|distance| distance.map(u32::from));
    ospf_config::Instance {
        vrf: vrf.to_string(),
        router_id: optional_text(config.router_id),
        networks: networks.collect(),
        passive_by_default: config.passive_by_default,
        redistribute: redistribute.collect(),
        default_metric: config.default_metric,
        distance: config.distance.map(u32::from),
        maximum_paths: config.maximum_paths.map(u32::from),
        reference_bandwidth: config.reference_bandwidth,
        spf: config.spf.map(Into::into),
        lsa_interval_ms: config.lsa_interval_ms,
        min_arrival_ms: config.min_arrival_ms,
        log_adjacency_changes: config.log_adjacency.is_some(),
        log_detail: config.log_adjacency == Some(LogAdjacency::Detail),
        areas: areas.into_iter().map(|id| area(*id, config)).collect(),
        tunnels: tunnels.collect(),
        neighbors: neighbors(&config.peers),
        default_route: config.default_route.as_ref().map(|default| options(&default.how)),
        default_route_always: config.default_route.as_ref().is_some_and(|default| default.always),
        summary_addresses: aggregates(&config.summary_addresses),
        intra_area_distance,
        inter_area_distance,
        external_distance,
        max_metric: config.max_metric.administrative,
        max_metric_on_startup_s: config.max_metric.on_startup.as_secs() as u32,
        max_lsa: config.max_lsa.map(|max| max.limit as u32),
        max_lsa_ignore_s: config.max_lsa.map(|max| max.ignore_time.as_secs() as u32),
        domain: config.domain.map(|domain| v1::OspfDomain { id: domain.id, tag: domain.tag }),
        graceful_restart: Some((&config.graceful).into()),
        ldp_sync: config.ldp_sync,
        ldp_holddown_s: config.ldp_holddown.map(u32::from),
    }
}

fn options(how: &Redistribute) -> ospf_config::Redistribute {
    ospf_config::Redistribute {
        metric: how.metric,
        metric_type: how.type2.map(|type2| 1 + u32::from(type2)),
        route_map: how.route_map.as_ref().map(|map| map.name().into()),
        ..Default::default()
    }
}

fn area(id: AreaId, config: &InstanceConfig) -> ospf_config::Area {
    let area = config.areas.get(&id).cloned().unwrap_or(AreaSettings::PLAIN);
    let role = Some(area.translator).filter(|role| *role != TranslatorRole::Candidate);
    ospf_config::Area {
        id: id.to_string(),
        r#type: v1::OspfAreaType::from(area.area_type).into(),
        no_summary: area.no_summary,
        default_cost: area.default_cost,
        ranges: aggregates(&area.ranges),
        translates: role.map(|role| role == TranslatorRole::Always),
        suppress_forwarding_address: area.suppress_forward,
        nssa_default: area.nssa_default.map(|it| {
            options(&Redistribute {
                filter: None,
                metric: Some(it.value),
                type2: Some(it.type2),
                route_map: None,
            })
        }),
        nssa_ranges: aggregates(&area.nssa_ranges),
        authentication: config.area_schemes.get(&id).map(scheme),
    }
}

fn aggregates(aggregates: &Aggregates) -> Vec<ospf_config::Aggregate> {
    let all = aggregates.0.iter().map(|(prefix, aggregate)| ospf_config::Aggregate {
        prefix: prefix.to_string(),
        advertise: aggregate.advertise,
        cost: aggregate.cost,
        tag: aggregate.tag,
    });
    all.collect()
}

fn neighbors(peers: &BTreeMap<IpAddr, Peer>) -> Vec<ospf_config::Neighbor> {
    let all = peers.iter().map(|(address, peer)| ospf_config::Neighbor {
        address: address.to_string(),
        priority: peer.priority.map(u32::from),
        poll_interval: peer.poll_interval.into(),
    });
    all.collect()
}

fn scheme(scheme: &Scheme) -> String {
    match scheme {
        Scheme::Null => "null".into(),
        Scheme::Password => "password".into(),
        Scheme::Digest => "message-digest".into(),
        Scheme::Chain(chain) => format!("key-chain {}", chain.name()),
    }
}

fn interface(name: &impl ToString, config: &InterfaceConfig) -> ospf_config::Interface {
    ospf_config::Interface {
        name: name.to_string(),
        area: optional_text(config.area),
        network: config.network.map_or(v1::OspfNetworkType::Unspecified, Into::into).into(),
        passive: config.passive,
        cost: config.cost.map(u32::from),
        priority: config.priority.map(u32::from),
        hello_interval: config.hello_interval.map(u32::from),
        dead_interval: config.dead_interval.map(u32::from),
        retransmit_interval: config.retransmit_interval.map(u32::from),
        transmit_delay: config.transmit_delay.map(u32::from),
        mtu_ignore: config.mtu_ignore,
        neighbors: neighbors(&config.peers),
        bfd: config.bfd.is_some(),
        bfd_profile: optional_text(config.bfd.and_then(|bfd| bfd.profile)),
        authentication: config.scheme.as_ref().map(scheme),
        transit_area: None,
        ldp_sync: config.ldp_sync,
        ldp_holddown_s: config.ldp_holddown.map(u32::from),
    }
}

impl From<Throttle> for v1::OspfThrottle {
    fn from(throttle: Throttle) -> Self {
        let [delay_ms, hold_ms, max_hold_ms] =
            [throttle.delay, throttle.hold, throttle.max_hold].map(|time| time.as_millis() as u32);
        Self { delay_ms, hold_ms, max_hold_ms }
    }
}

impl From<NetworkType> for v1::OspfNetworkType {
    fn from(network: NetworkType) -> Self {
        match network {
            NetworkType::Broadcast => Self::Broadcast,
            NetworkType::PointToPoint => Self::PointToPoint,
            NetworkType::Loopback => Self::Loopback,
            NetworkType::NonBroadcast => Self::NonBroadcast,
            NetworkType::PointToMultipoint { multicast: true } => Self::PointToMultipoint,
            NetworkType::PointToMultipoint { .. } => Self::PointToMultipointNonBroadcast,
            NetworkType::Virtual => Self::VirtualLink,
            NetworkType::Sham => Self::ShamLink,
        }
    }
}

impl From<AreaType> for v1::OspfAreaType {
    fn from(area_type: AreaType) -> Self {
        match area_type {
            AreaType::Normal => Self::Normal,
            AreaType::Stub => Self::Stub,
            AreaType::Nssa => Self::Nssa,
        }
    }
}
