//! The leaves' queues and their bounds.

use super::stats::{Meter, Tally, WINDOW};

/// A queue holds what it sends in this many nanoseconds: enough for one TCP flow to keep it busy
/// over a path of that round-trip time.
const DEPTH: u64 = 50_000_000;
/// Bytes set aside for the leaves in proportion to their rates, so that no flood can take them.
const RESERVED: u64 = 16 << 20;
/// Bytes for whichever leaves need more.
const SHARED: u64 = 16 << 20;
/// A packet takes memory however short it is.
const LEAST_FOOTPRINT: u32 = 64;

#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) len: u32,
    /// In nanoseconds.
    pub(super) arrival: u64,
}

struct Slot<T> {
    item: Option<T>,
    head: Head,
    next: usize,
}

#[derive(Default)]
pub(super) struct Queue {
    first: usize,
    last: usize,
    packets: u64,
    bytes: u64,
    footprint: u64,
    /// Packets that are taken whatever their size and whatever others hold.
    floor: u64,
    depth: u64,
    reserved: u64,
    meter: Meter,
}

impl Queue {
    pub(super) fn new(bandwidth: u64, rate: u64, floor: u64) -> Self {
        let depth = rate / 8 / (1_000_000_000 / DEPTH);
        let part = u128::from(RESERVED) * u128::from(rate.min(bandwidth)) / u128::from(bandwidth);
        Self { floor, depth, reserved: depth.min(part as u64), ..Self::default() }
    }

    /// Follows what the leaf gets: long while it borrows, short under others' floods.
    fn bound(&self, now: u64) -> u64 {
        self.depth.max(self.meter.window_bytes(now) / (WINDOW / DEPTH))
    }

    fn shared(&self, footprint: u64) -> u64 {
        footprint.saturating_sub(self.reserved)
    }
}

/// Lists through one pool of slots, so that memory follows the most that was ever queued at once,
/// not the sum of each queue's worst moment.
pub(super) struct Queues<T> {
    queues: Vec<Queue>,
    slots: Vec<Slot<T>>,
    free: Vec<usize>,
    shared: u64,
}

impl<T> Queues<T> {
    pub(super) fn new(queues: Vec<Queue>) -> Self {
        Self { queues, slots: Vec::new(), free: Vec::new(), shared: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    pub(super) fn head(&self, leaf: usize) -> Option<Head> {
        let queue = &self.queues[leaf];
        (queue.packets > 0).then(|| self.slots[queue.first].head)
    }

    /// Tells whether the queue was empty.
    pub(super) fn push(&mut self, leaf: usize, head: Head, item: T) -> Result<bool, T> {
        let queue = &mut self.queues[leaf];
        let footprint = queue.footprint + u64::from(head.len.max(LEAST_FOOTPRINT));
        let shared = self.shared - queue.shared(queue.footprint) + queue.shared(footprint);
        let assured = queue.packets < queue.floor || footprint <= queue.reserved;
        if !assured && (footprint > queue.bound(head.arrival) || shared > SHARED) {
            queue.meter.count_drop();
            return Err(item);
        }
        let slot = Slot { item: Some(item), head, next: 0 };
        let index = self.free.pop().unwrap_or(self.slots.len());
        match self.slots.get_mut(index) {
            Some(free) => *free = slot,
            None => self.slots.push(slot),
        }
        match queue.packets {
            0 => queue.first = index,
            _ => self.slots[queue.last].next = index,
        }
        queue.last = index;
        queue.packets += 1;
        queue.bytes += u64::from(head.len);
        queue.footprint = footprint;
        self.shared = shared;
        Ok(queue.packets == 1)
    }

    /// Drops the oldest packets of a queue that is far over its bound, and tells whether it did.
    /// What a slow class queued while it could borrow might otherwise block it for minutes.
    pub(super) fn trim(&mut self, now: u64, leaf: usize) -> bool {
        let excessive = |q: &Queue| q.packets > q.floor && q.footprint / 2 > q.bound(now);
        let before = self.queues[leaf].packets;
        while excessive(&self.queues[leaf]) && self.take(leaf).is_some() {
            self.queues[leaf].meter.count_drop();
        }
        self.queues[leaf].packets < before
    }

    pub(super) fn pop(&mut self, now: u64, leaf: usize) -> Option<(u32, T)> {
        let (Head { len, arrival }, item) = self.take(leaf)?;
        self.queues[leaf].meter.count_sent(now, len, now.saturating_sub(arrival));
        Some((len, item))
    }

    fn take(&mut self, leaf: usize) -> Option<(Head, T)> {
        let head @ Head { len, .. } = self.head(leaf)?;
        let queue = &mut self.queues[leaf];
        let slot = &mut self.slots[queue.first];
        let item = slot.item.take()?;
        self.free.push(queue.first);
        let footprint = queue.footprint - u64::from(len.max(LEAST_FOOTPRINT));
        self.shared -= queue.shared(queue.footprint) - queue.shared(footprint);
        queue.first = slot.next;
        queue.packets -= 1;
        queue.bytes -= u64::from(len);
        queue.footprint = footprint;
        Some((head, item))
    }

    pub(super) fn tally(&self, now: u64, leaf: usize) -> Tally {
        let queue = &self.queues[leaf];
        queue.meter.tally(now, queue.packets, queue.bytes)
    }

    pub(super) fn add_counts(&mut self, leaf: usize, other: &Self, its_leaf: usize) {
        self.queues[leaf].meter.add_counts(&other.queues[its_leaf].meter);
    }

    pub(super) fn clear_stats(&mut self) {
        self.queues.iter_mut().for_each(|queue| queue.meter.clear());
    }

    /// Each queue's items stay in order.
    pub(super) fn into_items(mut self) -> impl Iterator<Item = T> {
        let mut leaf = 0;
        std::iter::from_fn(move || {
            while self.queues.get(leaf)?.packets == 0 {
                leaf += 1;
            }
            self.take(leaf).map(|(_, item)| item)
        })
    }
}
