//! H-FSC (Stoica, Zhang and Ng, 1997): paces a link and shares it among a tree of classes.
//! No I/O and no clock.
//!
//! - `plan`: what each class is promised, and whether the link can keep it.
//! - `realtime`: the criterion that keeps the promises.
//! - `sharing`: the criterion that hands out the rest, up to the ceilings.
//! - `queue`, `stats`: the packets and their counts.
//! - `time`, `tournament`: arithmetic, and the priority queue.
//!
//! Every class has a leaf of the same index for its own packets. The leaves of unmatched traffic
//! and of the two control lanes follow.

mod plan;
mod queue;
mod realtime;
mod sharing;
mod stats;
#[cfg(test)]
mod tests;
mod time;
mod tournament;

use std::time::Instant;

pub use plan::ClassSpec;
use queue::{Head, Queue, Queues};
use realtime::{Curve, RealTime};
use sharing::{Share, Sharing};
pub use stats::{ClassStats, QosStats};
use time::{Pace, SLACK, Time, from_nanos, nanos, to_duration};

/// Packets that a class can always queue: TCP's first window, and some more.
const CLASS_FLOOR: u64 = 16;
/// Routing protocols send a whole table at once, and are slow to repair a loss.
const CONTROL_FLOOR: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// This router's routing protocols.
    Own,
    /// Other routers', in transit.
    Relayed,
    Class(usize),
    Default,
}

pub(crate) struct Scheduler<T> {
    epoch: Instant,
    classes: Vec<ClassSpec>,
    link: Pace,
    /// When the link has sent all that it was given.
    link_free: Time,
    queues: Queues<T>,
    real_time: RealTime,
    sharing: Sharing,
}

impl<T> Scheduler<T> {
    pub(crate) fn new(
        bandwidth: u64,
        classes: &[ClassSpec],
        largest_packet: usize,
        now: Instant,
    ) -> Self {
        let bandwidth = bandwidth.max(1);
        let link = Pace::new(bandwidth);
        let largest_packet = u32::try_from(largest_packet).unwrap_or(u32::MAX);
        let curves = curves(bandwidth, classes, largest_packet);
        let (leaves, forks) = shares(classes, &curves);
        let queue = |&(rate, curve): &(u64, Curve)| match curve {
            Curve::Control => Queue::new(bandwidth, rate, CONTROL_FLOOR),
            _ => Queue::new(bandwidth, rate, CLASS_FLOOR),
        };
        Self {
            epoch: now,
            classes: classes.to_vec(),
            link,
            link_free: -SLACK,
            queues: Queues::new(curves.iter().map(queue).collect()),
            real_time: RealTime::new(link, largest_packet, &curves),
            sharing: Sharing::new(link, largest_packet, &leaves, &forks),
        }
    }

    /// Gives the item back, and counts a drop, if its queue is full. May also drop old items.
    pub(crate) fn enqueue(
        &mut self,
        now: Instant,
        lane: Lane,
        len: usize,
        item: T,
    ) -> Result<(), T> {
        let leaf = self.leaf(lane);
        let head = Head { len: u32::try_from(len).unwrap_or(u32::MAX), arrival: self.age(now) };
        if self.queues.trim(head.arrival, leaf) {
            self.real_time.schedule(from_nanos(head.arrival), leaf, self.queues.head(leaf));
        }
        if self.queues.push(leaf, head, item)? {
            self.real_time.activate(from_nanos(head.arrival), leaf, head);
            self.sharing.activate(leaf);
        }
        Ok(())
    }

    pub(crate) fn dequeue(&mut self, now: Instant) -> Option<T> {
        if self.queues.is_empty() {
            return None;
        }
        let age = self.age(now);
        let now = from_nanos(age);
        if self.link_free > now {
            return None;
        }
        self.sharing.release(now);
        let promised = self.real_time.choose(now);
        let leaf = promised.or_else(|| self.sharing.choose())?;
        let (len, item) = self.queues.pop(age, leaf)?;
        if promised.is_some() {
            self.real_time.charge(leaf, len);
        }
        let next = self.queues.head(leaf);
        self.real_time.schedule(now, leaf, next);
        self.sharing.charge(now, leaf, len, next.is_some());
        self.link_free = self.link_free.max(now - SLACK) + self.link.of(len);
        Some(item)
    }

