//! CONNECTIVITY (§III-C). A VPN's routes are in all its members' tables, and no filter stops its
//! traffic, so a packet can only go astray by following another class's longer prefix.

use std::slice;

use super::ENOUGH;
use super::mode::{Filter, Forwarding, Mode};
use super::overlay::{Layer, Overlay, Route, layers};
use super::prefix::{Address, Prefix};
use super::property::Property;
use super::space::{Cell, Rank, Space, Zone, has, meet};
use super::violation::{Packet, Remedy, Violation};
use crate::design::ClassId;

/// Zones of one class, and a table that they use.
type Senders<'a> = (&'a [Rank], &'a [Zone]);

/// At most one violation for each class that loses traffic.
pub(super) fn search(space: &Space<'_>, mode: Mode) -> Vec<Violation> {
    let mut senders = senders(space, mode);
    let mut overlay = Overlay::new(&space.lengths);
    let (mut found, mut victims) = (Vec::new(), Vec::new());
    for layer in layers(&mut senders) {
        overlay.make_room(&layer);
        let (routes, prefixes) = lay(space, &layer, &mut overlay);
        let overlay = &overlay;
        let losing =
            routes.iter().flat_map(|it| overlay.inside(it.prefix).map(|at| (it.class, at)));
        let drawing = prefixes.iter().flat_map(|at| overlay.around(*at).map(|it| (it.class, *at)));
        for (victim, longer) in losing.chain(drawing) {
            if victims.contains(&victim) || keeps(space, layer.table, victim, longer) {
                continue;
            }
            let zones = layer.users.iter().flat_map(|(_, zones)| *zones);
            let mut others = zones.filter(|from| space.site(from.class) != space.site(victim));
            if let Some(lost) = others.find_map(|from| lost(space, mode, from, victim, longer)) {
                found.push(lost);
                victims.push(victim);
            }
            if found.len() == ENOUGH {
                return found;
            }
        }
    }
    found
}

fn senders<'a>(space: &'a Space<'_>, mode: Mode) -> Vec<Senders<'a>> {
    let zones = space.zones.iter();
    match mode.forwarding {
        Forwarding::PerSite => (space.design.class_ids())
            .filter(|class| !space.member(*class).prefixes.is_empty())
            .map(|class| (&*space.member(class).vpns, space.zones_of(class)))
            .collect(),
        Forwarding::PerVpn => zones
            .flat_map(|zone| zone.vpns.chunks(1).map(|table| (table, slice::from_ref(zone))))
            .collect(),
        Forwarding::SourceDestination => zones.map(|it| (&*it.vpns, slice::from_ref(it))).collect(),
    }
}

/// Adds a layer's routes. Returns those that are new, and the prefixes that are.
fn lay(
    space: &Space<'_>,
    layer: &Layer<'_, &[Zone]>,
    overlay: &mut Overlay<'_>,
) -> (Vec<Route>, Vec<Prefix>) {
    // A table has no routes of its own site.
    let mut sites = layer.users.iter().map(|(_, zones)| space.site(zones[0].class));
    let only_site = sites.next().filter(|first| sites.all(|site| site == *first));
    let (mut routes, mut prefixes) = (Vec::new(), Vec::new());
    for &(prefix, class) in &space.vpns[layer.vpn].routes {
        let route = Route { prefix, class, vpn: layer.vpn };
        let is_first = overlay.at(prefix).next().is_none();
        if Some(space.site(class)) != only_site && overlay.add(route) {
            routes.push(route);
            prefixes.extend(is_first.then_some(prefix));
        }
    }
    (routes, prefixes)
}

/// Whether a class covers all of a prefix with routes that are at least as long.
fn keeps(space: &Space<'_>, table: &[Rank], class: ClassId, prefix: Prefix) -> bool {
    let own = &space.member(class).prefixes;
    let mut uncovered = prefix.first;
    for &(own, vpn) in &own[own.partition_point(|it| it.0 < prefix)..] {
        match has(table, vpn) {
            _ if own.first > uncovered => break,
            true if own.last() == prefix.last() => return true,
            true => uncovered = uncovered.max(own.last() + 1),
            false => {}
        }
    }
    false
}

/// A packet to an address in `prefix` that should arrive at a class, and does not.
fn lost(
    space: &Space<'_>,
    mode: Mode,
    from: &Zone,
    to: ClassId,
    prefix: Prefix,
) -> Option<Violation> {
    let cells = space.cells_from(to, prefix.first).iter();
    let address = (cells.take_while(|cell| cell.first <= prefix.last()))
        .filter(|cell| meet(&from.vpns, &space.zones[cell.zone].vpns))
        .find_map(|cell| {
            let (first, last) = (cell.first.max(prefix.first), cell.last.min(prefix.last()));
            space.unreached(mode, from, Cell { first, last, ..*cell })
        })?;
    Some(describe(space, mode, from, to, address))
}

fn describe(space: &Space<'_>, mode: Mode, from: &Zone, to: ClassId, near: Address) -> Violation {
    let is_lost = |address| !space.arrives(mode, from, address, to);
    let (source, destination) =
        (space.host(from), space.host_near(space.zone_at(to, near), near, is_lost));
    let arrival = |mode| space.arrivals(mode, from, destination).first().copied();
    let mut lines = space.lines_about(from.class, source);
    lines.extend(space.lines_about(to, destination));
    // The strong filter may stop it short of the class that draws it.
    let unfiltered = Mode { filter: Filter::None, ..mode };
    let thief = arrival(mode).or_else(|| arrival(unfiltered));
    lines.extend(thief.into_iter().flat_map(|thief| space.lines_about(thief, destination)));
    let delivers = |&forwarding: &Forwarding| {
        space.arrives(Mode { forwarding, ..mode }, from, destination, to)
    };
    let remedy = [Forwarding::PerVpn, Forwarding::SourceDestination].into_iter().find(delivers);
    let packet = space.packet(from.class, source, destination, arrival(mode));
    Violation {
        property: Property::Connectivity,
        message: format!("a longer prefix draws traffic from {}", space.design.class_name(to)),
        packet: Some(Packet { instead_of: Some(to), ..packet }),
        lines,
        remedy: remedy.map_or_else(
            || Remedy::Edit("withdraw the longer prefix, or leave it out of the shorter".into()),
            Remedy::Forwarding,
        ),
    }
}
