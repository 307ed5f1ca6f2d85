//! Where a packet goes: the lookup in its VRF, and those that follow.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use foldhash::HashSet;
use ipnet::IpNet;

use super::{Exit, FeedId, Lead, Network, Route, Table, VrfId};

impl Network {
    /// The routes that may be the longest match in a VRF.
    pub(in crate::audit) fn lookup(&self, vrf: VrfId, address: IpAddr) -> Vec<&Route> {
        choose(self.matches(vrf, address), |route, _| route.is_certain)
    }

    /// Where packets that enter a VRF may leave, and by which of its routes.
    pub(in crate::audit) fn exits(&self, vrf: VrfId, address: IpAddr) -> Vec<(&Route, Exit)> {
        self.follow(self.lookup(vrf, address), Some(vrf), address)
    }

    /// The same, for a VRF with only this feed.
    pub(in crate::audit) fn exits_by(&self, feed: FeedId, address: IpAddr) -> Vec<(&Route, Exit)> {
        let matches = self.feeds[feed].routes.covering(address).into_iter().map(|it| (it, false));
        self.follow(choose(matches.collect(), |route, _| route.is_certain), None, address)
    }

    /// Each with whether it is the VRF's own.
    fn matches(&self, vrf: VrfId, address: IpAddr) -> Vec<(&Route, bool)> {
        let own = self.vrfs[vrf].own.covering(address).into_iter().map(|route| (route, true));
        let feeds = self.feeds_of(vrf, address).map(|feed| &self.feeds[feed].routes);
        let imported = feeds.flat_map(|routes| routes.covering(address));
        own.chain(imported.filter(|it| self.takes(vrf, it)).map(|it| (it, false))).collect()
    }

    fn follow<'a>(
        &'a self,
        routes: Vec<&'a Route>,
        from: Option<VrfId>,
        address: IpAddr,
    ) -> Vec<(&'a Route, Exit)> {
        let mut exits = Vec::new();
        for first in routes {
            let mut seen: HashSet<VrfId> = from.into_iter().collect();
            let mut pending = self.leads(first, from).to_vec();
            while let Some(lead) = pending.pop() {
                match lead {
                    Lead::Out(exit) => exits.push((first, exit)),
                    Lead::Lookup(vrf) if seen.insert(vrf) => {
                        // The packet would not be here if the VRF's site had announced nothing.
                        let is_final = |route: &Route, is_own| route.is_certain || is_own;
                        let next = choose(self.matches(vrf, address), is_final);
                        pending.extend(next.into_iter().flat_map(|it| self.leads(it, Some(vrf))));
                    }
                    Lead::Lookup(_) => {}
                }
            }
        }
        exits
    }

    /// Between the VRFs of one router, a route with one next hop leads straight to it.
    fn leads<'a>(&'a self, route: &'a Route, from: Option<VrfId>) -> &'a [Lead] {
        let straight = || {
            let (home, from) = (&self.vrfs[route.exporter?], &self.vrfs[from?]);
            let own = home.own.at(route.prefix).first()?;
            (home.router == from.router && own.has_gateway).then_some(&own.leads)
        };
        straight().unwrap_or(&route.leads)
    }

    /// A prefix, and all within it that some lookup on the way from a VRF tells apart.
    pub(in crate::audit) fn cuts(&self, vrf: VrfId, prefix: IpNet) -> BTreeSet<IpNet> {
        self.cuts_from(self.sources(vrf, prefix).collect(), prefix)
    }

    pub(in crate::audit) fn cuts_by(&self, feed: FeedId, prefix: IpNet) -> BTreeSet<IpNet> {
        self.cuts_from(vec![(Source::Feed(feed), prefix)], prefix)
    }

    fn cuts_from(&self, mut pending: Vec<(Source, IpNet)>, prefix: IpNet) -> BTreeSet<IpNet> {
        let (mut cuts, mut seen) = (BTreeSet::from([prefix]), HashSet::default());
        while let Some((source, scope)) = pending.pop() {
            if !seen.insert((source, scope)) {
                continue;
            }
            for route in self.table(source).overlapping(scope) {
                let part = if scope.contains(&route.prefix) { route.prefix } else { scope };
                cuts.insert(part);
                for lead in &route.leads {
                    if let Lead::Lookup(vrf) = lead {
                        pending.extend(self.sources(*vrf, part));
                    }
                }
            }
        }
        cuts
    }

    fn sources(&self, vrf: VrfId, scope: IpNet) -> impl Iterator<Item = (Source, IpNet)> {
        let feeds = self.feeds_of(vrf, scope.addr()).map(Source::Feed);
        feeds.chain([Source::Own(vrf)]).map(move |source| (source, scope))
    }

    fn table(&self, source: Source) -> &Table {
        match source {
            Source::Own(vrf) => &self.vrfs[vrf].own,
            Source::Feed(feed) => &self.feeds[feed].routes,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Source {
    Own(VrfId),
    Feed(FeedId),
}

/// The longest wins, and of equals a VRF's own. But a route that may be absent hides no other.
fn choose(
    mut matches: Vec<(&Route, bool)>,
    is_final: impl Fn(&Route, bool) -> bool,
) -> Vec<&Route> {
    let rank = |(route, is_own): &(&Route, bool)| Reverse((route.prefix.prefix_len(), *is_own));
    matches.sort_by_key(rank);
    let last = matches.iter().find(|(route, is_own)| is_final(route, *is_own)).map(rank);
    let chosen = matches.iter().take_while(|it| last.is_none_or(|last| rank(it) <= last));
    chosen.map(|(route, _)| *route).collect()
}