    /// When `dequeue` may next give something: later than any call of it that gave nothing.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        // Every leaf with a packet has an eligible time.
        let eligible = self.real_time.next_eligible()?;
        let next = self.sharing.next_fit().map_or(eligible, |fit| fit.min(eligible));
        self.epoch.checked_add(to_duration(next.max(self.link_free)))
    }

    pub(crate) fn stats(&self, now: Instant) -> QosStats {
        let now = self.age(now);
        let tally = |lane| self.queues.tally(now, self.leaf(lane));
        let mut classes: Vec<_> = (0..self.classes.len()).map(Lane::Class).map(tally).collect();
        for index in (0..classes.len()).rev() {
            let child = classes[index];
            if let Some(parent) = classes.get_mut(plan::parent(&self.classes, index)) {
                *parent = parent.plus(child);
            }
        }
        QosStats {
            classes: classes.iter().map(|class| class.finish(now)).collect(),
            default: tally(Lane::Default).finish(now),
            control: tally(Lane::Own).plus(tally(Lane::Relayed)).finish(now),
        }
    }

    /// Zeroes the counts and the greatest delay. What describes the present stays.
    pub(crate) fn clear_stats(&mut self) {
        self.queues.clear_stats();
    }

    /// The first classes are `old`'s. What it had beneath them counts as theirs.
    pub(crate) fn inherit_counts(&mut self, old: &Self, unchanged: usize) {
        let heir =
            |class| if class < unchanged { class } else { plan::parent(&old.classes, class) };
        let classes = (0..old.classes.len()).map(|it| (Lane::Class(it), Lane::Class(heir(it))));
        for (from, to) in
            classes.chain([Lane::Default, Lane::Own, Lane::Relayed].map(|it| (it, it)))
        {
            self.queues.add_counts(self.leaf(to), &old.queues, old.leaf(from));
        }
    }

    pub(crate) fn into_items(self) -> impl Iterator<Item = T> {
        self.queues.into_items()
    }

    fn leaf(&self, lane: Lane) -> usize {
        let default = self.classes.len();
        match lane {
            Lane::Class(class) => class.min(default),
            Lane::Default => default,
            Lane::Own => default + 1,
            Lane::Relayed => default + 2,
        }
    }

    fn age(&self, now: Instant) -> u64 {
        nanos(now.saturating_duration_since(self.epoch))
    }
}

/// Each leaf's rate and real-time curve.
fn curves(bandwidth: u64, classes: &[ClassSpec], largest_packet: u32) -> Vec<(u64, Curve)> {
    let bursts = plan::bursts(bandwidth, classes, largest_packet);
    let curves = classes.iter().zip(bursts).map(|(class, burst)| match class.delay {
        Some(delay) => Curve::Urgent { burst, delay: from_nanos(nanos(delay)) },
        None => Curve::Plain,
    });
    let control = [(plan::control_rate(bandwidth), Curve::Control); 2];
    let rates = plan::own_rates(bandwidth, classes);
    rates.into_iter().zip(curves.chain([Curve::Plain])).chain(control).collect()
}

/// The link-sharing tree's leaves and forks. A class with children is a fork above its own leaf.
fn shares(classes: &[ClassSpec], curves: &[(u64, Curve)]) -> (Vec<Share>, Vec<Share>) {
    let at_root = |&(weight, _): &(u64, Curve)| Share { parent: Some(0), weight, ceiling: None };
    let mut leaves: Vec<_> = curves.iter().map(at_root).collect();
    let mut forks = vec![Share { parent: None, weight: 1, ceiling: None }];
    let mut has_children = vec![false; classes.len() + 1];
    (0..classes.len()).for_each(|index| has_children[plan::parent(classes, index)] = true);
    for (index, class) in classes.iter().enumerate() {
        let parent = leaves[plan::parent(classes, index)].parent;
        let share = Share { parent, weight: class.rate, ceiling: class.ceiling };
        if has_children[index] {
            leaves[index].parent = Some(forks.len());
            forks.push(share);
        } else {
            leaves[index] = share;
        }
    }
    (leaves, forks)
}
