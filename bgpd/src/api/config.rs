//! The config as messages.

use std::net::IpAddr;

use weft_policy::{Community, RouteMap};
use weft_proto::optional_text;
use weft_proto::v1::{self, bgp_neighbor_config, bgp_terms, bgp_unicast_config};
use weft_types::{Afi, Label, VrfName};

use super::{family_code, family_codes, path, texts};
use crate::config::{
    Config, Filters, LabelChoice, Neighbor, NextHopSelf, OwnAs, RestartRole, Router, SentPaths,
    Unicast, UpdateSource,
};
use crate::packet::AfiSafi;

pub(super) fn message(config: &Config) -> v1::BgpConfig {
    v1::BgpConfig {
        routers: config.routers.iter().map(|(vrf, it)| router(*vrf, it)).collect(),
        overlap_reject_vrfs: texts(&config.rejects_overlaps),
    }
}

fn name(map: &Option<RouteMap>) -> Option<String> {
    map.as_ref().map(|map| map.name().into())
}

fn router(vrf: VrfName, router: &Router) -> v1::BgpRouterConfig {
    let Router { template, selection, restart, .. } = router;
    let family = |afi| Some(unicast(&router.unicast[afi], !router.drops_unimported[afi]));
    let ranges = router.listen_ranges.iter();
    v1::BgpRouterConfig {
        vrf: vrf.to_string(),
        asn: router.asn.0,
        router_id: optional_text(router.router_id),
        keepalive_seconds: template.timers.keepalive.into(),
        hold_seconds: template.timers.hold.into(),
        default_families: family_codes(template.default_families),
        ebgp_requires_policy: template.ebgp_requires_policy,
        log_neighbor_changes: router.log_neighbor_changes,
        neighbors: router.neighbors.iter().map(|(at, it)| neighbor(Some(*at), it)).collect(),
        ipv4_unicast: family(Afi::Ipv4),
        ipv6_unicast: family(Afi::Ipv6),
        cluster_id: optional_text(router.cluster_id),
        client_to_client_reflection: router.reflects_between_clients,
        reflector_allows_outbound_policy: router.edits_reflected,
        peer_groups: router.groups.values().map(|group| neighbor(None, group)).collect(),
        listen_ranges: ranges.map(|(range, group)| (range.to_string(), group.clone())).collect(),
        listen_limit: router.listen_limit.into(),
        default_local_pref: selection.default_local_pref,
        as_path_ignore: selection.ignores_as_path,
        always_compare_med: selection.always_compares_med,
        med_missing_as_worst: selection.missing_med_is_worst,
        multipath_relax: selection.relaxes_multipath,
        restart_seconds: restart.restart_time.into(),
        stalepath_seconds: restart.stale_time.into(),
        select_defer_seconds: restart.defer_time.into(),
        preserve_forwarding_state: restart.is_always_preserved,
    }
}

pub(super) fn neighbor(address: Option<IpAddr>, config: &Neighbor) -> v1::BgpNeighborConfig {
    let restart = match config.restart {
        RestartRole::Both => bgp_neighbor_config::Restart::Both,
        RestartRole::Helper => bgp_neighbor_config::Restart::Helper,
        RestartRole::Neither => bgp_neighbor_config::Restart::Neither,
    };
    v1::BgpNeighborConfig {
        address: optional_text(address).unwrap_or_default(),
        remote_as: config.expected_as().map(|asn| asn.0),
        external: config.is_external(),
        description: config.description.clone(),
        update_source: config.update_source.map(|source| match source {
            UpdateSource::Address(address) => address.to_string(),
            UpdateSource::Interface(name) => name.to_string(),
        }),
        keepalive_seconds: config.timers.keepalive.into(),
        hold_seconds: config.timers.hold.into(),
        connect_seconds: config.connect_retry.into(),
        shutdown: config.shutdown.is_some(),
        shutdown_message: config.shutdown.clone().filter(|message| !message.is_empty()),
        passive: config.passive,
        ttl: config.ttl().into(),
        bfd: config.bfd.is_some(),
        bfd_profile: optional_text(config.bfd.and_then(|bfd| bfd.profile)),
        families: family_codes(config.families()),
        terms: config.families().iter().map(|family| terms(config, family)).collect(),
        peer_group: config.group.clone(),
        local_as: config.local_as.map(|local| local.asn.0),
        local_as_no_prepend: config.local_as.is_some_and(|local| !local.is_prepended),
        local_as_replaces: config.local_as.is_some_and(|local| local.replaces),
        ttl_security_hops: config.ttl_security.map(Into::into),
        has_password: config.password.is_some(),
        checks_connected: config.checks_connected,
        enforces_first_as: config.enforces_first_as,
        advertisement_seconds: config.advertisement_interval.into(),
        restart: restart.into(),
    }
}

