//! The commands that concern a whole `router bgp`.

use std::net::Ipv4Addr;
use std::sync::Arc;

use weft_config::{Command, Line, Problem, ROOT, VRF};
use weft_types::Afi;

use super::neighbor::{restart_role, shutdown_message, timers};
use super::{Commands, FAMILY, Outcome, ROUTER, afi, family, router, set};
use crate::config::{Config, Router};
use crate::packet::AfiSafi;

pub(super) fn commands() -> Commands {
    [general(), confederation(), maintenance(), reflection(), selection(), restart()]
        .into_iter()
        .flatten()
        .collect()
}

fn general() -> Commands {
    vec![
        Command::defaults(|config: &mut Config, line| {
            set(&mut config.is_datacenter, line.text("profile") == Some("datacenter"))
        }),
        Command::set(
            VRF,
            "overlap reject",
            "Use no BGP path that overlaps an earlier one of another site",
            |config: &mut Config, line| {
                config.rejects_overlaps.insert(line.vrf()?);
                Ok(())
            },
        ),
        Command::set(
            ROOT,
            "bgp graceful-shutdown",
            "The same in every VRF as under `router bgp`",
            |config, _| set(&mut config.is_draining, true),
        ),
        Command::block(
            ROOT,
            "router bgp ASN$as [vrf VRF@vrf]",
            "Run BGP in a VRF",
            ROUTER,
            |config: &mut Config, line| {
                let mut router = Router::new(line.get("as")?, config.is_datacenter);
                router.template.is_draining = config.is_draining;
                config.routers.insert(line.vrf()?, router);
                Ok(())
            },
        )
        .fixed(),
        Command::set(ROUTER, "bgp router-id A.B.C.D$id", "The BGP identifier", |config, line| {
            set(&mut router(config, line)?.router_id, Some(identifier(line)?))
        }),
        Command::toggle(
            ROUTER,
            "bgp log-neighbor-changes",
            "Log each session that comes up or goes down",
            |config, line| set(&mut router(config, line)?.log_neighbor_changes, line.is_on()),
        ),
        Command::toggle(
            ROUTER,
            "bgp ebgp-requires-policy",
            "Exchange no routes by eBGP without a policy (on by default)",
            |config, line| {
                set(&mut router(config, line)?.template.ebgp_requires_policy, line.is_on())
            },
        ),
        Command::toggle(
            ROUTER,
            "bgp default <ipv4-unicast|ipv6-unicast|ipv4-vpn|ipv6-vpn>@family",
            "Activate a family for every neighbour (IPv4 unicast by default)",
            activate_by_default,
        ),
        Command::toggle(
            ROUTER,
            "bgp network import-check",
            "Announce a network only while the routing table has it (on by default)",
            |config, line| {
                let router = router(config, line)?;
                Afi::ALL
                    .iter()
                    .try_for_each(|afi| set(&mut router.unicast[*afi].import_check, line.is_on()))
            },
        ),
        Command::toggle(
            ROUTER,
            "bgp enforce-first-as",
            "Take a route by eBGP only if its path begins with the neighbour's AS",
            |config, line| set(&mut router(config, line)?.template.enforces_first_as, line.is_on()),
        ),
        Command::set(
            ROUTER,
            "bgp disable-ebgp-connected-route-check",
            "Let external neighbours and their next hops be off the connected networks",
            |config, line| set(&mut router(config, line)?.template.checks_connected, false),
        ),
        Command::set(
            ROUTER,
            "bgp shutdown [message WORD$text...]",
            "Keep all sessions down",
            |config, line| {
                set(&mut router(config, line)?.template.shutdown, shutdown_message(line)?)
            },
        ),
        Command::set(
            ROUTER,
            "timers bgp (0-65535)$keepalive (0-65535)$hold",
            "Keepalive interval and hold time in seconds (60 and 180 by default)",
            |config, line| set(&mut router(config, line)?.template.timers, timers(line)?),
        ),
        Command::set(
            ROUTER,
            "bgp listen limit (1-65535)$most",
            "The most dynamic neighbours (100 by default)",
            |config, line| set(&mut router(config, line)?.listen_limit, line.get("most")?),
        ),
    ]
}

fn confederation() -> Commands {
    vec![
        Command::set(
            ROUTER,
            "bgp confederation identifier ASN$outer",
            "Be a member of the confederation that others know as this AS",
            |config, line| {
                set(&mut router(config, line)?.template.confederation, line.optional("outer")?)
            },
        ),
        Command::set(
            ROUTER,
            "bgp confederation peers ASN@members...",
            "The confederation's other members",
            |config: &mut Config, line| {
                let template = &mut router(config, line)?.template;
                if template.confederation.is_none() {
                    let problem = Problem::new("the confederation has no AS of its own");
                    return Err(problem.hint("add `bgp confederation identifier`"));
                }
                Arc::make_mut(&mut template.member_ases).insert(line.get("members")?);
                Ok(())
            },
        )
        .rewritten(one_member_a_line),
    ]
}

/// So that each can be removed alone.
fn one_member_a_line(line: &Line<'_>) -> Option<Vec<String>> {
    let members = line.text("members").filter(|all| all.contains(' '))?.split(' ');
    Some(members.map(|asn| format!("{}bgp confederation peers {asn}", line.no())).collect())
}

