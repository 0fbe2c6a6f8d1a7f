//! A read from start to finish: the core's answer, and the waiting and loading that it may call for.

use std::{pin::pin, sync::Arc, time::Duration};

use fenceline_core::{
    Answer, Cache, Found, Lease, LoadBounds, Miss, Moment, Namespace, ReadConditions, Stale, Value, Wait,
};
use tokio::{sync::Notify, task::JoinHandle, time};

use super::{FillSignals, Flights, flights::Flight};
use crate::{
    clock::Clock,
    loaders::{LoadFailure, Loaded, ValueStream, wait_for_transit},
    memory::{Block, TransitBudget, TransitPermit},
    telemetry::metrics::Metrics,
    tier::{FetchedWrite, Lookup, TierClient},
};

/// How long a read waits for the version or the position that it asks for.
const CONDITION_WAIT: Duration = Duration::from_millis(5);
/// A larger value takes a transit permit, and is sent a chunk at a time.
const LARGE_VALUE_BYTES: usize = 128 << 10;

/// The answer to a read, for a protocol to encode.
pub enum ReadOutcome<'a> {
    Found(Found<'a>),
    /// A hit whose value is sent from the stream.
    Stream(Found<'a>, ValueStream),
    Miss(Miss),
    Stale(Stale),
    Failed(&'a LoadFailure),
}

/// What a read may wait for, apart from a load. All but `Never` may also wait for the shared tier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitPolicy {
    Never,
    ForTransit,
    ForFill,
}

/// The options of one read.
#[derive(Clone, Copy)]
pub struct ReadOptions {
    pub conditions: ReadConditions,
    pub waits: WaitPolicy,
    pub began: Moment,
    /// The read is pipelined behind replies that are not sent yet, so it takes no transit permit until its turn.
    pub is_pipelined: bool,
    /// Also look for a written value in the shared tier.
    pub sees_written: bool,
}

/// What a read awaits before it goes on.
enum Awaiting {
    Flight(Flight),
    Lookup(Lookup),
    Strong,
    Written(JoinHandle<Option<FetchedWrite>>),
    Transit(usize),
}

/// How far a read has come.
struct Progress {
    read: ReadOptions,
    /// The deadline for another client's fill, a version or a position.
    wait_until: Moment,
    asked_tier: bool,
    awaiting: Option<Awaiting>,
    transit: Option<TransitPermit>,
    /// The refresh lease of a hit that then had to wait for a transit permit.
    refresh: Option<Lease>,
}

impl Progress {
    #[inline]
    fn new(read: ReadOptions, wait_until: Moment) -> Progress {
        Progress {
            read,
            wait_until,
            asked_tier: read.waits == WaitPolicy::Never,
            awaiting: None,
            transit: None,
            refresh: None,
        }
    }
}

/// A read that has to wait.
pub struct Pending {
    reads: Arc<Reads>,
    key: Vec<u8>,
    progress: Progress,
}

impl Pending {
    pub async fn finish<T>(self, encode: impl Fn(ReadOutcome<'_>) -> T) -> T {
        self.reads.finish(&self.key, self.progress, encode).await
    }
}

/// Serves reads, for both protocols.
pub struct Reads {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub flights: Arc<Flights>,
    pub tier: Option<Arc<TierClient>>,
    pub filled: Arc<FillSignals>,
    /// Signalled whenever the position or the gate may have moved.
    pub advanced: Arc<Notify>,
    pub transit: Arc<TransitBudget>,
    pub metrics: Arc<Metrics>,
    pub fill_wait: Duration,
}

impl Reads {
    /// Answers at once if it can, and otherwise returns the pending read. `encode` may be called under the store's
    /// lock.
    #[inline]
    pub fn read<T>(
        self: &Arc<Self>,
        key: &[u8],
        read: ReadOptions,
        encode: impl FnOnce(ReadOutcome<'_>) -> T,
    ) -> Result<T, Box<Pending>> {
        let wait_until = self.deadline(read.waits, read.conditions, read.began);
        let mut progress = Progress::new(read, wait_until);
        let tried = self.attempt(key, &mut progress, read.began, encode);
        tried.map_err(|_| Box::new(Pending { reads: self.clone(), key: key.to_vec(), progress }))
    }

    /// Defers a read until its turn, without trying it now. It will not wait for another client's fill.
    pub fn defer(self: &Arc<Self>, key: &[u8], read: ReadOptions) -> Box<Pending> {
        let progress = Progress::new(ReadOptions { waits: WaitPolicy::ForTransit, ..read }, Moment::NEVER);
        Box::new(Pending { reads: self.clone(), key: key.to_vec(), progress })
    }

    #[inline]
    fn deadline(&self, waits: WaitPolicy, conditions: ReadConditions, now: Moment) -> Moment {
        match waits {
            WaitPolicy::ForFill => now + if conditions.asks_for_more() { CONDITION_WAIT } else { self.fill_wait },
            WaitPolicy::ForTransit | WaitPolicy::Never => Moment::NEVER,
        }
    }

    async fn finish<T>(&self, key: &[u8], mut progress: Progress, encode: impl Fn(ReadOutcome<'_>) -> T) -> T {
        let ReadOptions { conditions, waits, began, .. } = progress.read;
        progress.read.is_pipelined = false;
        loop {
            match progress.awaiting.take() {
                Some(Awaiting::Flight(flight)) => {
                    let (lease, loaded) = (flight.lease, flight.loaded().await);
                    // If the load began before this read, the reader may since have pushed the object, or changed a row
                    // that the value depends on.
                    let may_predate_read = |loaded: &Loaded| match loaded {
                        Loaded::Value { value, depends, .. } if lease.at() < began => {
                            (value.is_none() && self.cache.namespaces.of(key).is_in_git(key))
                                || !self.cache.loads().are_dependencies_unfenced(depends, lease, self.clock.now())
                        }
                        _ => false,
                    };
                    if let Some(loaded) = loaded.filter(|loaded| !may_predate_read(loaded)) {
                        return self.deliver(key, conditions, lease, &loaded, encode).await;
                    }
                }
                Some(Awaiting::Lookup(lookup)) => {
                    lookup.ended().await;
                    // The first of the waiting readers gets the lease, and the others wait for its fill.
                    progress.wait_until = self.deadline(waits, conditions, self.clock.now());
                }
                Some(Awaiting::Strong) => {
                    let tier = self.tier.as_ref().expect("only a tier is asked");
                    let namespace = self.cache.namespaces.of(key);
                    let traced = |found: Found<'_>| {
                        encode(ReadOutcome::Found(self.cache.trace_unstored(namespace, found, conditions.scope, true)))
                    };
                    if let Some(encoded) = tier.read_strong(key, conditions, traced).await {
                        self.metrics.namespaces[self.cache.namespaces.of(key).index].hits.inc();
                        return encoded;
                    }
                }
                Some(Awaiting::Written(fetch)) => {
                    let (tier, fetched) =
                        (self.tier.as_ref().expect("only a tier is asked"), fetch.await.ok().flatten());
                    let found = fetched.as_ref().and_then(|fetched| tier.serve_written(key, fetched));
                    if let Some(found) =
                        found.and_then(|found| self.cache.unstored_in_scope(key, found, conditions.scope))
                    {
                        self.metrics.namespaces[self.cache.namespaces.of(key).index].hits.inc();
                        return encode(ReadOutcome::Found(found));
                    }
                    progress.asked_tier &= fetched.is_none();
                }
                Some(Awaiting::Transit(bytes)) => match wait_for_transit(&self.transit, bytes).await {
                    Ok(taken) => progress.transit = Some(taken),
                    Err(failure) => return encode(ReadOutcome::Failed(&failure)),
                },
                None => {}
            }
            // Both are registered before the attempt, so a signal between the attempt and the wait is not lost.
            let (filled, advanced) =
                (pin!(self.filled.of(self.cache.hash(key)).notified()), pin!(self.advanced.notified()));
            let (now, has_waited) = (self.clock.now(), waits == WaitPolicy::ForFill);
            let encoded = self.attempt(key, &mut progress, now, |outcome| {
                self.metrics.coalesced_reads.inc_by(u64::from(
                    has_waited && matches!(outcome, ReadOutcome::Found(_) | ReadOutcome::Stream(..)),
                ));
                encode(outcome)
            });
            match encoded {
                Ok(encoded) => return encoded,
                Err(Wait(until)) if until <= now => {}
                Err(Wait(until)) => tokio::select! {
                    () = filled => {}
                    () = advanced, if conditions.after.is_some() => {}
                    () = time::sleep(until.since(now)) => {}
                },
            }
        }
    }

    #[inline]
    fn attempt<T>(
        &self,
        key: &[u8],
        progress: &mut Progress,
        now: Moment,
        encode: impl FnOnce(ReadOutcome<'_>) -> T,
    ) -> Result<T, Wait> {
        let namespace = self.cache.namespaces.of(key);
        let metrics = &self.metrics.namespaces[namespace.index];
        let ReadOptions { conditions, waits, .. } = progress.read;
        // The permit is released unless this attempt uses it.
        let transit = progress.transit.take();
        if std::mem::take(&mut progress.read.sees_written) && self.asks_for_written(key, namespace, progress, now) {
            return Err(Wait(now));
        }
        let conditions = ReadConditions { skips_tier: progress.asked_tier, ..conditions };
        match self.cache.read(key, namespace, conditions, progress.wait_until, now)? {
            Answer::Hit(hit) => {
                let mut found = hit.found();
                if found.refresh.is_some() {
                    self.refresh(key, namespace, &mut found);
                }
                let outcome = match found.value {
                    Some(value) if value.len() > LARGE_VALUE_BYTES && waits != WaitPolicy::Never => {
                        self.copy_out(found, value, transit, progress).ok_or(Wait(now))?
                    }
                    _ => ReadOutcome::Found(found),
                };
                metrics.hits.inc();
                Ok(encode(outcome))
            }
            Answer::Miss(miss) => {
                metrics.misses.inc();
                if !conditions.will_not_fill {
                    self.metrics.count_budget(miss.may_load);
                }
                Ok(encode(ReadOutcome::Miss(miss)))
            }
            Answer::Stale(stale) => {
                metrics.stale_reads.inc();
                self.metrics.count_budget(stale.may_load);
                Ok(encode(ReadOutcome::Stale(stale)))
            }
            Answer::AskTier => {
                let takes_lock = waits == WaitPolicy::ForFill || namespace.origin.is_some();
                progress.asked_tier = true;
                progress.awaiting = match &self.tier {
                    _ if namespace.is_strong_here() => Some(Awaiting::Strong),
                    Some(tier) if !self.flights.is_loading(key) => tier.look_up(key, takes_lock).map(Awaiting::Lookup),
                    _ => None,
                };
                Err(Wait(now))
            }
            Answer::Load => {
                metrics.misses.inc();
                match self.flights.join_or_start(key, namespace, conditions, now) {
                    Ok(flight) => {
                        progress.awaiting = Some(Awaiting::Flight(flight));
                        Err(Wait(now))
                    }
                    Err(failure) => Ok(encode(ReadOutcome::Failed(&failure))),
                }
            }
        }
    }

    /// Starts fetching the key's written value if that is needed, and returns whether it did. A lock or a counter is
    /// read even while the gate is closed, unless a rule matches its key.
    fn asks_for_written(&self, key: &[u8], namespace: &Namespace, progress: &mut Progress, now: Moment) -> bool {
        let Some(tier) = self.tier.as_ref().filter(|_| !progress.asked_tier && namespace.is_in_tier(key)) else {
            return false;
        };
        let is_open = match self.cache.peek(key, namespace, now).map(|hit| hit.is_some()) {
            Ok(false) => true,
            Err(_) if !self.cache.has_rule(key) => false,
            Ok(true) | Err(_) => return false,
        };
        // If the read takes no fill lock, the same task also looks up the entry, so that a command's keys are fetched
        // concurrently.
        progress.asked_tier = is_open
            && progress.read.waits == WaitPolicy::ForTransit
            && namespace.origin.is_none()
            && !namespace.is_strong_here();
        progress.awaiting = Some(Awaiting::Written(tier.fetch_written(key, progress.asked_tier)));
        true
    }

    #[cold]
    fn refresh(&self, key: &[u8], namespace: &Namespace, found: &mut Found<'_>) {
        self.metrics.refreshes.inc();
        if let Some(lease) = found.refresh.take_if(|_| namespace.origin.is_some()) {
            self.flights.refresh(key, namespace, lease);
        }
    }

    /// Copies a large value out of the store. `None` if the read must wait for a transit permit, and then try again.
    #[cold]
    fn copy_out<'a>(
        &self,
        found: Found<'a>,
        value: Value<'_>,
        transit: Option<TransitPermit>,
        progress: &mut Progress,
    ) -> Option<ReadOutcome<'a>> {
        let (length, refresh) = (value.len(), found.refresh.or(progress.refresh));
        let transit = transit.filter(|taken| taken.covers(length));
        let transit = transit.or_else(|| if progress.read.is_pipelined { None } else { self.transit.try_take(length) });
        if transit.is_none() {
            (progress.awaiting, progress.refresh) = (Some(Awaiting::Transit(length)), refresh);
            return None;
        }
        Some(ReadOutcome::Stream(
            Found { refresh, ..found },
            ValueStream::of(Arc::new(Block { bytes: value.to_vec(), transit })),
        ))
    }

    /// A reader that was waiting gets what was loaded even if that could not be stored, as it would have
    /// from the origin itself.
    async fn deliver<T>(
        &self,
        key: &[u8],
        conditions: ReadConditions,
        lease: Lease,
        loaded: &Loaded,
        encode: impl Fn(ReadOutcome<'_>) -> T,
    ) -> T {
        let (namespace, now) = (self.cache.namespaces.of(key), self.clock.now());
        let lasting = Found::unstored(Some(&[]), Duration::ZERO, Moment::FOREVER, now);
        let (value, version, is_dependent) = match loaded {
            Loaded::Value { value, version, depends } => (value.as_ref(), *version, !depends.is_empty()),
            Loaded::Failed(failure) => return encode(ReadOutcome::Failed(failure)),
            Loaded::Large(object) => {
                return match self.flights.loaders.stream(object.clone()).await {
                    Ok(stream) => encode(ReadOutcome::Stream(lasting, stream)),
                    Err(failure) => encode(ReadOutcome::Failed(&failure)),
                };
            }
        };
        if value.is_some() && version < conditions.min_version {
            return encode(ReadOutcome::Miss(Miss { lease, may_load: Ok(()) }));
        }
        let Some(LoadBounds { staleness, expires }) =
            self.cache.loads().bounds(key, namespace, lease, is_dependent, now)
        else {
            return encode(ReadOutcome::Failed(&LoadFailure::timeout("the value took longer than max_lag to arrive")));
        };
        let found = Found {
            value: value.map(|block| Value::plain(block)),
            version,
            staleness,
            expires,
            is_dependent,
            ..lasting
        };
        let found = self.cache.trace_unstored(namespace, found, conditions.scope, true);
        encode(match value.filter(|block| block.len() > LARGE_VALUE_BYTES) {
            Some(block) => ReadOutcome::Stream(found, ValueStream::of(block.clone())),
            None => ReadOutcome::Found(found),
        })
    }
}
