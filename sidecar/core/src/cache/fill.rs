//! Storing a value that was loaded after a miss.

use fenceline_schemas::MAX_KEY_BYTES;

use super::{
    enter::{Arrival, Cut, Packed},
    stamps::StampSource,
    state::Cache,
};
use crate::{
    admission::{Content, Evidence, Fill, PairedFill},
    freshness::Lag,
    namespaces::Namespace,
    refusal::Refusal,
    store::Receipt,
    time::Moment,
};

/// Why a fill or a write was not stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NotStored {
    Refused(Refusal),
    Stale(Lag),
}

impl NotStored {
    pub fn name(self) -> &'static str {
        match self {
            NotStored::Refused(refusal) => refusal.name(),
            NotStored::Stale(_) => "stale",
        }
    }
}

/// The result of a fill, and what the caller must do next.
#[derive(Debug, PartialEq, Eq)]
pub struct FillResult {
    pub stored: Result<(), NotStored>,
    /// The fill was bare and followed no miss. Whether stored or not, the caller must invalidate the key in other pods.
    pub is_write: bool,
    /// Present if the value may go to the shared tier.
    pub stamp_source: Option<StampSource>,
    /// The fill was bare and followed a miss, so it is only assumed not to be a write.
    pub may_be_write: bool,
    pub cut: Option<Cut>,
    /// Present if the value is stored and can change.
    pub receipt: Option<Receipt>,
}

impl Cache {
    /// Stores the value unless the gate is closed or the fences refuse it.
    pub fn fill(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>, now: Moment) -> FillResult {
        let lease = match fill.lease.map(|lease| self.issuer.verify(key, lease)).transpose() {
            Ok(lease) => lease,
            Err(refusal) => {
                let stored = Err(NotStored::Refused(refusal));
                return FillResult {
                    stored,
                    is_write: false,
                    stamp_source: None,
                    may_be_write: false,
                    cut: None,
                    receipt: None,
                };
            }
        };
        let (packed, limits) =
            (Packed::new(key, namespace, fill.content), self.dependency_limits(namespace, fill.depends));
        let arrival = Arrival {
            is_absent: fill.content == Content::Absent,
            version: fill.version.filter(|_| fill.depends.is_empty()),
            ttl: fill.ttl,
            inherited: fill.inherited,
            ..self.arrival(key, namespace, Evidence::Written)
        };
        let (hash, ledger) = (arrival.hash, &mut *self.ledger.lock());
        let now = ledger.fences.next_moment(now);
        let PairedFill { evidence, has_unpaired_leases } =
            ledger.admission.receive(hash, lease, arrival.version.is_some(), now);
        if let Some(lease) = lease.filter(|_| !namespace.is_in_git(key)) {
            ledger.admission.note_load(now.since(lease));
        }
        let judged = self.pass_gate(namespace, now).map_err(NotStored::Stale).and_then(|_| {
            let (packed, limits) = (packed.map_err(NotStored::Refused)?, limits.map_err(NotStored::Refused)?);
            self.pass_other_gates(limits.depends.other_sources, now).transpose().map_err(NotStored::Stale)?;
            self.enter(ledger, Arrival { evidence, limits, ..arrival }, &packed, now).map_err(NotStored::Refused)
        });
        let may_change = namespace.mode.is_mutable() && evidence.is_bare();
        if may_change && judged.is_err() {
            // The fill may have been a write, and then the value that it meant to replace is old.
            self.store.lock().remove(key, hash);
        }
        let is_write = may_change && matches!(evidence, Evidence::BareWrite { .. });
        if is_write && has_unpaired_leases {
            // A write follows no miss, so only leases without a known miss can be out. Their fills must not undo it.
            ledger.fences.raise(key, hash, None, now);
        }
        if is_write {
            self.bump_epoch(Some(key));
        }
        self.tracking.changed(key);
        // Only a dated fill is stamped. A write's own invalidation would void its stamp, and a version alone proves
        // nothing to another pod.
        let history = ledger.fences.history.as_ref().filter(|_| evidence.is_dated());
        let stamp_source = history.zip(judged.as_ref().ok()).and_then(|(history, judged)| {
            Some(StampSource::new(history.position_at(judged.lifetime.read_at)?, judged.lifetime))
        });
        FillResult {
            is_write: is_write && key.len() <= MAX_KEY_BYTES,
            stamp_source,
            may_be_write: may_change && !is_write,
            stored: judged.as_ref().map(drop).map_err(|why| *why),
            receipt: (judged.is_ok() && namespace.mode.is_mutable()).then(|| self.receipt(hash, now)),
            cut: judged.ok().and_then(|judged| judged.cut),
        }
    }
}
