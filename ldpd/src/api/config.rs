//! The config as a message.

use weft_proto::optional_text;
use weft_proto::v1::LdpConfig;
use weft_proto::v1::ldp_config::{self, Selection};
use weft_types::Afi;

use crate::config::{
    Allocation, Config, FamilyConfig, HelloConfig, RestartConfig, Scope, Selector, TtlSecurity,
};

pub(crate) fn message(config: &Config) -> LdpConfig {
    let neighbors = config.neighbors.iter().map(|(id, neighbor)| ldp_config::Neighbor {
        lsr_id: id.to_string(),
        session_holdtime: neighbor.session_holdtime.map(Into::into),
        ttl_security_disabled: neighbor.ttl_security == Some(TtlSecurity::Disabled),
        ttl_security_hops: match neighbor.ttl_security {
            Some(TtlSecurity::Hops(hops)) => Some(hops.into()),
            _ => None,
        },
        has_password: neighbor.password.is_some(),
    });
    LdpConfig {
        enabled: config.is_enabled,
        router_id: optional_text(config.router_id),
        ordered_control: config.mode.is_ordered,
        downstream_on_demand: config.mode.is_on_demand,
        conservative_retention: config.mode.is_conservative,
        loop_limit: config.mode.loop_limit.map(Into::into),
        hello: Some(hello(config.hello)),
        targeted_hello: Some(hello(config.targeted_hello)),
        wait_for_sync: config.wait_for_sync.map(Into::into),
        graceful_restart: Some(restart(config.restart)),
        prefer_ipv4: config.prefers_ipv4,
        cisco_interop: config.has_cisco_preference,
        neighbors: neighbors.collect(),
        ipv4: config.families.get(&Afi::Ipv4).map(family),
        ipv6: config.families.get(&Afi::Ipv6).map(family),
    }
}

pub(super) fn restart(config: RestartConfig) -> ldp_config::GracefulRestart {
    ldp_config::GracefulRestart {
        enabled: config.is_enabled,
        reconnect: config.reconnect.into(),
        recovery: config.recovery.into(),
        neighbor_liveness: config.neighbor_liveness.into(),
        max_recovery: config.max_recovery.into(),
    }
}

fn family(family: &FamilyConfig) -> ldp_config::Family {
    let interfaces = family.interfaces.iter().map(|(name, own)| ldp_config::Interface {
        name: name.to_string(),
        hello: Some(hello(*own)),
    });
    let (labels, of_prefixes) = (&family.labels, |prefixes| Selection { peers: None, prefixes });
    ldp_config::Family {
        transport_address: optional_text(family.transport),
        hello: Some(hello(family.hello)),
        targeted_hello: Some(hello(family.targeted_hello)),
        session_holdtime: family.session_holdtime.map(Into::into),
        ttl_security_disabled: family.no_ttl_security,
        interfaces: interfaces.collect(),
        targets: family.targets.iter().map(ToString::to_string).collect(),
        accept_targeted: family
            .guests
            .as_ref()
            .map(|it| Selection { peers: name(it), prefixes: None }),
        allocate_host_routes: labels.allocate == Allocation::HostRoutes,
        allocate: match &labels.allocate {
            Allocation::For(list) => Some(of_prefixes(Some(list.name().into()))),
            _ => None,
        },
        advertise: Some(scope(&labels.advertise)),
        accept: Some(scope(&labels.accept)),
        explicit_null: labels.explicit_null.as_ref().map(name).map(of_prefixes),
    }
}

fn hello(HelloConfig { interval, holdtime }: HelloConfig) -> ldp_config::Hello {
    ldp_config::Hello { interval: interval.map(Into::into), holdtime: holdtime.map(Into::into) }
}

fn name(Selector(list): &Selector) -> Option<String> {
    list.as_ref().map(|list| list.name().into())
}

fn scope(scope: &Scope) -> Selection {
    Selection { peers: name(&scope.peers), prefixes: name(&scope.prefixes) }
}
