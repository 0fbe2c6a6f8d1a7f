//! What a framework does apart from filling: set, add, count, touch and remove.
//!
//! Nothing can prove a written value correct, so it is trusted at the moment of its write, and every later invalidation
//! ends it. But a write that brings a lease is judged as a fill, and a count or a touch of a filled entry keeps that
//! fill's lifetime.
//!
//! Without a shared tier the value is an entry of this pod. With one it is kept in the tier, on `Terms` that are
//! decided here, and stamped with the position of its own invalidation, which is on the bus before the writer gets its
//! answer.

use std::time::Duration;

use fenceline_schemas::{
    Invalidation, Position,
    stamp::Basis,
    written::{Base, Edit, Reading, Terms, Written},
};

use super::{
    enter::{Arrival, Cut, Packed},
    fill::NotStored,
    stamps::Rejected,
    state::{Cache, Ledger},
};
use crate::{
    admission::{Content, Evidence, Lifetime},
    fences::Lease,
    freshness::Lag,
    namespaces::Namespace,
    refusal::Refusal,
    store::Found,
    time::{Clocks, Moment},
};

/// An edit that the application asks for.
pub struct Write {
    pub edit: Edit,
    pub ttl: Option<Duration>,
    /// Present if the value was read from the database.
    pub lease: Option<Lease>,
}

/// The result of a write that was not refused.
#[derive(Debug, PartialEq, Eq)]
pub struct Wrote {
    /// `None` if the edit's condition did not hold. Otherwise a counter's new value, or 1.
    pub result: Option<i64>,
    pub cut: Option<Cut>,
}

/// Why a write failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unwritten {
    NotStored(NotStored),
    NotAnInteger,
}

impl From<Refusal> for Unwritten {
    fn from(refusal: Refusal) -> Unwritten {
        Unwritten::NotStored(NotStored::Refused(refusal))
    }
}

impl From<Lag> for Unwritten {
    fn from(lag: Lag) -> Unwritten {
        Unwritten::NotStored(NotStored::Stale(lag))
    }
}

/// How the shared tier is to carry out an edit.
pub struct Plan {
    pub terms: Terms,
    pub cut: Option<Cut>,
    /// The terms take account of every invalidation before this moment.
    pub decided_at: Moment,
    /// The pod's entry has dependencies, which a written value in the tier would lose. So the edit applies to the pod
    /// alone.
    pub is_dependent: bool,
}

/// This pod's entry of a key.
struct LocalEntry {
    /// Empty unless the edit needs it.
    value: Vec<u8>,
    lifetime: Lifetime,
    is_dependent: bool,
}

