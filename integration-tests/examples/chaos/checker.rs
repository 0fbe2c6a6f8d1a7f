//! Checks a recorded history for stale reads. It uses no code of Fenceline's, and nothing that a sidecar reports.

use std::{collections::HashMap, fmt, ops::Range};

use crate::history::{Event, MISS, UNAVAILABLE};

const STEPS_MS: [u32; 5] = [0, 100, 1000, 2000, 30_000];

/// Each key's writes, sorted by value.
pub struct Writes(HashMap<u32, Vec<Event>>);

impl Writes {
    pub fn new(mut events: Vec<Event>) -> Writes {
        events.sort_by_key(|event| event.value);
        let mut by_key = HashMap::<_, Vec<_>>::new();
        events.into_iter().for_each(|event| by_key.entry(event.key).or_default().push(event));
        Writes(by_key)
    }

    /// How long a newer value had been in the database when the read began.
    fn staleness_ms(&self, read: Event) -> u32 {
        let writes = self.0.get(&read.key).map_or(&[][..], Vec::as_slice);
        let next = writes.get(writes.partition_point(|write| write.value <= read.value));
        next.map_or(0, |write| read.at_ms.saturating_sub(write.at_ms))
    }
}

/// Counts of the reads in a period, by outcome and staleness.
#[derive(Debug, Default)]
pub struct Verdict {
    pub reads: u64,
    hits: u64,
    unavailable: u64,
    pub violations: u64,
    /// Hits that were staler than each of `STEPS_MS`.
    staler: [u64; STEPS_MS.len()],
    pub worst_ms: u32,
    pub last_unavailable_ms: Option<u32>,
}

impl Verdict {
    pub fn of(writes: &Writes, reads: &[Event], during_ms: Range<u32>, max_lag_ms: u32) -> Verdict {
        let mut verdict = Verdict::default();
        for &read in reads.iter().filter(|read| during_ms.contains(&read.at_ms)) {
            verdict.reads += 1;
            if read.value == UNAVAILABLE {
                verdict.unavailable += 1;
                verdict.last_unavailable_ms = verdict.last_unavailable_ms.max(Some(read.at_ms));
            } else if read.value != MISS {
                let staleness_ms = writes.staleness_ms(read);
                verdict.hits += 1;
                verdict.violations += u64::from(staleness_ms > max_lag_ms);
                verdict.worst_ms = verdict.worst_ms.max(staleness_ms);
                verdict
                    .staler
                    .iter_mut()
                    .zip(STEPS_MS)
                    .for_each(|(count, step_ms)| *count += u64::from(staleness_ms > step_ms));
            }
        }
        verdict
    }

    pub fn availability(&self) -> f64 {
        1.0 - self.unavailable as f64 / self.reads as f64
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Verdict { reads, hits, violations, staler, worst_ms, .. } = self;
        write!(
            f,
            "{reads} reads, {hits} hits, {violations} past max_lag; {:.4}% available; staler than {STEPS_MS:?} ms: {staler:?}; worst {worst_ms} ms",
            100.0 * self.availability()
        )
    }
}

#[test]
fn old_value_counts_from_the_first_write_after_it() {
    let event = |at_ms, value| Event { at_ms, key: 1, value };
    let writes = Writes::new(vec![event(5000, 3), event(1000, 1)]);
    let reads =
        [event(900, 0), event(9001, 0), event(9001, 2), event(60_000, 3), event(1, MISS), event(2, UNAVAILABLE)];
    let verdict = Verdict::of(&writes, &reads, 0..u32::MAX, 8000);
    assert_eq!((verdict.violations, verdict.worst_ms, verdict.staler), (1, 8001, [2, 2, 2, 2, 0]));
    assert_eq!((verdict.reads, verdict.hits, verdict.last_unavailable_ms), (6, 4, Some(2)));
}
