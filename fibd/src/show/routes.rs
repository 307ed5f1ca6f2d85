//! Routes and labels, in FRR's forms. Both print as they arrive, since a table can be very large.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;

use anyhow::Result;
use serde_json::{Value, json};
use weft_config::Args;
use weft_proto::v1::fib_route_filter::Destination;
use weft_proto::v1::next_hop::Kind;
use weft_proto::v1::{self, FibNextHop, NextHop, fib_lsps, fib_routes};
use weft_runtime::Session;
use weft_runtime::output::{JsonWriter, uptime};
use weft_types::{Afi, Label, Protocol};

use super::fibd;

const LEGEND: &str = "Codes: C - connected, S - static, O - OSPF, R - RIP, B - BGP, P - program,\n       \
                      > - selected route, * - FIB route\n";

pub(super) fn protocol(message: v1::Protocol, afi: Afi) -> &'static str {
    Protocol::try_from(message).map_or("unknown", |protocol| protocol.name_in(afi))
}

pub(super) fn family(args: &Args) -> Afi {
    if args.has("ipv6") { Afi::Ipv6 } else { Afi::Ipv4 }
}

/// A resolved next hop, as text and as JSON.
pub(super) fn path(hop: &NextHop) -> (String, Value) {
    let row = Row { hop, role: Role::Direct };
    (row.text(), row.json(true))
}

fn labels(labels: &[u32]) -> String {
    labels.iter().map(|label| Label::from_bits(*label).to_string()).collect::<Vec<_>>().join("/")
}

/// A line for each next hop, and one for each path beneath a next hop that is really recursive.
struct Row<'a> {
    hop: &'a NextHop,
    role: Role<'a>,
}

#[derive(Clone, Copy, PartialEq)]
enum Role<'a> {
    Direct,
    Recursive,
    Resolver,
    Inactive(&'a str),
}

fn rows(next_hops: &[FibNextHop]) -> Vec<Row<'_>> {
    let mut rows = Vec::new();
    for FibNextHop { next_hop, paths, reason } in next_hops {
        let Some(hop) = next_hop else { continue };
        match &paths[..] {
            [] => rows.push(Row { hop, role: Role::Inactive(reason) }),
            [path] if path.gateway == hop.gateway => {
                rows.push(Row { hop: path, role: Role::Direct })
            }
            _ => {
                rows.push(Row { hop, role: Role::Recursive });
                rows.extend(paths.iter().map(|hop| Row { hop, role: Role::Resolver }));
            }
        }
    }
    rows
}

impl Row<'_> {
    fn carries_packets(&self) -> bool {
        matches!(self.role, Role::Direct | Role::Resolver)
    }

    fn text(&self) -> String {
        let hop = self.hop;
        let mut text = match hop.kind() {
            Kind::Neighbor => format!("via {}, {}", hop.gateway, hop.interface),
            Kind::Interface => format!("is directly connected, {}", hop.interface),
            Kind::Recursive | Kind::LabelPath | Kind::Unspecified => format!("via {}", hop.gateway),
            Kind::Lookup => "is looked up".into(),
            Kind::Blackhole => "unreachable (blackhole)".into(),
            Kind::Reject => "unreachable (ICMP unreachable)".into(),
        };
        text.extend(hop.vrf.iter().map(|vrf| format!(" (vrf {vrf})")));
        match self.role {
            Role::Recursive => text += " (recursive)",
            Role::Resolver => text.insert_str(0, "  "),
            Role::Inactive(reason) => text += &format!(" inactive ({reason})"),
            Role::Direct => {}
        }
        if !hop.labels.is_empty() {
            text += &format!(", label {}", labels(&hop.labels));
        }
        text
    }

    fn json(&self, is_installed: bool) -> Value {
        let hop = self.hop;
        let mut object = json!({});
        let flags = [
            ("fib", is_installed && self.carries_packets()),
            ("active", !matches!(self.role, Role::Inactive(_))),
            ("recursive", self.role == Role::Recursive),
            ("resolver", self.role == Role::Resolver),
            ("directlyConnected", matches!(hop.kind(), Kind::Interface | Kind::Lookup)),
            ("unreachable", matches!(hop.kind(), Kind::Blackhole | Kind::Reject)),
            ("blackhole", hop.kind() == Kind::Blackhole),
            ("reject", hop.kind() == Kind::Reject),
        ];
        flags
            .into_iter()
            .filter(|(_, is_set)| *is_set)
            .for_each(|(key, _)| object[key] = true.into());
        if !hop.gateway.is_empty() {
            object["ip"] = hop.gateway.as_str().into();
            object["afi"] = if hop.gateway.contains(':') { "ipv6" } else { "ipv4" }.into();
        }
        if !hop.interface.is_empty() {
            object["interfaceName"] = hop.interface.as_str().into();
        }
        if let Some(vrf) = &hop.vrf {
            object["vrf"] = vrf.as_str().into();
        }
        if !hop.labels.is_empty() {
            object["labels"] = hop.labels.clone().into();
        }
        if let Role::Inactive(reason) = self.role {
            object["inactiveReason"] = reason.into();
        }
        object
    }
}

