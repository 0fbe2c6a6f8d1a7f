//! Reads: the gate, the store, and the lease that comes with a miss.

use std::{cell::Cell, time::Duration};

use fenceline_config::Mode;
use fenceline_schemas::{Position, Version};
use smallvec::SmallVec;

use super::{
    scoped::Scope,
    state::{Cache, Ledger},
};
use crate::{
    admission::Shed,
    fences::Lease,
    freshness::Lag,
    namespaces::Namespace,
    store::{Hit, Lookup, LookupResult, PreviousValue, Store},
    time::Moment,
};

/// What a reader already knows, and which answers it can handle.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ReadConditions {
    pub min_version: Option<Version>,
    pub after: Option<Position>,
    /// The reader keeps the answer in a cache of its own, and has already been told of any invalidation.
    pub tracked: bool,
    /// The reader understands an absent row, a hit that comes with a lease, and a hit that is past its TTL.
    pub native: bool,
    /// The reader has asked the shared tier already, or cannot wait for it.
    pub skips_tier: bool,
    /// The reader will not fill after a miss. So no one waits for it, and only `STALE` draws on the budget.
    pub will_not_fill: bool,
    pub scope: Scope,
}

impl ReadConditions {
    /// Whether the reader asks for a minimum version or position.
    pub fn asks_for_more(self) -> bool {
        self.min_version.is_some() || self.after.is_some()
    }
}

/// A miss, with the lease for its fill.
#[derive(Debug, PartialEq, Eq)]
pub struct Miss {
    pub lease: Lease,
    /// Whether this reader may go to the database.
    pub may_load: Result<(), Shed>,
}

/// The answer while the gate is closed.
#[derive(Debug, PartialEq, Eq)]
pub struct Stale {
    pub lag: Lag,
    /// Whether this reader may go to the database.
    pub may_load: Result<(), Shed>,
}

/// The result of a read.
pub enum Answer<'a> {
    Hit(Hit<'a>),
    Miss(Miss),
    /// A miss that the sidecar must answer from an origin.
    Load,
    /// A miss that should ask the shared tier first, and then read again.
    AskTier,
    Stale(Stale),
}

/// Ask again once the key has been filled or the position has moved, and at this moment at the latest.
#[derive(Debug, PartialEq, Eq)]
pub struct Wait(pub Moment);

impl Cache {
    /// Reads a key. Returns `Wait` only while `now` is before `wait_until`.
    pub fn read(
        &self,
        key: &[u8],
        namespace: &Namespace,
        conditions: ReadConditions,
        wait_until: Moment,
        now: Moment,
    ) -> Result<Answer<'_>, Wait> {
        let hash = self.hash(key);
        let (staleness, now) = match self.pass_gate(namespace, now) {
            Ok(passed) => passed,
            Err(lag) => return Ok(self.refuse_stale(hash, namespace, lag, now)),
        };
        // Where the sidecar loads, it deals with absent rows and refreshes on behalf of any reader.
        let conditions = ReadConditions { native: conditions.native || namespace.origin.is_some(), ..conditions };
        let lookup = self.lookup_for(key, hash, namespace, conditions, (staleness, now));
        let behind =
            conditions.after.is_some_and(|after| !self.position().is_some_and(|applied| applied.has_reached(after)));
        // The rules are behind the ledger's lock, which cannot be taken while a hit holds the store's.
        let scope = (conditions.scope != Scope::NONE).then(|| (conditions.scope, self.has_rule(key)));
        // The entry may lack the reader's commit. So may the tier's, and another reader's fill.
        let is_bypassed = Cell::new(false);
        let find = |counts: bool| match (if behind { LookupResult::TooOld } else { self.find(&lookup, counts) }, scope)
        {
            (LookupResult::Hit(hit), Some(scope)) => {
                let hit = self.hit_in_scope(hit, (hash, namespace), scope, staleness);
                is_bypassed.set(hit.is_none());
                hit.map_or(LookupResult::NotFound, LookupResult::Hit)
            }
            (result, _) => result,
        };
        let refreshes = match find(true) {
            LookupResult::Hit(mut hit) => match conditions.native && self.should_reload(&mut hit, hash, namespace, now)
            {
                true => true,
                false => return Ok(Answer::Hit(hit)),
            },
            LookupResult::TooOld if now < wait_until => return Err(Wait(wait_until)),
            LookupResult::TooOld | LookupResult::NotFound => false,
        };

