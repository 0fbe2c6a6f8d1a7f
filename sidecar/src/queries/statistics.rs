//! Counts the hits, misses and refusals of each shape of statement. It never sees a parameter.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use fenceline_schemas::tags;
use fenceline_sql::{Reads, Shape};
use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use serde::Serialize;

use super::Reason;

/// When this many shapes are counted, the half that has run least is forgotten.
const MAX_SHAPES: usize = 512;
/// How many keys' misses are remembered, to tell a first miss from a later one.
const MISSED_KEYS: usize = 1 << 14;
/// How many statements each list of a report has.
const SHOWN: usize = 10;

/// What became of the statements of one shape.
#[derive(Clone, Serialize)]
pub struct ShapeReport {
    pub statement: String,
    /// Those from shared memory are estimated from a sample.
    pub hits: u64,
    pub misses: u64,
    pub refused: u64,
    /// The latest refusal, or the most common cause of a miss.
    #[serde(flatten)]
    pub reason: Option<Reason>,
}

/// The checks of connections that were refused for one reason.
#[derive(Clone, Serialize)]
pub struct RefusedChecks {
    pub count: u64,
    #[serde(flatten)]
    pub reason: Reason,
}

/// The body of `/v1/queries`. The counts are since the sidecar's start.
#[derive(Serialize)]
pub struct Report {
    pub hits: u64,
    pub misses: u64,
    pub refused: u64,
    pub most_hits: Vec<ShapeReport>,
    pub most_misses: Vec<ShapeReport>,
    pub most_refused: Vec<ShapeReport>,
    pub refused_connections: Vec<RefusedChecks>,
}

#[derive(Default)]
struct Counts {
    text: Arc<str>,
    hits: u64,
    /// The misses of a key that had not missed before, of one that had, and those after the user's own write.
    first_misses: u64,
    later_misses: u64,
    own_write_misses: u64,
    refused: u64,
    refusal: Option<Reason>,
    /// The tables that the statement depends on as a whole, joined by commas.
    whole_tables: String,
}

#[derive(Default)]
struct State {
    hits: u64,
    misses: u64,
    refused: u64,
    shapes: HashMap<u64, Counts>,
    /// Bits of the hash of the latest key that missed in each slot.
    missed_keys: Vec<u32>,
    connections: BTreeMap<&'static str, RefusedChecks>,
}

pub struct Statistics {
    state: Mutex<State>,
    refusals: IntCounterVec,
}

impl Statistics {
    pub fn new(refusals: IntCounterVec) -> Statistics {
        Statistics { state: Mutex::default(), refusals }
    }

    pub fn note_hits(&self, shape: u64, hits: u32) {
        let state = &mut *self.state.lock();
        state.hits += u64::from(hits);
        state.shapes.entry(shape).and_modify(|counts| counts.hits += u64::from(hits));
    }

    /// `is_own_write` says that the result was there, but might have lacked the user's write.
    pub fn note_miss(&self, shape: &Shape, reads: &Reads, key_hash: u64, is_own_write: bool) {
        let state = &mut *self.state.lock();
        state.misses += 1;
        state.missed_keys.resize(MISSED_KEYS, 0);
        let mark = (key_hash >> 32) as u32;
        let is_first = std::mem::replace(&mut state.missed_keys[key_hash as usize % MISSED_KEYS], mark) != mark;
        let counts = state.counts_of(shape);
        match (is_own_write, is_first) {
            (true, _) => counts.own_write_misses += 1,
            (false, true) => counts.first_misses += 1,
            (false, false) => counts.later_misses += 1,
        }
        if !is_first {
            let whole = reads.tags.iter().filter_map(|tag| tags::whole_table(tag));
            counts.whole_tables = whole.take(4).collect::<Vec<_>>().join(", ");
        }
    }

    pub fn note_refusal(&self, shape: Option<&Shape>, reason: &Reason) {
        self.refusals.with_label_values(&[reason.name]).inc();
        let state = &mut *self.state.lock();
        state.refused += 1;
        if let Some(counts) = shape.map(|shape| state.counts_of(shape)) {
            (counts.refused, counts.refusal) = (counts.refused + 1, Some(reason.clone()));
        }
    }

    /// Counts a miss of this shape as a refusal after all.
    pub fn note_large_result(&self, shape: u64) {
        let text = {
            let state = &mut *self.state.lock();
            state.misses = state.misses.saturating_sub(1);
            state.shapes.get_mut(&shape).map(|counts| {
                let misses = if counts.later_misses > 0 { &mut counts.later_misses } else { &mut counts.first_misses };
                *misses = misses.saturating_sub(1);
                counts.text.clone()
            })
        };
        self.note_refusal(text.map(|text| Shape { id: shape, text }).as_ref(), &Reason::large_result());
    }

