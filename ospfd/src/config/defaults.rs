//! From config to settings, with FRR's defaults.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use weft_types::{Afi, Family, Interface};

use super::{InstanceConfig, InterfaceConfig, Scheme};
use crate::authentication::Credentials;
use crate::packet::{AreaId, BACKBONE};
use crate::routing::path::MAX_PATHS;
use crate::settings::{
    Addressing, AreaType, Attachment, LdpSync, LinkName, NetworkType, Parameters, Port, Settings,
};
use crate::timers::Throttle;
use crate::version::{Address, Prefix, Version};

const SPF: Throttle = Throttle::millis(0, 50, 5000);
/// Only an LSA that keeps changing is slowed to MinLSInterval, so that a router starts promptly.
const ORIGINATION: Throttle = Throttle::millis(0, 200, 5000);
/// In Mbit/s.
const REFERENCE_BANDWIDTH: u32 = 100_000;
const UNKNOWN_SPEED: u32 = 10_000;

fn subnet<V: Version>(address: &IpNet) -> Option<(Address<V>, Prefix<V>)> {
    Some((V::Family::address(address.addr())?, V::Family::prefix(address.trunc())?))
}

fn is_link_local(address: &IpNet) -> bool {
    matches!(address, IpNet::V6(address) if address.addr().is_unicast_link_local())
}

impl InstanceConfig {
    pub(crate) fn settings(&self) -> Settings {
        let tunnel = |(name, config): (&LinkName, &InterfaceConfig)| {
            let area = config.area.unwrap_or(BACKBONE);
            let usual_dead = config.hello_interval.unwrap_or(10).saturating_mul(4);
            (*name, (area, self.parameters(config, area, 1, usual_dead)))
        };
        Settings {
            distances: self.distances.map(|own| own.or(self.distance).unwrap_or(110)),
            maximum_paths: self.maximum_paths.map_or(MAX_PATHS, usize::from).min(MAX_PATHS),
            spf: self.spf.unwrap_or(SPF),
            origination: self.lsa_interval_ms.map_or(ORIGINATION, |ms| Throttle::millis(0, ms, ms)),
            min_arrival: Duration::from_millis(self.min_arrival_ms.unwrap_or(1000).into()),
            log_adjacency: self.log_adjacency,
            areas: self.areas.clone(),
            tunnels: self.tunnels.iter().map(tunnel).collect(),
            redistribute: self.redistribute.clone(),
            default_metric: self.default_metric.unwrap_or(20),
            default_route: self.default_route.clone(),
            summary_addresses: self.summary_addresses.clone(),
            max_metric: self.max_metric,
            max_lsa: self.max_lsa,
            graceful: self.graceful.clone(),
            domain: self.domain,
        }
    }

    fn parameters(
        &self,
        config: &InterfaceConfig,
        area: AreaId,
        cost: u16,
        dead: u16,
    ) -> Parameters {
        Parameters {
            cost: config.cost.unwrap_or(cost),
            priority: config.priority.unwrap_or(1),
            hello_interval: config.hello_interval.unwrap_or(10),
            dead_interval: config.dead_interval.unwrap_or(dead),
            retransmit_interval: config.retransmit_interval.unwrap_or(5),
            transmit_delay: config.transmit_delay.unwrap_or(1),
            mtu_ignore: config.mtu_ignore,
            credentials: match config.scheme.as_ref().or(self.area_schemes.get(&area)) {
                None | Some(Scheme::Null) => Credentials::None,
                Some(Scheme::Password) => Credentials::Password(config.password.unwrap_or([0; 8])),
                Some(Scheme::Digest) => Credentials::Keys(config.keys.clone()),
                Some(Scheme::Chain(chain)) => Credentials::Chain(chain.clone()),
            },
            bfd: config.bfd,
            ldp_sync: None,
        }
    }

