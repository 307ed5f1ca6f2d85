//! The labels that fibd has given this daemon.

use std::collections::{HashSet, VecDeque};

use weft_proto::v1::LabelBlock;
use weft_types::Label;

#[derive(Default)]
pub(super) struct Labels {
    blocks: Vec<LabelBlock>,
    /// Oldest first, so that packets in flight are gone before a label changes its meaning.
    free: VecDeque<Label>,
    /// Inherited and not in use. Peers may think otherwise until the restart is over.
    doubtful: Vec<Label>,
    on_order: Option<u32>,
}

fn labels_of(block: &LabelBlock) -> impl Iterator<Item = Label> + use<> {
    (block.first..).take(block.count as usize).map_while(Label::new)
}

impl Labels {
    pub(super) fn blocks(&self) -> &[LabelBlock] {
        &self.blocks
    }

    pub(super) fn take(&mut self) -> Option<Label> {
        self.free.pop_front()
    }

    /// An inherited label may be one that config named, outside the blocks.
    pub(super) fn put_back(&mut self, label: Label) {
        if self.blocks.iter().any(|block| label.get().wrapping_sub(block.first) < block.count) {
            self.free.push_back(label);
        }
    }

    pub(super) fn inherit(&mut self, blocks: Vec<LabelBlock>, used: impl Iterator<Item = Label>) {
        let used: HashSet<_> = used.collect();
        self.doubtful.extend(blocks.iter().flat_map(labels_of).filter(|it| !used.contains(it)));
        self.blocks.extend(blocks);
    }

    pub(super) fn end_doubt(&mut self) {
        self.free.extend(std::mem::take(&mut self.doubtful));
    }

    /// The size of the block to ask for, unless one is on order. Blocks grow with the demand.
    pub(super) fn order(&mut self) -> Option<u32> {
        let count = 64 << self.blocks.len().min(7);
        self.on_order.replace(count).is_none().then_some(count)
    }

    pub(super) fn on_order(&self) -> Option<u32> {
        self.on_order
    }

    /// Whether there were any in it.
    pub(super) fn add(&mut self, block: LabelBlock) -> bool {
        self.on_order = None;
        if block.count == 0 {
            tracing::error!("fibd has no labels left: widen `mpls label dynamic-block`");
            return false;
        }
        self.free.extend(labels_of(&block));
        self.blocks.push(block);
        true
    }
}
