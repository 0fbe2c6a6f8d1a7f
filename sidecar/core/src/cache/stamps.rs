//! Stamping entries for the shared tier, and validating those that come from it.
//!
//! A stamp names the position that its filler had applied before it read the database, so the value has
//! every change up to there. The reader accepts it only if its own history shows no invalidation of the key
//! since. Whatever Redis does to an entry, such as losing its unlink or restoring it, changes nothing in that.

use std::time::Duration;

use fenceline_schemas::{
    Invalidation, MAX_KEY_BYTES, Position,
    stamp::{Basis, Stamp, TierEntry},
};

use super::{
    enter::{Arrival, Cut, Packed},
    state::{Cache, Ledger},
};
use crate::{
    admission::{Content, Evidence, Fill, Lifetime},
    fences::Fences,
    namespaces::Namespace,
    refusal::Refusal,
    store::{Found, staleness},
    time::{Clocks, Moment},
};

/// How long an entry without a TTL stays in the tier.
const MAX_SHARED_LIFE: Duration = Duration::from_secs(86_400);

/// What a stamp is made from: when a value was read, on the bus and on this pod's clock, and its lifetime.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StampSource {
    pub position: Position,
    pub read_at: Moment,
    pub expires: Moment,
    pub basis: Basis,
}

impl StampSource {
    pub(super) fn new(position: Position, Lifetime { read_at, expires, basis, .. }: Lifetime) -> StampSource {
        StampSource { position, read_at, expires, basis }
    }

    /// Converts the times to the wall clock, for other pods.
    pub fn stamp(self, fill: &Fill<'_>, clocks: Clocks) -> Stamp {
        let left = self.expires.since(clocks.now).min(MAX_SHARED_LIFE);
        Stamp {
            position: self.position,
            read_ms: clocks.unix_ms_at(self.read_at),
            expires_ms: clocks.unix_ms + left.as_millis() as i64,
            version: fill.version.filter(|_| fill.depends.is_empty()),
            basis: self.basis,
        }
    }
}

/// Why an entry of the tier is not accepted. The names are metric labels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StampRejection {
    Invalidated,
    /// The stamp is from before this pod's history, or from another bus.
    Unproved,
    Expired,
    Invalid,
}

impl StampRejection {
    pub fn name(self) -> &'static str {
        ["invalidated", "unproved", "expired", "invalid"][self as usize]
    }
}

/// The cache's operations for the shared tier. Those for written values are in `tier_writes`.
#[derive(Clone, Copy)]
pub struct TierView<'a>(pub(super) &'a Cache);

impl Cache {
    #[inline]
    pub fn tier(&self) -> TierView<'_> {
        TierView(self)
    }

    /// Checks that the history shows no invalidation of the key or a dependency since the entry's stamp.
    fn validate_stamp(
        &self,
        fences: &Fences,
        key: &[u8],
        namespace: &Namespace,
        entry: &TierEntry,
    ) -> Result<(), StampRejection> {
        let (history, stamp) = (fences.history.as_ref().ok_or(StampRejection::Unproved)?, entry.stamp);
        let is_object = namespace.is_named_by_hash(key) && entry.value.is_some();
        for key in entry.dependencies.iter().map(Vec::as_slice).chain([key]) {
            let hash = self.hash(key);
            let complete_from = history.complete_from(hash);
            if history.last_invalidation(key, hash).is_some_and(|last| !stamp.position.has_reached(last))
                || (complete_from.is_none() && history.echoes.is_awaited(key, hash))
            {
                return Err(StampRejection::Invalidated);
            } else if !is_object && complete_from.is_none_or(|from| !stamp.position.has_reached(from)) {
                return Err(StampRejection::Unproved);
            }
        }
        Ok(())
    }

    /// Converts the entry's times to this pod's clock. It is not renewable: only its filler refreshes it early.
    fn arrival_from_tier<'a>(
        &self,
        key: &'a [u8],
        namespace: &'a Namespace,
        entry: &'a TierEntry,
        clocks: Clocks,
    ) -> Result<Arrival<'a>, StampRejection> {
        let Stamp { read_ms, expires_ms, version, basis, .. } = entry.stamp;
        // The filler's clock may be ahead of ours, and then it read earlier than it says.
        let age_ms = clocks.unix_ms.saturating_sub(read_ms).saturating_add(self.max_clock_skew.as_millis() as i64);
        let read_at = clocks.now.back(Duration::from_millis(age_ms.try_into().map_err(|_| StampRejection::Invalid)?));
        let mut expires =
            clocks.now + Duration::from_millis(expires_ms.saturating_sub(clocks.unix_ms).try_into().unwrap_or(0));
        if basis == Basis::Doubted && expires > read_at + namespace.windows.allowance {
            // Such an entry may use the whole of `max_lag`, so the filler's clock must not add to its expiry either.
            expires = expires.back(self.max_clock_skew);
        }
        Ok(Arrival {
            is_absent: entry.value.is_none(),
            version,
            limits: self.dependency_limits(namespace, &entry.dependencies).map_err(|_| StampRejection::Invalid)?,
            ..self.arrival(key, namespace, Evidence::Saved { read_at, expires, basis, is_renewable: false })
        })
    }

    /// Judges an entry of the tier as if it were stored, and returns it for one reader.
    pub(super) fn serve_unstored<'a>(
        &self,
        ledger: &mut Ledger,
        key: &[u8],
        namespace: &Namespace,
        entry: &'a TierEntry,
        lag: Duration,
        clocks: Clocks,
    ) -> Result<Found<'a>, StampRejection> {
        let (arrival, now) = (self.arrival_from_tier(key, namespace, entry, clocks)?, clocks.now);
        let lifetime = self.judge(ledger, arrival, now).map_err(|_| StampRejection::Invalid)?.lifetime;
        if lifetime.expires <= now {
            return Err(StampRejection::Expired);
        }
        let staleness = staleness(lifetime.basis, lifetime.read_at, namespace, lag, now);
        let found = Found::unstored(entry.value.as_deref(), staleness, now + Duration::from_nanos(1), now);
        Ok(Found { version: entry.stamp.version, is_written: entry.stamp.basis == Basis::Written, ..found })
    }
}

