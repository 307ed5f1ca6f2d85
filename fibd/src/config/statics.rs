//! Static routes and labels.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use weft_config::{Command, Line, Problem, ROOT, VRF};
use weft_types::{
    Afi, BfdPeer, Detail, Discard, IfName, Lsp, NextHop, Protocol, Route, Target, VrfName,
};

use super::{Config, is_link_local, is_unicast};

const MAX_NEXT_HOPS: usize = 64;

/// None of these is ever taken for an interface.
const OPTIONS: [&str; 9] =
    ["tag", "label", "vrf", "nexthop-vrf", "onlink", "bfd", "multi-hop", "source", "profile"];

/// The equal-cost paths to a prefix that have one distance.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Static {
    pub(crate) route: Route,
    /// The next hops that are used only while BFD is up.
    pub(crate) watched: Vec<(NextHop, BfdPeer)>,
}

macro_rules! route_pattern {
    ($head:literal, $gateway:literal, $vrf:literal $(, $tail:literal)*) => {
        concat!(
            $head,
            " <",
            $gateway,
            "@gateway [IFNAME@out]|",
            "<blackhole|Null0|reject>@discard|IFNAME@out> {tag (1-4294967295)$tag|",
            "(1-255)$distance|label LABELS$labels|",
            $vrf,
            "nexthop-vrf VRF@via_vrf|onlink$onlink|",
            "bfd$bfd {multi-hop$multihop|source ", $gateway, "$local|profile NAME$profile}}",
            $($tail),*
        )
    };
}

macro_rules! lacking {
    ($($word:literal $feature:literal,)*) => {
        [$((
            route_pattern!("<ip|ipv6> route PREFIX@prefix", "ADDRESS", "vrf VRF@vrf|", " ", $word, " [WORD$rest...]"),
            $feature,
        )),*]
    };
}

/// Routes with an option that Weft lacks.
const LACKING: [(&str, &str); 4] = lacking! {
    "table" "`table`: kernel routing tables",
    "color" "`color`: segment routing policies",
    "segments" "`segments`: SRv6",
    "weight" "`weight`: unequal load sharing",
};

pub(super) fn commands() -> Vec<Command<Config>> {
    let route = |context, pattern| Command::set(context, pattern, "A static route", add_route);
    let mut commands = vec![
        route(ROOT, route_pattern!("ip route A.B.C.D/M@prefix", "A.B.C.D", "vrf VRF@vrf|"))
            .rewritten(into_vrf),
        route(ROOT, route_pattern!("ipv6 route X:X::X:X/M@prefix", "X:X::X:X", "vrf VRF@vrf|"))
            .rewritten(into_vrf),
        route(VRF, route_pattern!("ip route A.B.C.D/M@prefix", "A.B.C.D", ""))
            .rewritten(out_of_default_vrf),
        route(VRF, route_pattern!("ipv6 route X:X::X:X/M@prefix", "X:X::X:X", ""))
            .rewritten(out_of_default_vrf),
        Command::set(
            ROOT,
            "mpls lsp LABEL@label <ADDRESS@gateway|vrf VRF@into> [LABELS$labels]",
            "Swap a label and send to a gateway, or pop it and route in a VRF",
            add_lsp,
        ),
    ];
    for context in [ROOT, VRF] {
        let masked = "ip route A.B.C.D@network A.B.C.D@mask WORD@rest...";
        let help = "A static route, with a mask for its length";
        commands.push(Command::set(context, masked, help, refuse_mask).rewritten(without_mask));
        let tracking = "<ip|ipv6>@family nht resolve-via-default";
        let help = "Let a default route lead to gateways and to BGP's neighbours and next hops";
        let tracking = Command::set(context, tracking, help, resolve_by_default);
        commands.push(if context == VRF {
            tracking.rewritten(out_of_default_vrf)
        } else {
            tracking
        });
        let by_source = ("ipv6 route X:X::X:X/M from X:X::X:X/M", "static routes by source");
        let lacking = LACKING.into_iter().chain([by_source]);
        commands
            .extend(lacking.map(|(pattern, what)| Command::unsupported(context, pattern, what)));
    }
    commands
}

