//! Which targets each of a class's prefixes is exported with.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use weft_types::{Afi, RouteTarget};

use super::derived;
use crate::design::{ClassId, Design};

/// The prefixes that have the same targets.
pub(super) type Group = (BTreeSet<RouteTarget>, Vec<IpNet>);

/// A prefix has the targets of all that cover it, so an inner one has all those of an outer. With
/// the largest sets first, the first group that covers a route is therefore the right one.
pub(super) fn groups(design: &Design, class: ClassId, afi: Afi) -> Vec<Group> {
    let mut own: BTreeMap<IpNet, BTreeSet<RouteTarget>> = BTreeMap::new();
    for exposure in &design[class].exposures {
        let target = derived::route_target(design, exposure.vpn);
        for it in exposure.prefixes.iter().filter(|it| Afi::of(it.prefix.addr()) == afi) {
            own.entry(it.prefix).or_default().insert(target);
        }
    }
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut covering: Vec<(IpNet, BTreeSet<RouteTarget>)> = Vec::new();
    for (prefix, mut targets) in own {
        covering.retain(|(outer, _)| outer.contains(&prefix));
        targets.extend(covering.last().into_iter().flat_map(|(_, targets)| targets));
        groups.entry(targets.clone()).or_default().push(prefix);
        covering.push((prefix, targets));
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(targets, _)| Reverse(targets.len()));
    groups
}
