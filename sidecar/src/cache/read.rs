use std::time::Duration;

use fenceline_schemas::{Position, Version, config::Mode};
use parking_lot::MutexGuard;
use smallvec::SmallVec;

use super::{
    Cache, Lag, Lease, Life, Moment, Namespace, Shelf, Value, hot,
    store::{Entry, Flags, Id},
};

/// With this many load times left, XFetch's chance is below one in a million.
const EARLY_REFRESH_REACH: f64 = 14.0;

/// What a reader already knows, and what it can deal with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Conditions {
    pub min_version: Option<Version>,
    pub after: Option<Position>,
    /// It keeps the answer in a cache of its own, and has already been told of any invalidation.
    pub tracked: bool,
    /// It understands an absent row, a hit that comes with a lease, and one that is past its TTL.
    pub native: bool,
}

impl Conditions {
    pub fn asks_for_more(self) -> bool {
        self.min_version.is_some() || self.after.is_some()
    }
}

/// It holds the store's lock, so that the value can be copied straight into a reply.
pub struct Hit<'a> {
    shelf: MutexGuard<'a, Shelf>,
    id: Id,
    now: Moment,
    /// The proved upper bound. Zero for an immutable key.
    pub staleness: Duration,
    /// This reader, and no other, should load the value again.
    pub refresh: Option<Lease>,
}

impl Hit<'_> {
    fn entry(&self) -> &Entry {
        self.shelf.store.entry(self.id)
    }

    pub fn contents(&self) -> (Option<Version>, Value<'_>) {
        let (version, bytes) = self.shelf.store.contents(self.id);
        (version, Value { bytes, compression: self.entry().compression })
    }

    /// It says that there is no such row.
    pub fn is_absent(&self) -> bool {
        self.entry().flags.contains(Flags::ABSENT)
    }

    /// Rounded up, so that it stays a bound.
    pub fn staleness_ms(&self) -> u64 {
        self.staleness.as_secs() * 1000 + u64::from(self.staleness.subsec_nanos().div_ceil(1_000_000))
    }

    pub fn expires(&self) -> Moment {
        self.entry().expires
    }

    /// It is served while it is revalidated.
    pub fn is_expired(&self) -> bool {
        self.now >= self.expires()
    }

    /// Nothing if it never expires.
    pub fn ttl(&self) -> Option<Duration> {
        (self.expires() != Moment::FOREVER).then(|| self.expires().since(self.now))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Stale {
    pub lag: Lag,
    /// Whether this reader is within the budget for going to the database.
    pub go: bool,
}

pub enum Answer<'a> {
    Hit(Hit<'a>),
    Miss(Lease),
    Stale(Stale),
}

/// Ask again once the key has been filled or the position has moved, and at this moment at the latest.
#[derive(Debug, PartialEq, Eq)]
pub struct Wait(pub Moment);

enum Found<'a> {
    Hit(Hit<'a>),
    TooOld,
    Nothing,
}

/// One read, once it has passed the gate.
struct Lookup<'a> {
    key: &'a [u8],
    hash: u64,
    namespace: &'a Namespace,
    conditions: Conditions,
    staleness: Duration,
    now: Moment,
}

impl Cache {
    /// Says to wait only before `patience`.
    pub fn read(
        &self,
        key: &[u8],
        namespace: &Namespace,
        conditions: Conditions,
        patience: Moment,
        now: Moment,
    ) -> Result<Answer<'_>, Wait> {
        let hash = self.hash(key);
        let (staleness, now) = match self.pass_gate(namespace, now) {
            Ok(passed) => passed,
            Err(lag) => return Ok(self.refuse_stale(hash, lag, now)),
        };
        let lookup = Lookup { key, hash, namespace, conditions, staleness, now };
        let behind = conditions.after.is_some_and(|after| !self.position().is_some_and(|own| own.has_reached(after)));
        let look = |counts: bool| if behind { Found::TooOld } else { self.look(&lookup, counts) };
        let refreshes = match look(true) {
            Found::Hit(mut hit) => match conditions.native && Cache::claim_refresh(&mut hit, namespace) {
                true => true,
                false => return Ok(Answer::Hit(hit)),
            },
            Found::TooOld if now < patience => return Err(Wait(patience)),
            Found::TooOld | Found::Nothing => false,
        };

