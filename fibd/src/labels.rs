//! The label manager: blocks of the one label space, each owned by a protocol.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use weft_proto::v1::LabelBlock;
use weft_types::{Label, Protocol};

const LARGEST_BLOCK: u32 = 1 << 16;

#[derive(Default)]
pub(crate) struct LabelManager {
    /// By first label.
    blocks: BTreeMap<Label, Block>,
    /// The search goes on from here, so that a freed label rests as long as it can.
    cursor: u32,
}

struct Block {
    last: Label,
    owner: Protocol,
    is_stale: bool,
}

/// `count` labels from `first` on, if there are so many.
pub(crate) fn block(first: u32, count: u32) -> Option<RangeInclusive<Label>> {
    let first = Label::new(first).filter(|first| !first.is_reserved())?;
    Some(first..=Label::new(first.get().checked_add(count.checked_sub(1)?)?)?)
}

pub(crate) fn describe(range: RangeInclusive<Label>) -> LabelBlock {
    LabelBlock { first: range.start().get(), count: range.end().get() - range.start().get() + 1 }
}

impl LabelManager {
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (Protocol, LabelBlock)> {
        self.blocks.iter().map(|(first, block)| (block.owner, describe(*first..=block.last)))
    }

    pub(crate) fn owner(&self, label: Label) -> Option<Protocol> {
        self.overlap(&(label..=label)).map(|block| block.owner)
    }

    fn overlap(&self, range: &RangeInclusive<Label>) -> Option<&Block> {
        let (_, block) = self.blocks.range(..=range.end()).next_back()?;
        (block.last >= *range.start()).then_some(block)
    }

    /// A block within `space`: a smaller one if need be. `last_used` tells of labels that config
    /// has named, which are left out.
    pub(crate) fn allocate(
        &mut self,
        owner: Protocol,
        count: u32,
        space: &RangeInclusive<Label>,
        last_used: impl Fn(RangeInclusive<Label>) -> Option<Label>,
    ) -> Option<RangeInclusive<Label>> {
        let first_fit = |mut first: u32, count| loop {
            let range = block(first, count).filter(|range| range.end() <= space.end())?;
            match self.overlap(&range).map(|block| block.last).or_else(|| last_used(range.clone()))
            {
                Some(obstacle) => first = obstacle.get() + 1,
                None => return Some(range),
            }
        };
        let start = space.start().get();
        let mut sizes =
            std::iter::successors(Some(count.min(LARGEST_BLOCK)), |count| Some(count / 2))
                .take_while(|count| *count > 0);
        let range = sizes.find_map(|count| {
            first_fit(self.cursor.max(start), count).or_else(|| first_fit(start, count))
        })?;
        self.cursor = range.end().get() + 1;
        self.blocks.insert(*range.start(), Block { last: *range.end(), owner, is_stale: false });
        Some(range)
    }

    /// Gives a protocol a block that it had before, unless another has it by now.
    pub(crate) fn reclaim(&mut self, owner: Protocol, range: RangeInclusive<Label>) -> bool {
        let (first, last) = (*range.start(), *range.end());
        let is_own = |block: &Block| block.owner == owner && block.last == last;
        let is_free = self.blocks.get(&first).is_some_and(is_own) || self.overlap(&range).is_none();
        if is_free {
            self.blocks.insert(first, Block { last, owner, is_stale: false });
        }
        is_free
    }

    /// Sets aside a block that an earlier fibd gave out: other routers may be using its labels.
    pub(crate) fn reserve(&mut self, owner: Protocol, range: RangeInclusive<Label>) {
        self.cursor = self.cursor.max(range.end().get() + 1);
        self.blocks.insert(*range.start(), Block { last: *range.end(), owner, is_stale: true });
    }

    /// Gives a protocol's new process those of its blocks that are in use.
    pub(crate) fn pass_on(
        &mut self,
        owner: Protocol,
        is_used: impl Fn(RangeInclusive<Label>) -> bool,
    ) -> Vec<LabelBlock> {
        let mut passed = Vec::new();
        for (first, block) in &mut self.blocks {
            if block.owner == owner && is_used(*first..=block.last) {
                block.is_stale = false;
                passed.push(describe(*first..=block.last));
            }
        }
        passed
    }

    pub(crate) fn mark_stale(&mut self, owner: Protocol) {
        self.blocks.values_mut().for_each(|block| block.is_stale |= block.owner == owner);
    }

    pub(crate) fn sweep(&mut self, owner: Protocol) {
        self.blocks.retain(|_, block| !(block.owner == owner && block.is_stale));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allocate(labels: &mut LabelManager, owner: Protocol, count: u32) -> Option<(u32, u32)> {
        let fixed = Label::from_bits(105);
        let last_used = |range: RangeInclusive<Label>| range.contains(&fixed).then_some(fixed);
        let range = labels.allocate(owner, count, &block(100, 40).unwrap(), last_used)?;
        Some((range.start().get(), range.end().get()))
    }

    #[test]
    fn blocks_avoid_each_other_and_fixed_labels_until_none_are_left() {
        let mut labels = LabelManager::default();
        let blocks: Vec<_> =
            std::iter::from_fn(|| allocate(&mut labels, Protocol::Ldp, 16)).collect();
        assert_eq!(blocks, [(106, 121), (122, 137), (100, 103), (138, 139), (104, 104)]);
    }

    #[test]
    fn only_reclaimed_blocks_survive_a_sweep() {
        let mut labels = LabelManager::default();
        assert_eq!(allocate(&mut labels, Protocol::Ldp, 2), Some((100, 101)));
        assert_eq!(allocate(&mut labels, Protocol::Ldp, 2), Some((102, 103)));
        labels.mark_stale(Protocol::Ldp);
        assert!(!labels.reclaim(Protocol::Bgp, block(101, 2).unwrap()));
        assert!(labels.reclaim(Protocol::Ldp, block(102, 2).unwrap()));
        labels.sweep(Protocol::Ldp);
        let owners = [101, 102].map(|label| labels.owner(Label::from_bits(label)));
        assert_eq!(owners, [None, Some(Protocol::Ldp)]);
    }
}
