//! Prefixes of different sites that overlap in a VRF.
//!
//! A path is judged as it comes, against those that are there. One that is found clear stays so for
//! as long as it lasts, so no path needs a time. Only the others are recorded, each with one earlier
//! path that it overlaps, and are judged again when either's destination changes.
//!
//! | | |
//! |---|---|
//! | `claim` | whether two paths overlap |
//! | `nesting` | the prefixes around and inside one |

mod claim;
mod nesting;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use ipnet::IpNet;
use weft_types::Site;

use super::bits::Bits;
use super::path::{Path, PathId};
use super::{Rib, Slot, Table, TableId};
use claim::{Claims, Held};
use nesting::Nesting;

/// For each VRF, between two calls of [`Rib::log_further_overlaps`].
const MOST_LOGGED: usize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    #[default]
    Unjudged,
    Clear,
    Late,
    /// Late, under `overlap reject`.
    Rejected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin {
    pub(crate) prefix: IpNet,
    pub(crate) site: Site,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Overlap {
    pub(crate) later: Origin,
    pub(crate) earlier: Origin,
    pub(crate) is_rejected: bool,
}

/// A place in the queue of late paths.
type Turn = u64;

#[derive(Clone, Copy)]
struct Late {
    slot: Slot,
    path: PathId,
    /// Where the earlier path is.
    behind: Slot,
    overlap: Overlap,
}

/// Only a VRF's table has this.
#[derive(Default)]
pub(super) struct Overlaps {
    rejects: bool,
    nesting: Nesting,
    /// Where a path has come, changed or gone.
    pub(super) changed: Bits,
    late: BTreeMap<Turn, Late>,
    turns: BTreeMap<(Slot, PathId), Turn>,
    /// Each late path under its own slot, and under the earlier path's.
    concerned: BTreeSet<(Slot, Turn)>,
    /// Those that are to be judged again.
    due: BTreeSet<Turn>,
    last_turn: Turn,
}

impl Overlaps {
    fn record(&mut self, turn: Turn, late: Late) {
        self.late.insert(turn, late);
        self.turns.insert((late.slot, late.path), turn);
        self.concerned.extend([(late.slot, turn), (late.behind, turn)]);
    }

    fn forget(&mut self, turn: Turn) -> Option<Late> {
        let late = self.late.remove(&turn)?;
        self.turns.remove(&(late.slot, late.path));
        self.concerned.remove(&(late.slot, turn));
        self.concerned.remove(&(late.behind, turn));
        Some(late)
    }

    fn concerned_with(&self, slot: Slot) -> impl Iterator<Item = Turn> {
        self.concerned.range((slot, Turn::MIN)..=(slot, Turn::MAX)).map(|(_, turn)| *turn)
    }

    fn turn_of(&self, slot: Slot, path: &Path) -> Option<Turn> {
        self.turns.get(&(slot, path.identity())).copied()
    }

    /// Whether a path stands in the way of one with this turn. A rejected one blocks nobody.
    fn is_earlier(&self, held: Held<'_>, turn: Turn) -> bool {
        let is_ahead = || self.turn_of(held.slot, held.path).is_some_and(|own| own < turn);
        held.path.standing == Standing::Clear || !self.rejects && is_ahead()
    }
}

impl Table {
    /// `rejects` is `None` if overlaps are of no interest.
    pub(super) fn watch_overlaps(&mut self, rejects: Option<bool>) {
        if self.overlaps.as_ref().map(|it| it.rejects) == rejects {
            return;
        }
        match (&mut self.overlaps, rejects) {
            (Some(overlaps), Some(rejects)) => {
                overlaps.rejects = rejects;
                overlaps.due.extend(overlaps.late.keys());
                overlaps.late.values().for_each(|late| self.dirty.insert(late.slot));
            }
            _ => {
                let mut changed = Bits::default();
                changed.fill(self.extent());
                for slot in (0..self.extent()).map(Slot::at) {
                    self.standings(slot).for_each(|standing| *standing = Standing::Unjudged);
                }
                let new = |rejects| Box::new(Overlaps { rejects, changed, ..Overlaps::default() });
                self.overlaps = rejects.map(new);
                self.reconsider_all();
            }
        }
    }

    pub(crate) fn overlap(&self, slot: Slot, path: &Path) -> Option<Overlap> {
        let overlaps = self.overlaps.as_ref()?;
        Some(overlaps.late.get(&overlaps.turn_of(slot, path)?)?.overlap)
    }

    /// A site's paths through several reflectors each have one.
    pub(crate) fn overlaps(&self) -> impl Iterator<Item = Overlap> {
        self.overlaps.iter().flat_map(|it| it.late.values()).map(|late| late.overlap)
    }

    fn set_standing(&mut self, slot: Slot, position: usize, new: Standing) {
        self.standings(slot).nth(position).into_iter().for_each(|standing| *standing = new);
    }
}

impl Rib {
    /// Judges a destination's new paths. Due before each choice.
    pub(super) fn judge_arrivals(&mut self, id: TableId, table: &mut Table, slot: Slot) {
        let Some(mut overlaps) = table.overlaps.take_if(|it| it.changed.remove(slot)) else {
            return;
        };
        overlaps.nesting.update(table, slot);
        for turn in Vec::from_iter(overlaps.concerned_with(slot)) {
            let is_there = |late: &Late| {
                let is_it =
                    |it: &Path| it.identity() == late.path && it.standing != Standing::Unjudged;
                late.slot != slot || claim::held(table, slot).any(|it| is_it(it.path))
            };
            match overlaps.late.get(&turn).is_some_and(is_there) {
                true => _ = overlaps.due.insert(turn),
                false => _ = overlaps.forget(turn),
            }
        }
        for position in 0..table.paths(slot).len() {
            let path = &table.paths(slot)[position];
            if !claim::is_claim(table.key(slot).prefix, path) {
                table.set_standing(slot, position, Standing::Unjudged);
            } else if path.standing == Standing::Unjudged {
                overlaps.last_turn += 1;
                let turn = overlaps.last_turn;
                if let Some(overlap) = self.judge(id, table, &mut overlaps, (slot, position), turn)
                {
                    let mut others = overlaps.concerned_with(slot).filter(|other| *other != turn);
                    if !others.any(|other| overlaps.late[&other].overlap.later == overlap.later) {
                        self.log_overlap(id, overlap);
                    }
                }
            }
        }
        table.overlaps = Some(overlaps);
    }

    /// Judges the late paths whose obstacle may have gone, the longest waiting first. Due once the
    /// table has no other work, so that all of a lost session's paths have gone.
    pub(super) fn judge_again(&self, id: TableId, table: &mut Table) {
        let Some(mut overlaps) = table.overlaps.take() else { return };
        while let Some(turn) = overlaps.due.pop_first() {
            let Some(Late { slot, path, .. }) = overlaps.forget(turn) else { continue };
            let Some(position) = table.paths(slot).iter().position(|it| it.identity() == path)
            else {
                continue;
            };
            let before = table.paths(slot)[position].standing;
            if self.judge(id, table, &mut overlaps, (slot, position), turn).is_none() {
                // Its site's other paths follow it.
                overlaps.changed.insert(slot);
            }
            if table.paths(slot)[position].standing != before {
                table.dirty.insert(slot);
            }
        }
        table.overlaps = Some(overlaps);
    }

    fn judge(
        &self,
        id: TableId,
        table: &mut Table,
        overlaps: &mut Overlaps,
        (slot, position): (Slot, usize),
        turn: Turn,
    ) -> Option<Overlap> {
        let (claims, is_rejected) = (Claims { rib: self, id, table }, overlaps.rejects);
        let own = Held { slot, path: &table.paths(slot)[position] };
        let is_clear = |it: &Held<'_>| it.path.standing == Standing::Clear;
        let joins_clear =
            claim::held(table, slot).filter(is_clear).any(|it| claims.are_twins(own, it));
        let nested = (!joins_clear).then(|| overlaps.nesting.overlapping(table, slot));
        let late = (nested.into_iter().flatten().flat_map(|slot| claim::held(table, slot)))
            .find(|other| overlaps.is_earlier(*other, turn) && claims.overlap(own, *other))
            .and_then(|other| {
                let (later, earlier) = (claims.origin(own)?, claims.origin(other)?);
                let overlap = Overlap { later, earlier, is_rejected };
                Some(Late { slot, path: own.path.identity(), behind: other.slot, overlap })
            });
        let standing = match late {
            None => Standing::Clear,
            Some(_) if is_rejected => Standing::Rejected,
            Some(_) => Standing::Late,
        };
        table.set_standing(slot, position, standing);
        overlaps.record(turn, late?);
        Some(late?.overlap)
    }

    fn log_overlap(&mut self, id: TableId, overlap: Overlap) {
        let TableId::Unicast(vrf, _) = id else { return };
        let count = self.recent_overlaps.entry(vrf).or_default();
        *count += 1;
        if *count <= MOST_LOGGED {
            let fate = if overlap.is_rejected { ", and is rejected" } else { "" };
            tracing::warn!(%vrf, "{} overlaps {}{fate}", overlap.later, overlap.earlier);
        }
    }

    pub(crate) fn log_further_overlaps(&mut self) {
        let recent = std::mem::take(&mut self.recent_overlaps);
        for (vrf, count) in recent.into_iter().filter(|(_, count)| *count > MOST_LOGGED) {
            let further = count - MOST_LOGGED;
            tracing::warn!(%vrf, "{further} more overlaps; see `show bgp vrf {vrf} overlaps`");
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} from {}", self.prefix, self.site)
    }
}
