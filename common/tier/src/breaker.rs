//! A circuit breaker, for Redis nodes and HTTP origins.

use std::time::Duration;

const FAILURES_TO_OPEN: u32 = 5;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// Opens after some failures in a row. It then lets one probe a second through, until one succeeds.
/// Times count from any fixed start.
#[derive(Default)]
pub struct Breaker {
    failures: u32,
    next_probe: Duration,
}

impl Breaker {
    pub fn is_open(&self) -> bool {
        self.failures >= FAILURES_TO_OPEN
    }

    pub fn would_allow(&self, now: Duration) -> bool {
        !self.is_open() || now >= self.next_probe
    }

    /// Like `would_allow`, but uses up the probe if the breaker is open.
    pub fn allows(&mut self, now: Duration) -> bool {
        let allows = self.would_allow(now);
        if allows {
            self.next_probe = now + PROBE_INTERVAL;
        }
        allows
    }

    pub fn record(&mut self, succeeded: bool, now: Duration) {
        self.failures = if succeeded { 0 } else { self.failures.saturating_add(1) };
        self.next_probe = now + PROBE_INTERVAL;
    }

    /// Opens the breaker at once.
    pub fn trip(&mut self, now: Duration) {
        (self.failures, self.next_probe) = (FAILURES_TO_OPEN, now + PROBE_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_failures_in_a_row_open_it_and_a_probe_that_succeeds_closes_it() {
        let (mut breaker, at) = (Breaker::default(), Duration::from_millis);
        for outcome in [false, false, false, false, true, false, false, false, false] {
            breaker.record(outcome, at(0));
        }
        assert!(breaker.allows(at(0)));
        breaker.record(false, at(0));
        assert_eq!([0, 999, 1000, 1001, 2000].map(|ms| breaker.allows(at(ms))), [false, false, true, false, true]);
        breaker.record(true, at(2001));
        assert!(breaker.allows(at(2001)) && breaker.allows(at(2001)));
    }
}