impl Cache {
    /// Carries out the edit on this pod's entry. A `Set` that is refused removes the value that it was to replace.
    pub fn write(&self, key: &[u8], namespace: &Namespace, write: &Write, now: Moment) -> Result<Wrote, Unwritten> {
        let packed = write.edit.value().map(|value| Packed::new(key, namespace, Content::Value(value)));
        let ledger = &mut *self.ledger.lock();
        let now = ledger.fences.next_moment(now);
        let local_entry = || self.local_entry(key, namespace, &write.edit, now);
        let store = |ledger: &mut Ledger, evidence, packed: &Packed<'_>, result| {
            let arrival = Arrival { ttl: write.ttl, invalidates: true, ..self.arrival(key, namespace, evidence) };
            self.enter(ledger, arrival, packed, now).map(|judged| Wrote { result: Some(result), cut: judged.cut })
        };
        let remove = |ledger: &mut Ledger| {
            let invalidation = Invalidation::Deleted { key: key.to_vec() };
            self.invalidate(&mut ledger.fences, &invalidation, self.hash(key), Duration::ZERO, now);
            self.bump_epoch(Some(key));
        };
        let answer = |is_done: bool| Ok(Wrote { result: is_done.then_some(1), cut: None });
        match (&write.edit, packed) {
            (Edit::Add(_), _) if local_entry()?.is_some() => answer(false),
            (edit, Some(packed)) => {
                let wrote = packed.and_then(|packed| store(ledger, self.evidence_of(key, write)?, &packed, 1));
                if wrote.is_err() && matches!(edit, Edit::Set(_)) {
                    remove(ledger);
                }
                Ok(wrote?)
            }
            (&Edit::Count { by, must_exist }, _) => {
                let (before, evidence) = match local_entry()? {
                    None if must_exist => return answer(false),
                    None => (Some(0), Evidence::Written),
                    Some(LocalEntry { is_dependent: true, .. }) => return Err(Refusal::Dependent.into()),
                    Some(LocalEntry { value, lifetime, .. }) => (integer(&value), Evidence::Inherited(lifetime)),
                };
                let count = before.and_then(|before| before.checked_add(by)).ok_or(Unwritten::NotAnInteger)?;
                let text = count.to_string();
                Ok(store(ledger, evidence, &Packed::new(key, namespace, Content::Value(text.as_bytes()))?, count)?)
            }
            (Edit::Touch, _) => {
                answer(local_entry()?.is_some() && self.expire_at(key, now + write.ttl.unwrap_or(Duration::MAX), now))
            }
            _ => {
                let existed = matches!(local_entry(), Ok(Some(_)));
                remove(ledger);
                answer(existed)
            }
        }
    }

    fn evidence_of(&self, key: &[u8], write: &Write) -> Result<Evidence, Refusal> {
        write.lease.map_or(Ok(Evidence::Written), |lease| self.issuer.verify(key, lease).map(Evidence::Lease))
    }

    /// The caller holds the ledger's lock, so no invalidation comes between this lookup and its use.
    fn local_entry(
        &self,
        key: &[u8],
        namespace: &Namespace,
        edit: &Edit,
        now: Moment,
    ) -> Result<Option<LocalEntry>, Lag> {
        Ok(self.peek(key, namespace, now)?.map(|hit| {
            let (found, entry) = (hit.found(), hit.entry());
            let (read_at, latest, basis) = (entry.read_at(), entry.latest_expiry(), entry.basis());
            LocalEntry {
                value: found.value.filter(|_| edit.keeps_value()).map(|value| value.to_vec()).unwrap_or_default(),
                lifetime: Lifetime {
                    read_at,
                    expires: entry.expires,
                    latest,
                    limit: latest,
                    basis,
                    is_renewable: false,
                },
                is_dependent: found.is_dependent,
            }
        }))
    }

    /// Judges the edit for the shared tier. `with_base` lets this pod's entry stand for the value if the tier has none.
    pub fn plan_write(
        &self,
        key: &[u8],
        namespace: &Namespace,
        write: &Write,
        with_base: bool,
        clocks: Clocks,
    ) -> Result<Plan, Unwritten> {
        let ledger = &mut *self.ledger.lock();
        let (edit, now) = (&write.edit, ledger.fences.next_moment(clocks.now));
        let (has_rule, is_set) = (ledger.coverage.has_rule(key), matches!(edit, Edit::Set(_)));
        let needs_proof = (has_rule && !is_set && *edit != Edit::Remove) || *edit == Edit::Touch;
        let floor = match self.floor(ledger, key, namespace, needs_proof, now) {
            Err(_) if !has_rule => Some(Position::NONE),
            floor => floor?,
        };
        let evidence = if edit.value().is_some() { self.evidence_of(key, write)? } else { Evidence::Written };
        let judged = self.judge(ledger, Arrival { ttl: write.ttl, ..self.arrival(key, namespace, evidence) }, now)?;
        let held = (with_base && !is_set).then(|| self.local_entry(key, namespace, edit, now).ok().flatten()).flatten();
        let left = |lifetime: Lifetime| (lifetime.expires != Moment::FOREVER).then(|| lifetime.expires.since(now));
        let Lifetime { basis, read_at, latest, .. } =
            held.as_ref().filter(|_| edit.keeps_value()).map_or(judged.lifetime, |held| held.lifetime);
        let reading = Reading { basis, read_ms: clocks.unix_ms_at(read_at), latest_ms: clocks.unix_ms_at(latest) };
        let is_uncovered = namespace.mode.is_bounded() && ledger.coverage.check(key, &namespace.sources).is_err();
        Ok(Plan {
            is_dependent: edit.keeps_value() && held.as_ref().is_some_and(|held| held.is_dependent),
            terms: Terms {
                // A lock or a counter that does not come from the database keeps its timeout, whatever the namespace's
                // `ttl`.
                ttl: if has_rule || is_set || write.lease.is_some() { left(judged.lifetime) } else { write.ttl },
                floor,
                has_rule,
                oldest_read_ms: match is_uncovered {
                    true => clocks.unix_ms_at((now + self.max_clock_skew).back(namespace.max_lag)),
                    false => 0,
                },
                base: held.map(|held| Base { ttl: left(held.lifetime), value: held.value }),
                reading: (basis != Basis::Written && latest != Moment::FOREVER).then_some(reading),
                position: self.position(),
                unix_ms: clocks.unix_ms,
            },
            cut: judged.cut,
            decided_at: now,
        })
    }

    /// The oldest stamp that a written value may have for an edit to build on it. `None` accepts any stamp, and
    /// `Position::NONE` accepts none. Without `needs_proof`, only a known invalidation rules a stamp out.
    fn floor(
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

    /// Whether the key has not been invalidated since `decided_at`. A new stamp hides every invalidation before it. So
    /// a value built on an earlier one is stamped only if this holds once the pod has applied the bus up to that stamp.
    pub fn is_unfenced_since(&self, key: &[u8], decided_at: Moment, now: Moment) -> bool {
        decided_at > self.ledger.lock().fences.of(key, self.hash(key), now).last
    }

    /// Validates a written value of the tier for one reader. The pod keeps a copy unless it is a lock or a counter.
    pub fn serve_written<'a>(
        &self,
        key: &[u8],
        namespace: &Namespace,
        Written { entry, is_firm }: &'a Written,
        clocks: Clocks,
    ) -> Result<Found<'a>, Rejected> {
        if !is_firm {
            self.fence_unapplied_write(key, entry.stamp.position, clocks.now);
            let _ = self.adopt(key, namespace, entry, clocks);
        } else if let ledger = &mut *self.ledger.lock()
            && !ledger.coverage.has_rule(key)
        {
            // No rule can invalidate this key, so neither the gate nor the stamp matters.
            return match entry.stamp.basis {
                Basis::Written => {
                    Ok(Found::passing(entry.value.as_deref(), Duration::ZERO, Moment::FOREVER, clocks.now))
                }
                _ => self.serve_unstored(ledger, key, namespace, entry, Duration::ZERO, clocks),
            };
        }
        self.serve(key, namespace, entry, clocks)
    }

    /// A written value can come from the tier before its invalidation comes by the bus. From then on no earlier lease
    /// may put the old value back, or a reader would see it after the new one.
    pub(super) fn fence_unapplied_write(&self, key: &[u8], written_at: Position, now: Moment) {
        if self.position().is_none_or(|applied| !applied.has_reached(written_at)) {
            let fences = &mut self.ledger.lock().fences;
            let at = fences.next_moment(now);
            fences.raise(key, self.hash(key), None, at);
        }
    }
}

/// Parses an integer as Redis does: with no plus sign and no leading zero.
fn integer(bytes: &[u8]) -> Option<i64> {
    str::from_utf8(bytes).ok()?.parse::<i64>().ok().filter(|number| number.to_string().as_bytes() == bytes)
}
