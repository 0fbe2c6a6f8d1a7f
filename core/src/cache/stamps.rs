//! Entries on their way to the shared tier, and from it.
//!
//! A stamp names the position that its filler had applied before it read the database, so the value has
//! every change up to there. The reader accepts it only if its own history shows no invalidation of the key
//! since. Whatever Redis does to an entry, such as losing its unlink or restoring it, changes nothing in that.

use std::time::Duration;

use fenceline_schemas::{
    Invalidation, MAX_KEY_BYTES, Position,
    stamp::{Stamp, Stamped},
};

use super::{Cache, Ledger};
use crate::{
    admission::Fill,
    fences::{Fences, judge},
    namespaces::Namespace,
    refusal::Refusal,
    store::{Entry, Found, LoadTime, NewEntry, pack},
    time::{Clocks, Moment},
};

/// Of an entry that never expires, in the tier.
const MAX_SHARED_LIFE: Duration = Duration::from_secs(86_400);

/// What a fill may say of itself to other pods.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dated {
    pub position: Position,
    pub read_at: Moment,
    pub expires: Moment,
}

impl Dated {
    pub fn stamp(self, fill: &Fill<'_>, clocks: Clocks) -> Stamp {
        let left = self.expires.since(clocks.now).min(MAX_SHARED_LIFE);
        Stamp {
            position: self.position,
            read_ms: clocks.unix_ms - clocks.now.since(self.read_at).as_millis() as i64 - 1,
            expires_ms: clocks.unix_ms + left.as_millis() as i64,
            version: fill.version.filter(|_| fill.depends.is_empty()),
        }
    }
}

/// Why a stamp is not believed. The names are metric labels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rejected {
    Invalidated,
    /// It is from before this pod's history, or from another bus.
    Unproved,
    Expired,
    Invalid,
}

impl Rejected {
    pub fn name(self) -> &'static str {
        ["invalidated", "unproved", "expired", "invalid"][self as usize]
    }
}

impl Cache {
    /// When the entry was read and when it ends, on this pod's clock.
    fn believe(
        &self,
        fences: &Fences,
        key: &[u8],
        namespace: &Namespace,
        entry: &Stamped,
        clocks: Clocks,
    ) -> Result<(Moment, Moment), Rejected> {
        let (history, stamp) = (fences.history.as_ref().ok_or(Rejected::Unproved)?, entry.stamp);
        let weighed = self.weigh(namespace, &entry.depends).map_err(|_| Rejected::Invalid)?;
        let is_object = namespace.is_named_by_hash(key) && entry.value.is_some();
        for key in entry.depends.iter().map(Vec::as_slice).chain([key]) {
            let hash = self.hash(key);
            let vouched_from = history.vouched_from(hash);
            if history.refuted_below(key, hash).is_some_and(|last| !stamp.position.has_reached(last))
                || (vouched_from.is_none() && history.echoes.is_awaited(key, hash))
            {
                return Err(Rejected::Invalidated);
            } else if !is_object && vouched_from.is_none_or(|from| !stamp.position.has_reached(from)) {
                return Err(Rejected::Unproved);
            }
        }
        // The filler's clock may be ahead of ours, and then it read earlier than it says.
        let age_ms =
            clocks.unix_ms.saturating_sub(stamp.read_ms).saturating_add(self.max_clock_skew.as_millis() as i64);
        let read_at = clocks.now.back(Duration::from_millis(age_ms.try_into().map_err(|_| Rejected::Invalid)?));
        let left = Duration::from_millis(stamp.expires_ms.saturating_sub(clocks.unix_ms).try_into().unwrap_or(0));
        let ceiling = namespace.ceiling(key, entry.value.is_none()).into_iter().chain(weighed.ceiling).min();
        let expires = (clocks.now + left).min(read_at + ceiling.unwrap_or(Duration::MAX));
        if expires > clocks.now { Ok((read_at, expires)) } else { Err(Rejected::Expired) }
    }

