//! Applying invalidations, from the bus and from this pod.

use std::{sync::Arc, time::Duration};

use fenceline_schemas::{Invalidation, Position, Record, database, tags::TagHash};
use smallvec::SmallVec;

use super::{coverage::AppliedRecord, state::Cache};
use crate::{
    fences::{Fences, History},
    time::{Clocks, Moment},
};

/// Misses and fills get their turn at the ledger after this many invalidations.
const CHUNK: usize = 128;

impl Cache {
    /// Applies the next record of the bus.
    pub fn apply<'r>(&self, position: Position, record: &'r Record, clocks: Clocks) -> AppliedRecord<'r> {
        // Our own invalidations took effect when they were made, and a write must survive its echo.
        let is_echo = record.publisher == self.publisher;
        // What is replayed is long past its window.
        let jitter_slot = if self.snapshot().is_replaying() { 0.0 } else { self.jitter_slot };
        let delay = Duration::from_millis(record.jitter_ms.into()).mul_f64(jitter_slot);
        for chunk in record.invalidations.chunks(CHUNK) {
            self.apply_invalidations(
                &mut self.ledger.lock().fences,
                chunk,
                position,
                (!is_echo).then_some(delay),
                clocks.now,
            );
            // A burst of prefixes waits for a sweep, or it would fill their table and end other entries.
            if self.prefixes.is_crowded() {
                self.prefixes.hasten(clocks.now);
                self.sweep(clocks.now);
            }
        }
        for chunk in record.tags.chunks(CHUNK) {
            self.apply_tags(&mut self.ledger.lock().fences, chunk, position, delay, clocks.now);
        }
        let applied = self.follow_coverage(position, record, delay, clocks);
        self.move_to(Some(position), clocks.now, |history, at| {
            history.reach(position, at, at.back(self.fence_retention))
        });
        for report in &applied.reports {
            let delay_ms = u64::try_from(clocks.unix_ms.saturating_sub(record.published_ms)).unwrap_or(0);
            let evictions_due = self.ledger.lock().fences.evictions_due();
            self.gate.on_report(report, Duration::from_millis(delay_ms), evictions_due, clocks);
            // A watermark from the future closes the gate at once.
            self.publish_deadlines(&mut self.store.lock());
        }
        applied
    }

    /// `delay` is `None` for this pod's own invalidations, which have taken effect already and only enter the history.
    pub(super) fn apply_invalidations(
        &self,
        fences: &mut Fences,
        invalidations: &[Invalidation],
        position: Position,
        delay: Option<Duration>,
        now: Moment,
    ) {
        let hashes: SmallVec<[u64; CHUNK]> =
            invalidations.iter().map(|invalidation| self.hash(invalidation.target())).collect();
        fences.prefetch(&hashes);
        for (invalidation, &hash) in invalidations.iter().zip(&hashes) {
            match (&mut fences.history, invalidation) {
                (Some(history), Invalidation::Prefix { prefix }) => history.note_prefix(prefix, position),
                (Some(history), _) => history.note_key(hash, position),
                (None, _) => {}
            }
            if let Some(delay) = delay {
                self.invalidate(fences, invalidation, hash, delay, now);
            }
        }
    }

    /// Like `apply_invalidations`, for tags of which only the hashes are known.
    fn apply_tags(&self, fences: &mut Fences, tags: &[TagHash], position: Position, delay: Duration, now: Moment) {
        let hashes: SmallVec<[u64; CHUNK]> = tags.iter().map(|tag| self.hasher.hash_of(tag)).collect();
        fences.prefetch(&hashes);
        fences.expect_eviction(now + delay);
        for hash in hashes {
            fences.history.iter_mut().for_each(|history| history.note_key(hash, position));
            let (at, mut store) = (fences.next_moment(now), self.store.lock());
            fences.raise_hash(hash, at);
            store.end_dependents(hash, at, now + delay);
            store.end_hash(hash, now + delay, now);
        }
    }

    /// An explicit invalidation: it evicts at once, and fences every lease issued so far.
    pub fn invalidate_now(&self, invalidation: &Invalidation, now: Moment) {
        let hash = self.hash(invalidation.target());
        self.invalidate(&mut self.ledger.lock().fences, invalidation, hash, Duration::ZERO, now);
        self.bump_epoch((!matches!(invalidation, Invalidation::Prefix { .. })).then(|| invalidation.target()));
    }

    /// Drops every entry and voids every lease, because invalidations may have been missed.
    pub fn forget_everything(&self, now: Moment) {
        let coverage = Arc::new(self.sources.lock().lapse());
        self.ledger.lock().coverage = coverage;
        self.set_position(None, now);
        self.invalidate_now(&Invalidation::Prefix { prefix: Vec::new() }, now);
    }

    /// Call with the position at which reading of the bus begins, or with `None` when it has broken off.
    pub fn set_position(&self, position: Option<Position>, now: Moment) {
        if position.is_some_and(|position| position.offset > 0) {
            // A first start reads the bus from this far back, and any later start has invalidated everything.
            self.ledger.lock().fences.known_from = now.back(self.fence_retention);
        }
        self.move_to(position, now, |history, at| history.restart(position, at));
    }

    fn move_to(&self, position: Option<Position>, now: Moment, update_history: impl FnOnce(&mut History, Moment)) {
        let fences = &mut self.ledger.lock().fences;
        *self.position.lock() = position;
        let at = fences.next_moment(now);
        if let Some(history) = &mut fences.history {
            update_history(history, at);
        }
    }

    /// Fences the key or prefix at once, and evicts its entries and dependents after `delay`.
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
                fences.raise_prefix(prefix, at);
                self.store.lock().end_prefix(prefix, at, due);
                return self.tracking.changed_prefix(prefix);
            }
            Invalidation::Deleted { key } => (key, None),
            Invalidation::Changed { key, version } => (key, *version),
        };
        fences.raise(key, hash, version, at);
        let (name, databases, store) = (database::untag(key).0, self.databases.used(), &mut *self.store.lock());
        store.end_dependents(hash, at, due);
        let mut end = |key: &[u8]| {
            store.end_key(key, hash, version, due, now);
            self.tracking.changed(key);
        };
        end(name);
        if databases != 0 {
            (1..database::COUNT)
                .filter(|number| databases >> number & 1 == 1)
                .for_each(|number| end(&database::tag(name, number)));
        }
    }

    /// Whether the key has not been invalidated since `decided_at`. A reader may join a load only if this holds
    /// for the load's lease.
    ///
    /// A new stamp hides every invalidation before it. So a value built on an earlier one is stamped only if this holds
    /// once the pod has applied the bus up to that stamp.
    pub fn is_unfenced_since(&self, key: &[u8], decided_at: Moment, now: Moment) -> bool {
        decided_at > self.ledger.lock().fences.of(key, self.hash(key), now).last
    }
}