fn filters(filters: &Filters, lacks_policy: bool) -> Option<bgp_terms::Filters> {
    Some(bgp_terms::Filters {
        route_map: name(&filters.route_map),
        prefix_list: filters.prefix_list.as_ref().map(|list| list.name().into()),
        distribute_list: filters.access_list.as_ref().map(|list| list.name().into()),
        filter_list: filters.as_path_list.as_ref().map(|list| list.name().into()),
        lacks_policy,
    })
}

fn terms(config: &Neighbor, family: AfiSafi) -> v1::BgpTerms {
    let (terms, [lacks_inbound, lacks_outbound]) =
        (config.terms(family), config.lacks_policy(family));
    let [standard, extended, large] = terms.unsent_communities;
    v1::BgpTerms {
        family: family_code(family),
        route_reflector_client: terms.is_client,
        inbound: filters(&terms.inbound, lacks_inbound),
        outbound: filters(&terms.outbound, lacks_outbound),
        limit: terms.limit.map(|limit| bgp_terms::Limit {
            prefixes: limit.most,
            warning_percent: limit.warning_percent.into(),
            warning_only: limit.only_warns,
            restart_minutes: limit.restart_minutes.map(Into::into),
            force: limit.counts_refused,
        }),
        site_of_origin: optional_text(terms.site_of_origin.map(Community::Extended)),
        allowas_in: if let OwnAs::AtMost(times) = terms.own_as { times.into() } else { 0 },
        allowas_origin: terms.own_as == OwnAs::IfOrigin,
        weight: terms.weight.into(),
        soft_reconfiguration: terms.keeps_refused,
        next_hop_self: terms.next_hop_self.is_some(),
        next_hop_self_force: terms.next_hop_self == Some(NextHopSelf::Always),
        as_path_unchanged: terms.unchanged.as_path,
        next_hop_unchanged: terms.unchanged.next_hop,
        med_unchanged: terms.unchanged.med,
        as_override: terms.as_override,
        remove_private_as: terms
            .private_as
            .map(|it| bgp_terms::PrivateAs { all: it.always, replace: it.replaces }),
        sends_standard_communities: !standard,
        sends_extended_communities: !extended,
        sends_large_communities: !large,
        default_originate: terms.default_originate.is_some(),
        default_route_map: terms.default_originate.as_ref().and_then(name),
        sends_all_paths: terms.sent_paths == SentPaths::All,
        sends_best_of_each_as: terms.sent_paths == SentPaths::BestOfEachAs,
        receives_paths: !terms.refuses_paths,
    }
}

fn unicast(config: &Unicast, retains_all_targets: bool) -> v1::BgpUnicastConfig {
    let Unicast { networks, import_check, redistribute, aggregates, installing, vpn, leaks } =
        config;
    let redistribute = redistribute.iter().map(|(protocol, how)| {
        let (protocol, route_map) = (v1::Protocol::from(*protocol).into(), name(&how.route_map));
        bgp_unicast_config::Redistribution { protocol, metric: how.metric, route_map }
    });
    let aggregates = aggregates.iter().map(|(prefix, how)| bgp_unicast_config::Aggregate {
        prefix: prefix.to_string(),
        as_set: how.as_set,
        summary_only: how.summary_only,
        origin: how.origin.map_or(0, path::origin),
        route_map: name(&how.route_map),
    });
    v1::BgpUnicastConfig {
        networks: texts(networks.keys()),
        network_route_maps: (networks.iter())
            .filter_map(|(prefix, map)| Some((prefix.to_string(), name(map)?)))
            .collect(),
        import_check: *import_check,
        redistribute: redistribute.collect(),
        aggregates: aggregates.collect(),
        rd: optional_text(vpn.rd),
        label: vpn.label.and_then(LabelChoice::fixed).map(Label::get),
        auto_label: vpn.label == Some(LabelChoice::Auto),
        labels_per_next_hop: vpn.labels_per_next_hop,
        import_targets: texts(&vpn.import_targets),
        export_targets: texts(&vpn.export_targets),
        import_route_map: name(&vpn.import_map),
        export_route_map: name(&vpn.export_map),
        import_vpn: vpn.import,
        export_vpn: vpn.export,
        import_vrfs: texts(&leaks.sources),
        import_vrf_route_map: name(&leaks.route_map),
        maximum_paths: installing.external_paths.into(),
        maximum_ibgp_paths: installing.internal_paths.into(),
        external_distance: installing.external_distance.into(),
        internal_distance: installing.internal_distance.into(),
        local_distance: installing.local_distance.into(),
        retains_all_targets,
    }
}
