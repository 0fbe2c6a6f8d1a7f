//! Notices that many reads miss while the origin is slow.
//!
//! The reads that a brownout sheds are left out of its own measure. They never fill, so they would
//! otherwise keep it going for ever.

use std::{collections::VecDeque, time::Duration};

use fenceline_config as config;
use serde::Serialize;

const WINDOW_S: usize = 5;
/// A window with fewer reads or loads than these is too small to judge.
const MIN_READS: u64 = 100;
const MIN_LOADS: u64 = 10;

/// How much is being shed to protect the origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum BrownoutLevel {
    Off,
    /// Namespaces that are not critical may not go to the origin.
    NonCritical,
    /// Shedding those did not help, so critical namespaces get only half the pod's budget.
    All,
}

/// Counts since the start.
#[derive(Clone, Copy, Default)]
struct Totals {
    hits: u64,
    misses: u64,
    shed: u64,
    loads: u64,
    slow_loads: u64,
}

pub struct Brownout {
    limits: config::Brownout,
    totals: Totals,
    /// The totals at each of the last seconds, oldest first.
    earlier: VecDeque<Totals>,
    bad_for_s: usize,
}

impl Brownout {
    pub fn new(limits: config::Brownout) -> Brownout {
        Brownout { limits, totals: Totals::default(), earlier: [Totals::default()].into(), bad_for_s: 0 }
    }

    pub fn level(&self) -> BrownoutLevel {
        match self.bad_for_s {
            0 => BrownoutLevel::Off,
            1..=WINDOW_S => BrownoutLevel::NonCritical,
            _ => BrownoutLevel::All,
        }
    }

    pub fn note_load(&mut self, took: Duration) {
        self.totals.loads += 1;
        self.totals.slow_loads += u64::from(took > self.limits.origin_p99);
    }

    pub fn note_shed(&mut self) {
        self.totals.shed += 1;
    }

    /// Call once a second, with the total hits and misses so far.
    pub fn tick(&mut self, hits: u64, misses: u64) {
        (self.totals.hits, self.totals.misses) = (hits, misses);
        let recent = |count: fn(&Totals) -> u64| count(&self.totals) - count(&self.earlier[0]);
        let misses = recent(|totals| totals.misses).saturating_sub(recent(|totals| totals.shed));
        let (reads, loads) = (recent(|totals| totals.hits) + misses, recent(|totals| totals.loads));
        let is_bad = reads >= MIN_READS
            && misses as f64 > self.limits.miss_ratio * reads as f64
            && loads >= MIN_LOADS
            && recent(|totals| totals.slow_loads) * 100 > loads;
        self.bad_for_s = if is_bad { self.bad_for_s + 1 } else { 0 };
        if self.earlier.len() == WINDOW_S {
            self.earlier.pop_front();
        }
        self.earlier.push_back(self.totals);
    }
}
