//! The commands under `router rip` and `router ripng`.

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use weft_config::{Command, Context, Line, Problem, ROOT};

use super::{Config, Direction, Distance, InstanceConfig, Redistribute, Rules, Timers, afi};
use crate::wire::{Version, is_routable};

const RIP: Context = Context { title: "router rip", prompt: "config-router", closer: "exit" };
const RIPNG: Context = Context { title: "router ripng", prompt: "config-router", closer: "exit" };
const MOST_PATHS: u8 = 64;

type Outcome = Result<(), Problem>;

fn instance<'a>(
    config: &'a mut Config,
    line: &Line<'_>,
) -> Result<&'a mut InstanceConfig, Problem> {
    Ok(Arc::make_mut(config.instances.entry((line.vrf()?, afi(line))).or_default()))
}

fn rules<'a>(config: &'a mut Config, line: &Line<'_>) -> Result<&'a mut Rules, Problem> {
    let direction = if line.text("way") == Some("in") { Direction::In } else { Direction::Out };
    Ok(instance(config, line)?.rules.entry((direction, line.optional("port")?)).or_default())
}

fn routable(line: &Line<'_>) -> Result<IpNet, Problem> {
    let refusal = || line.error("prefix", "RIP cannot carry this prefix", "use a unicast prefix");
    Some(line.get("prefix")?).filter(|prefix| is_routable(*prefix)).ok_or_else(refusal)
}

fn timers(config: &mut Config, line: &Line<'_>) -> Outcome {
    let [update, timeout, garbage] =
        ["update", "timeout", "garbage"].map(|name| line.get(name).map(Duration::from_secs));
    instance(config, line)?.timers =
        Timers { update: update?, timeout: timeout?, garbage: garbage? };
    Ok(())
}

fn redistribute(config: &mut Config, line: &Line<'_>) -> Outcome {
    let route_map = config.policy.route_map(line, "map")?;
    let (source, metric) = (line.get("source")?, line.optional("metric")?);
    instance(config, line)?.redistribute.push(Redistribute { source, metric, route_map });
    Ok(())
}

fn distance(config: &mut Config, line: &Line<'_>) -> Outcome {
    let routes = config.policy.access_list(line, "list", afi(line));
    let (distance, sources) = (line.get("distance")?, line.get("sources")?);
    instance(config, line)?.distances.push(Distance { distance, sources, routes });
    Ok(())
}

fn distribute_list(config: &mut Config, line: &Line<'_>) -> Outcome {
    if line.has("by_prefix") {
        rules(config, line)?.prefix_list = config.policy.prefix_list(line, "list", afi(line));
    } else {
        rules(config, line)?.access_list = config.policy.access_list(line, "list", afi(line));
    }
    Ok(())
}

/// A command that stores its argument `value` in a field of the instance.
macro_rules! store {
    ($field:ident) => {
        |config, line| {
            instance(config, line)?.$field = line.get("value")?;
            Ok(())
        }
    };
}

/// The same, for a list.
macro_rules! append {
    ($field:ident) => {
        |config, line| {
            instance(config, line)?.$field.push(line.get("value")?);
            Ok(())
        }
    };
}

pub(super) fn commands() -> Vec<Command<Config>> {
    let open = |config: &mut Config, line: &Line<'_>| instance(config, line).map(drop);
    let mut commands = vec![
        Command::block(ROOT, "router rip [vrf VRF@vrf]", "Run RIP", RIP, open),
        Command::block(ROOT, "router ripng@ng [vrf VRF@vrf]", "Run RIPng", RIPNG, open),
        Command::set(
            RIP,
            "version (1-2)$version",
            "The version to send and accept (send 2, accept both)",
            |config, line| {
                let is_first = line.text("version") == Some("1");
                let version = if is_first { Version::V1 } else { Version::V2 };
                instance(config, line).map(|it| it.version = Some(version))
            },
        ),
        Command::set(
            RIP,
            "neighbor A.B.C.D@value",
            "Send updates to this router too, even on a passive interface",
            append!(neighbors),
        ),
        Command::set(
            RIPNG,
            "aggregate-address X:X::X:X/M@prefix",
            "Advertise this prefix in place of those within it",
            |config, line| {
                instance(config, line)?.aggregates.push(routable(line)?);
                Ok(())
            },
        ),
    ];
    commands.extend([RIP, RIPNG].into_iter().flat_map(shared));
    commands
}