pub(super) async fn routes(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let kind = if args.has("longer") { Destination::Within } else { Destination::Prefix };
    let prefix = args.text("prefix").map(|prefix| kind(prefix.into()));
    let filter = v1::FibRouteFilter {
        vrf: args.text("vrf").unwrap_or_default().into(),
        all_vrfs: args.has("all"),
        afi: if args.has("ipv6") { v1::Afi::Ipv6 } else { v1::Afi::Ipv4 }.into(),
        protocol: args
            .optional::<Protocol>("protocol")?
            .map(v1::Protocol::from)
            .unwrap_or_default()
            .into(),
        destination: prefix
            .or(args.text("address").map(|address| Destination::Address(address.into()))),
    };
    let mut parts = fibd(session).list_routes(filter).await?.into_inner();
    if args.has("summary") {
        return summary(session, args, parts).await;
    }
    if args.has("json") {
        let mut json = JsonWriter::new(session)?;
        while let Some(part) = parts.message().await? {
            for entries in part.routes.chunk_by(|a, b| a.prefix == b.prefix) {
                let path = [&*entries[0].vrf, &entries[0].prefix];
                json.put(
                    &path[usize::from(!args.has("all"))..],
                    &entries
                        .iter()
                        .map(|entry| route_json(entry, family(args), &part.interface_indexes))
                        .collect(),
                )?;
            }
        }
        return Ok(json.finish()?);
    }
    let mut vrf = None;
    while let Some(part) = parts.message().await? {
        for entry in part.routes {
            if vrf.is_none() {
                write!(session, "{LEGEND}")?;
            }
            if vrf.replace(entry.vrf.clone()).as_ref() != Some(&entry.vrf) {
                writeln!(session, "\nVRF {}:", entry.vrf)?;
            }
            print_route(session, &entry)?;
        }
    }
    if vrf.is_none() && (args.has("prefix") || args.has("address")) {
        writeln!(session, "% Network not in table")?;
    }
    Ok(())
}