fn resolve_by_default(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let afi = if line.text("family") == Some("ipv6") { Afi::Ipv6 } else { Afi::Ipv4 };
    config.vrf(line.vrf()?).resolving_by_default.push(afi);
    Ok(())
}

fn without_mask(line: &Line<'_>) -> Option<Vec<String>> {
    let prefix = Ipv4Net::with_netmask(line.get("network").ok()?, line.get("mask").ok()?).ok()?;
    Some(vec![format!("{}ip route {prefix} {}", line.no(), line.text("rest")?)])
}

/// Only a line that could not be rewritten gets here.
fn refuse_mask(_: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    Err(line.error("mask", "this is not a network mask", "write it as 255.255.255.0"))
}

fn interface(line: &Line<'_>) -> Result<Option<IfName>, Problem> {
    let Some(word) = line.text("out") else { return Ok(None) };
    if let Some((_, feature)) = LACKING.iter().find(|(_, it)| it.split('`').nth(1) == Some(word)) {
        return Err(line.error("out", format!("Weft does not support {feature}"), "remove it"));
    }
    if OPTIONS.contains(&word) {
        let hint = "give it after the gateway or interface, with any value that it needs";
        return Err(line.error("out", format!("`{word}` is an option, not an interface"), hint));
    }
    line.optional("out")
}

/// `ip route .. vrf red` is `ip route ..` under `vrf red`.
fn into_vrf(line: &Line<'_>) -> Option<Vec<String>> {
    let vrf = line.text("vrf").filter(|vrf| *vrf != "default")?;
    Some(vec![format!("vrf {vrf}"), line.without(&["vrf"])])
}

pub(super) fn out_of_default_vrf(line: &Line<'_>) -> Option<Vec<String>> {
    (line.text("vrf")? == "default").then(|| vec!["exit-vrf".into(), line.without(&[])])
}

fn gateway(line: &Line<'_>) -> Result<Option<IpAddr>, Problem> {
    match line.optional("gateway")? {
        Some(address) if !is_unicast(address) => Err(line.error(
            "gateway",
            format!("{address} cannot be a gateway"),
            "use a unicast address",
        )),
        Some(address) if is_link_local(address) && !line.has("out") => Err(line.error(
            "gateway",
            "a link-local gateway is ambiguous",
            "name its interface too",
        )),
        gateway => Ok(gateway),
    }
}

fn add_next_hop(line: &Line<'_>, hops: &mut Vec<NextHop>, hop: NextHop) -> Result<(), Problem> {
    hops.push(hop);
    match hops.len() {
        ..=MAX_NEXT_HOPS => Ok(()),
        _ => Err(line.error("gateway", "too many next hops", "use at most 64")),
    }
}

fn is_discard(target: Target) -> bool {
    matches!(target, Target::Discard(_))
}

fn add_route(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let via_vrf: Option<VrfName> = line.optional("via_vrf")?;
    let target = match (gateway(line)?, interface(line)?) {
        (Some(gateway), Some(interface)) => Target::Neighbor(gateway, interface),
        (Some(gateway), None) => Target::Recursive(gateway),
        // As on Linux, a route to another VRF's own device is a lookup there.
        (None, Some(interface)) if via_vrf.is_some_and(|vrf| vrf.loopback() == interface) => {
            Target::Lookup
        }
        (None, Some(interface)) => Target::Interface(interface),
        (None, None) if line.text("discard") == Some("reject") => Target::Discard(Discard::Reject),
        (None, None) => Target::Discard(Discard::Silent),
    };
    if line.has("labels") && (is_discard(target) || target == Target::Lookup) {
        return Err(line.error(
            "labels",
            "this route sends no packet to a neighbour",
            "leave out the label",
        ));
    }
    if line.has("onlink") && !matches!(target, Target::Neighbor(..)) {
        return Err(line.error("onlink", "`onlink` needs a gateway and an interface", "give both"));
    }
    let hop =
        NextHop { target, vrf: via_vrf, labels: line.optional("labels")?.unwrap_or_default() };
    let (distance, tag) =
        (line.optional("distance")?.unwrap_or(1), line.optional("tag")?.unwrap_or(0));
    let watched = Vec::from_iter(bfd_peer(config, line, hop)?.map(|peer| (hop, peer)));
    let routes = config.vrf(line.vrf()?).routes.entry(line.get("prefix")?).or_default();
    join(routes, line, (distance, tag), hop, watched)
}