/// What both have, although some is spelled in two ways.
fn shared(context: Context) -> Vec<Command<Config>> {
    let set = |pattern, help, apply| Command::<Config>::set(context, pattern, help, apply);
    let either = |rip, ripng| if context == RIP { rip } else { ripng };
    vec![
        set(
            either("network A.B.C.D/M@value", "network X:X::X:X/M@value"),
            "Run on the interface addresses within the prefix",
            append!(networks),
        ),
        set("network IFNAME@value", "Run on every address of the interface", append!(interfaces)),
        set("passive-interface default", "Make all interfaces passive", |config, line| {
            instance(config, line).map(|it| it.passive_by_default = true)
        }),
        Command::toggle(
            context,
            "passive-interface IFNAME@port",
            "Listen on the interface, but send nothing",
            |config, line| {
                instance(config, line)?.passive.insert(line.get("port")?, line.is_on());
                Ok(())
            },
        ),
        set(
            "timers basic (1-2147483647)$update (1-2147483647)$timeout (1-2147483647)$garbage",
            "Seconds between updates, until a route times out, and until it is forgotten \
             (30 180 120)",
            timers,
        ),
        set("default-information originate", "Advertise a default route", |config, line| {
            instance(config, line).map(|it| it.originate_default = true)
        }),
        set(
            either("route A.B.C.D/M@prefix", "route X:X::X:X/M@prefix"),
            "Advertise the prefix, without a route to it",
            |config, line| {
                instance(config, line)?.routes.push(routable(line)?);
                Ok(())
            },
        ),
        set(
            either(
                "redistribute <connected|static|ospf|bgp>@source \
                 {metric (0-16)$metric|route-map NAME$map}",
                "redistribute <connected|static|ospf6|bgp>@source \
                 {metric (0-16)$metric|route-map NAME$map}",
            ),
            "Advertise these routes (at the default metric; from a VPN, at their MED)",
            redistribute,
        ),
        set(
            "default-metric (1-16)$value",
            "The metric of redistributed routes, other than connected ones (1)",
            store!(default_metric),
        ),
        set("distance (1-255)$value", "The administrative distance (120)", store!(distance)),
        set(
            either(
                "distance (1-255)$distance A.B.C.D/M@sources [NAME$list]",
                "distance (1-255)$distance X:X::X:X/M@sources [NAME$list]",
            ),
            "The distance of routes from these neighbours that the access list permits",
            distance,
        ),
        set(
            either(
                "distribute-list [prefix@by_prefix] NAME$list <in|out>@way [IFNAME@port]",
                "[ipv6] distribute-list [prefix@by_prefix] NAME$list <in|out>@way [IFNAME@port]",
            ),
            "Pass only the routes that an access list or a prefix list permits",
            distribute_list,
        ),
        set(
            "offset-list NAME$list <in|out>@way (0-16)$offset [IFNAME@port]",
            "Add to the metric of routes that the access list permits; inwards, in place of 1",
            |config, line| {
                let list = config.policy.access_list(line, "list", afi(line));
                rules(config, line)?.offset = list.zip(line.optional("offset")?);
                Ok(())
            },
        ),
        set(
            "route-map NAME$map <in|out>@way IFNAME@port",
            "Filter and change the routes on an interface",
            |config, line| {
                rules(config, line)?.route_map = config.policy.route_map(line, "map")?;
                Ok(())
            },
        ),
        set(
            "allow-ecmp [(1-64)$paths]",
            "Use equal-cost paths, up to so many (64)",
            |config, line| {
                instance(config, line)?.max_paths = line.optional("paths")?.unwrap_or(MOST_PATHS);
                Ok(())
            },
        ),
        set(
            "max-routes (1-1000000)$value",
            "The most routes to learn from neighbours (50000)",
            store!(max_routes),
        ),
        set(
            "bfd default-profile NAME$profile",
            "The BFD profile of interfaces that name none",
            |config, line| {
                instance(config, line)?.bfd_profile = line.optional("profile")?;
                Ok(())
            },
        ),
        set("log-neighbor-changes", "Log when a neighbour comes or goes", |config, line| {
            instance(config, line).map(|it| it.log_neighbors = true)
        }),
        Command::kernel_routes(context),
        Command::unsupported(context, "auto-summary", "classful summaries"),
        Command::unsupported(
            context,
            "redistribute <isis|eigrp|nhrp|table|vnc|babel|openfabric>",
            "this source of routes",
        ),
    ]
}
