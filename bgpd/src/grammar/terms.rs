//! A neighbour's commands in an address family.

use std::sync::Arc;

use weft_config::{Command, Line, Problem};
use weft_policy::Community;

use super::neighbor::edit;
use super::{Commands, FAMILY, Outcome, afi, also_in_router, family, set};
use crate::config::{
    Config, Filters, NextHopSelf, OwnAs, PrefixLimit, PrivateAs, SentPaths, Terms, Unchanged,
};
use crate::packet::AfiSafi;

type Apply = fn(&mut Config, &Line<'_>) -> Outcome;

/// Those whose `no` form is a statement too.
const TOGGLES: &[(&str, &str, Apply)] = &[
    ("neighbor PEER@peer activate", "Exchange this family's routes", activate),
    (
        "neighbor PEER@peer send-community [<both|all|extended|standard|large>@kind]",
        "Send communities (all by default)",
        send_communities,
    ),
];

const SETTINGS: &[(&str, &str, Apply)] = &[
    ("neighbor PEER@peer route-reflector-client", "Reflect routes to it and from it", add_client),
    (
        "neighbor PEER@peer route-server-client",
        "Stay out of its AS paths, and leave other such clients' next hops and MEDs as they are",
        |config, line| change(config, line, |it| it.is_served = true),
    ),
    (
        "neighbor PEER@peer route-map NAME$map <in|out>@way",
        "Filter and change routes",
        |config, line| {
            let map = config.policy.route_map(line, "map")?;
            filter(config, line, |it| it.route_map.clone_from(&map))
        },
    ),
    (
        "neighbor PEER@peer prefix-list NAME$list <in|out>@way",
        "Filter routes by a prefix list",
        |config, line| {
            let list = config.policy.prefix_list(line, "list", afi(line));
            filter(config, line, |it| it.prefix_list.clone_from(&list))
        },
    ),
    (
        "neighbor PEER@peer distribute-list NAME$list <in|out>@way",
        "Filter routes by an access list",
        |config, line| {
            let list = config.policy.access_list(line, "list", afi(line));
            filter(config, line, |it| it.access_list.clone_from(&list))
        },
    ),
    (
        "neighbor PEER@peer filter-list NAME$list <in|out>@way",
        "Filter routes by an AS-path list",
        |config, line| {
            let list = config.policy.as_path_list(line, "list");
            filter(config, line, |it| it.as_path_list.clone_from(&list))
        },
    ),
    (
        "neighbor PEER@peer soft-reconfiguration inbound",
        "Keep the routes that are refused",
        |config, line| change(config, line, |it| it.keeps_refused = true),
    ),
    (
        "neighbor PEER@peer maximum-prefix (1-4294967295)$most [(1-100)$percent] \
         [<warning-only$warning|restart (1-65535)$minutes>] [force$force]",
        "End the session beyond so many routes, and warn at 75% or as given",
        limit_prefixes,
    ),
    (
        "neighbor PEER@peer allowas-in [<(1-10)$times|origin$origin>]",
        "Take paths with our AS so many times (3 if left out), or as their origin",
        |config, line| {
            let at_most = OwnAs::AtMost(line.optional("times")?.unwrap_or(3));
            let own_as = if line.has("origin") { OwnAs::IfOrigin } else { at_most };
            change(config, line, |it| it.own_as = own_as)
        },
    ),
    ("neighbor PEER@peer weight (0-65535)$weight", "The weight of its routes", |config, line| {
        let weight = line.get("weight")?;
        change(config, line, |it| it.weight = weight)
    }),
    (
        "neighbor PEER@peer soo RT$site",
        "Mark its routes with this site of origin, and send it none so marked",
        |config, line| {
            let site = Community::site_of_origin(line.get("site")?);
            change(config, line, |it| it.site_of_origin = Some(site))
        },
    ),
    (
        "neighbor PEER@peer as-override",
        "Replace its AS by ours in the paths that it gets",
        |config, line| change(config, line, |it| it.as_override = true),
    ),
    (
        "neighbor PEER@peer remove-private-AS [all$all] [replace-AS$replace]",
        "Remove private ASes from paths that have no others, or from all; or put ours there",
        |config, line| {
            let how = PrivateAs { always: line.has("all"), replaces: line.has("replace") };
            change(config, line, |it| it.private_as = Some(how))
        },
    ),
    (
        "neighbor PEER@peer next-hop-self [force$force]",
        "Be the next hop; with `force`, also of reflected routes",
        |config, line| {
            let when =
                if line.has("force") { NextHopSelf::Always } else { NextHopSelf::UnlessReflected };
            change(config, line, |it| it.next_hop_self = Some(when))
        },
    ),
    (
        "neighbor PEER@peer attribute-unchanged {as-path$as_path|next-hop$next_hop|med$med}",
        "Leave these as they are, also by eBGP; all three if none is named",
        |config, line| {
            let named = ["as_path", "next_hop", "med"].map(|name| line.has(name));
            let [as_path, next_hop, med] = if named.contains(&true) { named } else { [true; 3] };
            change(config, line, |it| it.unchanged = Unchanged { as_path, next_hop, med })
        },
    ),
    (
        "neighbor PEER@peer default-originate [route-map NAME$map]",
        "Send a default route; with a map, only while some route passes it",
        originate_default,
    ),
    (
        "neighbor PEER@peer <addpath-tx-all-paths|addpath-tx-bestpath-per-AS>$which",
        "Send all paths to a prefix, or the best from each AS",
        |config, line| {
            let is_all = line.text("which") == Some("addpath-tx-all-paths");
            let paths = if is_all { SentPaths::All } else { SentPaths::BestOfEachAs };
            change(config, line, |it| it.sent_paths = paths)
        },
    ),
    ("neighbor PEER@peer disable-addpath-rx", "Take only one path to a prefix", |config, line| {
        change(config, line, |it| it.refuses_paths = true)
    }),
];

pub(super) fn commands() -> Commands {
    let toggles = TOGGLES.iter().map(|it| Command::toggle(FAMILY, it.0, it.1, it.2));
    let settings = SETTINGS.iter().map(|it| Command::set(FAMILY, it.0, it.1, it.2));
    let shorthands = TOGGLES.iter().chain(SETTINGS).map(|it| also_in_router(it.0));
    toggles.chain(settings).chain(shorthands).collect()
}

fn change(config: &mut Config, line: &Line<'_>, change: impl Fn(&mut Terms)) -> Outcome {
    edit(config, line, |neighbor| {
        change(Arc::make_mut(neighbor.terms.entry(family(line)).or_default()));
        Ok(())
    })
}

fn filter(config: &mut Config, line: &Line<'_>, put: impl Fn(&mut Filters)) -> Outcome {
    let is_inbound = line.text("way") == Some("in");
    change(config, line, |it| put(if is_inbound { &mut it.inbound } else { &mut it.outbound }))
}

fn activate(config: &mut Config, line: &Line<'_>) -> Outcome {
    let (family, plain) = (family(line), AfiSafi::unicast(afi(line)));
    edit(config, line, |neighbor| {
        let is_labelled = family == AfiSafi::labelled(afi(line));
        if line.is_on() && is_labelled && neighbor.terms(plain).is_active == Some(true) {
            let problem = Problem::new("a session cannot carry both plain and labelled unicast");
            return Err(problem.hint("deactivate one of them"));
        }
        let terms = Arc::make_mut(neighbor.terms.entry(family).or_default());
        set(&mut terms.is_active, Some(line.is_on()))
    })
}

fn send_communities(config: &mut Config, line: &Line<'_>) -> Outcome {
    let kinds = match line.text("kind") {
        Some("all") => 0..3,
        Some("both") => 0..2,
        Some("extended") => 1..2,
        Some("large") => 2..3,
        _ => 0..1,
    };
    change(config, line, |it| it.unsent_communities[kinds.clone()].fill(!line.is_on()))
}

fn add_client(config: &mut Config, line: &Line<'_>) -> Outcome {
    edit(config, line, |neighbor| match neighbor.remote_as.is_some() && !neighbor.is_internal() {
        true => Err(Problem::new("only an internal neighbour can be a client").hint("remove it")),
        false => Ok(()),
    })?;
    change(config, line, |it| it.is_client = true)
}

fn limit_prefixes(config: &mut Config, line: &Line<'_>) -> Outcome {
    let limit = PrefixLimit {
        most: line.get("most")?,
        warning_percent: line.optional("percent")?.unwrap_or(75),
        only_warns: line.has("warning"),
        restart_minutes: line.optional("minutes")?,
        counts_refused: line.has("force"),
    };
    change(config, line, |it| it.limit = Some(limit))
}

fn originate_default(config: &mut Config, line: &Line<'_>) -> Outcome {
    if family(line).is_vpn() {
        let problem = Problem::new("a VPN's default route needs a distinguisher and a label");
        return Err(problem.hint("announce it with `network` in the VRF"));
    }
    let map = config.policy.route_map(line, "map")?;
    change(config, line, |it| it.default_originate = Some(map.clone()))
}
