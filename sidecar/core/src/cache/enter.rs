//! The only way for a value into the cache. A fill, a write, a count, and an entry from the tier or a snapshot are each
//! an `Arrival`, which is judged and stored under the ledger's lock.

use std::{
    borrow::Cow,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use fenceline_config::{Compression, Mode};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Version, database::untag, stamp::Basis};

use super::{
    dependents::DependencyLimits,
    state::{Cache, Ledger},
};
use crate::{
    admission::{Content, Evidence, Findings, Inherited, Lifetime, Shortened, TtlRequest},
    coverage::{CutReason, Gap, RuleIndex},
    fences::Fence,
    freshness::Observation,
    namespaces::Namespace,
    refusal::Refusal,
    store::{Entry, Flags, LoadTime, NewEntry, PreviousValue, Store, pack},
    time::Moment,
};

/// Why a value lives for less time than its TTL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cut {
    pub reason: CutReason,
    /// The template and the table of the rule that is the cause.
    pub rule: Option<Arc<str>>,
    /// The dependency that is the cause, if the value's own key is not.
    pub dependency: Option<Vec<u8>>,
}

/// Everything about an incoming value that its lifetime depends on.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub key: &'a [u8],
    pub hash: u64,
    pub namespace: &'a Namespace,
    pub evidence: Evidence,
    pub is_absent: bool,
    pub version: Option<Version>,
    pub ttl: Option<Duration>,
    pub limits: DependencyLimits<'a>,
    pub inherited: Inherited,
    /// Storing it invalidates the key first, which ends earlier leases and the key's dependents.
    pub invalidates: bool,
    pub is_restored: bool,
}

/// A value's bytes as they are stored. Compression happens before the lock is taken.
#[derive(Default)]
pub(super) struct Packed<'a>(Cow<'a, [u8]>, Compression);

impl<'a> Packed<'a> {
    pub fn new(key: &[u8], namespace: &Namespace, content: Content<'a>) -> Result<Packed<'a>, Refusal> {
        match content {
            _ if key.len() > MAX_KEY_BYTES => Err(Refusal::TooLarge),
            Content::Value(value) if value.len() <= namespace.max_value_bytes => {
                let (bytes, compression) = pack(value, namespace.compression);
                Ok(Packed(bytes, compression))
            }
            Content::Value(_) => Err(Refusal::TooLarge),
            Content::Absent => Ok(Packed::default()),
            Content::Refused(refusal) => Err(refusal),
        }
    }
}

/// The lifetime that an `Arrival` is given.
pub(super) struct Judged {
    pub lifetime: Lifetime,
    pub cut: Option<Cut>,
}

impl Cache {
    /// A present value with no version, TTL or dependencies.
    pub(super) fn arrival<'a>(&self, key: &'a [u8], namespace: &'a Namespace, evidence: Evidence) -> Arrival<'a> {
        Arrival {
            key,
            hash: self.hash(key),
            namespace,
            evidence,
            is_absent: false,
            version: None,
            ttl: None,
            limits: DependencyLimits::NONE,
            inherited: Inherited::NONE,
            invalidates: false,
            is_restored: false,
        }
    }

    /// Judges the value and stores it. `now` must come from `Fences::next_moment`.
    pub(super) fn enter(
        &self,
        ledger: &mut Ledger,
        arrival: Arrival<'_>,
        Packed(value, compression): &Packed<'_>,
        mut now: Moment,
    ) -> Result<Judged, Refusal> {
        let Arrival { key, hash, namespace, evidence, version, limits, .. } = arrival;
        if matches!(namespace.mode, Mode::Strong | Mode::Shared) {
            return Err(Refusal::Strong);
        }
        let judged = self.judge(ledger, arrival, now)?;
        if arrival.invalidates {
            let invalidation = Invalidation::Changed { key: key.to_vec(), version: None };
            self.invalidate(&mut ledger.fences, &invalidation, hash, Duration::ZERO, now);
            self.bump_epoch(Some(key));
            now = ledger.fences.next_moment(now);
        }
        let mut entry = Entry::new(key, namespace, arrival.is_absent, now);
        entry.set_compression(*compression);
        entry.flags.set(Flags::UNDATED, matches!(evidence, Evidence::Version(_)));
        if arrival.is_restored {
            entry.set_restored(judged.lifetime.read_at);
            let rests_on_coverage = match judged.lifetime.basis {
                Basis::Proved | Basis::Doubted => true,
                Basis::Written => ledger.coverage.has_rule(key),
                Basis::Unproved => false,
            };
            entry.flags.set(Flags::UNJUDGED, rests_on_coverage && namespace.mode.is_bounded());
            self.has_unjudged.fetch_or(entry.flags.contains(Flags::UNJUDGED), Relaxed);
            self.withheld.raise(now);
        } else {
            entry.load_time = LoadTime::of(now.since(judged.lifetime.read_at));
        }
        let is_renewable = judged.lifetime.is_renewable && limits.may_linger && !namespace.is_in_git(key);
        set_lifetime(Lifetime { is_renewable, ..judged.lifetime }, namespace, &mut entry);
        if matches!(evidence, Evidence::Saved { .. }) && entry.expires <= now && !entry.flags.contains(Flags::RECHECKED)
        {
            return Err(Refusal::ExpiredLease);
        }

        let store = &mut *self.store.lock();
        let is_comparable =
            evidence.is_dated() && judged.lifetime.basis != Basis::Doubted && limits.depends.keys.is_empty();
        if is_comparable && namespace.is_verified() {
            self.compare_with_refill(store, arrival, value, judged.lifetime.read_at, now);
        }
        self.databases.mark_used(untag(key).1);
        store.insert(NewEntry { key, version, value, entry, depends: limits.depends }, hash, now).map(|()| judged)
    }

