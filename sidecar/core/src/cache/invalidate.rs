use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use fenceline_schemas::{Invalidation, Position, Record, Report, database};
use smallvec::SmallVec;

use super::Cache;
use crate::{
    fences::{Fences, History},
    time::{Clocks, Moment},
};

/// Misses and fills get their turn at the ledger after this many invalidations.
const CHUNK: usize = 128;

impl Cache {
    /// Applies the next record of the bus. Returns those of its reports that are on our sources.
    pub fn apply<'r>(&self, position: Position, record: &'r Record, clocks: Clocks) -> Vec<&'r Report> {
        // Our own invalidations took effect when they were made, and a write must survive its echo.
        let is_echo = record.publisher == self.publisher;
        // What is replayed is long past its window.
        let slot = if self.is_replaying() { 0.0 } else { self.slot };
        let delay = Duration::from_millis(record.jitter_ms.into()).mul_f64(slot);
        for chunk in record.invalidations.chunks(CHUNK) {
            self.apply_invalidations(
                &mut self.ledger.lock().fences,
                chunk,
                position,
                (!is_echo).then_some(delay),
                clocks.now,
            );
        }
        let reports = self.follow_coverage(position, record, delay, clocks);
        self.move_to(Some(position), clocks.now, |history, at| history.reach(position, at, at.back(self.memory)));
        for report in &reports {
            let delay_ms = u64::try_from(clocks.unix_ms.saturating_sub(record.published_ms)).unwrap_or(0);
            let evictions_due = self.ledger.lock().fences.evictions_due();
            self.gate.hear(report, Duration::from_millis(delay_ms), evictions_due, clocks);
            // A watermark from the future closes the gate at once.
            self.show_deadlines(&mut self.store.lock());
        }
        reports
    }

    /// With no `delay` they have taken effect already, and only the history hears of them.
    pub(super) fn apply_invalidations(
        &self,
        fences: &mut Fences,
        invalidations: &[Invalidation],
        position: Position,
        delay: Option<Duration>,
        now: Moment,
    ) {
        let hashes: SmallVec<[u64; CHUNK]> = invalidations.iter().map(|each| self.hash(each.target())).collect();
        fences.warm(&hashes);
        for (invalidation, &hash) in invalidations.iter().zip(&hashes) {
            if let Some(history) = &mut fences.history {
                history.note(invalidation, hash, position);
            }
            if let Some(delay) = delay {
                self.invalidate(fences, invalidation, hash, delay, now);
            }
        }
    }

    /// An explicit invalidation: it evicts at once, and fences every lease issued so far.
    pub fn invalidate_now(&self, invalidation: &Invalidation, now: Moment) {
        let hash = self.hash(invalidation.target());
        self.invalidate(&mut self.ledger.lock().fences, invalidation, hash, Duration::ZERO, now);
        self.note_break((!matches!(invalidation, Invalidation::Prefix { .. })).then(|| invalidation.target()));
    }

    /// Drops every entry and voids every lease, because invalidations may have been missed.
    pub fn forget_everything(&self, now: Moment) {
        let coverage = Arc::new(self.sources.lock().lapse());
        self.ledger.lock().coverage = coverage;
        self.set_position(None, now);
        self.invalidate_now(&Invalidation::Prefix { prefix: Vec::new() }, now);
    }

    /// Reading begins here, or has broken off.
    pub fn set_position(&self, position: Option<Position>, now: Moment) {
        if position.is_some_and(|position| position.offset > 0) {
            // A first start looks this far back, and any other has invalidated everything.
            self.ledger.lock().fences.known_from = now.back(self.memory);
        }
        self.move_to(position, now, |history, at| history.restart(position, at));
    }

    fn move_to(&self, position: Option<Position>, now: Moment, tell: impl FnOnce(&mut History, Moment)) {
        let fences = &mut self.ledger.lock().fences;
        *self.position.lock() = position;
        let at = fences.next_moment(now);
        if let Some(history) = &mut fences.history {
            tell(history, at);
        }
    }

    pub(super) fn invalidate(
        &self,
        fences: &mut Fences,
        invalidation: &Invalidation,
        hash: u64,
        delay: Duration,
        now: Moment,
    ) {
        let (at, due) = (fences.next_moment(now), now + delay);
        fences.expect_eviction(due);
        let (key, version) = match invalidation {
            Invalidation::Prefix { prefix } => {
                fences.raise_prefix(prefix.len(), hash, at);
                self.store.lock().end_prefix(prefix, at, due);
                return self.tracking.changed_prefix(prefix);
            }
            Invalidation::Deleted { key } => (key, None),
            Invalidation::Changed { key, version } => (key, *version),
        };
        fences.raise(key, hash, version, at);
        let (name, databases, store) = (database::untag(key).0, self.databases.load(SeqCst), &mut *self.store.lock());
        store.end_dependents(name, hash, at, due);
        let mut end = |key: &[u8]| {
            store.end_key(key, hash, version, due, now);
            self.tracking.changed(key);
        };
        end(name);
        if databases != 0 {
            (1..database::COUNT).filter(|own| databases >> own & 1 == 1).for_each(|own| end(&database::tag(name, own)));
        }
    }

    /// Must come before a key with this database's tag is stored or tracked.
    pub fn use_database(&self, database: u8) {
        if database != 0 {
            self.databases.fetch_or(1 << database, SeqCst);
        }
    }

    pub fn has_databases(&self) -> bool {
        self.databases.load(SeqCst) != 0
    }
}
