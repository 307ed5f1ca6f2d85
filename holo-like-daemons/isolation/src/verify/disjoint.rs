//! DISJOINT (§III-B): two sites do not expose one address to a VPN (a), nor to two VPNs that have
//! a class in common (b).

use foldhash::HashSet;

use super::ENOUGH;
use super::mode::Mode;
use super::overlay::{Overlay, Route, layers};
use super::property::Property;
use super::space::{Rank, Space, has};
use super::violation::{Line, Remedy, Violation};
use crate::design::ClassId;

pub(super) fn search(space: &Space<'_>, mode: Mode) -> Vec<Violation> {
    let (mut found, mut ambiguous) = (Vec::new(), HashSet::default());
    for vpn in 0..space.vpns.len() {
        let mut clashes = within_vpn(space, vpn).peekable();
        if clashes.peek().is_some() {
            ambiguous.insert(vpn);
        }
        let members = &space.design[space.vpns[vpn].id].members;
        let room = ENOUGH - found.len();
        found.extend(
            clashes.take(room).map(|it| describe(space, mode, it, members.iter().copied())),
        );
    }
    found.extend(between_vpns(space, mode, &ambiguous));
    found
}

/// Until the first clash, all the routes around one are of the outermost one's site.
fn within_vpn(space: &Space<'_>, vpn: Rank) -> impl Iterator<Item = [Route; 2]> {
    let mut outermost: Option<Route> = None;
    space.vpns[vpn].routes.iter().filter_map(move |&(prefix, class)| {
        let route = Route { prefix, class, vpn };
        outermost.take_if(|outer| !outer.prefix.contains(prefix));
        let outer = *outermost.get_or_insert(route);
        (space.site(outer.class) != space.site(class)).then_some([outer, route])
    })
}

/// `ambiguous` are the VPNs that break (a).
fn between_vpns(space: &Space<'_>, mode: Mode, ambiguous: &HashSet<Rank>) -> Vec<Violation> {
    let tables = space.design.class_ids().map(|class| (&*space.member(class).vpns, class));
    let mut tables: Vec<_> = tables.filter(|(vpns, _)| vpns.len() > 1).collect();
    let mut overlay = Overlay::new(&space.lengths);
    let (mut found, mut seen) = (Vec::new(), HashSet::default());
    for layer in layers(&mut tables) {
        overlay.make_room(&layer);
        let routes = space.vpns[layer.vpn].routes.iter();
        let routes = routes.map(|&(prefix, class)| Route { prefix, class, vpn: layer.vpn });
        for route in routes.clone() {
            // Whatever clashes with this has clashed with its twin, if not within the twin's VPN.
            let twin = overlay.get(route.prefix, route.class);
            if twin.is_some_and(|twin| !ambiguous.contains(&twin.vpn)) {
                continue;
            }
            let mut overlapping = overlay.around(route.prefix).chain(overlay.within(route.prefix));
            if let Some(&other) =
                overlapping.find(|it| space.site(it.class) != space.site(route.class))
                && seen.insert((
                    route.prefix,
                    route.class.min(other.class),
                    route.class.max(other.class),
                ))
            {
                found.push(describe(
                    space,
                    mode,
                    [other, route],
                    layer.users.iter().map(|it| it.1),
                ));
            }
            if found.len() == ENOUGH {
                return found;
            }
        }
        routes.for_each(|route| _ = overlay.add(route));
    }
    found
}

/// `senders` are in the VPNs of both routes.
fn describe(
    space: &Space<'_>,
    mode: Mode,
    mut routes: [Route; 2],
    senders: impl Iterator<Item = ClassId>,
) -> Violation {
    routes.sort_by_key(|route| route.prefix);
    let [outer, inner] = routes;
    let is_torn = |class| routes.iter().all(|route| space.site(route.class) != space.site(class));
    // The best witness is a third site, sending from an address that both should hear from.
    let from = (senders.flat_map(|class| space.zones_of(class)))
        .min_by_key(|zone| {
            let unheard = routes.iter().filter(|route| !has(&zone.vpns, route.vpn)).count();
            (zone.vpns.is_empty(), !is_torn(zone.class), unheard)
        })
        .unwrap_or(space.zone_at(outer.class, inner.prefix.first));
    let zone = space.zone_at(inner.class, inner.prefix.first);
    let is_shared = |address| address >= inner.prefix.first && address <= inner.prefix.last();
    let destination = space.host_near(zone, inner.prefix.first, is_shared);
    let arrivals = space.arrivals(mode, from, destination);
    let to = [inner.class, outer.class].into_iter().find(|class| arrivals.contains(class));
    let to = to.or(arrivals.first().copied());

    let design = space.design;
    let [one, other] = routes.map(|route| &design[space.site(route.class)].name);
    let shared = space.prefix_text(inner.prefix);
    let mut lines = Vec::from(routes.map(|route| space.line_of(route)));
    let mut property = Property::DisjointA;
    if outer.vpn != inner.vpn {
        let [first, second] = routes.map(|route| space.vpn_name(route.vpn));
        lines.push(Line::of_class(design, from.class, &format!("is in both {first} and {second}")));
        property = Property::DisjointB;
    }
    Violation {
        property,
        message: format!("{one} and {other} both expose {shared}"),
        packet: Some(space.packet(from.class, space.host(from), destination, to)),
        lines,
        remedy: Remedy::Edit(format!("withdraw or renumber {shared} at {one} or {other}")),
    }
}
