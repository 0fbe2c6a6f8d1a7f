//! One node's latency, and its breaker.

use std::time::Duration;

use crate::Breaker;

/// Reads per measurement. The p99 is then the third slowest, so one or two stray reads do not trip the breaker.
const WINDOW: usize = 200;
const TRIP_FACTOR: u32 = 5;
/// A p99 below this reflects this process's scheduling as much as the node's speed.
const MIN_TRIP: Duration = Duration::from_millis(5);
/// Assumed until the first window has been measured.
const FIRST_P95: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Health {
    pub breaker: Breaker,
    window: Vec<Duration>,
    p95: Option<Duration>,
    /// The usual p99.
    baseline: Option<Duration>,
    tripped_as_slow: bool,
}

impl Health {
    pub fn p95(&self) -> Duration {
        self.p95.unwrap_or(FIRST_P95)
    }

    fn is_slow(&self, latency: Duration) -> bool {
        self.baseline.is_some_and(|baseline| latency > (TRIP_FACTOR * baseline).max(MIN_TRIP))
    }

    pub fn record(&mut self, succeeded: bool, took: Duration, now: Duration) {
        if succeeded && self.tripped_as_slow && self.is_slow(took) {
            // Raise the baseline, so that a node which stays slower is eventually used again.
            self.baseline = self.baseline.map(|baseline| baseline.mul_f64(1.05));
            return self.breaker.trip(now);
        }
        self.tripped_as_slow &= !succeeded;
        self.breaker.record(succeeded, now);
    }

    /// Only reads are alike enough for their times to be compared.
    pub fn record_read(&mut self, took: Duration, now: Duration) {
        self.window.push(took);
        if self.window.len() < WINDOW {
            return;
        }
        self.window.sort_unstable();
        let [p95, p99] = [95, 99].map(|percent| self.window[WINDOW * percent / 100 - 1]);
        self.window.clear();
        self.p95 = Some(p95);
        if self.is_slow(p99) {
            self.tripped_as_slow = true;
            self.breaker.trip(now);
        }
        let p99 = self.baseline.map_or(p99, |baseline| p99.min(2 * baseline));
        self.baseline = Some(self.baseline.map_or(p99, |baseline| (7 * baseline + p99) / 8));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(health: &mut Health, slow: usize, slow_ms: u64) -> bool {
        (0..WINDOW).for_each(|n| {
            health.record_read(Duration::from_millis(if n < slow { slow_ms } else { 2 }), Duration::ZERO)
        });
        health.breaker.is_open()
    }

    #[test]
    fn p99_above_five_times_the_baseline_trips_it_and_only_a_quick_probe_closes_it() {
        for (slow, slow_ms, trips) in [(2, 500, false), (100, 10, false), (3, 11, true)] {
            let mut health = Health::default();
            assert_eq!(
                [window(&mut health, 0, 0), window(&mut health, slow, slow_ms)],
                [false, trips],
                "{slow} of {slow_ms} ms"
            );
            for (probe_ms, stays_open) in [(50, trips), (2, false)] {
                health.record(true, Duration::from_millis(probe_ms), Duration::ZERO);
                assert_eq!(health.breaker.is_open(), stays_open);
            }
        }
    }

    #[test]
    fn node_that_stays_slower_is_taken_back_in_the_end() {
        let mut health = Health::default();
        assert_eq!([window(&mut health, 0, 0), window(&mut health, WINDOW, 50)], [false, true]);
        assert_eq!(health.p95(), Duration::from_millis(50));
        let probes = (1..100).find(|_| {
            health.record(true, Duration::from_millis(50), Duration::ZERO);
            !health.breaker.is_open()
        });
        assert!(probes.is_some_and(|probes| probes > 10) && !window(&mut health, WINDOW, 50));
    }
}