    /// `None` if OSPF does not run on the interface.
    pub(crate) fn port<V: Version>(
        &self,
        config: &InterfaceConfig,
        port: &Interface,
    ) -> Option<Port<V>> {
        let ours = port.addresses.iter().filter(|it| Afi::of(it.addr()) == V::AFI);
        let (link_local, routable): (Vec<_>, Vec<_>) = ours
            .filter(|it| !it.addr().is_loopback() && !self.is_sham_endpoint(it.addr()))
            .partition(|it| is_link_local(it));
        let (mut up, mut interfaces) = (port.up, Vec::new());
        match V::AFI {
            Afi::Ipv4 => {
                let mut seen = Vec::new();
                for address in routable {
                    let Some(area) = config.area.or_else(|| self.area_of(address)) else {
                        continue;
                    };
                    let secondary = seen.contains(&address.trunc());
                    seen.push(address.trunc());
                    if !secondary || port.loopback && config.network.is_none() {
                        interfaces.extend(self.interface(config, port, area, address, &[address]));
                    }
                }
            }
            // RFC 5340 §2.1: it runs once on a link, whatever subnets that has.
            Afi::Ipv6 => {
                let none = IpNet::from(V::UNSPECIFIED.into());
                let address = link_local.first().filter(|_| !port.loopback).map_or(&none, |it| *it);
                up &= port.loopback || !link_local.is_empty();
                interfaces.extend(self.interface(config, port, config.area?, address, &routable));
            }
        }
        (!interfaces.is_empty()).then_some(Port { up, interfaces })
    }

    fn interface<V: Version>(
        &self,
        config: &InterfaceConfig,
        port: &Interface,
        area: AreaId,
        own: &IpNet,
        subnets: &[&IpNet],
    ) -> Option<(Attachment<V>, Parameters, Addressing<V>)> {
        let (address, prefix) = subnet::<V>(own)?;
        // A loopback that is given a type advertises its whole subnet.
        let usual = match port {
            Interface { loopback: true, .. } => NetworkType::Loopback,
            Interface { point_to_point: true, .. } => NetworkType::PointToPoint,
            _ => NetworkType::Broadcast,
        };
        let attachment = Attachment {
            address,
            prefix,
            index: port.index,
            area,
            area_type: self.areas.get(&area).map_or(AreaType::Normal, |area| area.area_type),
            network: config.network.unwrap_or(usual),
            passive: port.loopback || config.passive.unwrap_or(self.passive_by_default),
            mtu: port.mtu.try_into().unwrap_or(u16::MAX),
        };
        let dead = match V::AFI {
            Afi::Ipv4 => config.hello_interval.unwrap_or(10).saturating_mul(4),
            Afi::Ipv6 => 40,
        };
        let peers = self.peers.iter().chain(&config.peers).filter_map(|(other, peer)| {
            let other = V::Family::address(*other)?;
            (other != address && V::is_on_link(&attachment, other)).then_some((other, *peer))
        });
        let subnets = subnets.iter().copied().filter_map(subnet::<V>).collect();
        let addressing = Addressing { subnets, peers: peers.collect(), ends: None };
        let parameters = Parameters {
            ldp_sync: self
                .ldp_sync(config, port, attachment.network)
                .filter(|_| !attachment.passive),
            ..self.parameters(config, area, self.cost_of(port), dead)
        };
        Some((attachment, parameters, addressing))
    }

    /// One neighbour without LDP would turn traffic away from all on a shared network, so that has
    /// to be asked for (RFC 5443 §3).
    fn ldp_sync(
        &self,
        config: &InterfaceConfig,
        port: &Interface,
        network: NetworkType,
    ) -> Option<LdpSync> {
        let is_on =
            config.ldp_sync.unwrap_or(self.ldp_sync && network == NetworkType::PointToPoint);
        (is_on && port.vrf.is_default()).then_some(LdpSync {
            is_operational: port.ldp_synchronized,
            holddown: config.ldp_holddown.or(self.ldp_holddown).unwrap_or(0),
        })
    }

    fn is_sham_endpoint(&self, address: IpAddr) -> bool {
        self.tunnels.keys().filter_map(|name| name.sham_ends()).any(|[local, _]| local == address)
    }

    fn area_of(&self, address: &IpNet) -> Option<AreaId> {
        let covering = self.networks.iter().rfind(|(network, _)| network.contains(&address.addr()));
        covering.map(|(_, area)| *area)
    }

    fn cost_of(&self, interface: &Interface) -> u16 {
        if interface.loopback {
            return 0;
        }
        let speed = if interface.speed == 0 { UNKNOWN_SPEED } else { interface.speed };
        let reference = self.reference_bandwidth.unwrap_or(REFERENCE_BANDWIDTH);
        ((reference + speed / 2) / speed).clamp(1, u16::MAX.into()) as u16
    }
}
