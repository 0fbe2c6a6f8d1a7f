use fenceline_schemas::MAX_KEY_BYTES;

use super::{
    Cache, Cut, Dated,
    enter::{Arrival, Packed},
};
use crate::{
    admission::{Content, Evidence, Fill, Received},
    freshness::Lag,
    namespaces::Namespace,
    refusal::Refusal,
    time::Moment,
};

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

#[derive(Debug, PartialEq, Eq)]
pub struct Filled {
    pub outcome: Result<(), NotStored>,
    /// A bare fill that follows no miss. Stored or not, the caller must invalidate the other pods.
    pub is_write: bool,
    /// Given if it may go to the shared tier.
    pub dated: Option<Dated>,
    /// A bare fill that follows a miss. It may be a write all the same.
    pub is_guess: bool,
    pub cut: Option<Cut>,
}

impl Cache {
    pub fn fill(&self, key: &[u8], namespace: &Namespace, fill: Fill<'_>, now: Moment) -> Filled {
        let lease = match fill.lease.map(|lease| self.issuer.verify(key, lease)).transpose() {
            Ok(lease) => lease,
            Err(refusal) => {
                let outcome = Err(NotStored::Refused(refusal));
                return Filled { outcome, is_write: false, dated: None, is_guess: false, cut: None };
            }
        };
        let (packed, depends) = (Packed::new(key, namespace, fill.content), self.weigh(namespace, fill.depends));
        let arrival = Arrival {
            is_absent: fill.content == Content::Absent,
            version: fill.version.filter(|_| fill.depends.is_empty()),
            ttl: fill.ttl,
            ..self.arrival(key, namespace, Evidence::Written)
        };
        let (hash, ledger) = (arrival.hash, &mut *self.ledger.lock());
        let now = ledger.fences.next_moment(now);
        let Received { evidence, has_rivals } = ledger.admission.receive(hash, lease, arrival.version.is_some(), now);
        if let Some(lease) = lease.filter(|_| !namespace.is_in_git(key)) {
            ledger.admission.note_load(now.since(lease));
        }
        let judged = self.pass_gate(namespace, now).map_err(NotStored::Stale).and_then(|_| {
            let (packed, depends) = (packed.map_err(NotStored::Refused)?, depends.map_err(NotStored::Refused)?);
            self.pass_other_gates(depends.depends.other_sources, now).transpose().map_err(NotStored::Stale)?;
            self.enter(ledger, Arrival { evidence, depends, ..arrival }, &packed, now).map_err(NotStored::Refused)
        });
        let may_change = namespace.mode.is_mutable() && evidence.is_bare();
        if may_change && judged.is_err() {
            // It may have been a write, and then the value that it meant to replace is old.
            self.store.lock().remove(key, hash);
        }
        let is_write = may_change && matches!(evidence, Evidence::BareWrite { .. });
        if is_write && has_rivals {
            // A write follows no miss, so only such leases can be out. Their fills must not undo it.
            ledger.fences.raise(key, hash, None, now);
        }
        if is_write {
            self.note_break(Some(key));
        }
        self.tracking.changed(key);
        // A write's own invalidation would refute its stamp, and a version alone proves nothing to another pod.
        let history = ledger.fences.history.as_ref().filter(|_| evidence.is_dated());
        let dated = history.zip(judged.as_ref().ok()).and_then(|(history, judged)| {
            Some(Dated::new(history.position_at(judged.lifetime.read_at)?, judged.lifetime))
        });
        Filled {
            is_write: is_write && key.len() <= MAX_KEY_BYTES,
            dated,
            is_guess: may_change && !is_write,
            outcome: judged.as_ref().map(drop).map_err(|why| *why),
            cut: judged.ok().and_then(|judged| judged.cut),
        }
    }
}
