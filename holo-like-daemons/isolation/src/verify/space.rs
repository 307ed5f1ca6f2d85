//! One family of a design. Each class's addresses fall into zones, within which all are alike.

use std::cmp::Reverse;
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use weft_config::Problem;
use weft_types::Afi;

use super::prefix::{Address, Prefix};
use crate::design::{ClassId, Design, SiteId, VpnId};

/// A prefix inherits the VPNs of those around it, so a small file could ask for any number.
const MOST_INHERITED: usize = 20_000_000;

/// A VPN's place by size, from the largest. A set of VPNs is a sorted slice of these.
pub(super) type Rank = usize;

pub(super) struct Space<'d> {
    pub(super) design: &'d Design,
    pub(super) afi: Afi,
    /// By rank.
    pub(super) vpns: Vec<Vpn>,
    /// Those of a class lie together.
    pub(super) zones: Vec<Zone>,
    /// Of all prefixes, from the longest.
    pub(super) lengths: Vec<u8>,
    members: Vec<Member>,
}

pub(super) struct Vpn {
    pub(super) id: VpnId,
    /// Its members and prefixes, counted together.
    pub(super) size: usize,
    /// Sorted.
    pub(super) routes: Vec<(Prefix, ClassId)>,
}

/// An interface class.
pub(super) struct Member {
    pub(super) vpns: Vec<Rank>,
    /// Sorted.
    pub(super) prefixes: Vec<(Prefix, Rank)>,
    pub(super) zones: Range<usize>,
    /// They cover all addresses, in order.
    cells: Vec<Cell>,
}

/// The addresses that a class exposes to just these VPNs, which may be none.
pub(super) struct Zone {
    pub(super) class: ClassId,
    pub(super) vpns: Rc<[Rank]>,
}

/// A range of addresses in which none of its class's prefixes starts or ends.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub(super) first: Address,
    pub(super) last: Address,
    pub(super) zone: usize,
}

pub(super) fn has(set: &[Rank], vpn: Rank) -> bool {
    set.binary_search(&vpn).is_ok()
}

/// At the cost of the smaller set.
pub(super) fn common<'a>(a: &'a [Rank], b: &'a [Rank]) -> impl Iterator<Item = Rank> + 'a {
    let (few, many) = if a.len() < b.len() { (a, b) } else { (b, a) };
    few.iter().copied().filter(|vpn| has(many, *vpn))
}

pub(super) fn meet(a: &[Rank], b: &[Rank]) -> bool {
    common(a, b).next().is_some()
}

impl<'d> Space<'d> {
    pub(super) fn new(design: &'d Design, afi: Afi) -> Result<Self, Problem> {
        let (vpns, ranks) = ranked(design);
        let (zones, lengths, members) = Default::default();
        let mut space = Self { design, afi, vpns, zones, lengths, members };
        let mut allowance = MOST_INHERITED;
        for class in design.class_ids() {
            let (mut vpns, mut prefixes) = (Vec::new(), Vec::new());
            for exposure in &design[class].exposures {
                let vpn = ranks[exposure.vpn.index()];
                vpns.push(vpn);
                for exposed in
                    exposure.prefixes.iter().filter(|it| Afi::of(it.prefix.addr()) == afi)
                {
                    prefixes.push((exposed.prefix.into(), vpn));
                    space.vpns[vpn].routes.push((exposed.prefix.into(), class));
                    space.lengths.push(exposed.prefix.prefix_len());
                }
            }
            vpns.sort_unstable();
            prefixes.sort_unstable();
            let start = space.zones.len();
            let cells =
                cut(&prefixes, &mut allowance).ok_or_else(|| too_intricate(design, class))?;
            let cells = space.zone(class, cells);
            space.members.push(Member { vpns, prefixes, zones: start..space.zones.len(), cells });
        }
        space.vpns.iter_mut().for_each(|vpn| vpn.routes.sort_unstable());
        space.lengths.sort_unstable_by_key(|length| Reverse(*length));
        space.lengths.dedup();
        Ok(space)
    }

