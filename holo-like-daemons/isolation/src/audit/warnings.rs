//! What looks wrong in a network, whatever its design.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::finding::{Findings, Kind};
use super::network::{FeedId, Mentions, Network, Route, Vrf, VrfId};

pub(super) fn find(
    network: &Network,
    are_one_site: impl Fn(VrfId, VrfId) -> bool,
    findings: &mut Findings,
) {
    unused_targets(network, "imports", |it| &it.imported, "exports", |it| &it.exported, findings);
    unused_targets(network, "exports", |it| &it.exported, "imports", |it| &it.imported, findings);
    overlaps(network, are_one_site, findings);
    let mut rds = HashMap::default();
    for (id, vrf) in network.vrfs.iter().enumerate() {
        for rd in &vrf.rds {
            if let Some(other) = rds.insert((vrf.router, *rd), vrf.name) {
                let message = format!(
                    "VRF {other} has distinguisher {rd} too, so one's route may hide the other's"
                );
                findings.push(network.finding(Kind::SharedRd, id, message));
            }
        }
        if vrf.exports.iter().any(|route| !route.is_certain && route.prefix.prefix_len() == 0) {
            let message = "its site may announce any prefix to the VPN".into();
            findings.push(network.finding(Kind::UnfilteredSite, id, message));
        }
    }
}

fn unused_targets(
    network: &Network,
    way: &str,
    own: fn(&Vrf) -> &Mentions,
    other_way: &str,
    others: fn(&Vrf) -> &Mentions,
    findings: &mut Findings,
) {
    let matched: HashSet<_> =
        network.vrfs.iter().flat_map(|vrf| others(vrf).keys()).map(|key| key.1).collect();
    for (id, vrf) in network.vrfs.iter().enumerate() {
        let mut said = BTreeSet::new();
        for ((_, target), place) in
            own(vrf).iter().filter(|(key, _)| !matched.contains(&key.1) && said.insert(key.1))
        {
            let message = format!("it {way} {target}, which no VRF {other_way}");
            let finding = network.finding(Kind::UnusedTarget, id, message).at(place.as_ref());
            findings.push(finding.with("target", target.to_string()));
        }
    }
}

/// A VRF's largest feed may be shared by every other. So it is searched within itself once, and
/// from then on only looked into.
fn overlaps(
    network: &Network,
    are_one_site: impl Fn(VrfId, VrfId) -> bool,
    findings: &mut Findings,
) {
    let sizes: Vec<_> = network.feeds.iter().map(|feed| feed.routes.iter().count()).collect();
    let (mut searched, mut said) = (HashSet::<(FeedId, FeedId)>::default(), HashSet::default());
    for (id, vrf) in network.vrfs.iter().enumerate() {
        let mut check = |one: &Route, other: &Route| {
            let (outer, inner) =
                if one.prefix <= other.prefix { (one, other) } else { (other, one) };
            let home =
                |route: &Route| route.exporter.or(route.leads.first().map(|lead| lead.vrf()));
            let (Some(first), Some(second)) = (home(outer), home(inner)) else { return };
            let is_one_site =
                first == second || outer.site == inner.site || are_one_site(first, second);
            let is_sure = outer.is_certain && inner.is_certain && outer.prefix.prefix_len() > 0;
            if is_sure
                && !is_one_site
                && said.insert((first.min(second), first.max(second), inner.prefix))
            {
                let [first, second] = [first, second].map(|vrf| network.name(vrf));
                let message =
                    format!("{} of {first} overlaps {} of {second}", outer.prefix, inner.prefix);
                findings.push(
                    network
                        .finding(Kind::Overlap, id, message)
                        .with("prefix", inner.prefix.to_string()),
                );
            }
        };
        let mut feeds: Vec<_> = vrf.feeds.values().copied().collect();
        feeds.sort_by_key(|feed| (sizes[*feed], *feed));
        for (index, &small) in feeds.iter().enumerate() {
            let routes = |feed: FeedId| &network.feeds[feed].routes;
            for &large in feeds[index..].iter().filter(|large| searched.insert((small, **large))) {
                for one in
                    routes(small).iter().filter(|it| it.is_certain && it.prefix.prefix_len() > 0)
                {
                    routes(large).overlapping(one.prefix).for_each(|other| check(one, other));
                }
            }
            // What it exports carries the site of origin, by which its other PE is known.
            for own in vrf.own.iter().filter(|it| it.is_certain && it.prefix.prefix_len() > 0) {
                let own =
                    vrf.exports.covering(own.prefix).pop().filter(|it| it.site.is_some()).map_or(
                        own.clone(),
                        |export| Route { site: export.site.clone(), ..own.clone() },
                    );
                routes(small).overlapping(own.prefix).for_each(|other| check(&own, other));
            }
        }
    }
}
