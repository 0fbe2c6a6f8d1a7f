//! Written values in the shared tier.
//!
//! The tier carries out an edit by an `EditPlan` that is decided here. The value is stamped with the position of its
//! own invalidation, which is on the bus before the writer gets its answer.

use std::time::Duration;

use fenceline_schemas::{
    Position,
    stamp::Basis,
    written::{CachedValue, Edit, EditPlan, ReadStamp, WrittenValue},
};

use super::{
    enter::{Arrival, Cut},
    stamps::{StampRejection, TierView},
    state::{Cache, Ledger},
    written::{Write, WriteRejection},
};
use crate::{
    admission::{Evidence, Lifetime},
    freshness::Lag,
    namespaces::Namespace,
    store::Found,
    time::{Clocks, Moment},
};

/// How the shared tier is to carry out an edit.
pub struct TierWritePlan {
    pub edit_plan: EditPlan,
    pub cut: Option<Cut>,
    /// The plan takes account of every invalidation before this moment.
    pub decided_at: Moment,
    /// The pod's entry has dependencies, which a written value in the tier would lose. So the edit applies to the pod
    /// alone.
    pub is_dependent: bool,
}

impl Cache {
    /// The oldest stamp that a written value may have for an edit to build on it. `None` accepts any stamp, and
    /// `Position::NONE` accepts none. Without `needs_proof`, only a known invalidation rules a stamp out.
    fn min_position(
        &self,
        ledger: &Ledger,
        key: &[u8],
        namespace: &Namespace,
        needs_proof: bool,
        now: Moment,
    ) -> Result<Option<Position>, Lag> {
        let (history, hash) = (ledger.fences.history.as_ref(), self.hash(key));
        let last = history.and_then(|history| history.last_invalidation(key, hash));
        if !needs_proof {
            return Ok(last);
        }
        self.pass_gate_strictly(namespace, now)?;
        let from = history.and_then(|history| history.complete_from(hash)).unwrap_or(Position::NONE);
        Ok(Some(last.filter(|last| last.has_reached(from)).unwrap_or(from)))
    }

    /// A written value can come from the tier before its invalidation comes by the bus. From then on no earlier lease
    /// may put the old value back, or a reader would see it after the new one.
    pub(super) fn fence_unapplied_write(&self, key: &[u8], written_at: Position, now: Moment) {
        if self.position().is_none_or(|applied| !applied.has_reached(written_at)) {
            let fences = &mut self.ledger.lock().fences;
            // Reading the same write again must not void the leases that were issued after its first read.
            let write = (self.hash(key), written_at);
            if fences.last_unapplied_write.replace(write) != Some(write) {
                let at = fences.next_moment(now);
                fences.raise(key, write.0, None, at);
            }
        }
    }
}

impl TierView<'_> {
    /// Judges the edit for the shared tier. `with_base` lets this pod's entry stand for the value if the tier has none.
    pub fn plan_write(
        self,
        key: &[u8],
        namespace: &Namespace,
        write: &Write,
        with_base: bool,
        clocks: Clocks,
    ) -> Result<TierWritePlan, WriteRejection> {
        let cache = self.0;
        let ledger = &mut *cache.ledger.lock();
        let (edit, now) = (&write.edit, ledger.fences.next_moment(clocks.now));
        let (has_rule, is_set) = (ledger.coverage.has_rule(key), matches!(edit, Edit::Set(_)));
        let is_kept = is_set && write.is_kept && !has_rule && write.lease.is_none();
        let needs_proof = (has_rule && !is_set && *edit != Edit::Remove) || *edit == Edit::Touch;
        let min_position = match cache.min_position(ledger, key, namespace, needs_proof, now) {
            Err(_) if !has_rule => Some(Position::NONE),
            min_position => min_position?,
        };
        let evidence = if edit.value().is_some() { cache.evidence_of(key, write)? } else { Evidence::Written };
        let judged = cache.judge(ledger, Arrival { ttl: write.ttl, ..cache.arrival(key, namespace, evidence) }, now)?;
        let held =
            (with_base && !is_set).then(|| cache.local_entry(key, namespace, edit, now).ok().flatten()).flatten();
        let left = |lifetime: Lifetime| (lifetime.expires != Moment::FOREVER).then(|| lifetime.expires.since(now));
        let Lifetime { basis, read_at, latest, .. } =
            held.as_ref().filter(|_| edit.keeps_value()).map_or(judged.lifetime, |held| held.lifetime);
        let reading = ReadStamp { basis, read_ms: clocks.unix_ms_at(read_at), latest_ms: clocks.unix_ms_at(latest) };
        let is_uncovered = namespace.mode.is_bounded() && ledger.coverage.check(key, &namespace.sources).is_err();
        Ok(TierWritePlan {
            is_dependent: edit.keeps_value() && held.as_ref().is_some_and(|held| held.is_dependent),
            edit_plan: EditPlan {
                // A lock or a counter that does not come from the database keeps its timeout, whatever the namespace's
                // `ttl`.
                ttl: if has_rule || (is_set && !is_kept) || write.lease.is_some() {
                    left(judged.lifetime)
                } else {
                    write.ttl
                },
                min_position,
                has_rule,
                is_kept,
                oldest_read_ms: match is_uncovered {
                    true => clocks.unix_ms_at((now + cache.max_clock_skew).back(namespace.max_lag)),
                    false => 0,
                },
                base: held.map(|held| CachedValue { ttl: left(held.lifetime), value: held.value }),
                reading: (basis != Basis::Written && latest != Moment::FOREVER).then_some(reading),
                position: cache.position(),
                unix_ms: clocks.unix_ms,
            },
            cut: judged.cut,
            decided_at: now,
        })
    }

    /// Validates a written value of the tier for one reader. The pod keeps a copy only of a value that comes from
    /// the database. Another pod's next request must see a change of any other, such as a used one-time code.
    pub fn serve_written<'a>(
        self,
        key: &[u8],
        namespace: &Namespace,
        WrittenValue { entry, is_lock_or_counter }: &'a WrittenValue,
        clocks: Clocks,
    ) -> Result<Found<'a>, StampRejection> {
        let cache = self.0;
        if !is_lock_or_counter {
            cache.fence_unapplied_write(key, entry.stamp.position, clocks.now);
            if entry.stamp.basis != Basis::Written || cache.has_rule(key) {
                let _ = self.adopt(key, namespace, entry, clocks);
            }
        } else if let ledger = &mut *cache.ledger.lock()
            && !ledger.coverage.has_rule(key)
        {
            // No rule can invalidate this key, so neither the gate nor the stamp matters.
            return match entry.stamp.basis {
                Basis::Written => {
                    let found = Found::unstored(entry.value.as_deref(), Duration::ZERO, Moment::FOREVER, clocks.now);
                    Ok(Found { is_written: true, ..found })
                }
                _ => cache.serve_unstored(ledger, key, namespace, entry, Duration::ZERO, clocks),
            };
        }
        self.serve(key, namespace, entry, clocks)
    }
}
