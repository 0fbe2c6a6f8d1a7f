//! The sidecar's clock, as far as this process can know it. Its own may begin anywhere, as in a time namespace.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

/// It errs ahead: by up to a round trip, and by a thousandth of the time since, which covers two clocks' drift.
pub struct Clock {
    start: Instant,
    /// The most that the sidecar's can have shown at `start`.
    base: AtomicU64,
}

impl Clock {
    /// Until it is set, it is past every deadline.
    pub fn new() -> Clock {
        Clock { start: Instant::now(), base: AtomicU64::new(u64::MAX) }
    }

    #[inline]
    fn passed(&self, now: Instant) -> u64 {
        let nanos = now.duration_since(self.start).as_nanos() as u64;
        nanos + nanos / 1024
    }

    #[inline]
    pub fn at(&self, now: Instant) -> u64 {
        self.base.load(Relaxed).saturating_add(self.passed(now))
    }

    /// The sidecar's showed this between the two. The closer bound stays, unless that has turned out to be behind.
    pub fn set(&self, shown: u64, asked: Instant, answered: Instant) {
        let base = shown.saturating_sub(self.passed(asked));
        if base < self.base.load(Relaxed) || self.at(answered) < shown {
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
