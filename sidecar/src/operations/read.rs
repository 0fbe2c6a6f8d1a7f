//! A read from start to finish: the core's answer, and the waiting and loading that it may call for.

use std::{pin::pin, sync::Arc, time::Duration};

use fenceline_core::{Answer, Cache, Conditions, Found, Lease, Miss, Moment, Namespace, Stale, Value, Wait};
use tokio::{sync::Notify, task::JoinHandle, time};

use super::{FillSignals, Flights, flights::Flight};
use crate::{
    clock::Clock,
    loaders::{Failure, Loaded, Stream, wait_for_room},
    memory::{Block, Room, Taken},
    telemetry::metrics::Metrics,
    tier::{FetchedWrite, Lookup, TierClient},
};

/// How long a read waits for the version or the position that it asks for.
const CONDITION_WAIT: Duration = Duration::from_millis(5);
/// A larger value takes room, and is sent a chunk at a time.
const LARGE_VALUE_BYTES: usize = 128 << 10;

/// The answer to a read, for a protocol to encode.
pub enum ReadOutcome<'a> {
    Found(Found<'a>),
    /// A hit whose value is sent from the stream.
    Stream(Found<'a>, Stream),
    Miss(Miss),
    Stale(Stale),
    Failed(&'a Failure),
}

/// What a read may wait for, apart from a load. All but `Never` may also wait for the shared tier.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waits {
    Never,
    ForRoom,
    ForFill,
}

/// The options of one read.
#[derive(Clone, Copy)]
pub struct Read {
    pub conditions: Conditions,
    pub waits: Waits,
    pub began: Moment,
    /// The read is pipelined behind replies that are not sent yet, so it takes no `Room` until its turn.
    pub is_ahead: bool,
    /// Also look for a written value in the shared tier.
    pub sees_written: bool,
}

/// What a read awaits before it goes on.
enum Awaiting {
    Flight(Flight),
    Lookup(Lookup),
    Strong,
    Written(JoinHandle<Option<FetchedWrite>>),
    Room(usize),
}

/// How far a read has come.
struct Progress {
    read: Read,
    /// The deadline for another client's fill, a version or a position.
    wait_until: Moment,
    asked_tier: bool,
    awaiting: Option<Awaiting>,
    room: Option<Taken>,
    /// The refresh lease of a hit that then had to wait for room.
    refresh: Option<Lease>,
}

impl Progress {
    #[inline]
    fn new(read: Read, wait_until: Moment) -> Progress {
        Progress { read, wait_until, asked_tier: read.waits == Waits::Never, awaiting: None, room: None, refresh: None }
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
    pub room: Arc<Room>,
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
        read: Read,
        encode: impl FnOnce(ReadOutcome<'_>) -> T,
    ) -> Result<T, Box<Pending>> {
        let wait_until = self.deadline(read.waits, read.conditions, read.began);
        let mut progress = Progress::new(read, wait_until);
        let tried = self.attempt(key, &mut progress, read.began, encode);
        tried.map_err(|_| Box::new(Pending { reads: self.clone(), key: key.to_vec(), progress }))
    }

    /// Defers a read until its turn, without trying it now. It will not wait for another client's fill.
    pub fn put_off(self: &Arc<Self>, key: &[u8], read: Read) -> Box<Pending> {
        let progress = Progress::new(Read { waits: Waits::ForRoom, ..read }, Moment::NEVER);
        Box::new(Pending { reads: self.clone(), key: key.to_vec(), progress })
    }

    #[inline]
    fn deadline(&self, waits: Waits, conditions: Conditions, now: Moment) -> Moment {
        match waits {
            Waits::ForFill => now + if conditions.asks_for_more() { CONDITION_WAIT } else { self.fill_wait },
            Waits::ForRoom | Waits::Never => Moment::NEVER,
        }
    }

    async fn finish<T>(&self, key: &[u8], mut progress: Progress, encode: impl Fn(ReadOutcome<'_>) -> T) -> T {
        let Read { conditions, waits, began, .. } = progress.read;
        progress.read.is_ahead = false;
        loop {
            match progress.awaiting.take() {
                Some(Awaiting::Flight(flight)) => {
                    let (lease, loaded) = (flight.lease, flight.loaded().await);
                    // If the load began before this read, the reader may since have pushed the object, or changed a row
                    // that the value depends on.
                    let may_predate_read = |loaded: &Loaded| match loaded {
                        Loaded::Value { value, depends, .. } if lease.at() < began => {
                            (value.is_none() && self.cache.namespaces.of(key).is_in_git(key))
                                || !self.cache.are_unfenced(depends, lease, self.clock.now())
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
                    if let Some(encoded) =
                        tier.read_strong(key, conditions, |found| encode(ReadOutcome::Found(found))).await
                    {
                        self.metrics.namespaces[self.cache.namespaces.of(key).index].hits.inc();
                        return encoded;
                    }
                }
                Some(Awaiting::Written(fetch)) => {
                    let (tier, fetched) =
                        (self.tier.as_ref().expect("only a tier is asked"), fetch.await.ok().flatten());
                    if let Some(found) = fetched.as_ref().and_then(|fetched| tier.serve_written(key, fetched)) {
                        self.metrics.namespaces[self.cache.namespaces.of(key).index].hits.inc();
                        return encode(ReadOutcome::Found(found));
                    }
                    progress.asked_tier &= fetched.is_none();
                }
                Some(Awaiting::Room(bytes)) => match wait_for_room(&self.room, bytes).await {
                    Ok(taken) => progress.room = Some(taken),
                    Err(failure) => return encode(ReadOutcome::Failed(&failure)),
                },
                None => {}
            }
            // Both are registered before the attempt, so a signal between the attempt and the wait is not lost.
            let (filled, advanced) =
                (pin!(self.filled.of(self.cache.hash(key)).notified()), pin!(self.advanced.notified()));
            let (now, has_waited) = (self.clock.now(), waits == Waits::ForFill);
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
        let Read { conditions, waits, .. } = progress.read;
        // The room is released unless this attempt uses it.
        let room = progress.room.take();
        if std::mem::take(&mut progress.read.sees_written) && self.asks_for_written(key, namespace, progress, now) {
            return Err(Wait(now));
        }
        let conditions = Conditions { skips_tier: progress.asked_tier, ..conditions };
        match self.cache.read(key, namespace, conditions, progress.wait_until, now)? {
            Answer::Hit(hit) => {
                let mut found = hit.found();
                if found.refresh.is_some() {
                    self.refresh(key, namespace, &mut found);
                }
                let outcome = match found.value {
                    Some(value) if value.len() > LARGE_VALUE_BYTES && waits != Waits::Never => {
                        self.copy_out(found, value, room, progress).ok_or(Wait(now))?
                    }
                    _ => ReadOutcome::Found(found),
                };
                metrics.hits.inc();
                Ok(encode(outcome))
            }
            Answer::Miss(miss) => {
                metrics.misses.inc();
                if !conditions.only_looks {
                    self.metrics.count_budget(miss.go);
                }
                Ok(encode(ReadOutcome::Miss(miss)))
            }
            Answer::Stale(stale) => {
                metrics.stale_reads.inc();
                self.metrics.count_budget(stale.go);
                Ok(encode(ReadOutcome::Stale(stale)))
            }
            Answer::AskTier => {
                let takes_lock = waits == Waits::ForFill || namespace.origin.is_some();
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
            && progress.read.waits == Waits::ForRoom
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

    /// Copies a large value out of the store. `None` if the read must wait for room, and then try again.
    #[cold]
    fn copy_out<'a>(
        &self,
        found: Found<'a>,
        value: Value<'_>,
        room: Option<Taken>,
        progress: &mut Progress,
    ) -> Option<ReadOutcome<'a>> {
        let (length, refresh) = (value.len(), found.refresh.or(progress.refresh));
        let room = room.filter(|taken| taken.covers(length));
        let room = room.or_else(|| if progress.read.is_ahead { None } else { self.room.try_take(length) });
        if room.is_none() {
            (progress.awaiting, progress.refresh) = (Some(Awaiting::Room(length)), refresh);
            return None;
        }
        Some(ReadOutcome::Stream(
            Found { refresh, ..found },
            Stream::of(Arc::new(Block { bytes: value.to_vec(), room })),
        ))
    }

    /// A reader that was waiting gets what was loaded even if that could not be stored, as it would have
    /// from the origin itself.
    async fn deliver<T>(
        &self,
        key: &[u8],
        conditions: Conditions,
        lease: Lease,
        loaded: &Loaded,
        encode: impl Fn(ReadOutcome<'_>) -> T,
    ) -> T {
        let (namespace, now) = (self.cache.namespaces.of(key), self.clock.now());
        let lasting = Found::passing(Some(&[]), Duration::ZERO, Moment::FOREVER, now);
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
            return encode(ReadOutcome::Miss(Miss { lease, go: Ok(()) }));
        }
        let Some(staleness) = self.cache.staleness_of_load(key, namespace, lease, is_dependent, now) else {
            return encode(ReadOutcome::Failed(&Failure::timeout("the value took longer than max_lag to arrive")));
        };
        let expires = self.cache.expiry_of_load(key, lease, now);
        let found = Found {
            value: value.map(|block| Value::plain(block)),
            version,
            staleness,
            expires,
            is_dependent,
            ..lasting
        };
        encode(match value.filter(|block| block.len() > LARGE_VALUE_BYTES) {
            Some(block) => ReadOutcome::Stream(found, Stream::of(block.clone())),
            None => ReadOutcome::Found(found),
        })
    }
}