    /// The first half of `enter`, for a value that is kept in the shared tier and not here.
    pub(super) fn judge(&self, ledger: &mut Ledger, arrival: Arrival<'_>, now: Moment) -> Result<Judged, Refusal> {
        let Arrival { key, hash, namespace, limits, inherited, .. } = arrival;
        let evidence = match arrival.evidence {
            Evidence::Lease(lease) => Evidence::Lease(lease.back(inherited.earlier)),
            evidence => evidence,
        };
        let Ledger { fences, admission, coverage } = ledger;
        let is_fill = !matches!(evidence, Evidence::Written | Evidence::Saved { .. } | Evidence::Inherited(_));
        // A restored entry is kept from readers until `judge_restored` has checked its coverage.
        let needs_proof =
            namespace.mode.is_bounded() && !arrival.is_restored && !matches!(evidence, Evidence::Inherited(_));
        let declared = limits.depends.keys[..limits.depends.keys.len() - inherited.key_count].iter().map(Vec::as_slice);
        let gap = needs_proof.then(|| self.prove(coverage, key, namespace, declared).err()).flatten();
        let reason = gap.as_ref().map(|(gap, _)| gap.reason);
        let lease = if let Evidence::Lease(lease) = evidence { Some(lease) } else { None };
        let findings = Findings {
            fence: if is_fill { fences.of(key, hash, now) } else { Fence::default() },
            dependency_limit: if is_fill {
                self.limit_by_dependencies(fences, namespace, limits, lease, now)?
            } else {
                Moment::FOREVER
            },
            old_invalidations: (needs_proof && reason != Some(CutReason::NoRule) && evidence.is_bare())
                .then(|| (fences.last_invalidation(untag(key).0, hash, now), fences.known_from)),
            may_have_forgotten_misses: admission.may_have_forgotten_misses(now),
            is_covered: namespace.mode.is_bounded() && reason.is_none(),
            may_be_blind: reason.is_some_and(|reason| coverage.may_be_blind(reason)),
        };
        let request = TtlRequest {
            version: arrival.version,
            ttl: arrival.ttl,
            ceiling: namespace.ceiling(key, arrival.is_absent).into_iter().chain(limits.ceiling).min(),
            jitter: if is_fill { admission.draw_jitter() } else { 1.0 },
            dated_back: inherited.earlier,
        };
        let (lifetime, shortened) = Lifetime::of(evidence, namespace, &request, &findings, now)?;
        let cut = shortened.and_then(|shortened| match shortened {
            Shortened::Doubt(reason) => Some(Cut { reason, rule: None, dependency: None }),
            Shortened::Uncovered => gap.map(|(Gap { reason, rule }, dependency)| Cut {
                reason,
                rule,
                dependency: dependency.map(Vec::from),
            }),
        });
        Ok(Judged { lifetime: lifetime.within(inherited), cut })
    }

    /// An entry is proved if its key and all its dependencies are covered. An entry with dependencies may instead have
    /// a key that no rule produces. The error names the dependency, if one is the cause.
    pub(super) fn prove<'k>(
        &self,
        coverage: &RuleIndex,
        key: &[u8],
        namespace: &Namespace,
        dependencies: impl ExactSizeIterator<Item = &'k [u8]>,
    ) -> Result<(), (Gap, Option<&'k [u8]>)> {
        match coverage.check(key, &namespace.sources) {
            Err(gap) if gap.reason != CutReason::NoRule || dependencies.len() == 0 => return Err((gap, None)),
            _ => {}
        }
        for other in dependencies {
            coverage.check(other, &self.namespaces.of(other).sources).map_err(|gap| (gap, Some(other)))?;
        }
        Ok(())
    }

    /// Gives the detector of missing rules the key's previous value and its refill.
    fn compare_with_refill(&self, store: &Store, arrival: Arrival<'_>, value: &[u8], read_at: Moment, now: Moment) {
        let Arrival { key, hash, namespace, .. } = arrival;
        let expired = self.detector.take_expired(hash);
        let before = match store.previous_value(key, hash, now) {
            PreviousValue::Missing => expired,
            PreviousValue::Doubtful => None,
            PreviousValue::Trusted(bytes) => Some(self.observe(hash, bytes, now)),
        };
        if let Some(before) = before {
            let refill = self.observe(hash, value, now);
            self.detector.compare(key, before, refill, read_at, namespace.windows.settle);
        }
    }

    /// The detector's record of a value of the key that had not been invalidated by `now`.
    pub(super) fn observe(&self, key_hash: u64, value: &[u8], now: Moment) -> Observation {
        Observation { key_hash, value_hash: self.hash(value), at: now }
    }

    /// Moves a current entry's expiry, but never past the latest moment that `enter` gave it. Returns whether it
    /// exists.
    pub fn expire_at(&self, key: &[u8], expires: Moment, now: Moment) -> bool {
        self.store.lock().expire_at(key, self.hash(key), expires, now)
    }
}

pub(super) fn set_lifetime(lifetime: Lifetime, namespace: &Namespace, entry: &mut Entry) {
    entry.set_expiry(lifetime.expires, lifetime.latest);
    entry.set_basis(lifetime.basis);
    entry.flags.set(Flags::RENEWABLE, lifetime.is_renewable);
    let may_linger = lifetime.is_renewable && namespace.stale_while_revalidate;
    entry.flags.set(Flags::LINGERS, may_linger && entry.end_of_lingering() <= lifetime.limit);
}