impl TierView<'_> {
    /// Stores an entry of the tier if its stamp is valid. The caller has validated the value.
    pub fn adopt(
        self,
        key: &[u8],
        namespace: &Namespace,
        entry: &TierEntry,
        clocks: Clocks,
    ) -> Result<(), StampRejection> {
        let cache = self.0;
        let content = entry.value.as_deref().map_or(Content::Absent, Content::Value);
        let packed = Packed::new(key, namespace, content).map_err(|_| StampRejection::Invalid)?;
        let (arrival, ledger) = (cache.arrival_from_tier(key, namespace, entry, clocks)?, &mut *cache.ledger.lock());
        cache.validate_stamp(&ledger.fences, key, namespace, entry)?;
        let now = ledger.fences.next_moment(clocks.now);
        // If there is no room for it, the reader misses.
        if let Err(Refusal::ExpiredLease) = cache.enter(ledger, arrival, &packed, now) {
            return Err(StampRejection::Expired);
        }
        cache.tracking.changed(key);
        Ok(())
    }

    /// Whether another pod may still be serving an entry with this stamp after `beyond`.
    pub fn may_be_held(self, key: &[u8], stamp: Stamp, beyond: Duration, clocks: Clocks) -> bool {
        let cache = self.0;
        let history = &cache.ledger.lock().fences.history;
        let last = history.as_ref().and_then(|history| history.last_invalidation(key, cache.hash(key)));
        last.is_none_or(|last| stamp.position.has_reached(last))
            && stamp.expires_ms.saturating_sub(clocks.unix_ms) > beyond.as_millis() as i64
    }

    /// Stamps this pod's entry for the tier with the present position. As in a snapshot, it has outlived every
    /// invalidation up to there.
    pub fn restamp(self, key: &[u8], namespace: &Namespace, now: Moment) -> Option<(Vec<u8>, StampSource)> {
        let cache = self.0;
        let position = cache.position()?;
        let hit = cache.peek(key, namespace, now).ok()??;
        let (read_at, found) = (hit.read_at()?, hit.found());
        let value = found.value.filter(|_| found.version.is_none() && !found.is_dependent)?.to_vec();
        Some((value, StampSource { position, read_at, expires: found.expires, basis: hit.entry().basis() }))
    }

    /// Validates an entry of the tier for one reader, and keeps no copy.
    pub fn serve<'a>(
        self,
        key: &[u8],
        namespace: &Namespace,
        entry: &'a TierEntry,
        clocks: Clocks,
    ) -> Result<Found<'a>, StampRejection> {
        let cache = self.0;
        // Check the gate first: every invalidation before its watermark is in the history by then.
        let (lag, now) = cache.pass_gate_strictly(namespace, clocks.now).map_err(|_| StampRejection::Unproved)?;
        let ledger = &mut *cache.ledger.lock();
        cache.validate_stamp(&ledger.fences, key, namespace, entry)?;
        cache.serve_unstored(ledger, key, namespace, entry, lag, Clocks { now, ..clocks })
    }

    /// Judges a strong write as any other fill, and stores nothing.
    pub fn admit_strong(
        self,
        key: &[u8],
        namespace: &Namespace,
        fill: &Fill<'_>,
        now: Moment,
    ) -> Result<(StampSource, Option<Cut>), Refusal> {
        let cache = self.0;
        let lease = fill.lease.map(|lease| cache.issuer.verify(key, lease)).transpose()?;
        let ledger = &mut *cache.ledger.lock();
        let now = ledger.fences.next_moment(now);
        let evidence = ledger.admission.receive(cache.hash(key), lease, true, now).evidence;
        cache.dependency_limits(namespace, fill.depends)?;
        fill.version.ok_or(Refusal::NeedsVersion)?;
        if key.len() > MAX_KEY_BYTES {
            return Err(Refusal::TooLarge);
        }
        let arrival = Arrival { version: fill.version, ttl: fill.ttl, ..cache.arrival(key, namespace, evidence) };
        let judged = cache.judge(ledger, arrival, now)?;
        // The write has been judged against every invalidation up to now, so its stamp may have the present position.
        let position = ledger.fences.history.as_ref().and_then(|history| history.position_at(now));
        Ok((StampSource::new(position.ok_or(Refusal::Unacknowledged)?, judged.lifetime), judged.cut))
    }

    /// Registers this pod's invalidation with this rising `number`. Until `note_published`, it voids every stamp of its
    /// key.
    pub fn expect_echo(self, invalidation: &Invalidation, number: u64) {
        let cache = self.0;
        if let Some(history) = &mut cache.ledger.lock().fences.history {
            history.echoes.expect(invalidation, cache.hash(invalidation.target()), number);
        }
    }

    /// Records that this pod's invalidations up to `number` are on the bus, at or before `position`.
    pub fn note_published(self, number: u64, position: Position) {
        let cache = self.0;
        if let Some(history) = &mut cache.ledger.lock().fences.history {
            history.echoes.published(number, position);
            cache.position().into_iter().for_each(|reached| history.echoes.reach(reached));
        }
    }
}
