//! Goes through many tables while building each only where it differs from the one before.
//!
//! A table is a set of VPNs, the largest first. In sorted order, tables with the same large VPNs
//! follow each other, so a VPN that all of them have is laid down once.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::iter::{from_fn, successors};

use super::prefix::Prefix;
use super::space::Rank;
use crate::design::ClassId;

/// One more VPN on top of those before it.
pub(super) struct Layer<'a, T> {
    pub(super) vpn: Rank,
    /// The VPNs so far, with this one.
    pub(super) table: &'a [Rank],
    /// The tables that start like that, and whose they are. There is at least one.
    pub(super) users: &'a [(&'a [Rank], T)],
}

/// Depth first.
pub(super) fn layers<'a, T>(
    tables: &'a mut [(&'a [Rank], T)],
) -> impl Iterator<Item = Layer<'a, T>> {
    tables.sort_by_key(|(table, _)| *table);
    // For each depth, the tables that are yet to be seen there.
    let mut waiting = vec![&*tables];
    from_fn(move || {
        loop {
            let depth = waiting.len().checked_sub(1)?;
            let rest = waiting[depth];
            let rest = &rest[rest.partition_point(|(table, _)| table.len() <= depth)..];
            let Some(&(first, _)) = rest.first() else {
                waiting.pop();
                continue;
            };
            let vpn = first[depth];
            let (users, rest) =
                rest.split_at(rest.partition_point(|(table, _)| table[depth] == vpn));
            waiting[depth] = rest;
            waiting.push(users);
            return Some(Layer { vpn, table: &first[..=depth], users });
        }
    })
}

#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) prefix: Prefix,
    pub(super) class: ClassId,
    /// The first that brought it.
    pub(super) vpn: Rank,
}

/// The routes of the present layers.
pub(super) struct Overlay<'a> {
    lengths: &'a [u8],
    /// A key without a class sorts before a prefix's routes, and is only searched for.
    routes: BTreeMap<(Prefix, Option<ClassId>), Route>,
    added: Vec<Route>,
}

impl<'a> Overlay<'a> {
    pub(super) fn new(lengths: &'a [u8]) -> Self {
        Self { lengths, routes: BTreeMap::new(), added: Vec::new() }
    }

    /// Takes off all that does not lie beneath a layer.
    pub(super) fn make_room<T>(&mut self, layer: &Layer<'_, T>) {
        let beneath = layer.table.iter().rev().nth(1);
        while let Some(route) = self.added.pop_if(|route| Some(&route.vpn) > beneath) {
            self.routes.remove(&(route.prefix, Some(route.class)));
        }
    }

    /// Whether the class did not have that prefix here yet.
    pub(super) fn add(&mut self, route: Route) -> bool {
        let Entry::Vacant(place) = self.routes.entry((route.prefix, Some(route.class))) else {
            return false;
        };
        self.added.push(*place.insert(route));
        true
    }

    pub(super) fn get(&self, prefix: Prefix, class: ClassId) -> Option<&Route> {
        self.routes.get(&(prefix, Some(class)))
    }

    /// The routes to a prefix, and then to those inside it.
    pub(super) fn within(&self, prefix: Prefix) -> impl Iterator<Item = &Route> {
        let rest = self.routes.range((prefix, None)..).map(|(_, route)| route);
        rest.take_while(move |route| prefix.contains(route.prefix))
    }

    pub(super) fn at(&self, prefix: Prefix) -> impl Iterator<Item = &Route> {
        self.within(prefix).take_while(move |route| route.prefix == prefix)
    }

    /// The routes to shorter prefixes that contain this one.
    pub(super) fn around(&self, prefix: Prefix) -> impl Iterator<Item = &Route> {
        let shorter = self.lengths.iter().filter(move |length| **length < prefix.length);
        shorter.flat_map(move |length| self.at(Prefix::around(prefix.first, *length)))
    }

    /// The longer prefixes inside this one, each once, however many classes have it.
    pub(super) fn inside(&self, prefix: Prefix) -> impl Iterator<Item = Prefix> {
        let next = move |after: &Prefix| {
            let beyond = Prefix { length: after.length + 1, ..*after };
            let (_, route) = self.routes.range((beyond, None)..).next()?;
            prefix.contains(route.prefix).then_some(route.prefix)
        };
        successors(next(&prefix), next)
    }
}
