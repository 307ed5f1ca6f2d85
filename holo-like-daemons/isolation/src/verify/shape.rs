//! SIMPLE, UNION and SYMMETRIC (§III-D), which say how much a design needs of the provider.

use std::iter::once;

use super::peers::race;
use super::property::Property;
use super::space::{Rank, Space, Zone, common, has};
use super::violation::{Line, Remedy, Violation};
use crate::design::{ClassId, Design};

pub(super) fn simple(design: &Design) -> Option<Violation> {
    design.class_ids().find_map(|class| {
        let [one, other] = design[class].exposures.first_chunk()?.each_ref();
        let (first, second) = (&design[one.vpn].name, &design[other.vpn].name);
        let name = design.class_name(class);
        let line = |line, vpn| Line { number: line, text: format!("{name} is in {vpn}") };
        Some(Violation {
            property: Property::Simple,
            message: format!("{name} is in both {first} and {second}"),
            packet: None,
            lines: vec![line(one.line, first), line(other.line, second)],
            remedy: Remedy::Edit("give each VPN an interface class of its own".into()),
        })
    })
}

pub(super) fn union(space: &Space<'_>) -> Option<Violation> {
    space.zones.iter().find_map(|zone| {
        let (shown, hidden) = (*zone.vpns.first()?, hidden(space, zone).next()?);
        Some(uneven(space, Property::Union, zone, shown, hidden))
    })
}

/// It speaks of two sites: of one class and itself, it would be UNION.
pub(super) fn symmetric(space: &Space<'_>) -> Option<Violation> {
    let design = space.design;
    let members = |vpn: Rank| once(None).chain(design[space.vpns[vpn].id].members.iter().map(Some));
    let exposes_to = |class: ClassId, vpn: Rank| {
        let mut exposures = design[class].exposures.iter();
        exposures.any(|it| it.vpn == space.vpns[vpn].id && !it.prefixes.is_empty())
    };
    space.zones.iter().find_map(|zone| {
        let peers = race(
            zone.vpns.iter().copied().flat_map(members),
            hidden(space, zone).flat_map(members),
        );
        peers.filter(|peer| space.site(**peer) != space.site(zone.class)).find_map(|&peer| {
            let theirs = &space.member(peer).vpns;
            let shown = common(&zone.vpns, theirs).next()?;
            let hidden = common(&space.member(zone.class).vpns, theirs)
                .find(|vpn| !has(&zone.vpns, *vpn) && exposes_to(peer, *vpn))?;
            let mut violation = uneven(space, Property::Symmetric, zone, shown, hidden);
            violation.message += &format!(", and {} is in both", design.class_name(peer));
            violation.lines.push(Line::of_class(design, peer, "is in both"));
            Some(violation)
        })
    })
}

/// The VPNs of its class that a zone is not exposed to.
fn hidden(space: &Space<'_>, zone: &Zone) -> impl Iterator<Item = Rank> {
    space.member(zone.class).vpns.iter().copied().filter(|vpn| !has(&zone.vpns, *vpn))
}

fn uneven(
    space: &Space<'_>,
    property: Property,
    zone: &Zone,
    shown: Rank,
    hidden: Rank,
) -> Violation {
    let (name, host) = (space.design.class_name(zone.class), space.host(zone));
    let (address, shown, hidden) =
        (space.address(host), space.vpn_name(shown), space.vpn_name(hidden));
    Violation {
        property,
        message: format!("{name} exposes {address} to {shown} but not to {hidden}"),
        packet: None,
        lines: space.lines_about(zone.class, host),
        remedy: Remedy::Edit(format!(
            "expose the same to {shown} and {hidden}, or split the class"
        )),
    }
}
