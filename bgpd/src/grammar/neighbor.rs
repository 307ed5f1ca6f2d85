//! Neighbours and peer groups, and the commands that concern a whole session.

use std::net::IpAddr;

use ipnet::IpNet;
use weft_config::{Command, Line, Problem};

use super::{Commands, Outcome, ROUTER, family, router};
use crate::config::{Bfd, Config, LocalAs, Neighbor, RestartRole, Router, Timers, UpdateSource};
use crate::packet::Relation;

/// The kernel's limit.
const LONGEST_PASSWORD: usize = 80;
/// RFC 9003 §2
const LONGEST_MESSAGE: usize = 255;

pub(super) fn commands() -> Commands {
    membership().into_iter().chain(transport()).chain(conduct()).collect()
}

/// Changes a neighbour; or a peer group, and those members that have no such line of their own.
pub(super) fn edit(
    config: &mut Config,
    line: &Line<'_>,
    change: impl Fn(&mut Neighbor) -> Outcome,
) -> Outcome {
    let (vrf, name) = (line.vrf()?, line.get::<String>("peer")?);
    let within = line.has("afi").then(|| family(line));
    let setting = |address| (vrf, address, within, line.subject_without("peer"));
    let Config { routers, overrides, .. } = config;
    let Some(Router { neighbors, groups, .. }) = routers.get_mut(&vrf) else { return Ok(()) };
    if let Ok(address) = name.parse() {
        let hint = "give it a `remote-as` or a `peer-group`";
        let unknown = || line.error("peer", format!("{address} is not a neighbour"), hint);
        let neighbor = neighbors.get_mut(&address).ok_or_else(unknown)?;
        overrides.extend(neighbor.group.is_some().then(|| setting(address)));
        return change(neighbor);
    }
    change(groups.get_mut(&name).ok_or_else(|| no_such_group(line, "peer"))?)?;
    neighbors
        .iter_mut()
        .filter(|(address, it)| {
            it.group.as_ref() == Some(&name) && !overrides.contains(&setting(**address))
        })
        .try_for_each(|(_, member)| change(member))
}

fn assign<T: Clone>(
    config: &mut Config,
    line: &Line<'_>,
    field: fn(&mut Neighbor) -> &mut T,
    value: T,
) -> Outcome {
    edit(config, line, |neighbor| super::set(field(neighbor), value.clone()))
}

fn no_such_group(line: &Line<'_>, argument: &str) -> Problem {
    let name = line.text(argument).unwrap_or_default();
    let hint = format!("make it with `neighbor {name} peer-group`");
    line.error(argument, format!("there is no peer group {name}"), &hint)
}

fn add(router: &mut Router, line: &Line<'_>, group: Option<String>) -> Outcome {
    let Ok(address) = line.get::<IpAddr>("peer") else { return Ok(()) };
    let is_link_local = matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
    if address.is_unspecified() || address.is_multicast() || address != address.to_canonical() {
        let message = format!("{address} cannot be a neighbour");
        return Err(line.error("peer", message, "use a host's address"));
    }
    if is_link_local {
        let message = "Weft does not support link-local BGP neighbours";
        return Err(line.error("peer", message, "use a global address"));
    }
    router.neighbors.entry(address).or_insert(Neighbor { group, ..router.template.clone() });
    Ok(())
}

fn named_group(router: &Router, line: &Line<'_>) -> Result<String, Problem> {
    let name = line.get("group")?;
    if router.groups.contains_key(&name) { Ok(name) } else { Err(no_such_group(line, "group")) }
}

/// Without the line that made it, nothing is left of a neighbour or a group.
fn remove_all(line: &Line<'_>) -> Option<Vec<String>> {
    (!line.is_on()).then_some(vec![format!("no neighbor {}", line.text("peer")?)])
}

