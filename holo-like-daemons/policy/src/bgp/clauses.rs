//! The `match` and `set` lines of a route map that concern BGP's attributes.

use std::net::IpAddr;

use weft_config::{Command, Line, Problem};
use weft_types::{Asn, decimal};

use super::lists::{CommunityList, communities, kind_of};
use super::{AsPathList, BgpRoute, Community, CommunityKind, Origin, Setting};
use crate::Policy;
use crate::route_map::{Condition, ENTRY, entry, require};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Test {
    AsPath(AsPathList),
    Communities { list: CommunityList, is_exact: bool },
    LocalPref(u32),
    Origin(Origin),
    Peer(Option<IpAddr>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Set(Setting),
    ShiftLocalPref(i64),
    Delete(CommunityList),
    Replace(CommunityKind, Vec<Community>),
    Add(CommunityKind, Vec<Community>),
}

impl Test {
    pub(crate) fn holds(&self, route: &dyn BgpRoute) -> bool {
        match self {
            Self::AsPath(list) => list.permits(&route.as_path()),
            Self::Communities { list, is_exact } => {
                list.permits(&route.communities(list.kind), *is_exact)
            }
            Self::LocalPref(preference) => route.local_pref() == *preference,
            Self::Origin(origin) => route.origin() == *origin,
            Self::Peer(peer) => route.peer() == *peer,
        }
    }
}

impl Action {
    pub(crate) fn apply(&self, route: &mut dyn BgpRoute) {
        let (kind, mut all) = match self {
            Self::Set(setting) => return route.set(setting),
            Self::ShiftLocalPref(offset) => {
                let shifted = (i64::from(route.local_pref()) + offset).clamp(0, u32::MAX.into());
                return route.set(&Setting::LocalPref(shifted as u32));
            }
            Self::Delete(list) => {
                let all = route.communities(list.kind).into_iter();
                (list.kind, all.filter(|it| !list.names(*it)).collect())
            }
            Self::Replace(kind, new) => (*kind, new.clone()),
            Self::Add(kind, new) => (*kind, [&route.communities(*kind)[..], new].concat()),
        };
        all.sort_unstable();
        all.dedup();
        route.set_communities(kind, &all);
    }
}

type Outcome = Result<(), Problem>;

fn test(config: &mut impl AsMut<Policy>, line: &Line<'_>, test: Test) -> Outcome {
    require(config, line, Condition::Bgp(test))
}

fn act(config: &mut impl AsMut<Policy>, line: &Line<'_>, action: Action) -> Outcome {
    entry(config, line)?.actions.push(action);
    Ok(())
}

fn set(config: &mut impl AsMut<Policy>, line: &Line<'_>, setting: Setting) -> Outcome {
    act(config, line, Action::Set(setting))
}

fn origin(line: &Line<'_>) -> Result<Origin, Problem> {
    line.text("origin").and_then(Origin::named).ok_or(Problem::new("the origin is missing"))
}

fn set_local_pref(line: &Line<'_>) -> Result<Action, Problem> {
    let text = line.text("preference").unwrap_or_default();
    let amount = decimal::<u32>(text.strip_prefix(['+', '-']).unwrap_or(text));
    let refuse =
        || line.error("preference", format!("`{text}` is not a number"), "use N, +N or -N");
    Ok(match (text.as_bytes(), amount.ok_or_else(refuse)?) {
        ([b'+', ..], amount) => Action::ShiftLocalPref(amount.into()),
        ([b'-', ..], amount) => Action::ShiftLocalPref(-i64::from(amount)),
        (_, amount) => Action::Set(Setting::LocalPref(amount)),
    })
}

fn set_communities(line: &Line<'_>) -> Result<Action, Problem> {
    let (kind, words) = (kind_of(line), line.list::<String>("values")?);
    Ok(match words.split_last() {
        Some((last, [])) if last.eq_ignore_ascii_case("none") => Action::Replace(kind, Vec::new()),
        Some((last, rest)) if last.eq_ignore_ascii_case("additive") => {
            Action::Add(kind, communities(line, kind, rest)?)
        }
        _ => Action::Replace(kind, communities(line, kind, &words)?),
    })
}

fn set_next_hop(line: &Line<'_>) -> Result<Setting, Problem> {
    Ok(match line.text("next_hop") {
        Some("unchanged") => Setting::UnchangedNextHop,
        Some("peer-address") => Setting::SenderAsNextHop,
        _ => fixed_next_hop(line, "next_hop")?,
    })
}

fn fixed_next_hop(line: &Line<'_>, argument: &str) -> Result<Setting, Problem> {
    match line.get::<std::net::IpAddr>(argument)? {
        address if address.is_unspecified() || address.is_multicast() => {
            Err(line.error(argument, format!("{address} cannot be a next hop"), "use a host's"))
        }
        address => Ok(Setting::NextHop(address)),
    }
}

/// The changes are made in the order of this list: what is deleted goes before what is added.
pub(crate) fn commands<C: AsMut<Policy>>() -> Vec<Command<C>> {
    let clause = |pattern, help, apply| Command::<C>::set(ENTRY, pattern, help, apply);
    vec![
        clause("match as-path NAME$list", "The AS-path list permits the path", |config, line| {
            let list = config.as_mut().as_path_list(line, "list").unwrap_or_default();
            test(config, line, Test::AsPath(list))
        }),
        clause(
            "match <community|extcommunity|large-community>@kind NAME$list [exact-match$exact]",
            "The list permits the route's communities",
            |config, line| {
                let list = config.as_mut().community_list(line)?;
                test(config, line, Test::Communities { list, is_exact: line.has("exact") })
            },
        ),
        clause(
            "match local-preference (0-4294967295)$preference",
            "The route has this local preference",
            |config, line| test(config, line, Test::LocalPref(line.get("preference")?)),
        ),
        clause(
            "match origin <igp|egp|incomplete>$origin",
            "The route has this origin",
            |config, line| test(config, line, Test::Origin(origin(line)?)),
        ),
        clause(
            "match peer <ADDRESS$peer|local$local>",
            "The route comes from or goes to this neighbour, or is this router's own",
            |config, line| test(config, line, Test::Peer(line.optional("peer")?)),
        ),
        clause(
            "set local-preference WORD$preference",
            "Set the local preference, or with `+N` or `-N` change it",
            |config, line| act(config, line, set_local_pref(line)?),
        ),
        clause("set weight (0-65535)$weight", "Set the weight", |config, line| {
            set(config, line, Setting::Weight(line.get("weight")?))
        }),
        clause("set origin <igp|egp|incomplete>$origin", "Set the origin", |config, line| {
            set(config, line, Setting::Origin(origin(line)?))
        }),
        clause(
            "set as-path exclude ASN$members...",
            "Take these out of the path",
            |config, line| set(config, line, Setting::Exclude(line.list::<Asn>("members")?)),
        ),
        clause(
            "set as-path prepend <last-as (1-10)$times|ASN$members...>",
            "Put these before the path, or repeat its first AS",
            |config, line| match line.optional("times")? {
                Some(times) => set(config, line, Setting::Repeat(times)),
                None => set(config, line, Setting::Prepend(line.list("members")?)),
            },
        ),
        clause(
            "set <comm-list|extended-comm-list|large-comm-list>@kind NAME$list delete",
            "Remove the communities that the list permits",
            |config, line| {
                let list = config.as_mut().community_list(line)?;
                act(config, line, Action::Delete(list))
            },
        ),
        clause(
            "set <community|large-community>@kind WORD$values...",
            "Replace the communities; with `additive` last, add to them; with `none`, remove all",
            |config, line| act(config, line, set_communities(line)?),
        ),
        clause("set extcommunity none", "Remove all extended communities", |config, line| {
            act(config, line, Action::Replace(CommunityKind::Extended, Vec::new()))
        }),
        clause(
            "set extcommunity <rt|soo>@type RT$values...",
            "Add route targets, or a site of origin",
            |config, line| {
                let words = [vec![line.get("type")?], line.list("values")?].concat();
                let kind = CommunityKind::Extended;
                act(config, line, Action::Add(kind, communities(line, kind, &words)?))
            },
        ),
        clause(
            "set ip next-hop <A.B.C.D|peer-address|unchanged>$next_hop",
            "Set the next hop of an IPv4 route",
            |config, line| set(config, line, set_next_hop(line)?),
        ),
        clause(
            "set ipv6 next-hop <global X:X::X:X$address|peer-address$peer|prefer-global$global>",
            "Set the next hop of an IPv6 route; Weft always prefers the global one",
            |config, line| match line.text("address") {
                Some(_) => set(config, line, fixed_next_hop(line, "address")?),
                None if line.has("peer") => set(config, line, Setting::SenderAsNextHop),
                None => Ok(()),
            },
        ),
    ]
}