    /// Stores an entry of the tier, whose value has passed its checks. Only its filler refreshes it early.
    pub fn adopt(&self, key: &[u8], namespace: &Namespace, entry: &Stamped, clocks: Clocks) -> Result<(), Rejected> {
        let (value, compression) = pack(entry.value.as_deref().unwrap_or_default(), namespace.compression);
        let fences = &mut self.ledger.lock().fences;
        let (read_at, expires) = self.believe(fences, key, namespace, entry, clocks)?;
        let stored = fences.next_moment(clocks.now);
        let mut own = Entry::new(key, namespace, entry.value.is_none(), stored);
        (own.expires, own.load_time, own.compression) = (expires, LoadTime::of(stored.since(read_at)), compression);
        let depends = self.weigh(namespace, &entry.depends).map_err(|_| Rejected::Invalid)?.depends;
        let new = NewEntry { key, version: entry.stamp.version, value: &value, entry: own, depends };
        // If it cannot be stored, the reader misses.
        let _ = self.insert(&mut self.store.lock(), new, self.hash(key), stored);
        self.tracking.changed(key);
        Ok(())
    }

    /// Whether another pod may still be serving an entry with this stamp after `beyond`.
    pub fn may_be_held(&self, key: &[u8], stamp: Stamp, beyond: Duration, clocks: Clocks) -> bool {
        let history = &self.ledger.lock().fences.history;
        let last = history.as_ref().and_then(|history| history.refuted_below(key, self.hash(key)));
        last.is_none_or(|last| stamp.position.has_reached(last))
            && stamp.expires_ms.saturating_sub(clocks.unix_ms) > beyond.as_millis() as i64
    }

    /// This pod's entry, for the tier. It has outlived every invalidation up to the present position, as in a snapshot.
    pub fn restamp(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Option<(Vec<u8>, Dated)> {
        let position = self.position()?;
        let hit = self.peek(key, namespace, now).ok()??;
        let (read_at, found) = (hit.read_at()?, hit.found());
        let value = found.value.filter(|_| found.version.is_none() && !found.is_dependent)?.to_vec();
        Some((value, Dated { position, read_at, expires: found.expires }))
    }

    /// An entry of the tier for one reader, with no copy kept.
    pub fn serve<'a>(
        &self,
        key: &[u8],
        namespace: &Namespace,
        entry: &'a Stamped,
        clocks: Clocks,
    ) -> Result<Found<'a>, Rejected> {
        // The gate first: whatever its watermark vouches for is in the history by then.
        let (staleness, now) = self.gate.check(&namespace.sources, clocks.now).map_err(|_| Rejected::Unproved)?;
        self.believe(&self.ledger.lock().fences, key, namespace, entry, clocks)?;
        let found = Found::passing(entry.value.as_deref(), staleness, now + Duration::from_nanos(1), now);
        Ok(Found { version: entry.stamp.version, ..found })
    }

    /// Judges a strong write as any other fill, and stores nothing.
    pub fn admit_strong(
        &self,
        key: &[u8],
        namespace: &Namespace,
        fill: &Fill<'_>,
        now: Moment,
    ) -> Result<Dated, Refusal> {
        let lease = fill.lease.map(|lease| self.issuer.verify(key, lease)).transpose()?;
        let (hash, windows) = (self.hash(key), namespace.windows);
        let Ledger { fences, admission } = &mut *self.ledger.lock();
        let now = fences.next_moment(now);
        admission.receive(hash, lease, true, now);
        self.weigh(namespace, fill.depends)?;
        fill.version.ok_or(Refusal::NeedsVersion)?;
        if key.len() > MAX_KEY_BYTES {
            return Err(Refusal::TooLarge);
        } else if lease.is_some_and(|lease| now >= lease + windows.fill) {
            return Err(Refusal::ExpiredLease);
        }
        let limit = judge(fences.of(key, hash, now), lease, fill.version, windows, now)?;
        // It has been judged against all that came up to now, so its stamp may say so.
        let position =
            fences.history.as_ref().and_then(|history| history.position_at(now)).ok_or(Refusal::Unacknowledged)?;
        let (read_at, ttl) = (lease.unwrap_or(now), [fill.ttl, namespace.ttl].into_iter().flatten().min());
        Ok(Dated { position, read_at, expires: limit.min(read_at + ttl.unwrap_or(MAX_SHARED_LIFE)) })
    }

    /// Until it has a position, an invalidation of our own fences every stamp of its key.
    pub fn expect_echo(&self, invalidation: &Invalidation, number: u64) {
        if let Some(history) = &mut self.ledger.lock().fences.history {
            history.echoes.expect(invalidation, self.hash(invalidation.target()), number);
        }
    }

    /// Our own invalidations up to this number lie at or before this position.
    pub fn published(&self, number: u64, position: Position) {
        if let Some(history) = &mut self.ledger.lock().fences.history {
            history.echoes.published(number, position);
            self.position().into_iter().for_each(|reached| history.echoes.reach(reached));
        }
    }
}
