//! Rate limits.

use std::time::{Duration, Instant};

/// A token bucket, kept as the time when it will be full.
#[derive(Default)]
pub(crate) struct Bucket {
    full_at: Option<Instant>,
}

impl Bucket {
    /// So many a second, and so many at once.
    #[inline(always)]
    pub(crate) fn admit(&mut self, now: Instant, rate: u64, burst: u64) -> bool {
        let interval = 1_000_000_000 / rate.max(1);
        let full_at = self.full_at.map_or(now, |at| at.max(now)) + Duration::from_nanos(interval);
        let admitted = full_at <= now + Duration::from_nanos(interval * burst);
        if admitted {
            self.full_at = Some(full_at);
        }
        admitted
    }
}

#[derive(Default)]
pub(crate) struct Limit<const RATE: u64, const BURST: u64>(Bucket);

impl<const RATE: u64, const BURST: u64> Limit<RATE, BURST> {
    pub(crate) fn admit(&mut self, now: Instant) -> bool {
        self.0.admit(now, RATE, BURST)
    }
}
