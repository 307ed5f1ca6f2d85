//! Interfaces, VRFs, neighbours and drops.

use std::io::Write;

use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};
use weft_config::Args;
use weft_proto::v1::{self, Empty, fib_interfaces};
use weft_runtime::Session;
use weft_runtime::output::{Table, uptime};

use super::{fibd, scope};

fn up_or_down(up: bool) -> &'static str {
    if up { "up" } else { "down" }
}

pub(super) async fn interfaces(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let entries = fibd(session).list_interfaces(scope(args)).await?.into_inner().interfaces;
    let entries =
        entries.into_iter().map(|mut entry| (entry.interface.take().unwrap_or_default(), entry));
    match (args.has("json"), args.has("brief")) {
        (true, true) => session.json(Value::from_iter(entries.map(|(state, entry)| {
            let brief = json!({"status": up_or_down(state.up), "vrfName": state.vrf, "addresses": state.addresses});
            (entry.name, brief)
        }))),
        (true, false) => {
            session.json(Value::from_iter(entries.map(|(state, entry)| (entry.name.clone(), interface_json(&state, &entry)))))
        }
        (false, true) => {
            let mut table = Table::new(&["Interface", "Status", "VRF", "Addresses"]);
            for (state, entry) in entries {
                table.row(&[&entry.name, &up_or_down(state.up), &state.vrf, &state.addresses.join(" ")]);
            }
            Ok(write!(session, "{table}")?)
        }
        (false, false) => entries.into_iter().try_for_each(|(state, entry)| print_interface(session, &state, &entry)),
    }
}

pub(super) async fn descriptions(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut table = Table::new(&["Interface", "Status", "Protocol", "Description"]);
    for entry in fibd(session).list_interfaces(scope(args)).await?.into_inner().interfaces {
        let line = up_or_down(entry.interface.is_some_and(|state| state.up));
        table.row(&[&entry.name, &up_or_down(!entry.shutdown), &line, &entry.description]);
    }
    Ok(write!(session, "{table}")?)
}

fn interface_json(state: &v1::Interface, entry: &fib_interfaces::Entry) -> Value {
    let addresses: Vec<_> =
        state.addresses.iter().map(|address| json!({"address": address})).collect();
    let mut object = json!({
        "administrativeStatus": up_or_down(!entry.shutdown),
        "operationalStatus": up_or_down(state.up),
        "vrfName": state.vrf,
        "index": state.index,
        "mtu": state.mtu,
        "speed": state.speed,
        "type": entry.kind,
        "hardwareAddress": entry.mac,
        "mplsEnabled": entry.mpls,
        "ipAddresses": addresses,
        "inputPackets": entry.received_packets,
        "inputBytes": entry.received_bytes,
        "outputPackets": entry.sent_packets,
        "outputBytes": entry.sent_bytes,
    });
    for (key, text) in [("description", &entry.description), ("downReason", &entry.reason)] {
        if !text.is_empty() {
            object[key] = text.as_str().into();
        }
    }
    object
}

fn print_interface(
    out: &mut Session<'_>,
    state: &v1::Interface,
    entry: &fib_interfaces::Entry,
) -> Result<()> {
    let reason = if state.up { String::new() } else { format!(" ({})", entry.reason) };
    let (admin, line) = (up_or_down(!entry.shutdown), up_or_down(state.up));
    writeln!(out, "Interface {} is {admin}, line protocol is {line}{reason}", entry.name)?;
    if !entry.description.is_empty() {
        writeln!(out, "  Description: {}", entry.description)?;
    }
    writeln!(out, "  vrf: {}", state.vrf)?;
    writeln!(out, "  index {} mtu {} speed {}", state.index, state.mtu, state.speed)?;
    writeln!(out, "  Type: {}", entry.kind)?;
    if entry.kind == "Ethernet" {
        writeln!(out, "  HWaddr: {}", entry.mac)?;
    }
    if !state.loopback {
        writeln!(out, "  MPLS {}", if entry.mpls { "enabled" } else { "not enabled" })?;
        writeln!(
            out,
            "  input packets {}, bytes {}",
            entry.received_packets, entry.received_bytes
        )?;
        writeln!(out, "  output packets {}, bytes {}", entry.sent_packets, entry.sent_bytes)?;
    }
    for address in &state.addresses {
        writeln!(out, "  {} {address}", if address.contains(':') { "inet6" } else { "inet" })?;
    }
    Ok(())
}