    pub fn note_refused_connection(&self, reason: &Reason) {
        self.refusals.with_label_values(&[reason.name]).inc();
        let connections = &mut self.state.lock().connections;
        let count = connections.get(reason.name).map_or(0, |checks| checks.count) + 1;
        connections.insert(reason.name, RefusedChecks { count, reason: reason.clone() });
    }

    pub fn report(&self) -> Report {
        let state = self.state.lock();
        let most = |count: fn(&Counts) -> u64, reason: fn(&Counts) -> Option<Reason>| {
            let mut shapes: Vec<_> = state.shapes.values().filter(|counts| count(counts) > 0).collect();
            shapes.sort_by_key(|counts| (Reverse(count(counts)), &counts.text));
            let reports = shapes.into_iter().take(SHOWN).map(|counts| ShapeReport {
                statement: counts.text.to_string(),
                hits: counts.hits,
                misses: counts.misses(),
                refused: counts.refused,
                reason: reason(counts),
            });
            reports.collect()
        };
        Report {
            hits: state.hits,
            misses: state.misses,
            refused: state.refused,
            most_hits: most(|counts| counts.hits, |_| None),
            most_misses: most(Counts::misses, |counts| Some(counts.cause_of_misses())),
            most_refused: most(|counts| counts.refused, |counts| counts.refusal.clone()),
            refused_connections: state.connections.values().cloned().collect(),
        }
    }
}

impl State {
    fn counts_of(&mut self, shape: &Shape) -> &mut Counts {
        if self.shapes.len() >= MAX_SHAPES && !self.shapes.contains_key(&shape.id) {
            let runs = |(id, counts): (&u64, &Counts)| (counts.hits + counts.misses() + counts.refused, *id);
            let mut ranked: Vec<_> = self.shapes.iter().map(runs).collect();
            ranked.sort_unstable();
            ranked[..MAX_SHAPES / 2].iter().for_each(|(_, id)| _ = self.shapes.remove(id));
        }
        self.shapes.entry(shape.id).or_insert_with(|| Counts { text: shape.text.clone(), ..Counts::default() })
    }
}

impl Counts {
    fn misses(&self) -> u64 {
        self.first_misses + self.later_misses + self.own_write_misses
    }

    fn cause_of_misses(&self) -> Reason {
        if self.first_misses >= self.later_misses.max(self.own_write_misses) {
            Reason::new(
                "new_parameters",
                "its parameters had not been seen before",
                "none while the cache warms up; if a parameter is the current time, round it or leave the table out",
            )
        } else if self.own_write_misses >= self.later_misses {
            Reason::new("own_write", "its user had just written one of its tables", "none is needed")
        } else if self.whole_tables.is_empty() {
            Reason::new("rows_changed", "its rows changed, or its result was evicted", "raise `memory` if that is full")
        } else {
            Reason::new(
                "table_changed",
                format!("any write to {} ends its result", self.whole_tables),
                "compare one of that table's tag columns with a constant, or leave the table out",
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use fenceline_schemas::TableSet;
    use prometheus::Opts;

    use super::*;

    #[test]
    fn busy_shape_outlasts_any_number_of_others_and_its_misses_get_their_most_common_cause() {
        let statistics = Statistics::new(IntCounterVec::new(Opts::new("refusals", "help"), &["reason"]).unwrap());
        let shape = |id: u64| Shape { id, text: format!("statement {id}").into() };
        let reads = Reads { tags: vec![b"fl:t:shop:public.a:*".into()], tables: TableSet::NONE };
        let cause = || statistics.report().most_misses.remove(0).reason.unwrap();
        (1..3).for_each(|key| statistics.note_miss(&shape(0), &reads, key << 32 | key, false));
        assert_eq!(cause().name, "new_parameters");
        (0..3).for_each(|_| statistics.note_miss(&shape(0), &reads, 1 << 32 | 1, false));
        assert_eq!(cause().cause, "any write to public.a ends its result");
        (0..4).for_each(|_| statistics.note_miss(&shape(0), &reads, 1 << 32 | 1, true));
        (1..5000).for_each(|id| statistics.note_refusal(Some(&shape(id)), &Reason::busy()));
        assert!(statistics.state.lock().shapes.len() <= MAX_SHAPES);
        assert_eq!((cause().name, statistics.report().refused), ("own_write", 4999));
    }
}
