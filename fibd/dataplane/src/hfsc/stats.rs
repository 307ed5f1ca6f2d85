//! What each leaf has sent, and how lately.

use std::time::Duration;

/// In nanoseconds. "Recent" is this window so far and the whole of the one before.
pub(super) const WINDOW: u64 = 500_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassStats {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    /// In bit/s, over the last half to whole second.
    pub rate: u64,
    /// Over the same time as `rate`.
    pub mean_delay: Duration,
    pub max_delay: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QosStats {
    /// By index, each including its descendants.
    pub classes: Vec<ClassStats>,
    pub default: ClassStats,
    pub control: ClassStats,
}

#[derive(Clone, Copy, Default)]
struct Window {
    packets: u64,
    bytes: u64,
    delay: u64,
}

impl Window {
    fn plus(self, other: Self) -> Self {
        Self {
            packets: self.packets + other.packets,
            bytes: self.bytes + other.bytes,
            delay: self.delay.saturating_add(other.delay),
        }
    }
}

#[derive(Default)]
pub(super) struct Meter {
    packets: u64,
    bytes: u64,
    drops: u64,
    max_delay: u64,
    window: u64,
    previous: Window,
    current: Window,
}

impl Meter {
    fn windows(&self, now: u64) -> (Window, Window) {
        match (now / WINDOW).saturating_sub(self.window) {
            0 => (self.previous, self.current),
            1 => (self.current, Window::default()),
            _ => Default::default(),
        }
    }

    pub(super) fn count_sent(&mut self, now: u64, len: u32, delay: u64) {
        (self.previous, self.current) = self.windows(now);
        self.window = now / WINDOW;
        self.current = self.current.plus(Window { packets: 1, bytes: len.into(), delay });
        self.packets += 1;
        self.bytes = self.bytes.saturating_add(len.into());
        self.max_delay = self.max_delay.max(delay);
    }

    pub(super) fn count_drop(&mut self) {
        self.drops += 1;
    }

    pub(super) fn add_counts(&mut self, other: &Self) {
        self.packets += other.packets;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.drops += other.drops;
        self.max_delay = self.max_delay.max(other.max_delay);
    }

    /// The most sent in a recent window.
    pub(super) fn window_bytes(&self, now: u64) -> u64 {
        let (previous, current) = self.windows(now);
        previous.bytes.max(current.bytes)
    }

    /// The windows stay, because the queue's bound depends on them.
    pub(super) fn clear(&mut self) {
        (self.packets, self.bytes, self.drops, self.max_delay) = (0, 0, 0, 0);
    }

    pub(super) fn tally(&self, now: u64, queued_packets: u64, queued_bytes: u64) -> Tally {
        let (previous, current) = self.windows(now);
        let counts = ClassStats {
            sent_packets: self.packets,
            sent_bytes: self.bytes,
            dropped_packets: self.drops,
            queued_packets,
            queued_bytes,
            max_delay: Duration::from_nanos(self.max_delay),
            ..ClassStats::default()
        };
        Tally { counts, recent: previous.plus(current) }
    }
}

/// Statistics that can still be added up, as means cannot.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    counts: ClassStats,
    recent: Window,
}

impl Tally {
    pub(super) fn plus(mut self, Self { counts, recent }: Self) -> Self {
        let sum = &mut self.counts;
        sum.sent_packets += counts.sent_packets;
        sum.sent_bytes = sum.sent_bytes.saturating_add(counts.sent_bytes);
        sum.dropped_packets += counts.dropped_packets;
        sum.queued_packets += counts.queued_packets;
        sum.queued_bytes += counts.queued_bytes;
        sum.max_delay = sum.max_delay.max(counts.max_delay);
        self.recent = self.recent.plus(recent);
        self
    }

    pub(super) fn finish(self, now: u64) -> ClassStats {
        let Window { packets, bytes, delay } = self.recent;
        let rate = u128::from(bytes) * 8_000_000_000 / u128::from(WINDOW + now % WINDOW);
        ClassStats {
            rate: u64::try_from(rate).unwrap_or(u64::MAX),
            mean_delay: Duration::from_nanos(delay / packets.max(1)),
            ..self.counts
        }
    }
}
