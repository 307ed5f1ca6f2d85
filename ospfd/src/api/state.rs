//! State as messages. A list is given a page at a time: what follows a key, with the items' keys.

use std::time::Instant;

use weft_proto::optional_text;
use weft_proto::v1::{self, ospf_instance, ospf_route};

use crate::context::Translator;
use crate::database::{ALL_TYPES, Scope, following, places};
use crate::discard::Discards;
use crate::instance::Instance;
use crate::interface::InterfaceState;
use crate::packet::{AreaId, RouterId};
use crate::routing::path::{Path, PathType, Source};
use crate::version::{Prefix, Version};

pub(super) const PAGE_SIZE: usize = 500;

pub(super) fn millis(from: Instant, to: Instant) -> u64 {
    to.saturating_duration_since(from).as_millis() as u64
}

pub(super) fn discards(discards: &Discards) -> Vec<v1::OspfDiscards> {
    let counts = discards.iter();
    counts.map(|(reason, count)| v1::OspfDiscards { reason: reason.to_string(), count }).collect()
}

pub(crate) fn instance<V: Version>(
    instance: &Instance<V>,
    strays: &Discards,
    now: Instant,
) -> v1::OspfInstance {
    let cx = &instance.cx;
    let areas = cx.areas.iter().map(|(id, area)| {
        let mut message = ospf_instance::Area {
            id: id.to_string(),
            r#type: v1::OspfAreaType::from(area.area_type).into(),
            no_summary: cx.settings.area(*id).no_summary,
            translating: area.translator != Translator::Disabled,
            transit: instance.topology.areas.get(id).is_some_and(|area| area.transit),
            ..Default::default()
        };
        for interface in instance.interfaces().filter(|own| own.link.attachment.area == *id) {
            message.interfaces += 1;
            message.active_interfaces += u32::from(interface.link.state != InterfaceState::Down);
            message.full_neighbors += interface.full_neighbors().count() as u32;
        }
        for ((_, key), _) in cx.database.range(places(Scope::Area(*id), ALL_TYPES)) {
            *message.lsas.entry(key.kind.0.into()).or_default() += 1;
        }
        message
    });
    let max_lsa = cx.settings.max_lsa.map(|max| ospf_instance::MaxLsa {
        limit: max.limit as u32,
        lsas: cx.database.foreign() as u32,
        times_exceeded: instance.overflows.count,
        ignoring_ms: instance
            .overflows
            .ignoring_until
            .filter(|it| *it > now)
            .map(|it| millis(now, it)),
    });
    let mut total = Discards::default();
    total.add(&instance.discards);
    instance.interfaces().for_each(|interface| total.add(&interface.link.discards));
    v1::OspfInstance {
        router_id: cx.router_id.to_string(),
        distance: cx.settings.distances[0].into(),
        maximum_paths: cx.settings.maximum_paths as u32,
        spf: Some(cx.settings.spf.into()),
        origination: Some(cx.settings.origination.into()),
        min_arrival_ms: cx.settings.min_arrival.as_millis() as u32,
        boundary_router: instance.is_boundary_router(),
        spf_runs: instance.spf_runs,
        since_spf_ms: cx.spf_pace.last_run.map(|then| millis(then, now)),
        external_lsas: cx.database.range(places(Scope::Domain, [V::EXTERNAL; 2])).count() as u32,
        areas: areas.collect(),
        discards: discards(&total),
        strays: discards(strays),
        border_router: instance.topology.border,
        max_metric: instance.is_drained(),
        max_lsa,
        graceful_restart: Some((&cx.settings.graceful).into()),
        restart: Some(super::restart::own(cx.restart, now)),
        last_help_exit: optional_text(cx.last_help),
        last_help_refusal: optional_text(cx.last_refusal),
        domain: cx.settings.domain.map(|it| v1::OspfDomain { id: it.id, tag: instance.vpn_tag() }),
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Destination<V: Version> {
    Network(Prefix<V>),
    Router((RouterId, AreaId)),
}

pub(crate) fn routes<V: Version>(
    instance: &Instance<V>,
    _: Instant,
    after: Option<Destination<V>>,
) -> Vec<(Destination<V>, v1::OspfRoute)> {
    let table = &instance.table;
    let (networks, routers) = match after {
        None => (Some(following(None)), following(None)),
        Some(Destination::Network(prefix)) => (Some(following(Some(prefix))), following(None)),
        Some(Destination::Router(id)) => (None, following(Some(id))),
    };
    let networks = networks.into_iter().flat_map(|range| table.networks.range(range));
    let networks =
        networks.map(|(prefix, path)| (Destination::Network(*prefix), route(prefix, path)));
    let routers = instance.topology.routers.range(routers).map(|(id, to)| {
        let (border_router, boundary_router) = (to.flags.border, to.flags.boundary);
        let message = v1::OspfRoute { border_router, boundary_router, ..route(&id.0, &to.path) };
        (Destination::Router(*id), message)
    });
    networks.chain(routers).take(PAGE_SIZE).collect()
}

fn route<V: Version>(destination: &impl ToString, path: &Path<V>) -> v1::OspfRoute {
    let (kind, type2_cost) = match path.kind {
        PathType::IntraArea => (ospf_route::Type::IntraArea, None),
        PathType::InterArea => (ospf_route::Type::InterArea, None),
        PathType::External1 => (ospf_route::Type::External1, None),
        PathType::External2(metric) => (ospf_route::Type::External2, Some(metric)),
    };
    let hops = path.hops.iter().map(|hop| ospf_route::Hop {
        gateway: optional_text(hop.gateway),
        interface: hop.interface.map_or("sham-link".into(), |name| name.to_string()),
    });
    v1::OspfRoute {
        destination: destination.to_string(),
        border_router: false,
        boundary_router: false,
        r#type: kind.into(),
        cost: path.cost,
        type2_cost,
        area: path.area.to_string(),
        tag: path.tag(),
        nssa: matches!(path.source, Source::Nssa(_)),
        discard: path.source == Source::Range,
        hops: hops.collect(),
    }
}