pub(super) async fn vrfs(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut vrfs = fibd(session).list_vrfs(Empty {}).await?.into_inner().vrfs;
    if let Some(name) = args.text("name") {
        vrfs.retain(|vrf| vrf.name == name);
        ensure!(!vrfs.is_empty() || args.has("json"), "there is no VRF {name}");
    }
    if args.has("json") {
        return session.json(Value::from_iter(vrfs.into_iter().map(|vrf| {
            let object = json!({
                "id": vrf.id,
                "routerId": vrf.router_id,
                "interfaces": vrf.interfaces,
                "ipv4Prefixes": vrf.ipv4_prefixes,
                "ipv6Prefixes": vrf.ipv6_prefixes,
                "maximumRoutes": vrf.maximum_routes,
                "admittedRoutes": vrf.admitted_routes,
                "waitingRoutes": vrf.waiting_routes,
                "forgottenRoutes": vrf.forgotten_routes,
                "overRatePackets": vrf.over_rate_packets,
            });
            (vrf.name, object)
        })));
    }
    let mut table = Table::new(&["VRF", "Id", "Router id", "IPv4", "IPv6", "Interfaces", "Limits"]);
    for vrf in vrfs {
        let router_id = vrf.router_id.as_deref().unwrap_or("-");
        table.row(&[
            &vrf.name,
            &vrf.id,
            &router_id,
            &vrf.ipv4_prefixes,
            &vrf.ipv6_prefixes,
            &vrf.interfaces.join(" "),
            &limits(&vrf),
        ]);
    }
    Ok(write!(session, "{table}")?)
}

fn limits(vrf: &v1::fib_vrfs::Vrf) -> String {
    let used = vrf.maximum_routes.map(|most| format!("{} of {most} routes", vrf.admitted_routes));
    let counts = [
        (vrf.waiting_routes.into(), "waiting"),
        (vrf.forgotten_routes, "forgotten"),
        (vrf.over_rate_packets, "packets over the rate"),
    ];
    let counts = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{count} {what}"));
    used.into_iter().chain(counts).collect::<Vec<_>>().join(", ")
}

pub(super) async fn neighbors(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let mut neighbors = fibd(session).list_neighbors(scope(args)).await?.into_inner().neighbors;
    neighbors.retain(|neighbor| neighbor.address.contains(':') == args.has("ipv6"));
    if args.has("json") {
        let neighbors = neighbors.into_iter().map(|neighbor| {
            json!({
                "address": neighbor.address,
                "mac": neighbor.mac,
                "interfaceName": neighbor.interface,
                "vrfName": neighbor.vrf,
                "state": neighbor.state,
                "ageSeconds": neighbor.age_seconds,
            })
        });
        return session.json(json!({"neighbors": Value::from_iter(neighbors)}));
    }
    let mut table = Table::new(&["Address", "MAC", "Interface", "VRF", "State", "Age"]);
    for neighbor in neighbors {
        let (mac, age) =
            (neighbor.mac.as_deref().unwrap_or("-"), uptime(neighbor.age_seconds.into()));
        table.row(&[
            &neighbor.address,
            &mac,
            &neighbor.interface,
            &neighbor.vrf,
            &neighbor.state,
            &age,
        ]);
    }
    Ok(write!(session, "{table}")?)
}

pub(super) async fn drops(session: &mut Session<'_>, args: &Args) -> Result<()> {
    let drops = fibd(session).list_drops(scope(args)).await?.into_inner().drops;
    if args.has("json") {
        let mut totals = Map::new();
        for drop in &drops {
            let total = totals.entry(&drop.reason).or_insert(0.into());
            *total = (total.as_u64().unwrap_or(0) + drop.packets).into();
        }
        let drops = drops.into_iter().map(|drop| {
            json!({
                "vrfName": drop.vrf, "interfaceName": drop.interface, "reason": drop.reason, "packets": drop.packets,
                "lastSource": drop.last_source, "lastDestination": drop.last_destination,
            })
        });
        return session.json(json!({"totals": totals, "drops": Value::from_iter(drops)}));
    }
    let mut table = Table::new(&["VRF", "Interface", "Packets", "Reason", ""]);
    for drop in drops {
        let interface = drop.interface.as_deref().unwrap_or("-");
        let last = drop.last_source.as_ref().zip(drop.last_destination.as_ref());
        let last = last.map(|(from, to)| format!("; the last {from} -> {to}")).unwrap_or_default();
        table.row(&[
            &drop.vrf,
            &interface,
            &drop.packets,
            &drop.reason,
            &format!("{}{last}", drop.explanation),
        ]);
    }
    Ok(write!(session, "{table}")?)
}

pub(super) async fn clear_counters(session: &mut Session<'_>, _: &Args) -> Result<()> {
    Ok(fibd(session).clear_counters(Empty {}).await.map(drop)?)
}

pub(super) async fn clear_neighbors(session: &mut Session<'_>, args: &Args) -> Result<()> {
    Ok(fibd(session).clear_neighbors(scope(args)).await.map(drop)?)
}
