//! The outcome of an audit, as text and as JSON.

use std::fmt::{self, Display};

use serde_json::{Value, json};
use weft_runtime::output::Table;

use super::finding::{Findings, some_of};
use super::network::Network;
use super::reach::{Member, Reach, Way};

/// In text. JSON has them all.
const MOST_ROWS: usize = 40;

pub(crate) struct Report {
    pub(super) network: Network,
    pub(super) answer: Answer,
    pub(super) warnings: Findings,
}

pub(super) enum Answer {
    Reach(Reach),
    Differences(Findings),
}

impl Report {
    /// Whether all that could bear on it was read and modelled.
    pub(crate) fn is_complete(&self) -> bool {
        self.network.gaps.is_empty()
    }

    pub(crate) fn has_differences(&self) -> bool {
        matches!(&self.answer, Answer::Differences(all) if !all.is_empty())
    }

    fn is_cut_short(&self) -> bool {
        let differences = matches!(&self.answer, Answer::Differences(all) if all.is_cut_short);
        differences || self.warnings.is_cut_short || self.network.gaps.is_cut_short
    }

    pub(crate) fn json(&self) -> Value {
        let network = &self.network;
        let vrf = |id: usize| {
            let vrf = &network.vrfs[id];
            let ports: Value = vrf.ports.iter().map(|it| it.as_str()).collect();
            let (router, sources) = (network.router_of(id), vrf.guard.mode.as_str());
            json!({"router": router, "vrf": vrf.name.as_str(), "interfaces": ports, "sources": sources})
        };
        let member = |it: Member<'_>| {
            let prefixes = |is_certain| {
                let all =
                    it.prefixes.into_iter().flatten().filter(move |(_, own)| own.0 == is_certain);
                all.map(|(prefix, _)| prefix.to_string()).collect::<Value>()
            };
            json!({
                "router": network.router_of(it.vrf),
                "vrf": network.vrfs[it.vrf].name.as_str(),
                "sends": it.sends,
                "prefixes": prefixes(true),
                "possible_prefixes": prefixes(false),
                "except": it.except.into_iter().flatten().map(|it| it.to_string()).collect::<Value>(),
            "way": way(it.way),
            })
        };
        let mut all = json!({
            "passed": self.is_complete() && !self.has_differences(),
            "complete": self.is_complete(),
            "truncated": self.is_cut_short(),
            "routers": network.routers.iter().map(|it| &*it.name).collect::<Value>(),
            "vrfs": (0..network.vrfs.len()).map(vrf).collect::<Value>(),
        });
        match &self.answer {
            Answer::Differences(differences) => all["differences"] = differences.json(),
            Answer::Reach(reach) => {
                let groups = reach.groups.iter().map(|group| {
                    let members: Value = reach.members(group).into_iter().map(member).collect();
                    json!({"target": group.target.map(|it| it.to_string()), "members": members})
                });
                all["reach"] = groups.collect();
            }
        }
        (all["warnings"], all["gaps"]) = (self.warnings.json(), network.gaps.json());
        all
    }

    fn write_reach(&self, f: &mut fmt::Formatter<'_>, reach: &Reach) -> fmt::Result {
        let network = &self.network;
        for group in &reach.groups {
            match group.target {
                Some(target) => writeln!(f, "By target {target}")?,
                None => writeln!(f, "By `import vrf` or static routes")?,
            }
            let mut table =
                Table::new(&["", "Router", "VRF", "Way", "Sends, with sources", "Is reached at"]);
            let members = reach.members(group);
            for member in members.iter().take(MOST_ROWS) {
                let vrf = &network.vrfs[member.vrf];
                let mode = if member.sends { vrf.guard.mode.as_str() } else { "-" };
                let sends = member
                    .except
                    .map_or(mode.into(), |all| format!("{mode}; not to {}", some_of(all)));
                let shown = |(prefix, own): (_, &(bool, _))| {
                    format!("{prefix}{}", if own.0 { "" } else { "?" })
                };
                let prefixes =
                    member.prefixes.map_or("-".into(), |all| some_of(all.iter().map(shown)));
                table.row(&[
                    &"",
                    &network.router_of(member.vrf),
                    &vrf.name,
                    &way(member.way),
                    &sends,
                    &prefixes,
                ]);
            }
            write!(f, "{table}")?;
            if members.len() > MOST_ROWS {
                writeln!(f, "  and {} more", members.len() - MOST_ROWS)?;
            }
            writeln!(f)?;
        }
        let alone: Vec<_> = (0..network.vrfs.len()).filter(|vrf| reach.is_alone(*vrf)).collect();
        if !alone.is_empty() {
            writeln!(
                f,
                "Cut off from all others: {}\n",
                some_of(alone.iter().map(|it| network.name(*it)))
            )?;
        }
        if network.vrfs.iter().flat_map(|it| it.exports.iter()).any(|it| !it.is_certain) {
            writeln!(
                f,
                "A prefix with `?`, or any part of it, is reached if its site announces it.\n"
            )?;
        }
        Ok(())
    }
}

fn way(way: Way) -> &'static str {
    match way {
        Way::Both => "both",
        Way::Some => "mixed",
        Way::One => "one",
    }
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Network { routers, vrfs, gaps, .. } = &self.network;
        let mut verdict = String::new();
        match &self.answer {
            Answer::Reach(reach) => self.write_reach(f, reach)?,
            Answer::Differences(all) => {
                all.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
                verdict = match all.iter().count() {
                    0 if self.is_complete() => " No difference from the design.".into(),
                    0 => String::new(),
                    count => format!(" {} from the design.", counted(count, "difference")),
                };
            }
        }
        self.warnings.iter().try_for_each(|finding| writeln!(f, "warning: {finding}"))?;
        gaps.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
        write!(
            f,
            "Read {} with {}.{verdict}",
            counted(routers.len(), "router"),
            counted(vrfs.len(), "VRF")
        )?;
        if self.is_cut_short() {
            write!(f, " More are not listed.")?;
        }

        writeln!(f)
    }
}
