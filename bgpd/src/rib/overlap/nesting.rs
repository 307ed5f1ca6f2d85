//! A table's destinations in the order of their prefixes, in which each is followed at once by those
//! inside it. The prefixes themselves stay in the table, so this costs a few bytes each.

use std::iter::once;

use ipnet::IpNet;

use crate::packet::Key;
use crate::rib::bits::Bits;
use crate::rib::{Slot, Table};

/// An insertion moves at most so many.
const LONGEST_RUN: usize = 256;

#[derive(Default)]
pub(super) struct Nesting {
    /// None is empty.
    runs: Vec<Vec<Slot>>,
    listed: Bits,
    /// A bit for each length from 1 that a prefix has had.
    lengths: u128,
}

impl Nesting {
    /// A slot must be updated between losing its last path and being used again.
    pub(super) fn update(&mut self, table: &Table, slot: Slot) {
        let prefix = table.key(slot).prefix;
        let is_wanted = prefix.prefix_len() > 0 && !table.paths(slot).is_empty();
        if !self.listed.set(slot, is_wanted) {
            return;
        }
        self.lengths |= 1 << (prefix.prefix_len() - 1);
        let (index, place) = self.place(table, prefix);
        let Some(run) = self.runs.get_mut(index) else { return self.runs.push(vec![slot]) };
        match is_wanted {
            true => run.insert(place, slot),
            false => _ = run.remove(place),
        }
        if run.len() == LONGEST_RUN {
            let upper = run.split_off(LONGEST_RUN / 2);
            run.shrink_to_fit();
            self.runs.insert(index + 1, upper);
        } else if run.is_empty() {
            self.runs.remove(index);
        }
    }

    /// Where a prefix is, or belongs: the run, and the place in it.
    fn place(&self, table: &Table, prefix: IpNet) -> (usize, usize) {
        let order = |slot: &Slot| table.key(*slot).prefix;
        let index = self.runs.partition_point(|run| order(&run[0]) <= prefix).saturating_sub(1);
        (index, self.runs.get(index).map_or(0, |run| run.partition_point(|it| order(it) < prefix)))
    }

    /// The slot itself, those around it from the nearest, and those inside it.
    pub(super) fn overlapping(&self, table: &Table, slot: Slot) -> impl Iterator<Item = Slot> {
        let prefix = table.key(slot).prefix;
        let shorter = (1..prefix.prefix_len()).rev().filter(|it| self.lengths >> (it - 1) & 1 == 1);
        let around = shorter.filter_map(move |length| {
            table.find(Key::plain(IpNet::new(prefix.addr(), length).ok()?.trunc()))
        });
        let (index, place) = self.place(table, prefix);
        let inside = (self.runs[index..].iter().flatten().skip(place + 1).copied())
            .take_while(move |it| prefix.contains(&table.key(*it).prefix));
        once(slot).chain(around).chain(inside)
    }
}
