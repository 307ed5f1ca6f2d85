//! Which target each VPN has, and the VRFs that have another.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};
use weft_types::RouteTarget;

use super::Audit;
use super::seats::Seats;
use crate::audit::finding::{Finding, Kind, some_of};
use crate::audit::network::{Mentions, Network, Targets, Vrf, VrfId, afi_of};
use crate::compile::derived::route_target;
use crate::design::{Design, Exposure, VpnId};

/// For each VPN, the target that is pinned, or else the one that its members agree on best and that
/// fewest others have. A VPN that goes out by one target and comes back by another has none.
pub(super) fn infer(
    design: &Design,
    network: &Network,
    seats: &Seats<'_>,
) -> Vec<Option<RouteTarget>> {
    let mut users = HashMap::<RouteTarget, usize>::default();
    for vrf in &network.vrfs {
        let own: Targets =
            vrf.imported.keys().chain(vrf.exported.keys()).map(|key| key.1).collect();
        own.into_iter().for_each(|target| *users.entry(target).or_default() += 1);
    }
    let mut ballots = HashMap::<(VpnId, RouteTarget), Ballot>::default();
    for seat in &seats.all {
        let vrf = &network.vrfs[seat.vrf];
        let imported: Targets = vrf.imported.keys().map(|key| key.1).collect();
        for exposure in
            design[seat.class].exposures.iter().filter(|it| design[it.vpn].target.is_none())
        {
            let exported = exported_for(vrf, exposure);
            for target in imported.union(&exported) {
                let ballot = ballots.entry((exposure.vpn, *target)).or_default();
                let has_both = imported.contains(target) && exported.contains(target);
                ballot.votes += 1 + usize::from(has_both);
                ballot.has_both |= has_both;
                ballot.voters.insert(seat.vrf);
            }
        }
    }
    let usual: Vec<_> = design.vpn_ids().map(|vpn| route_target(design, vpn)).collect();
    let rank = |((vpn, target), ballot): ((VpnId, RouteTarget), Ballot)| {
        let (strangers, is_usual) = (
            users.get(&target).map_or(0, |all| all.saturating_sub(ballot.voters.len())),
            target == usual[vpn.index()],
        );
        let score = ballot.votes as isize - 2 * strangers as isize;
        (ballot.has_both || is_usual).then_some((Reverse((score, is_usual)), target, vpn))
    };
    let mut targets: Vec<_> = design.vpns.iter().map(|vpn| vpn.target).collect();
    let mut taken: HashSet<_> = targets.iter().flatten().copied().collect();
    for (_, target, vpn) in BTreeSet::from_iter(ballots.into_iter().filter_map(rank)) {
        if targets[vpn.index()].is_none() && taken.insert(target) {
            targets[vpn.index()] = Some(target);
        }
    }
    targets
}

#[derive(Default)]
struct Ballot {
    votes: usize,
    voters: HashSet<VrfId>,
    /// Some member both imports and exports it.
    has_both: bool,
}

fn exported_for(vrf: &Vrf, exposure: &Exposure) -> Targets {
    let routes = exposure.prefixes.iter().flat_map(|it| vrf.exports.overlapping(it.prefix));
    routes.flat_map(|route| &route.targets).copied().collect()
}

impl Audit<'_> {
    /// A network may number its VPNs as it likes. So an inferred target is held against a VRF only
    /// if the VRF's reach is wrong too.
    pub(super) fn wrong_targets(&self, id: VrfId, is_troubled: bool) -> Vec<Finding> {
        let (design, vrf) = (self.design, &self.network.vrfs[id]);
        let exposures: Vec<_> =
            self.seats.in_vrf(id).flat_map(|it| &design[it.class].exposures).collect();
        let target_of = |it: &Exposure| {
            let target = self.targets[it.vpn.index()]?;
            (is_troubled || target == route_target(design, it.vpn)).then_some(target)
        };
        let (mut unimported, mut unexported) = (BTreeMap::new(), BTreeMap::new());
        for (exposure, target) in exposures.iter().filter_map(|it| Some((it, target_of(it)?))) {
            for prefix in exposure.prefixes.iter().map(|it| it.prefix) {
                let routes: Vec<_> = vrf.exports.overlapping(prefix).collect();
                let is_exported = match routes.is_empty() {
                    true => vrf.exported.contains_key(&(afi_of(prefix), target)),
                    false => routes.iter().any(|it| it.targets.contains(&target)),
                };
                unexported.extend((!is_exported).then_some((target, exposure.vpn)));
                let is_imported = vrf.imported.contains_key(&(afi_of(prefix), target));
                unimported.extend((!is_imported).then_some((target, exposure.vpn)));
            }
        }
        let expected: Option<Targets> = exposures.iter().map(|it| target_of(it)).collect();
        let sides = [("import", &vrf.imported, unimported), ("export", &vrf.exported, unexported)];
        let side =
            |(way, mentions, lacking)| self.describe(id, way, mentions, lacking, expected.as_ref());
        sides.into_iter().flat_map(side).collect()
    }

    /// A target too few is put down to the one too many that looks most like it.
    fn describe(
        &self,
        vrf: VrfId,
        way: &str,
        mentions: &Mentions,
        lacking: BTreeMap<RouteTarget, VpnId>,
        expected: Option<&Targets>,
    ) -> Vec<Finding> {
        let is_extra = |target: &RouteTarget| expected.is_some_and(|all| !all.contains(target));
        let mut extra: BTreeMap<_, _> = mentions
            .iter()
            .map(|((_, target), place)| (*target, place))
            .filter(|it| is_extra(&it.0))
            .collect();
        let finding =
            |message| self.network.finding(Kind::Target, vrf, message).with("direction", way);
        let mut all = Vec::new();
        for (target, vpn) in lacking {
            let (wanted, name) = (target.to_string(), &self.design[vpn].name);
            let distance =
                |it: &&RouteTarget| strsim::damerau_levenshtein(&it.to_string(), &wanted);
            let nearest = extra.keys().min_by_key(distance).copied();
            let found = match nearest.and_then(|it| extra.remove_entry(&it)) {
                Some((found, place)) => {
                    finding(format!("it {way}s {found}, where VPN {name} has {wanted}"))
                        .at(place.as_ref())
                        .with("found", found.to_string())
                }
                None => finding(format!("it does not {way} {wanted} for VPN {name}")),
            };
            all.push(found.with("expected", wanted).with("vpn", name.as_str()));
        }
        for (found, place) in extra {
            let message = match self.vpns.get(&found) {
                Some(vpn) => {
                    format!("it {way}s {found}, but is not in VPN {}", self.design[*vpn].name)
                }
                None => {
                    let expected = some_of(expected.into_iter().flatten());
                    format!("it {way}s {found}, which is no VPN's; its VPNs have {expected}")
                }
            };
            all.push(finding(message).at(place.as_ref()).with("found", found.to_string()));
        }
        all
    }
}
