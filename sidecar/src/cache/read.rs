use std::time::Duration;

use bytes::Bytes;
use fenceline_schemas::{Position, Version, config::Mode};

use super::{Cache, Lag, Lease, Life, Moment, Namespace};

/// What a reader already knows, and will take no less than.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Conditions {
    pub min_version: Option<Version>,
    pub after: Option<Position>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Hit {
    pub value: Bytes,
    pub version: Option<Version>,
    /// The proved upper bound. Zero for an immutable key.
    pub staleness: Duration,
    /// Absent if it never expires.
    pub ttl: Option<Duration>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Stale {
    pub lag: Lag,
    /// Whether this reader is within the budget for going to the database.
    pub go: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Read {
    Hit(Hit),
    Miss(Lease),
    Stale(Stale),
    /// Ask again once the key has been filled or the position has moved, and at this moment at the latest.
    Wait(Moment),
}

enum Found {
    Hit(Hit),
    TooOld,
    Nothing,
}

impl Cache {
    /// Answers `Wait` only before `patience`.
    pub fn read(
        &self,
        key: &[u8],
        namespace: &Namespace,
        conditions: Conditions,
        patience: Moment,
        now: Moment,
    ) -> Read {
        let (staleness, now) = match self.pass_gate(namespace, now) {
            Ok(passed) => passed,
            Err(lag) => return self.refuse_stale(key, lag, now),
        };
        let behind = conditions.after.is_some_and(|after| !self.position().is_some_and(|own| own.has_reached(after)));
        let look = || if behind { Found::TooOld } else { self.look(key, conditions, staleness, now) };
        match look() {
            Found::Hit(hit) => return Read::Hit(hit),
            Found::TooOld if now < patience => return Read::Wait(patience),
            Found::TooOld | Found::Nothing => {}
        }

        let hash = self.hash(key);
        let mut ledger = self.ledger.lock();
        // A fill may have come in ahead of the lock.
        if let Found::Hit(hit) = look() {
            return Read::Hit(hit);
        }
        let leader = ledger.misses.leader(hash);
        let worth_waiting = now < leader + self.fill_wait && leader > self.fence(&ledger, key, hash, now).last;
        if worth_waiting && now < patience {
            return Read::Wait(patience.min(leader + self.fill_wait));
        }
        let at = ledger.next_moment(now);
        ledger.misses.add(hash, at, !worth_waiting && namespace.mode != Mode::Strong);
        Read::Miss(self.issuer.issue(key, at))
    }

    pub(super) fn pass_gate(&self, namespace: &Namespace, now: Moment) -> Result<(Duration, Moment), Lag> {
        match namespace.mode {
            Mode::Fenced => self.gate.check(&namespace.sources, now).map_err(|source| self.gate.lag(source, now)),
            // An immutable value cannot be stale, and a strong one is never held.
            Mode::Immutable | Mode::Strong => Ok((Duration::ZERO, now)),
        }
    }

    fn look(&self, key: &[u8], conditions: Conditions, staleness: Duration, now: Moment) -> Found {
        let found = self.store.read(key, |entry| match self.life(key, entry, now) {
            Life::Gone => Found::Nothing,
            Life::Fenced if conditions != Conditions::default() => Found::Nothing,
            _ if entry.version < conditions.min_version => Found::TooOld,
            _ => {
                entry.last_read.set(now);
                let ttl = (entry.expires != Moment::FOREVER).then(|| entry.expires.since(now));
                Found::Hit(Hit { value: entry.value.clone(), version: entry.version, staleness, ttl })
            }
        });
        found.unwrap_or(Found::Nothing)
    }

    /// The reader goes to the database as after a miss, so its bare fill must not be taken for a write.
    fn refuse_stale(&self, key: &[u8], lag: Lag, now: Moment) -> Read {
        let mut ledger = self.ledger.lock();
        let at = ledger.next_moment(now);
        ledger.misses.add(self.hash(key), at, false);
        Read::Stale(Stale { lag, go: ledger.budget.take(now) })
    }
}
