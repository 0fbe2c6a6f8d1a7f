use std::time::Duration;

use crate::cache::Moment;

const FAILURES_TO_OPEN: u32 = 5;
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// Opens after some failures in a row. It then lets one probe a second through, until one succeeds.
#[derive(Default)]
pub struct Breaker {
    failures: u32,
    next_probe: Moment,
}

impl Breaker {
    pub fn is_open(&self) -> bool {
        self.failures >= FAILURES_TO_OPEN
    }

    pub fn allows(&mut self, now: Moment) -> bool {
        let probes = self.is_open() && now >= self.next_probe;
        if probes {
            self.next_probe = now + PROBE_INTERVAL;
        }
        probes || !self.is_open()
    }

    pub fn record(&mut self, succeeded: bool, now: Moment) {
        self.failures = if succeeded { 0 } else { self.failures.saturating_add(1) };
        self.next_probe = now + PROBE_INTERVAL;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_failures_in_a_row_open_it_and_a_probe_that_succeeds_closes_it() {
        let (mut breaker, at) = (Breaker::default(), |ms| Moment::START + Duration::from_millis(ms));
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
