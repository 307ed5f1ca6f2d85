//! The commands of a VRF's unicast family that name no neighbour.

use ipnet::IpNet;
use weft_config::{Command, Line, Problem};
use weft_policy::Origin;
use weft_types::{Afi, Protocol, VrfName};

use super::{Commands, FAMILY, Outcome, afi, also_in_router, family, router, set};
use crate::config::{Aggregate, Config, LabelChoice, MOST_PATHS, Redistribution, Unicast, Vpn};
use crate::packet::AfiSafi;

const NETWORK: &str = "network PREFIX@prefix [route-map NAME$map]";
const NETWORK_WITH_MASK: &str = "network A.B.C.D@address mask A.B.C.D@mask [route-map NAME$map]";
const REDISTRIBUTE: &str = "redistribute <connected|static|ospf|ospf6|rip|ripng>@protocol \
    {metric (0-4294967295)$metric|route-map NAME$map}";
const AGGREGATE: &str = "aggregate-address PREFIX@prefix \
    {as-set$as_set|summary-only$summary|route-map NAME$map|origin <igp|egp|incomplete>$origin}";
const MAXIMUM_PATHS: &str = "maximum-paths [ibgp@internal] (1-256)$most";
const DISTANCE: &str = "distance bgp (1-255)$external (1-255)$internal (1-255)$local";

pub(super) fn commands() -> Commands {
    let moved = [NETWORK, NETWORK_WITH_MASK, REDISTRIBUTE, AGGREGATE, MAXIMUM_PATHS, DISTANCE];
    own_routes().into_iter().chain(vpn_routes()).chain(moved.map(also_in_router)).collect()
}

fn own_routes() -> Commands {
    let option = |pattern, help, apply| Command::<Config>::set(FAMILY, pattern, help, apply);
    vec![
        option(NETWORK, "Announce a prefix", |config, line| {
            let map = config.policy.route_map(line, "map")?;
            unicast(config, line)?.networks.insert(prefix(line)?, map);
            Ok(())
        }),
        Command::shorthand(FAMILY, NETWORK_WITH_MASK, "The same", |line| {
            let prefix = masked(line.text("address")?, line.text("mask")?)?;
            let map = line.text("map").map(|map| format!("route-map {map}")).unwrap_or_default();
            Some(vec![format!("{}network {prefix} {map}", line.no())])
        }),
        option(REDISTRIBUTE, "Announce a protocol's routes", redistribute),
        option(AGGREGATE, "Announce a prefix while BGP has a route within it", |config, line| {
            let aggregate = Aggregate {
                as_set: line.has("as_set"),
                summary_only: line.has("summary"),
                origin: line.text("origin").and_then(Origin::named),
                route_map: config.policy.route_map(line, "map")?,
            };
            unicast(config, line)?.aggregates.insert(prefix(line)?, aggregate);
            Ok(())
        }),
        option(
            MAXIMUM_PATHS,
            "The most paths that share the load; never more than 64 (the default)",
            |config, line| {
                let installing = &mut unicast(config, line)?.installing;
                let most = line.get::<u16>("most")?.min(MOST_PATHS.into()) as u8;
                match line.has("internal") {
                    true => set(&mut installing.internal_paths, most),
                    false => set(&mut installing.external_paths, most),
                }
            },
        ),
        option(
            DISTANCE,
            "The distances of BGP's routes (20, 200 and 200 by default)",
            |config, line| {
                let installing = &mut unicast(config, line)?.installing;
                installing.external_distance = line.get("external")?;
                installing.internal_distance = line.get("internal")?;
                set(&mut installing.local_distance, line.get("local")?)
            },
        ),
        option("import vrf VRF@source", "Take another VRF's own routes", |config, line| {
            let source: VrfName = line.get("source")?;
            if source == line.vrf()? {
                return Err(line.error("source", "a VRF cannot import itself", "name another"));
            }
            if line.text("source") == Some("route-map") {
                return Err(line.error("source", "the map's name is missing", "add it"));
            }
            unicast(config, line)?.leaks.sources.insert(source);
            Ok(())
        }),
        option(
            "import vrf route-map NAME$map",
            "Filter and change those routes",
            |config, line| {
                let map = config.policy.route_map(line, "map")?;
                set(&mut unicast(config, line)?.leaks.route_map, map)
            },
        ),
    ]
}

/// A mask with gaps gets the error of a bad prefix.
pub(super) fn masked(address: &str, mask: &str) -> Option<String> {
    let prefix = IpNet::with_netmask(address.parse().ok()?, mask.parse().ok()?);
    Some(prefix.map_or(format!("{address}/{mask}"), |prefix| prefix.to_string()))
}