/// A route that another command needs.
pub(super) fn imply_route(
    config: &mut Config,
    line: &Line<'_>,
    (vrf, prefix): (VrfName, IpNet),
    hop: NextHop,
) -> Result<(), Problem> {
    let routes = config.vrf(vrf).routes.entry(prefix).or_default();
    if routes.iter().any(|own| own.route.next_hops.contains(&hop)) {
        return Ok(());
    }
    join(routes, line, (1, 0), hop, Vec::new())
}

fn join(
    routes: &mut Vec<Static>,
    line: &Line<'_>,
    (distance, tag): (u8, u32),
    hop: NextHop,
    watched: Vec<(NextHop, BfdPeer)>,
) -> Result<(), Problem> {
    let Some(Static { route, watched: others }) =
        routes.iter_mut().find(|own| own.route.distance == distance)
    else {
        let (protocol, detail) = (Protocol::Static, Detail::default());
        let route = Route { protocol, distance, metric: 0, tag, next_hops: vec![hop], detail };
        routes.reserve_exact(1);
        routes.push(Static { route, watched });
        return Ok(());
    };
    if route.next_hops.iter().chain([&hop]).any(|hop| is_discard(hop.target)) {
        return Err(line.error(
            "prefix",
            "a discard route has no equal-cost paths",
            "give one of the routes another distance",
        ));
    }
    if route.tag != tag {
        return Err(line.error(
            "prefix",
            "equal-cost paths have different tags",
            "give them the same",
        ));
    }
    others.extend(watched);
    add_next_hop(line, &mut route.next_hops, hop)
}

fn bfd_peer(config: &Config, line: &Line<'_>, hop: NextHop) -> Result<Option<BfdPeer>, Problem> {
    if !line.has("bfd") {
        return Ok(None);
    }
    let address =
        hop.target.gateway().ok_or_else(|| line.error("bfd", "BFD needs a gateway", "give one"))?;
    let multihop = line.has("multihop");
    Ok(Some(BfdPeer {
        vrf: hop.vrf.unwrap_or(line.vrf()?),
        address,
        interface: hop.target.interface().filter(|_| !multihop),
        local: line.optional("local")?,
        multihop,
        profile: config.bfd.named_profile(line)?,
    }))
}

fn add_lsp(config: &mut Config, line: &Line<'_>) -> Result<(), Problem> {
    let hop = match (gateway(line)?, line.optional("labels")?) {
        (Some(gateway), Some(labels)) => {
            NextHop { target: Target::Recursive(gateway), vrf: None, labels }
        }
        (None, None) => NextHop { vrf: Some(line.get("into")?), ..Target::Lookup.into() },
        (Some(_), None) => {
            return Err(line.error(
                "gateway",
                "the outgoing label is missing",
                "add one, or `implicit-null`",
            ));
        }
        (None, Some(_)) => {
            return Err(line.error(
                "labels",
                "a packet that is routed gets no label",
                "leave this out",
            ));
        }
    };
    let lsp = config.lsps.entry(line.get("label")?).or_insert(Lsp { next_hops: Vec::new() });
    if lsp
        .next_hops
        .iter()
        .any(|other| [other, &hop].iter().any(|hop| hop.target == Target::Lookup))
    {
        return Err(line.error(
            "label",
            "a VRF's label can lead nowhere else",
            "use another label",
        ));
    }
    add_next_hop(line, &mut lsp.next_hops, hop)
}
