use std::time::Duration;

use fenceline_schemas::{Position, Version, config::Mode};
use smallvec::SmallVec;

use super::{Cache, Hit, Lag, Lease, Ledger, Life, Moment, Namespace, Shed, hot, store::Flags};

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
    /// It has asked the shared tier, or cannot wait for it.
    pub skips_tier: bool,
}

impl Conditions {
    pub fn asks_for_more(self) -> bool {
        self.min_version.is_some() || self.after.is_some()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Miss {
    pub lease: Lease,
    /// Whether this reader may go to the database.
    pub go: Result<(), Shed>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Stale {
    pub lag: Lag,
    pub go: Result<(), Shed>,
}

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

enum Looked<'a> {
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
            Err(lag) => return Ok(self.refuse_stale(hash, namespace, lag, now)),
        };
        // Where the sidecar loads, it deals with absent rows and refreshes on behalf of any reader.
        let conditions = Conditions { native: conditions.native || namespace.origin.is_some(), ..conditions };
        let lookup = Lookup { key, hash, namespace, conditions, staleness, now };
        let behind = conditions.after.is_some_and(|after| !self.position().is_some_and(|own| own.has_reached(after)));
        let look = |counts: bool| if behind { Looked::TooOld } else { self.look(&lookup, counts) };
        let refreshes = match look(true) {
            Looked::Hit(mut hit) => match conditions.native
                && (Cache::claim_refresh(&mut hit, namespace) || Cache::samples(&mut hit, namespace))
            {
                true => true,
                false => return Ok(Answer::Hit(hit)),
            },
            Looked::TooOld if now < patience => return Err(Wait(patience)),
            Looked::TooOld | Looked::Nothing => false,
        };

        let mut ledger = self.ledger.lock();
        // A fill or an invalidation may have come in ahead of the lock.
        if let Looked::Hit(mut hit) = look(false) {
            if refreshes && ledger.budget.take(hash, namespace.critical, now).is_ok() {
                hit.refresh = Some(self.lease_without_miss(&mut ledger, key, hash, now));
            }
            return Ok(Answer::Hit(hit));
        }
        let asks_tier = !conditions.skips_tier && !behind && namespace.is_in_tier(key);
        if namespace.reads_through(key) {
            return Ok(if asks_tier { Answer::AskTier } else { Answer::Load });
        }
        let leader = ledger.misses.leader(hash);
        let worth_waiting = now < leader + self.fill_wait && leader > self.fence(&ledger, key, hash, now).last;
        if worth_waiting && now < patience {
            return Err(Wait(patience.min(leader + self.fill_wait)));
        }
        if asks_tier && !worth_waiting {
            return Ok(Answer::AskTier);
        }
        let (at, go) = (ledger.next_moment(now), ledger.budget.take(hash, namespace.critical, now));
        ledger.misses.add(hash, at, !worth_waiting && go.is_ok() && namespace.mode != Mode::Strong);
        Ok(Answer::Miss(Miss { lease: self.issuer.issue(key, at), go }))
    }

    /// A bare fill that comes meanwhile is a write, and fences this lease.
    pub(super) fn lease_without_miss(&self, ledger: &mut Ledger, key: &[u8], hash: u64, now: Moment) -> Lease {
        let at = ledger.next_moment(now);
        ledger.misses.add_refresh(hash, at);
        self.issuer.issue(key, at)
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
            Looked::Hit(hit) => Some(hit),
            Looked::TooOld | Looked::Nothing => None,
        })
    }

    /// A staleness of `max_lag` says that the gate is closed, and each entry must go by its lease.
    pub(super) fn pass_gate(&self, namespace: &Namespace, now: Moment) -> Result<(Duration, Moment), Lag> {
        match namespace.mode {
            Mode::Fenced => match self.gate.check(&namespace.sources, now) {
                Ok(passed) => Ok(passed),
                Err(_) if namespace.bounded_when_stale => Ok((self.gate.max_lag(), now)),
                Err(source) => Err(self.gate.lag(source, now)),
            },
            // An immutable value cannot be stale, and the others are never held.
            Mode::Immutable | Mode::Strong | Mode::Shared => Ok((Duration::ZERO, now)),
        }
    }

    fn look(&self, lookup: &Lookup<'_>, counts: bool) -> Looked<'_> {
        let &Lookup { key, hash, conditions, mut staleness, now, .. } = lookup;
        // Before the entry, which a replay may be about to remove.
        let withheld = self.withheld.get();
        let mut shelf = self.shelf.lock();
        if counts && shelf.random.u32(..hot::SAMPLE) == 0 {
            shelf.hot.count(key, hash);
        }
        let Some(id) = shelf.store.find_to_read(key, hash) else { return Looked::Nothing };
        let entry = shelf.store.entry(id);
        let is_strict = conditions.tracked || conditions.asks_for_more();
        match self.life(key, entry, now) {
            Life::Current => {}
            Life::Fenced if !is_strict => {}
            Life::Revalidating if conditions.native && !conditions.tracked && staleness < self.warn_lag => {}
            Life::Fenced | Life::Revalidating | Life::Unchecked => return Looked::Nothing,
            Life::Gone => {
                self.note_expiry(&mut shelf, id, hash, lookup.namespace, now);
                self.discard(&mut shelf, id);
                return Looked::Nothing;
            }
        }
        debug_assert_eq!(usize::from(entry.namespace), lookup.namespace.index);
        if entry.stored <= withheld || (entry.flags.contains(Flags::ABSENT) && !conditions.native) {
            return Looked::Nothing;
        }
        let mut expires = entry.expires;
        if staleness >= self.gate.max_lag() {
            // Its reader saw every commit from `settle` before the lease.
            let proved = entry.read_at().back(lookup.namespace.windows.settle);
            (staleness, expires) = (now.since(proved), expires.min(proved + self.gate.max_lag()));
            if now >= expires || entry.flags.contains(Flags::UNDATED) {
                return Looked::Nothing;
            }
        }
        if conditions.min_version.is_some() && shelf.store.contents(id).0 < conditions.min_version {
            return Looked::TooOld;
        }
        if counts {
            shelf.store.touch(id, hash);
        }
        Looked::Hit(Hit { shelf, id, now, staleness, expires, refresh: None })
    }

    /// XFetch: the nearer the expiry and the slower the load, the likelier a reader is chosen. One more is
    /// chosen once the entry has expired.
    fn claim_refresh(hit: &mut Hit<'_>, namespace: &Namespace) -> bool {
        let (entry, left) = (*hit.entry(), hit.expires.since(hit.now));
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
    fn refuse_stale(&self, hash: u64, namespace: &Namespace, lag: Lag, now: Moment) -> Answer<'_> {
        let mut ledger = self.ledger.lock();
        let at = ledger.next_moment(now);
        ledger.misses.add(hash, at, false);
        Answer::Stale(Stale { lag, go: ledger.budget.take(hash, namespace.critical, now) })
    }
}
