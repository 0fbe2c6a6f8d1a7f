//! Puts each watermark's coverage in force, ahead of that watermark.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use fenceline_schemas::{Invalidation, Position, Record, Report};

use super::state::Cache;
use crate::{
    coverage::{CoverageChange, CoverageNotice, CoverageState},
    time::Clocks,
};

/// What a record of the bus leaves for the caller to act on.
pub struct AppliedRecord<'r> {
    /// The record's reports on our sources, without those of another installation.
    pub reports: Vec<&'r Report>,
    /// What the operator should be told.
    pub notices: Vec<CoverageNotice>,
}

impl Cache {
    pub(super) fn follow_coverage<'r>(
        &self,
        position: Position,
        record: &'r Record,
        delay: Duration,
        clocks: Clocks,
    ) -> AppliedRecord<'r> {
        let sources = &mut *self.sources.lock();
        let reports: Vec<_> = record.reports.iter().filter(|report| sources.is_ours(report, clocks.now)).collect();
        let change = sources
            .on_record(record, reports.iter().copied().filter(|report| self.gate.is_advanced_by(report, clocks)));
        let is_changed = change.is_some();
        if let Some(CoverageChange { index, prefixes }) = change {
            let prefixes: Vec<_> = prefixes.into_iter().map(|prefix| Invalidation::Prefix { prefix }).collect();
            let ledger = &mut *self.ledger.lock();
            self.apply_invalidations(&mut ledger.fences, &prefixes, position, Some(delay), clocks.now);
            ledger.coverage = Arc::new(index);
            self.store.lock().end_written_copies();
        }
        if self.has_unjudged.load(Relaxed) {
            let is_final = sources.states().all(|state| state != CoverageState::Awaited);
            if is_changed || is_final {
                self.judge_restored(is_final);
                self.has_unjudged.store(!is_final, Relaxed);
            }
        }
        AppliedRecord { reports, notices: sources.take_notices() }
    }

    /// Whether any rule of the coverage, or of this sidecar's configuration, can produce the key.
    pub fn has_rule(&self, key: &[u8]) -> bool {
        self.ledger.lock().coverage.has_rule(key)
    }
}