        let mut ledger = self.ledger.lock();
        // A fill or an invalidation may have come in ahead of the lock.
        if let LookupResult::Hit(mut hit) = find(false) {
            if refreshes && ledger.admission.take_budget(hash, namespace, now).is_ok() {
                hit.refresh = Some(self.lease_without_miss(&mut ledger, key, hash, now));
            }
            return Ok(Answer::Hit(hit));
        }
        let asks_tier = !conditions.skips_tier && !behind && !is_bypassed.get() && namespace.is_in_tier(key);
        if namespace.reads_through(key) {
            return Ok(if asks_tier { Answer::AskTier } else { Answer::Load });
        }
        if conditions.will_not_fill {
            let at = ledger.fences.next_moment(now);
            let miss = Miss { lease: self.issuer.issue(key, at), may_load: Ok(()) };
            return Ok(if asks_tier { Answer::AskTier } else { Answer::Miss(miss) });
        }
        let (leader, shares_loads) = (ledger.admission.leader(hash), !is_bypassed.get());
        let worth_waiting =
            shares_loads && now < leader + self.fill_wait && leader > ledger.fences.of(key, hash, now).last;
        if worth_waiting && now < wait_until {
            return Err(Wait(wait_until.min(leader + self.fill_wait)));
        }
        if asks_tier && !worth_waiting {
            return Ok(Answer::AskTier);
        }
        let at = ledger.fences.next_moment(now);
        let may_load = ledger.admission.miss(hash, namespace, shares_loads && !worth_waiting, at);
        Ok(Answer::Miss(Miss { lease: self.issuer.issue(key, at), may_load }))
    }

    /// Whether this reader should load the value again: because it is about to expire, or to see if it has changed.
    fn should_reload(&self, hit: &mut Hit<'_>, hash: u64, namespace: &Namespace, now: Moment) -> bool {
        hit.claim_refresh(namespace.early_refresh)
            || (namespace.is_verified()
                && match self.detector.take_wanted(hash) {
                    true => hit.sample(1).is_some(),
                    false => hit.sample(namespace.verify_one_in).is_some_and(|age| self.detector.samples(age, now)),
                })
    }

    pub(super) fn lease_without_miss(&self, ledger: &mut Ledger, key: &[u8], hash: u64, now: Moment) -> Lease {
        let at = ledger.fences.next_moment(now);
        ledger.admission.refresh(hash, at);
        self.issuer.issue(key, at)
    }

    /// A lease that is valid for a fill of any key.
    pub fn lease_for_any(&self, now: Moment) -> Lease {
        self.issuer.issue_for_any(self.ledger.lock().fences.next_moment(now))
    }

    /// A hint that these keys are about to be read.
    pub fn prefetch(&self, keys: &[&[u8]]) {
        let hashes: SmallVec<[u64; 16]> = keys.iter().map(|key| self.hash(key)).collect();
        self.store.lock().prefetch(&hashes);
    }

    /// Reads without counting a miss or telling the eviction policy. It never returns an invalidated entry.
    pub fn peek(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Option<Hit<'_>>, Lag> {
        let passed = self.pass_gate(namespace, now)?;
        let conditions = ReadConditions { tracked: true, ..ReadConditions::default() };
        Ok(match self.find(&self.lookup_for(key, self.hash(key), namespace, conditions, passed), false) {
            LookupResult::Hit(hit) => Some(hit),
            LookupResult::TooOld | LookupResult::NotFound => None,
        })
    }

    /// Returns the staleness and the time to read the store at. A staleness of `max_lag` means that the gate is closed,
    /// and each entry's bound must come from its lease.
    pub(super) fn pass_gate(&self, namespace: &Namespace, now: Moment) -> Result<(Duration, Moment), Lag> {
        match namespace.mode {
            Mode::Fenced => match self.gate.check(&namespace.sources, now) {
                Ok(passed) => Ok(passed),
                Err(_) if namespace.bounded_when_stale => Ok((self.gate.max_lag(), now)),
                Err(source) => Err(self.gate.lag(source, now)),
            },
            // The first two have no bound to keep, and the others are never held.
            Mode::Unbounded | Mode::Immutable | Mode::Strong | Mode::Shared => Ok((Duration::ZERO, now)),
        }
    }

    /// Like `pass_gate`, but ignores `when_stale = "bounded"`. For values in the shared tier.
    pub(super) fn pass_gate_strictly(&self, namespace: &Namespace, now: Moment) -> Result<(Duration, Moment), Lag> {
        if !namespace.mode.is_bounded() {
            return Ok((Duration::ZERO, now));
        }
        self.gate.check(&namespace.sources, now).map_err(|source| self.gate.lag(source, now))
    }

    #[inline]
    fn lookup_for<'a>(
        &self,
        key: &'a [u8],
        hash: u64,
        namespace: &'a Namespace,
        conditions: ReadConditions,
        (staleness, now): (Duration, Moment),
    ) -> Lookup<'a> {
        Lookup {
            key,
            hash,
            namespace,
            min_version: conditions.min_version,
            takes_fenced: !conditions.tracked && !conditions.asks_for_more(),
            takes_expired: conditions.native && !conditions.tracked && staleness < self.warn_lag,
            takes_absent: conditions.native,
            staleness,
            max_lag: self.gate.max_lag(),
            now,
        }
    }

    fn find(&self, lookup: &Lookup<'_>, counts: bool) -> LookupResult<'_> {
        // Load this before the entry, which a replay may be about to remove.
        let withheld = self.withheld.get();
        let result = Store::get(self.store.lock(), lookup, counts, withheld, |store| {
            if lookup.namespace.is_verified() {
                let expired = match store.previous_value(lookup.key, lookup.hash, lookup.now) {
                    PreviousValue::Trusted(bytes) => Some(self.observe(lookup.hash, bytes, lookup.now)),
                    PreviousValue::Missing | PreviousValue::Doubtful => None,
                };
                self.detector.note_expiry(lookup.hash, expired);
            }
        });
        match result {
            // Under the store's lock, every invalidation before a counted watermark has been applied.
            LookupResult::Hit(hit) => match self.pass_other_gates(hit.other_sources(), lookup.now) {
                None => LookupResult::Hit(hit),
                Some(passed) => passed
                    .ok()
                    .and_then(|passed| hit.with_other_gates(passed))
                    .map_or(LookupResult::NotFound, LookupResult::Hit),
            },
            other => other,
        }
    }

    /// The reader goes to the database as after a miss, so its bare fill must not be taken for a write.
    fn refuse_stale(&self, hash: u64, namespace: &Namespace, lag: Lag, now: Moment) -> Answer<'_> {
        let mut ledger = self.ledger.lock();
        let at = ledger.fences.next_moment(now);
        Answer::Stale(Stale { lag, may_load: ledger.admission.miss(hash, namespace, false, at) })
    }
}
