//! `show ip ospf`

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use weft_proto::v1::{self, OspfAreaType, ospf_instance::Area};

use super::{Report, discards_json, discards_text, joined, restart, span, without_nulls, words};

pub(crate) struct Summary(pub v1::OspfInstance);

const BACKBONE: &str = "0.0.0.0";

/// Of types 1 to 4 and 7, which OSPFv3 gives a scope in their high bits.
fn lsa_counts(area: &Area) -> [u32; 5] {
    let count = |kind| area.lsas.get(&kind).copied().unwrap_or(0);
    [1, 2, 3, 4, 7].map(|kind| count(kind) + count(0x2000 | kind))
}

pub(super) fn domain_id(community: u64) -> String {
    format!("{:04x}:{:012x}", community >> 48, community << 16 >> 16)
}

impl Summary {
    fn roles(&self, out: &mut dyn Write) -> io::Result<()> {
        let ospf = &self.0;
        let roles = [
            (" This router is an ABR\n", ospf.border_router),
            (
                " This router is an ASBR (injecting external routing information)\n",
                ospf.boundary_router,
            ),
            (" Advertising its links at the maximum metric\n", ospf.max_metric),
        ];
        write!(out, "{}", words(&roles))?;
        if let Some(domain) = ospf.domain {
            let id = domain.id.map_or("none".into(), domain_id);
            let tag = domain.tag.map_or("none".into(), |tag| tag.to_string());
            writeln!(out, " Connected to a VPN's backbone: domain id {id}, route tag {tag}")?;
        }
        if let Some(max) = ospf.max_lsa {
            let (lsas, limit, times) = (max.lsas, max.limit, max.times_exceeded);
            writeln!(
                out,
                " LSAs of other routers {lsas}, max-lsa {limit}, exceeded {times} times"
            )?;
            if let Some(left) = max.ignoring_ms {
                writeln!(out, " Ignoring all neighbors for another {}", span(left))?;
            }
        }
        Ok(())
    }

    /// The keys that both versions have.
    pub(super) fn common_json(&self) -> Value {
        let ospf = &self.0;
        let max_lsa = ospf.max_lsa.map(|max| {
            without_nulls(json!({
                "limit": max.limit,
                "lsas": max.lsas,
                "timesExceeded": max.times_exceeded,
                "ignoringMsecs": max.ignoring_ms,
            }))
        });
        json!({
            "routerId": ospf.router_id,
            "spfScheduleDelayMsecs": ospf.spf.unwrap_or_default().delay_ms,
            "maximumPaths": ospf.maximum_paths,
            "preference": ospf.distance,
            "maxLsa": max_lsa,
            "gracefulRestart": restart::own_json(ospf),
            "discards": discards_json(&ospf.discards),
            "discardsOutsideInstances": discards_json(&ospf.strays),
        })
    }
}

impl Report for Summary {
    fn text(&self, out: &mut dyn Write) -> io::Result<()> {
        let ospf = &self.0;
        let (spf, lsa) = (ospf.spf.unwrap_or_default(), ospf.origination.unwrap_or_default());
        writeln!(out, " OSPF Routing Process, Router ID: {}", ospf.router_id)?;
        let v1::OspfThrottle { delay_ms, hold_ms, max_hold_ms } = spf;
        writeln!(out, " SPF delay {delay_ms} msecs, hold time {hold_ms} to {max_hold_ms} msecs")?;
        if let Some(since) = ospf.since_spf_ms {
            writeln!(out, " SPF executed {} times, last {} ago", ospf.spf_runs, span(since))?;
        }
        writeln!(out, " LSA minimum interval {} to {} msecs", lsa.hold_ms, lsa.max_hold_ms)?;
        writeln!(out, " LSA minimum arrival {} msecs", ospf.min_arrival_ms)?;
        writeln!(out, " Maximum equal-cost paths {}", ospf.maximum_paths)?;
        writeln!(out, " Administrative distance {}", ospf.distance)?;
        self.roles(out)?;
        restart::own_text(ospf, out)?;
        writeln!(out, " Number of external LSA {}", ospf.external_lsas)?;
        writeln!(out, " Discarded: {}", discards_text(&ospf.discards))?;
        if !ospf.strays.is_empty() {
            writeln!(out, " Discarded outside all instances: {}", discards_text(&ospf.strays))?;
        }
        for area in &ospf.areas {
            let Area { id, interfaces, active_interfaces: active, full_neighbors, .. } = area;
            let [router, network, summary, asbr, nssa] = lsa_counts(area);
            let notes = [
                (" (Backbone)", id == BACKBONE),
                (" (Stub)", area.r#type() == OspfAreaType::Stub),
                (" (NSSA)", area.r#type() == OspfAreaType::Nssa),
                (", no summary", area.no_summary),
                (", translating", area.translating),
                (", transit", area.transit),
            ];
            writeln!(out, " Area ID: {id}{}", words(&notes))?;
            writeln!(out, "   Number of interfaces: Total: {interfaces}, Active: {active}")?;
            writeln!(out, "   Number of fully adjacent neighbors: {full_neighbors}")?;
            writeln!(
                out,
                "   Number of LSA: router {router}, network {network}, summary {summary}, \
                 ASBR summary {asbr}, NSSA {nssa}"
            )?;
        }
        Ok(())
    }

    fn json(&self) -> Value {
        let ospf = &self.0;
        let spf = ospf.spf.unwrap_or_default();
        let area = |area: &Area| {
            let [router, network, summary, asbr, nssa] = lsa_counts(area);
            let fields = json!({
                "backbone": (area.id == BACKBONE).then_some(true),
                "areaIfTotalCounter": area.interfaces,
                "areaIfActiveCounter": area.active_interfaces,
                "nbrFullAdjacentCounter": area.full_neighbors,
                "spfExecutedCounter": ospf.spf_runs,
                "lsaNumber": area.lsas.values().sum::<u32>(),
                "lsaRouterNumber": router,
                "lsaNetworkNumber": network,
                "lsaSummaryNumber": summary,
                "lsaAsbrNumber": asbr,
                "lsaNssaNumber": nssa,
                "stubNoSummary": (area.r#type() == OspfAreaType::Stub).then_some(area.no_summary),
                "nssa": (area.r#type() == OspfAreaType::Nssa).then_some(true),
                "nssaTranslatorElected": area.translating.then_some(true),
            });
            (area.id.clone(), without_nulls(fields))
        };
        let fields = json!({
            "holdtimeMinMsecs": spf.hold_ms,
            "holdtimeMaxMsecs": spf.max_hold_ms,
            "spfLastExecutedMsecs": ospf.since_spf_ms,
            "lsaMinIntervalMsecs": ospf.origination.map(|throttle| throttle.max_hold_ms),
            "lsaMinArrivalMsecs": ospf.min_arrival_ms,
            "abrType": ospf.border_router.then_some("Alternative Cisco"),
            "stubAdvertisement": ospf.max_metric.then_some(true),
            "providerEdge": ospf.domain.map(|_| true),
            "domainId": ospf.domain.and_then(|domain| domain.id).map(domain_id),
            "domainTag": ospf.domain.and_then(|domain| domain.tag),
            "asbrRouter": ospf.boundary_router.then_some("injectingExternalRoutingInformation"),
            "lsaExternalCounter": ospf.external_lsas,
            "attachedAreaCounter": ospf.areas.len(),
            "areas": ospf.areas.iter().map(area).collect::<Map<_, _>>(),
        });
        joined(self.common_json(), fields)
    }
}
