//! Lists, route maps and key chains, the same in every daemon.
//!
//! A daemon's config holds a [`Policy`], and lists [`commands`] before its own, so that the policy
//! is whole by the time that one of its own lines names a part of it. What such a line gets is a
//! value that holds all that it refers to. It is cheap to clone, and unequal to its successor if
//! any of that has changed: comparing the old config with the new finds what to run again.
//!
//! | | |
//! |---|---|
//! | `filter` | prefix lists and access lists |
//! | `route_map` | matching and changing a route |
//! | `bgp` | AS-path and community lists, and a route map's lines for BGP |
//! | `key_chain`, `digest` | keys and their lifetimes; the digests of OSPF and RIP |
//! | `frr` | older spellings, and what is refused |

mod bgp;
mod digest;
mod filter;
mod frr;
mod key_chain;
mod route_map;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use weft_config::{Command, Line, Problem};
use weft_types::Afi;

pub use bgp::{AsPathList, BgpRoute, Community, CommunityKind, Origin, Setting};
pub use digest::Algorithm;
pub use filter::Filter;
pub use key_chain::{Key, KeyChain};
pub use route_map::{Candidate, Changes, MetricType, RouteMap};

#[derive(Debug, Default)]
pub struct Policy {
    filters: HashMap<(filter::Kind, Afi, String), Filter>,
    bgp: bgp::Lists,
    drafts: HashMap<String, route_map::Draft>,
    route_maps: HashMap<String, RouteMap>,
    key_chains: HashMap<String, KeyChain>,
}

pub fn commands<C: AsMut<Policy>>() -> Vec<Command<C>> {
    let all = [
        filter::commands(),
        bgp::list_commands(),
        route_map::commands(),
        bgp::clauses(),
        key_chain::commands(),
        frr::commands(),
    ];
    all.into_iter().flatten().map(Command::shared).collect()
}

/// Each of these gives what an argument of a line names, if the line has that argument. If nothing
/// has that name, there is a warning, and the value lets nothing pass.
impl Policy {
    pub fn prefix_list(&self, line: &Line<'_>, argument: &str, afi: Afi) -> Option<Filter> {
        self.filter(line, argument, filter::Kind::PrefixList, afi)
    }

    pub fn access_list(&self, line: &Line<'_>, argument: &str, afi: Afi) -> Option<Filter> {
        self.filter(line, argument, filter::Kind::AccessList, afi)
    }

    pub fn route_map(
        &mut self,
        line: &Line<'_>,
        argument: &str,
    ) -> Result<Option<RouteMap>, Problem> {
        let Some(name) = line.text(argument) else { return Ok(None) };
        let mut missing = Vec::new();
        let map = route_map::resolve(self, name, 0, &mut missing);
        missing.iter().for_each(|name| warn_undefined(line, argument, "route map", name));
        let hint = "a chain of `call`s may be at most 10 long, and may not loop";
        let too_deep = || line.error(argument, format!("route map {name} calls too deep"), hint);
        map.map(Some).ok_or_else(too_deep)
    }

    pub fn key_chain(&self, line: &Line<'_>, argument: &str) -> Option<KeyChain> {
        let name = line.text(argument)?;
        Some(self.key_chains.get(name).cloned().unwrap_or_else(|| {
            warn_undefined(line, argument, "key chain", name);
            KeyChain::named(name)
        }))
    }

    fn filter(
        &self,
        line: &Line<'_>,
        argument: &str,
        kind: filter::Kind,
        afi: Afi,
    ) -> Option<Filter> {
        let name = line.text(argument)?;
        Some(self.filters.get(&(kind, afi, name.into())).cloned().unwrap_or_else(|| {
            warn_undefined(line, argument, kind.as_str(), name);
            Filter::named(name)
        }))
    }
}

fn warn_undefined(line: &Line<'_>, argument: &str, kind: &str, name: &str) {
    line.warn(argument, format!("{kind} {name} is not defined"), "until it is, nothing passes");
}