async fn summary(
    session: &mut Session<'_>,
    args: &Args,
    mut parts: tonic::Streaming<v1::FibRoutes>,
) -> Result<()> {
    let mut counts = BTreeMap::<_, (u64, u64)>::new();
    while let Some(part) = parts.message().await? {
        for entry in part.routes {
            let (all, installed) =
                counts.entry(entry.route.unwrap_or_default().protocol()).or_default();
            (*all, *installed) = (*all + 1, *installed + u64::from(entry.selected));
        }
    }
    let (all, installed) = counts.values().fold((0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
    if args.has("json") {
        let row = |(source, (all, installed))| json!({"type": protocol(source, family(args)), "rib": all, "fib": installed});
        let routes = Value::from_iter(counts.into_iter().map(row));
        return session
            .json(json!({"routes": routes, "routesTotal": all, "routesTotalFib": installed}));
    }
    let mut table = weft_runtime::output::Table::new(&["Route Source", "Routes", "FIB"]);
    counts.iter().for_each(|(source, (all, installed))| {
        table.row(&[&protocol(*source, family(args)), all, installed])
    });
    table.row(&[&"Totals", &all, &installed]);
    Ok(write!(session, "{table}")?)
}

fn print_route(out: &mut Session<'_>, entry: &fib_routes::Entry) -> Result<()> {
    let Some(route) = &entry.route else { return Ok(()) };
    let source = protocol(route.protocol(), Afi::Ipv4);
    let mut code = source[..1].to_uppercase() + if entry.selected { ">" } else { " " };
    let mut head = match route.protocol() {
        v1::Protocol::Connected => entry.prefix.clone(),
        _ => format!("{} [{}/{}]", entry.prefix, route.distance, route.metric),
    };
    let rows = rows(&entry.next_hops);
    let mut tail = format!(", {}", uptime(entry.age_seconds.into()));
    if entry.stale {
        tail += ", stale";
    }
    if !entry.selected && rows.iter().any(Row::carries_packets) {
        tail += &format!(" ({})", entry.reason);
    }
    for row in rows {
        let mark = if entry.selected && row.carries_packets() { '*' } else { ' ' };
        writeln!(out, "{code}{mark} {head} {}{}", row.text(), std::mem::take(&mut tail))?;
        (code, head) = ("  ".into(), " ".repeat(head.len()));
    }
    Ok(())
}

fn route_json(entry: &fib_routes::Entry, afi: Afi, indexes: &HashMap<String, u32>) -> Value {
    let route = entry.route.clone().unwrap_or_default();
    let length = entry.prefix.rsplit('/').next().and_then(|length| length.parse::<u8>().ok());
    let mut object = json!({
        "prefix": entry.prefix,
        "prefixLen": length,
        "protocol": protocol(route.protocol(), afi),
        "vrfId": entry.vrf_id,
        "vrfName": entry.vrf,
        "distance": route.distance,
        "metric": route.metric,
        "uptime": uptime(entry.age_seconds.into()),
    });
    if entry.selected {
        ["selected", "destSelected", "installed"]
            .into_iter()
            .for_each(|key| object[key] = true.into());
    } else {
        object["notSelectedReason"] = entry.reason.as_str().into();
    }
    if entry.stale {
        object["stale"] = true.into();
    }
    if route.tag != 0 {
        object["tag"] = route.tag.into();
    }
    if !route.route_targets.is_empty() {
        object["routeTargets"] = route.route_targets.into();
    }
    let hop = |row: &Row<'_>| {
        let mut hop = row.json(entry.selected);
        if let Some(index) = indexes.get(&row.hop.interface) {
            hop["interfaceIndex"] = (*index).into();
        }
        hop
    };
    object["nexthops"] = rows(&entry.next_hops).iter().map(hop).collect();
    object
}

pub(super) async fn lsps(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut parts = fibd(session)
        .list_lsps(v1::FibLspFilter { label: args.optional("label")? })
        .await?
        .into_inner();
    if args.has("json") && args.has("label") {
        let first = parts.message().await?.and_then(|part| part.lsps.into_iter().next());
        return session.json(first.map_or(json!({}), |entry| lsp_json(&entry)));
    }
    if args.has("json") {
        let mut json = JsonWriter::new(session)?;
        while let Some(part) = parts.message().await? {
            for entries in part.lsps.chunk_by(|a, b| a.label == b.label) {
                json.put(&[&entries[0].label.to_string()], &lsp_json(&entries[0]))?;
            }
        }
        return Ok(json.finish()?);
    }
    let mut line = |cells: [&str; 5]| {
        let [label, kind, hop, out, note] = cells;
        writeln!(
            session,
            "{}",
            format!("{label:13}  {kind:6}  {hop:24}  {out:14}  {note}").trim_end()
        )
    };
    line(["Inbound Label", "Type", "Nexthop", "Outbound Label", "Prefix"])?;
    while let Some(part) = parts.message().await? {
        for entry in part.lsps {
            let (label, kind) = (entry.label.to_string(), lsp_type(&entry));
            let prefix = entry.prefix.as_deref().unwrap_or_default();
            if entry.next_hops.is_empty() {
                line([&label, &kind, "-", "-", &format!("{prefix} (no route)")])?;
            }
            for row in rows(&entry.next_hops).iter().filter(|row| row.role != Role::Recursive) {
                let note = match row.role {
                    Role::Inactive(reason) => format!("(inactive: {reason})"),
                    _ if !entry.installed => "(another has this label)".into(),
                    _ => prefix.into(),
                };
                let out =
                    if row.hop.labels.is_empty() { "-".into() } else { labels(&row.hop.labels) };
                line([&label, &kind, &lsp_target(row.hop), &out, &note])?;
            }
        }
    }
    Ok(())
}

fn lsp_type(entry: &fib_lsps::Entry) -> String {
    match entry.protocol() {
        v1::Protocol::Static => "Static".into(),
        other => protocol(other, Afi::Ipv4).to_uppercase(),
    }
}

fn lsp_target(hop: &NextHop) -> String {
    match hop.kind() {
        Kind::Lookup => format!("vrf {}", hop.vrf.as_deref().unwrap_or("default")),
        Kind::Blackhole | Kind::Reject => "discard".into(),
        _ => format!("{} {}", hop.gateway, hop.interface).trim().into(),
    }
}

fn lsp_json(entry: &fib_lsps::Entry) -> Value {
    let hop = |row: &Row<'_>| {
        let mut object = json!({
            "type": lsp_type(entry),
            "outLabel": row.hop.labels.first().copied().unwrap_or(Label::IMPLICIT_NULL.get()),
            "outLabelStack": row.hop.labels,
            "installed": entry.installed && row.carries_packets(),
        });
        let vrf =
            (row.hop.kind() == Kind::Lookup).then(|| row.hop.vrf.as_deref().unwrap_or("default"));
        let texts = [
            ("nexthop", &*row.hop.gateway),
            ("interface", &row.hop.interface),
            ("vrf", vrf.unwrap_or_default()),
        ];
        texts
            .into_iter()
            .filter(|(_, text)| !text.is_empty())
            .for_each(|(key, text)| object[key] = text.into());
        object
    };
    let next_hops: Value =
        rows(&entry.next_hops).iter().filter(|row| row.role != Role::Recursive).map(hop).collect();
    let mut object =
        json!({"inLabel": entry.label, "installed": entry.installed, "nexthops": next_hops});
    if let Some(prefix) = &entry.prefix {
        object["prefix"] = prefix.as_str().into();
    }
    object
}
