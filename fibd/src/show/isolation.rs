//! `show isolation` and `show packet-path`.

use std::io::Write;

use anyhow::{Result, bail};
use serde_json::{Value, json};
use weft_config::Args;
use weft_proto::v1::packet_path::Fate;
use weft_proto::v1::trace_request::{Kind, Packet};
use weft_proto::v1::tracer_client::TracerClient;
use weft_proto::v1::{self, Empty, FibRouteFilter, FibScope, TraceRequest, fib_routes};
use weft_runtime::Session;
use weft_runtime::output::Table;

use super::{fibd, scope};

pub(super) async fn isolation(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut drops = fibd(session).list_drops(scope(args)).await?.into_inner().drops;
    drops.retain(|drop| drop.last_source.is_some());
    let config = fibd(session).get_config(Empty {}).await?.into_inner();
    let mut json = json!({});
    for vrf in fibd(session).list_vrfs(Empty {}).await?.into_inner().vrfs {
        let Some(own) = config.vrfs.get(&vrf.name) else { continue };
        if args.text("vrf").map_or(own.isolation.is_none(), |only| only != vrf.name) {
            continue;
        }
        let mode = own.isolation.as_deref().unwrap_or("none");
        let drops = drops.iter().filter(|drop| drop.vrf == vrf.name);
        let routes = if args.has("routes") { routes(session, &vrf.name).await? } else { vec![] };
        let site = |it: &fib_routes::Entry| it.route.as_ref().and_then(|it| it.site.clone());
        if args.has("json") {
            let drops = drops.map(|drop| {
                json!({
                    "interfaceName": drop.interface, "reason": drop.reason, "packets": drop.packets,
                    "lastSource": drop.last_source, "lastDestination": drop.last_destination,
                })
            });
            let pairs = own.isolation_pairs.iter().map(|it| json!([it.one, it.other]));
            json[&vrf.name] = json!({
                "isolation": mode, "importTargets": vrf.imported_targets,
                "pairs": Value::from_iter(pairs), "drops": Value::from_iter(drops),
            });
            for route in &routes {
                json[&vrf.name]["routes"][&route.prefix] =
                    json!({"site": site(route), "targets": route.counted_targets});
            }
            continue;
        }
        writeln!(session, "VRF {}: isolation {mode}", vrf.name)?;
        let imports = Some(vrf.imported_targets.join(" ")).filter(|it| !it.is_empty());
        writeln!(session, " Imports {}", imports.as_deref().unwrap_or("nothing"))?;
        for pair in &own.isolation_pairs {
            writeln!(session, " Pairs {} with {}", pair.one, pair.other)?;
        }
        for drop in drops {
            let place = drop.interface.as_deref().unwrap_or("a shared port");
            let (from, to) = (drop.last_source(), drop.last_destination());
            let (count, reason) = (drop.packets, &drop.reason);
            writeln!(session, " Dropped {count} on {place} as {reason}, the last {from} -> {to}")?;
        }
        if !routes.is_empty() {
            let mut table = Table::new(&[" Prefix", "Site", "Counts as having"]);
            for route in &routes {
                let site = site(route).unwrap_or_else(|| "own".into());
                table.row(&[
                    &format!(" {}", route.prefix),
                    &site,
                    &route.counted_targets.join(" "),
                ]);
            }
            write!(session, "{table}")?;
        }
    }
    if args.has("json") { session.json(json) } else { Ok(()) }
}

async fn routes(session: &mut Session<'_>, vrf: &str) -> Result<Vec<fib_routes::Entry>> {
    let mut routes = Vec::new();
    for afi in [v1::Afi::Ipv4, v1::Afi::Ipv6] {
        let filter = FibRouteFilter { vrf: vrf.into(), afi: afi.into(), ..Default::default() };
        let mut parts = fibd(session).list_routes(filter).await?.into_inner();
        while let Some(part) = parts.message().await? {
            routes.extend(part.routes.into_iter().filter(|route| route.selected));
        }
    }
    Ok(routes)
}

pub(super) async fn packet_path(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let FibScope { vrf, interface, .. } = scope(args);
    let has_ports = args.has("from") || args.has("to");
    let protocol = match args.text("protocol") {
        Some("tcp") => Some(6),
        Some("udp") => Some(17),
        _ if has_ports => bail!("ports need `protocol tcp` or `protocol udp`"),
        Some("icmp") => None,
        _ => args.optional("protocol")?,
    };
    let packet = Packet {
        vrf,
        interface,
        source: args.get("source")?,
        destination: args.get("destination")?,
        protocol,
        source_port: args.optional("from")?.unwrap_or(49152),
        destination_port: args.optional("to")?.unwrap_or(9),
        dscp: args.optional("dscp")?.unwrap_or(0),
        ttl: args.optional("ttl")?.unwrap_or(0),
        size: args.optional("size")?.unwrap_or(0),
        dont_fragment: args.has("df"),
    };
    let request = TraceRequest { kind: Some(Kind::Packet(packet)) };
    let path = TracerClient::new(session.channel()).trace(request).await?.into_inner();
    if args.has("json") {
        let mut json = match path.fate {
            Some(Fate::Sent(it)) => {
                json!({"verdict": "forwarded", "interface": it.interface, "nextHop": it.next_hop})
            }
            Some(Fate::Local(it)) => json!({"verdict": "local", "vrfName": it.vrf}),
            Some(Fate::Dropped(it)) => json!({"verdict": "dropped", "reason": it.reason}),
            None => json!({"verdict": "held"}),
        };
        json["steps"] = path.steps.into();
        return session.json(json);
    }
    path.steps.iter().try_for_each(|step| writeln!(session, "{step}"))?;
    Ok(writeln!(session, "{}", path.ending())?)
}
