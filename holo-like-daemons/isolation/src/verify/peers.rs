//! The zones that a zone might leak to, found without a look at all the others.
//!
//! A search is an iterator that yields once for each step of its work, `None` if the step found
//! nothing. Where two searches would each find all there is, they can then [`race`].

use std::iter::once;

use foldhash::HashMap;

use super::space::{Rank, Space, Zone, common, has};

pub(super) struct Peers<'a> {
    pub(super) space: &'a Space<'a>,
    /// VPNs before this rank are large: above the square root of the design's size.
    large: Rank,
    /// For each VPN, the zones that are exposed to it, in order.
    zones: Vec<Vec<usize>>,
    /// The same, in crowds.
    crowds: Vec<Vec<Crowd<'a>>>,
}

/// Zones that are alike as far as the large VPNs go, and so can be ruled out together.
pub(super) struct Crowd<'a> {
    pub(super) exposed_to: &'a [Rank],
    pub(super) member_of: &'a [Rank],
    zones: Vec<&'a Zone>,
}

/// What either search finds, until one of them ends: twice the cost of the cheaper.
pub(super) fn race<T>(
    one: impl Iterator<Item = Option<T>>,
    other: impl Iterator<Item = Option<T>>,
) -> impl Iterator<Item = T> {
    one.zip(other).flat_map(<[_; 2]>::from).flatten()
}

impl<'a> Peers<'a> {
    pub(super) fn new(space: &'a Space<'a>) -> Self {
        let root = space.vpns.iter().map(|vpn| vpn.size).sum::<usize>().isqrt();
        let large = space.vpns.partition_point(|vpn| vpn.size > root);
        let only_large = |set: &'a [Rank]| &set[..set.partition_point(|vpn| *vpn < large)];
        let mut zones = vec![Vec::new(); space.vpns.len()];
        let mut crowds: Vec<Vec<Crowd<'_>>> = space.vpns.iter().map(|_| Vec::new()).collect();
        let mut places = HashMap::default();
        for (index, zone) in space.zones.iter().enumerate() {
            let exposed_to = only_large(&zone.vpns);
            let member_of = only_large(&space.member(zone.class).vpns);
            for &vpn in &*zone.vpns {
                let place = *places.entry((vpn, exposed_to, member_of)).or_insert_with(|| {
                    crowds[vpn].push(Crowd { exposed_to, member_of, zones: Vec::new() });
                    crowds[vpn].len() - 1
                });
                crowds[vpn][place].zones.push(zone);
                zones[vpn].push(index);
            }
        }
        Self { space, large, zones, crowds }
    }

    /// The zones of the `open` VPNs that `from` is not exposed to, in the crowds that may matter.
    pub(super) fn strangers(
        &self,
        from: &Zone,
        open: &[Rank],
        may_matter: impl Fn(&Crowd<'_>) -> bool + Copy,
    ) -> impl Iterator<Item = Option<&'a Zone>> {
        let of_crowd = move |crowd| {
            let zones: &[_] = if may_matter(crowd) { &crowd.zones } else { &[] };
            once(None).chain(zones.iter().copied().map(Some))
        };
        // A zone's own VPNs are always open to it.
        let hidden = open.iter().filter(|vpn| !has(&from.vpns, **vpn));
        (hidden.take(open.len() - from.vpns.len()))
            .flat_map(move |vpn| once(None).chain(self.crowds[*vpn].iter().flat_map(of_crowd)))
    }

    /// Such zones of other sites, whose class is also in a VPN that `from` is exposed to.
    pub(super) fn acquaintances<'s>(
        &'s self,
        from: &'s Zone,
        open: &'s [Rank],
        may_matter: impl Fn(&Crowd<'_>) -> bool + Copy,
    ) -> impl Iterator<Item = &'a Zone> {
        let space = self.space;
        let is_elsewhere = move |class| space.site(class) != space.site(from.class);
        let of_member = move |class: &_| {
            let member = space.member(*class);
            let shown = move |vpn: Rank| {
                let zones = &self.zones[vpn];
                let rest = &zones[zones.partition_point(|zone| *zone < member.zones.start)..];
                let own = rest.iter().take_while(|zone| **zone < member.zones.end);
                own.map(|zone| Some(&space.zones[*zone]))
            };
            let hidden = common(open, &member.vpns).filter(|vpn| !has(&from.vpns, *vpn));
            once(None).chain(hidden.flat_map(shown))
        };
        from.vpns.iter().flat_map(move |&shared| {
            let may_matter = move |crowd: &Crowd<'_>| {
                (shared >= self.large || has(crowd.member_of, shared)) && may_matter(crowd)
            };
            let members = space.design[space.vpns[shared].id]
                .members
                .iter()
                .filter(move |it| is_elsewhere(**it));
            race(self.strangers(from, open, may_matter), members.flat_map(of_member)).filter(
                move |to| is_elsewhere(to.class) && has(&space.member(to.class).vpns, shared),
            )
        })
    }
}
