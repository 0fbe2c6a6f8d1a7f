//! Values that an application writes, where a fill is one that it has read.
//!
//! Nothing can prove a written value right, so it is taken as right at the moment of its write, and every later
//! invalidation ends it. Without a shared tier it is an entry of this pod. With one it is kept there, and stamped with
//! the position of its own invalidation, which is on the bus before the writer gets its answer.

use std::time::Duration;

use fenceline_schemas::{Invalidation, Position};

use super::Cache;
use crate::{
    fences::{Lease, judge},
    freshness::Lag,
    namespaces::Namespace,
    refusal::Refusal,
    store::{Entry, NewEntry, pack},
    time::Moment,
};

/// The time from which a value that is being written rests on what was there, or on a read of the database.
#[derive(Debug, Clone, Copy)]
pub struct Since {
    pub at: Moment,
    /// Doubt about an invalidation ends the value then.
    pub limit: Moment,
}

impl Cache {
    /// It lives until `expires`, however recently the key was invalidated, and no earlier lease can undo it.
    pub fn write(
        &self,
        key: &[u8],
        namespace: &Namespace,
        value: &[u8],
        expires: Moment,
        now: Moment,
    ) -> Result<(), Refusal> {
        let (value, compression) = pack(value, namespace.compression);
        self.invalidate_now(&Invalidation::Changed { key: key.to_vec(), version: None }, now);
        let fences = &mut self.ledger.lock().fences;
        let mut entry = Entry::new(key, namespace, false, fences.next_moment(now));
        entry.set_expiry(expires, now + namespace.ttl.unwrap_or(Duration::MAX));
        entry.compression = compression;
        self.insert(&mut self.store.lock(), NewEntry::plain(key, &value, entry), self.hash(key), now)
    }

    /// A written value can come from the tier before its invalidation comes by the bus. From then on no earlier lease
    /// may put the old value back, or a reader would go backwards.
    pub fn heed_write(&self, key: &[u8], written_at: Position, now: Moment) {
        if self.position().is_none_or(|own| !own.has_reached(written_at)) {
            let fences = &mut self.ledger.lock().fences;
            let at = fences.next_moment(now);
            fences.raise(key, self.hash(key), None, at);
        }
    }

    /// From now, or from the lease if a fill could still bring that.
    pub fn since(
        &self,
        key: &[u8],
        namespace: &Namespace,
        lease: Option<Lease>,
        now: Moment,
    ) -> Result<Since, Refusal> {
        let fences = &mut self.ledger.lock().fences;
        let now = fences.next_moment(now);
        match lease.map(|lease| self.issuer.verify(key, lease)).transpose()? {
            None => Ok(Since { at: now, limit: Moment::FOREVER }),
            Some(at) if now >= at + namespace.windows.fill => Err(Refusal::ExpiredLease),
            Some(at) => {
                let limit = judge(fences.of(key, self.hash(key), now), Some(at), None, namespace.windows, now)?;
                Ok(Since { at, limit })
            }
        }
    }

    pub fn is_unfenced(&self, key: &[u8], since: Since, now: Moment) -> bool {
        since.at > self.ledger.lock().fences.of(key, self.hash(key), now).last
    }

    /// The oldest stamp that counts for a written value on which another is to rest, if any is too old. Without
    /// `needs_proof` only a known invalidation speaks against one. `Position::NONE` lets none count.
    pub fn floor(
        &self,
        key: &[u8],
        namespace: &Namespace,
        needs_proof: bool,
        now: Moment,
    ) -> Result<Option<Position>, Lag> {
        // The gate first: whatever its watermark vouches for is in the history by then.
        if needs_proof {
            self.gate.check(&namespace.sources, now).map_err(|source| self.gate.lag(source, now))?;
        }
        let (history, hash) = (&self.ledger.lock().fences.history, self.hash(key));
        let last = history.as_ref().and_then(|history| history.refuted_below(key, hash));
        if !needs_proof {
            return Ok(last);
        }
        let from = history.as_ref().and_then(|history| history.vouched_from(hash)).unwrap_or(Position::NONE);
        Ok(Some(last.filter(|last| last.has_reached(from)).unwrap_or(from)))
    }
}