fn membership() -> Commands {
    vec![
        Command::set(
            ROUTER,
            "neighbor GROUP@peer peer-group",
            "Add a peer group",
            |config, line| {
                let (router, name) = (router(config, line)?, line.get::<String>("peer")?);
                let group = Neighbor { group: Some(name.clone()), ..router.template.clone() };
                router.groups.insert(name, group);
                Ok(())
            },
        )
        .rewritten(remove_all),
        Command::set(
            ROUTER,
            "neighbor PEER@peer peer-group GROUP$group",
            "Add a neighbour that has the group's lines, unless it has its own",
            |config, line| {
                let router = router(config, line)?;
                if line.get::<IpAddr>("peer").is_err() {
                    return Err(line.error("peer", "groups do not nest", "give an address"));
                }
                add(router, line, Some(named_group(router, line)?))
            },
        )
        .rewritten(remove_all),
        Command::set(
            ROUTER,
            "neighbor PEER@peer remote-as <ASN|internal|external>$remote",
            "Add a neighbour, or give a group its AS",
            |config, line| {
                add(router(config, line)?, line, None)?;
                assign(config, line, |it| &mut it.remote_as, line.optional("remote")?)
            },
        )
        .rewritten(|line| remove_all(line).filter(|_| line.get::<IpAddr>("peer").is_ok())),
        Command::sweep(
            ROUTER,
            "neighbor PEER@peer",
            "Remove a neighbour, or a peer group with its members",
        )
        .with_members("group"),
        Command::set(
            ROUTER,
            "bgp listen range PREFIX@range peer-group GROUP$group",
            "Let anyone in this range connect, as a member of the group",
            |config, line| {
                let router = router(config, line)?;
                let group = named_group(router, line)?;
                if router.groups.get(&group).is_some_and(|it| it.remote_as.is_none()) {
                    line.warn(
                        "group",
                        "nobody can connect: the group has no AS",
                        "give it a `remote-as`",
                    );
                }
                router.listen_ranges.insert(line.get::<IpNet>("range")?, group);
                Ok(())
            },
        ),
    ]
}

fn transport() -> Commands {
    let option = |pattern, help, apply| Command::<Config>::set(ROUTER, pattern, help, apply);
    vec![
        option(
            "neighbor PEER@peer passive",
            "Wait for the neighbour to connect",
            |config, line| assign(config, line, |it| &mut it.passive, true),
        ),
        option(
            "neighbor PEER@peer update-source <ADDRESS|IFNAME>$source",
            "The address to connect from",
            |config, line| {
                let source = line.get("source")?;
                if let (UpdateSource::Address(own), Ok(peer)) = (source, line.get::<IpAddr>("peer"))
                    && own.is_ipv4() != peer.is_ipv4()
                {
                    let message = format!("{own} cannot reach {peer}");
                    return Err(line.error("source", message, "use an address of the same family"));
                }
                assign(config, line, |it| &mut it.update_source, Some(source))
            },
        ),
        option(
            "neighbor PEER@peer ebgp-multihop [(1-255)$hops]",
            "Let an external neighbour be this many hops away (255 if left out)",
            |config, line| {
                let hops = line.optional("hops")?.unwrap_or(u8::MAX);
                assign(config, line, |it| &mut it.multihop, Some(hops))
            },
        ),
        option(
            "neighbor PEER@peer ttl-security hops (1-254)$hops",
            "Send with a TTL of 255, and take nothing from further away than this",
            |config, line| {
                let both = Problem::new("ttl-security and ebgp-multihop exclude each other");
                edit(config, line, |it| match it.multihop {
                    Some(2..) => Err(both.clone().hint("remove ebgp-multihop")),
                    _ => super::set(&mut it.ttl_security, line.optional("hops")?),
                })
            },
        ),
        option(
            "neighbor PEER@peer disable-connected-check",
            "Let an external neighbour and its next hops be off the connected networks",
            |config, line| assign(config, line, |it| &mut it.checks_connected, false),
        ),
        option("neighbor PEER@peer password WORD$text...", "Sign with TCP MD5", |config, line| {
            let password = text_of_at_most(line, LONGEST_PASSWORD)?;
            assign(config, line, |it| &mut it.password, Some(password))
        }),
        option(
            "neighbor PEER@peer bfd [profile NAME$profile]",
            "End the session as soon as BFD finds its path dead",
            |config, line| {
                let bfd = Bfd { profile: line.optional("profile")? };
                assign(config, line, |it| &mut it.bfd, Some(bfd))
            },
        ),
        option(
            "neighbor PEER@peer timers (0-65535)$keepalive (0-65535)$hold",
            "Keepalive interval and hold time in seconds",
            |config, line| assign(config, line, |it| &mut it.timers, timers(line)?),
        ),
        option(
            "neighbor PEER@peer timers connect (1-65535)$seconds",
            "The longest time between attempts to connect (120 by default)",
            |config, line| assign(config, line, |it| &mut it.connect_retry, line.get("seconds")?),
        ),
    ]
}

