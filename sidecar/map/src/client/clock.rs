//! An estimate of the sidecar's monotonic clock, which a time namespace may shift from this process's.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

/// The estimate is never behind. It is ahead by up to a round trip, plus a thousandth of the time since, to cover drift.
pub struct Clock {
    start: Instant,
    /// An upper bound on the sidecar's time at `start`.
    base: AtomicU64,
}

impl Clock {
    /// Until the first `set`, the clock is past every deadline, so no read from the map succeeds.
    pub fn new() -> Clock {
        Clock { start: Instant::now(), base: AtomicU64::new(u64::MAX) }
    }

    #[inline]
    fn elapsed_with_drift(&self, now: Instant) -> u64 {
        let nanos = now.duration_since(self.start).as_nanos() as u64;
        nanos + nanos / 1024
    }

    #[inline]
    pub fn at(&self, now: Instant) -> u64 {
        self.base.load(Relaxed).saturating_add(self.elapsed_with_drift(now))
    }

    /// Takes a sample: the sidecar read `sidecar_ns` between `asked` and `answered`. The tighter bound is kept, unless the
    /// sample shows that the estimate is behind.
    pub fn set(&self, sidecar_ns: u64, asked: Instant, answered: Instant) {
        let base = sidecar_ns.saturating_sub(self.elapsed_with_drift(asked));
        if base < self.base.load(Relaxed) || self.at(answered) < sidecar_ns {
            self.base.store(base, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn clock_is_never_behind_is_not_spoilt_by_a_slow_answer_and_follows_a_jump() {
        const FAR: u64 = 1 << 59;
        let clock = Clock::new();
        let at = |ms: u64| clock.start + Duration::from_millis(ms);
        let ahead_ms = |ms: u64| (clock.at(at(ms)) - FAR) / 1_000_000 - ms;
        assert_eq!(clock.at(at(0)), u64::MAX);
        clock.set(FAR + 12_000_000, at(10), at(13));
        assert_eq!([ahead_ms(13), ahead_ms(10_260)], [2, 12]);
        clock.set(FAR + 900_000_000, at(100), at(901));
        assert_eq!(ahead_ms(901), 2);
        clock.set(FAR + 6_000_000_000, at(1000), at(1001));
        assert_eq!(ahead_ms(1001), 5000);
    }
}
