//! The rate limit on loads that bypass the sidecar.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const BURST: Duration = Duration::from_secs(1);

/// Allows a number of loads a second, in bursts of up to one second's worth.
pub struct Limiter {
    /// `None` if the rate is zero.
    interval: Option<Duration>,
    spent_until: Mutex<Option<Instant>>,
}

impl Limiter {
    pub fn new(per_s: u32) -> Limiter {
        Limiter { interval: BURST.checked_div(per_s), spent_until: Mutex::new(None) }
    }

    pub fn take(&self, now: Instant) -> bool {
        let mut spent_until = self.spent_until.lock();
        let next = self.interval.map(|interval| spent_until.unwrap_or(now).max(now) + interval);
        next.filter(|&next| next <= now + BURST).inspect(|&next| *spent_until = Some(next)).is_some()
    }
}