fn conduct() -> Commands {
    let option = |pattern, help, apply| Command::<Config>::set(ROUTER, pattern, help, apply);
    vec![
        option(
            "neighbor PEER@peer description WORD$text...",
            "Describe the neighbour",
            |config, line| assign(config, line, |it| &mut it.description, line.optional("text")?),
        ),
        option(
            "neighbor PEER@peer shutdown [message WORD$text...]",
            "Keep the session down, and tell the neighbour why",
            |config, line| assign(config, line, |it| &mut it.shutdown, shutdown_message(line)?),
        ),
        option(
            "neighbor PEER@peer local-as ASN$own [no-prepend$no_prepend [replace-as$replace]]",
            "Appear to be in another AS",
            |config, line| {
                let local = LocalAs {
                    asn: line.get("own")?,
                    is_prepended: !line.has("no_prepend"),
                    replaces: line.has("replace"),
                };
                if local.asn == router(config, line)?.asn {
                    return Err(line.error(
                        "own",
                        "that is the router's own AS",
                        "remove the line",
                    ));
                }
                assign(config, line, |it| &mut it.local_as, Some(local))
            },
        ),
        option(
            "neighbor PEER@peer advertisement-interval (0-600)$seconds",
            "The least time between two rounds of updates (0 by default)",
            |config, line| {
                assign(config, line, |it| &mut it.advertisement_interval, line.get("seconds")?)
            },
        ),
        option(
            "neighbor PEER@peer capability extended-nexthop",
            "With an IPv6 neighbour, let IPv4 routes have IPv6 next hops",
            |config, line| assign(config, line, |it| &mut it.extends_next_hops, true),
        ),
        option(
            "neighbor PEER@peer local-role <provider|rs-server|rs-client|customer|peer>$relation \
             [strict-mode$strict]",
            "What this router is to the neighbour, so that no route leaks; or demand its role too",
            set_role,
        ),
        option(
            "neighbor PEER@peer graceful-shutdown",
            "Have traffic go round this session",
            |config, line| assign(config, line, |it| &mut it.is_draining, true),
        ),
        option(
            "neighbor PEER@peer sender-as-path-loop-detection",
            "Send it no path that has its AS",
            |config, line| assign(config, line, |it| &mut it.avoids_loops, true),
        ),
        Command::toggle(
            ROUTER,
            "neighbor PEER@peer enforce-first-as",
            "Take a route only if its path begins with the neighbour's AS",
            |config, line| assign(config, line, |it| &mut it.enforces_first_as, line.is_on()),
        ),
        option(
            "neighbor PEER@peer \
             <graceful-restart|graceful-restart-helper|graceful-restart-disable>$role",
            "With this neighbour, restart gracefully and help; only help; or neither",
            |config, line| assign(config, line, |it| &mut it.restart, restart_role(line)),
        ),
    ]
}

fn set_role(config: &mut Config, line: &Line<'_>) -> Outcome {
    let named = Relation::ALL.into_iter().find(|(_, name)| line.text("relation") == Some(name));
    edit(config, line, |neighbor| {
        if !neighbor.is_external() {
            return Err(Problem::new("only an external session has roles").hint("remove it"));
        }
        neighbor.demands_role = line.has("strict");
        super::set(&mut neighbor.role, named.map(|(role, _)| role))
    })
}

fn text_of_at_most(line: &Line<'_>, bytes: usize) -> Result<String, Problem> {
    match line.text("text").unwrap_or_default() {
        text if text.len() <= bytes => Ok(text.into()),
        _ => Err(line.error("text", "this is too long", &format!("use at most {bytes} bytes"))),
    }
}

pub(super) fn shutdown_message(line: &Line<'_>) -> Result<Option<String>, Problem> {
    text_of_at_most(line, LONGEST_MESSAGE).map(Some)
}

pub(super) fn restart_role(line: &Line<'_>) -> RestartRole {
    match (line.text("role"), line.is_on()) {
        (Some("graceful-restart-disable"), true) => RestartRole::Neither,
        (Some("graceful-restart-disable"), false) | (Some("graceful-restart"), true) => {
            RestartRole::Both
        }
        _ => RestartRole::Helper,
    }
}

pub(super) fn timers(line: &Line<'_>) -> Result<Timers, Problem> {
    match (line.get("keepalive")?, line.get("hold")?) {
        (_, 1 | 2) => Err(line.error("hold", "the hold time is too short", "use 0, or at least 3")),
        (keepalive, hold) => Ok(Timers { keepalive, hold }),
    }
}