fn maintenance() -> Commands {
    vec![
        Command::set(
            ROUTER,
            "bgp graceful-shutdown",
            "Have traffic go round this router, by the community of RFC 8326",
            |config, line| set(&mut router(config, line)?.template.is_draining, true),
        ),
        Command::set(
            ROUTER,
            "bgp max-med administrative [(0-4294967295)$med]",
            "Send every route with this MED (4294967294 if left out)",
            |config, line| {
                let med = line.optional("med")?.or(Some(u32::MAX - 1));
                set(&mut router(config, line)?.template.fixed_med, med)
            },
        ),
    ]
}

fn reflection() -> Commands {
    vec![
        Command::set(
            ROUTER,
            "bgp cluster-id <A.B.C.D|(1-4294967295)>$id",
            "The reflector's cluster (its router id by default)",
            |config, line| set(&mut router(config, line)?.cluster_id, Some(identifier(line)?)),
        ),
        Command::toggle(
            ROUTER,
            "bgp client-to-client reflection",
            "Reflect one client's routes to the others (on by default)",
            |config, line| set(&mut router(config, line)?.reflects_between_clients, line.is_on()),
        ),
        Command::set(
            ROUTER,
            "bgp route-reflector allow-outbound-policy",
            "Let route maps change the routes that are reflected",
            |config, line| set(&mut router(config, line)?.edits_reflected, true),
        ),
        Command::toggle(
            FAMILY,
            "bgp retain route-target all",
            "Keep the VPN routes that no VRF imports (on by default)",
            |config, line| match family(line).is_vpn() {
                true => set(&mut router(config, line)?.drops_unimported[afi(line)], !line.is_on()),
                false => Err(Problem::new("this is for a VPN family").hint("move it there")),
            },
        ),
    ]
}

fn selection() -> Commands {
    let option = |pattern, help, apply| Command::<Config>::set(ROUTER, pattern, help, apply);
    vec![
        Command::always_on(ROUTER, "bgp deterministic-med"),
        Command::always_on(ROUTER, "bgp bestpath compare-routerid"),
        option(
            "bgp default local-preference (0-4294967295)$preference",
            "The local preference of a route that has none (100 by default)",
            |config, line| {
                set(
                    &mut router(config, line)?.selection.default_local_pref,
                    line.get("preference")?,
                )
            },
        ),
        option("bgp always-compare-med", "Compare the MEDs of different ASes", |config, line| {
            set(&mut router(config, line)?.selection.always_compares_med, true)
        }),
        option(
            "bgp bestpath med missing-as-worst",
            "Take a missing MED for the highest, and not for zero",
            |config, line| set(&mut router(config, line)?.selection.missing_med_is_worst, true),
        ),
        option("bgp bestpath as-path ignore", "Do not compare AS paths", |config, line| {
            set(&mut router(config, line)?.selection.ignores_as_path, true)
        }),
        option(
            "bgp bestpath as-path multipath-relax [no-as-set]",
            "Share the load among paths through different ASes",
            |config, line| set(&mut router(config, line)?.selection.relaxes_multipath, true),
        ),
    ]
}

fn restart() -> Commands {
    let option = |pattern, help, apply| Command::<Config>::set(ROUTER, pattern, help, apply);
    vec![
        Command::toggle(
            ROUTER,
            "bgp <graceful-restart|graceful-restart-disable>$role",
            "Restart gracefully and help others to (the default); with `no`, only help; or neither",
            |config, line| set(&mut router(config, line)?.template.restart, restart_role(line)),
        ),
        option(
            "bgp graceful-restart restart-time (0-4095)$seconds",
            "How long neighbours are to wait for this router (120 by default)",
            |config, line| {
                set(&mut router(config, line)?.restart.restart_time, line.get("seconds")?)
            },
        ),
        option(
            "bgp graceful-restart stalepath-time (1-4095)$seconds",
            "How long a neighbour that is back has to give its routes again (360 by default)",
            |config, line| set(&mut router(config, line)?.restart.stale_time, line.get("seconds")?),
        ),
        option(
            "bgp graceful-restart select-defer-time (0-3600)$seconds",
            "How long to wait for the neighbours' routes after a restart (120 by default)",
            |config, line| set(&mut router(config, line)?.restart.defer_time, line.get("seconds")?),
        ),
        option(
            "bgp graceful-restart preserve-fw-state",
            "Without fibd, take every start for a graceful restart",
            |config, line| set(&mut router(config, line)?.restart.is_always_preserved, true),
        ),
    ]
}

fn identifier(line: &Line<'_>) -> Result<Ipv4Addr, Problem> {
    let id = line.get::<u32>("id").map(Ipv4Addr::from).or_else(|_| line.get("id"))?;
    if id.is_unspecified() {
        return Err(line.error("id", "an id cannot be zero", "use a loopback's address"));
    }
    Ok(id)
}

fn activate_by_default(config: &mut Config, line: &Line<'_>) -> Outcome {
    let family = match line.text("family") {
        Some("ipv4-unicast") => AfiSafi::Ipv4Unicast,
        Some("ipv6-unicast") => AfiSafi::Ipv6Unicast,
        Some("ipv4-vpn") => AfiSafi::Ipv4Vpn,
        _ => AfiSafi::Ipv6Vpn,
    };
    if family.is_vpn() && line.is_on() && !line.vrf()?.is_default() {
        return Err(
            Problem::new("VPN routes are exchanged only in the default VRF").hint("remove it")
        );
    }
    router(config, line)?.template.default_families.set(family, line.is_on());
    Ok(())
}
