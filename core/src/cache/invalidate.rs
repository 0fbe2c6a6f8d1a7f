use std::{sync::atomic::Ordering::SeqCst, time::Duration};

use fenceline_schemas::{Invalidation, Position, Record, database};
use smallvec::SmallVec;

use super::Cache;
use crate::{
    fences::{Fences, History},
    refusal::Refusal,
    store::{NewEntry, Store},
    time::{Clocks, Moment},
};

/// Misses and fills get their turn at the ledger after this many invalidations.
const CHUNK: usize = 128;

impl Cache {
    /// Applies the next record of the bus.
    pub fn apply(&self, position: Position, record: &Record, clocks: Clocks) {
        // Our own invalidations took effect when they were made, and a write must survive its echo.
        let is_echo = record.publisher == self.publisher;
        // What is replayed is long past its window.
        let slot = if self.is_replaying() { 0.0 } else { self.slot };
        let delay = Duration::from_millis(record.jitter_ms.into()).mul_f64(slot);
        for chunk in record.invalidations.chunks(CHUNK) {
            let hashes: SmallVec<[u64; CHUNK]> = chunk.iter().map(|each| self.hash(each.target())).collect();
            let fences = &mut self.ledger.lock().fences;
            fences.warm(&hashes);
            for (invalidation, &hash) in chunk.iter().zip(&hashes) {
                if let Some(history) = &mut fences.history {
                    history.note(invalidation, hash, position);
                }
                if !is_echo {
                    self.invalidate(fences, invalidation, hash, delay, clocks.now);
                }
            }
        }
        self.move_to(Some(position), clocks.now, |history, at| history.reach(position, at, at.back(self.memory)));
        for report in &record.reports {
            let delay_ms = u64::try_from(clocks.unix_ms.saturating_sub(record.published_ms)).unwrap_or(0);
            let evictions_due = self.ledger.lock().fences.evictions_due();
            self.gate.hear(report, Duration::from_millis(delay_ms), evictions_due, clocks);
            // A watermark from the future closes the gate at once.
            self.show_deadlines(&mut self.store.lock());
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
        self.set_position(None, now);
        self.invalidate_now(&Invalidation::Prefix { prefix: Vec::new() }, now);
    }

    /// Reading begins here, or has broken off.
    pub fn set_position(&self, position: Option<Position>, now: Moment) {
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

    fn invalidate(&self, fences: &mut Fences, invalidation: &Invalidation, hash: u64, delay: Duration, now: Moment) {
        let (at, due) = (fences.next_moment(now), now + delay);
        fences.expect_eviction(due);
        let (key, version) = match invalidation {
            Invalidation::Prefix { prefix } => {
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

    /// Every entry comes in here, so that an invalidation finds it whatever its tag.
    pub(super) fn insert(&self, store: &mut Store, new: NewEntry<'_>, hash: u64, now: Moment) -> Result<(), Refusal> {
        self.use_database(database::untag(new.key).1);
        store.insert(new, hash, now)
    }
}