fn vpn_routes() -> Commands {
    let option = |pattern, help, apply| Command::<Config>::set(FAMILY, pattern, help, apply);
    vec![
        option("label vpn export <LABEL|auto>$label", "The label of exported routes", set_label),
        option(
            "label vpn export allocation-mode <per-vrf|per-nexthop>$mode",
            "One label for the VRF (the default), or one more for each next hop",
            |config, line| {
                let is_per_next_hop = line.text("mode") == Some("per-nexthop");
                set(&mut vpn(config, line)?.labels_per_next_hop, is_per_next_hop)
            },
        ),
        option("rd vpn export RD$rd", "The distinguisher of exported routes", |config, line| {
            set(&mut vpn(config, line)?.rd, line.optional("rd")?)
        }),
        option(
            "<rt|route-target> vpn <import|export>@way RT$targets...",
            "The targets to import, or to put on exported routes",
            |config, line| {
                let (vpn, targets) =
                    (vpn(config, line)?, line.list("targets")?.into_iter().collect());
                match line.text("way") {
                    Some("import") => set(&mut vpn.import_targets, targets),
                    _ => set(&mut vpn.export_targets, targets),
                }
            },
        ),
        Command::shorthand(
            FAMILY,
            "<rt|route-target> vpn both RT$targets...",
            "Import and export targets",
            |line| {
                let (no, targets) = (line.no(), line.text("targets").unwrap_or_default());
                Some(["import", "export"].map(|way| format!("{no}rt vpn {way} {targets}")).into())
            },
        ),
        option(
            "route-map vpn <import|export>@way NAME$map",
            "Filter and change the routes imported or exported",
            |config, line| {
                let map = config.policy.route_map(line, "map")?;
                match line.text("way") {
                    Some("import") => set(&mut vpn(config, line)?.import_map, map),
                    _ => set(&mut vpn(config, line)?.export_map, map),
                }
            },
        ),
        option("export vpn", "Export this VRF's routes", |config, line| {
            set(&mut vpn(config, line)?.export, true)
        }),
        option("import vpn", "Import VPN routes by their targets", |config, line| {
            set(&mut vpn(config, line)?.import, true)
        }),
    ]
}

/// Labelled unicast has the same table, and so takes the same lines.
fn unicast<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Unicast, Problem> {
    if family(line).is_vpn() || family(line) == AfiSafi::Constraint {
        return Err(Problem::new("this is for a unicast family").hint("move it there"));
    }
    if line.vrf()?.is_default() {
        let (subject, text) = ((afi(line), line.subject_without("")), line.without(&[]));
        if let Some(other) =
            config.table_lines.insert(subject, text.clone()).filter(|it| *it != text)
        {
            let message = format!("plain unicast shares this table, and has `{other}`");
            return Err(Problem::new(message).hint("keep one of the two"));
        }
    }
    Ok(&mut router(config, line)?.unicast[afi(line)])
}

fn vpn<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Vpn, Problem> {
    Ok(&mut unicast(config, line)?.vpn)
}

fn prefix(line: &Line<'_>) -> Result<IpNet, Problem> {
    match line.get::<IpNet>("prefix")? {
        prefix if Afi::of(prefix.addr()) == afi(line) => Ok(prefix),
        _ => Err(line.error("prefix", "this is of the other address family", "move it there")),
    }
}

fn redistribute(config: &mut Config, line: &Line<'_>) -> Outcome {
    let protocol: Protocol = line.get("protocol")?;
    let name = protocol.name_in(afi(line));
    if line.text("protocol") != Some(name) {
        let hint = format!("use {name}");
        return Err(line.error("protocol", "this is of the other address family", &hint));
    }
    let route_map = config.policy.route_map(line, "map")?;
    let how = Redistribution { metric: line.optional("metric")?, route_map };
    unicast(config, line)?.redistribute.insert(protocol, how);
    Ok(())
}

/// A VRF's two families may have the same label.
fn set_label(config: &mut Config, line: &Line<'_>) -> Outcome {
    let (choice, vrf) = (line.get("label")?, line.vrf()?);
    if let LabelChoice::Fixed(label) = choice
        && let Some(other) = config.label_owners.insert(label, vrf).filter(|other| *other != vrf)
    {
        let message = format!("VRF {other} has label {label} already");
        return Err(line.error("label", message, "use another, or `auto`"));
    }
    set(&mut vpn(config, line)?.label, Some(choice))
}