        let mut ledger = self.ledger.lock();
        // A fill or an invalidation may have come in ahead of the lock.
        if let Found::Hit(mut hit) = look(false) {
            if refreshes {
                let at = ledger.next_moment(now);
                ledger.misses.add_refresh(hash, at);
                hit.refresh = Some(self.issuer.issue(key, at));
            }
            return Ok(Answer::Hit(hit));
        }
        let leader = ledger.misses.leader(hash);
        let worth_waiting = now < leader + self.fill_wait && leader > self.fence(&ledger, key, hash, now).last;
        if worth_waiting && now < patience {
            return Err(Wait(patience.min(leader + self.fill_wait)));
        }
        let at = ledger.next_moment(now);
        ledger.misses.add(hash, at, !worth_waiting && namespace.mode != Mode::Strong);
        Ok(Answer::Miss(self.issuer.issue(key, at)))
    }

    /// A hint that these keys are about to be read.
    pub fn warm(&self, keys: &[&[u8]]) {
        let hashes: SmallVec<[u64; 16]> = keys.iter().map(|key| self.hash(key)).collect();
        self.shelf.lock().store.warm(&hashes);
    }

    /// Looks without leaving a trace: no miss is counted and the policy is not told. It heeds the fence.
    pub fn peek(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Option<Hit<'_>>, Lag> {
        let (staleness, now) = self.pass_gate(namespace, now)?;
        let conditions = Conditions { tracked: true, ..Conditions::default() };
        Ok(match self.look(&Lookup { key, hash: self.hash(key), namespace, conditions, staleness, now }, false) {
            Found::Hit(hit) => Some(hit),
            Found::TooOld | Found::Nothing => None,
        })
    }

    pub(super) fn pass_gate(&self, namespace: &Namespace, now: Moment) -> Result<(Duration, Moment), Lag> {
        match namespace.mode {
            Mode::Fenced => self.gate.check(&namespace.sources, now).map_err(|source| self.gate.lag(source, now)),
            // An immutable value cannot be stale, and a strong one is never held.
            Mode::Immutable | Mode::Strong => Ok((Duration::ZERO, now)),
        }
    }

    fn look(&self, lookup: &Lookup<'_>, counts: bool) -> Found<'_> {
        let &Lookup { key, hash, conditions, staleness, now, .. } = lookup;
        let mut shelf = self.shelf.lock();
        if counts && shelf.random.u32(..hot::SAMPLE) == 0 {
            shelf.hot.count(key, hash);
        }
        let Some(id) = shelf.store.find_to_read(key, hash) else { return Found::Nothing };
        let entry = shelf.store.entry(id);
        let is_strict = conditions.tracked || conditions.asks_for_more();
        match self.life(key, entry, now) {
            Life::Current => {}
            Life::Fenced if !is_strict => {}
            Life::Revalidating if conditions.native && !conditions.tracked && staleness < self.warn_lag => {}
            Life::Fenced | Life::Revalidating => return Found::Nothing,
            Life::Gone => {
                self.discard(&mut shelf, id);
                return Found::Nothing;
            }
        }
        debug_assert_eq!(usize::from(entry.namespace), lookup.namespace.index);
        if entry.flags.contains(Flags::ABSENT) && !conditions.native {
            return Found::Nothing;
        }
        if conditions.min_version.is_some() && shelf.store.contents(id).0 < conditions.min_version {
            return Found::TooOld;
        }
        if counts {
            shelf.store.touch(id, hash);
        }
        Found::Hit(Hit { shelf, id, now, staleness, refresh: None })
    }

    /// XFetch: the nearer the expiry and the slower the load, the likelier a reader is chosen. One more is
    /// chosen once the entry has expired.
    fn claim_refresh(hit: &mut Hit<'_>, namespace: &Namespace) -> bool {
        let (entry, left) = (*hit.entry(), hit.expires().since(hit.now));
        let claim = if left.is_zero() { Flags::LEASED_LATE } else { Flags::LEASED_EARLY };
        let is_near = left.as_secs_f64()
            <= entry.load_time.ceiling().as_secs_f64() * namespace.early_refresh * EARLY_REFRESH_REACH;
        if !is_near || !entry.flags.contains(Flags::RENEWABLE) || entry.flags.intersects(claim | Flags::FENCED) {
            return false;
        }
        let chosen = left.is_zero()
            || left.as_secs_f64() < -entry.load_time.seconds() * namespace.early_refresh * hit.shelf.random.f64().ln();
        if chosen {
            hit.shelf.store.entry_mut(hit.id).flags |= claim;
        }
        chosen
    }

    /// The reader goes to the database as after a miss, so its bare fill must not be taken for a write.
    fn refuse_stale(&self, hash: u64, lag: Lag, now: Moment) -> Answer<'_> {
        let mut ledger = self.ledger.lock();
        let at = ledger.next_moment(now);
        ledger.misses.add(hash, at, false);
        Answer::Stale(Stale { lag, go: ledger.budget.take(now) })
    }
}