    /// Makes a zone of each set that has addresses.
    fn zone(&mut self, class: ClassId, Cut { mut cells, sets }: Cut) -> Vec<Cell> {
        let mut zones = vec![None; sets.len()];
        for cell in &mut cells {
            cell.zone = *zones[cell.zone].get_or_insert_with(|| {
                self.zones.push(Zone { class, vpns: sets[cell.zone].clone() });
                self.zones.len() - 1
            });
        }
        cells
    }

    pub(super) fn member(&self, class: ClassId) -> &Member {
        &self.members[class.index()]
    }

    pub(super) fn site(&self, class: ClassId) -> SiteId {
        self.design[class].site
    }

    /// A class's cells, from the one that has this address.
    pub(super) fn cells_from(&self, class: ClassId, address: Address) -> &[Cell] {
        let cells = &self.member(class).cells;
        &cells[cells.partition_point(|cell| cell.last < address)..]
    }

    pub(super) fn cells_of(&self, zone: &Zone) -> impl Iterator<Item = &Cell> {
        let cells = self.member(zone.class).cells.iter();
        cells.filter(move |cell| std::ptr::eq(&self.zones[cell.zone], zone))
    }

    pub(super) fn zone_at(&self, class: ClassId, address: Address) -> &Zone {
        &self.zones[self.cells_from(class, address)[0].zone]
    }

    pub(super) fn zones_of(&self, class: ClassId) -> &[Zone] {
        &self.zones[self.member(class).zones.clone()]
    }
}

/// The VPNs by rank, and the rank of each.
fn ranked(design: &Design) -> (Vec<Vpn>, Vec<Rank>) {
    let mut vpns: Vec<_> =
        design.vpn_ids().map(|id| Vpn { id, size: 0, routes: Vec::new() }).collect();
    for exposure in design.classes.iter().flat_map(|class| &class.exposures) {
        vpns[exposure.vpn.index()].size += 1 + exposure.prefixes.len();
    }
    vpns.sort_by_key(|vpn| Reverse(vpn.size));
    let mut ranks = vec![0; vpns.len()];
    vpns.iter().enumerate().for_each(|(rank, vpn)| ranks[vpn.id.index()] = rank);
    (vpns, ranks)
}

/// Cells whose `zone` is still a place in `sets`.
struct Cut {
    cells: Vec<Cell>,
    sets: Vec<Rc<[Rank]>>,
}

/// Cuts all addresses at the edges of sorted prefixes, unless that exceeds the allowance.
fn cut(prefixes: &[(Prefix, Rank)], allowance: &mut usize) -> Option<Cut> {
    let mut sets: Vec<Rc<[Rank]>> = vec![Rc::default()];
    let mut known = HashMap::default();
    let mut cells: Vec<Cell> = Vec::new();
    let mut extend_to = |last, zone| match cells.last() {
        Some(before) if before.last >= last => {}
        before => cells.push(Cell { first: before.map_or(0, |it| it.last + 1), last, zone }),
    };
    // The last address and the set of each prefix around the present one.
    let mut open = vec![(Address::MAX, 0)];
    for alike in prefixes.chunk_by(|a, b| a.0 == b.0) {
        let prefix = alike[0].0;
        while let Some((last, set)) = open.pop_if(|(last, _)| *last < prefix.first) {
            extend_to(last, set);
        }
        let mut set = open.last()?.1;
        if let Some(last) = prefix.first.checked_sub(1) {
            extend_to(last, set);
        }
        let mut vpns: Vec<_> =
            alike.iter().map(|it| it.1).filter(|vpn| !has(&sets[set], *vpn)).collect();
        if !vpns.is_empty() {
            *allowance = allowance.checked_sub(sets[set].len())?;
            vpns.extend_from_slice(&sets[set]);
            vpns.sort();
            set = *known.entry(Rc::from(vpns)).or_insert_with_key(|vpns: &Rc<[Rank]>| {
                sets.push(vpns.clone());
                sets.len() - 1
            });
        }
        open.push((prefix.last(), set));
    }
    open.into_iter().rev().for_each(|(last, set)| extend_to(last, set));
    Some(Cut { cells, sets })
}

fn too_intricate(design: &Design, class: ClassId) -> Problem {
    let place = format!("{}:{}", design.file, design[class].line);
    Problem::new(format!("{place}: nested prefixes inherit more than {MOST_INHERITED} exposures"))
        .hint(format!("split {} into classes with fewer VPNs", design.class_name(class)))
}
