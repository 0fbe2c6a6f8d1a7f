//! A read from start to finish: the core's answer, and the waiting and loading that it may call for.

use std::{pin::pin, sync::Arc, time::Duration};

use fenceline_core::{Answer, Cache, Conditions, Found, Lease, Miss, Moment, Namespace, Stale, Value, Wait};
use tokio::{sync::Notify, time};

use super::{FillSignals, Flights, flights::Flight};
use crate::{
    clock::Clock,
    loaders::{Failure, Loaded, Stream},
    memory::Holdings,
    metrics::Metrics,
    tier::{Entries, Lookup},
};

/// How long a read waits for the version or the position that it asks for.
const CONDITION_WAIT: Duration = Duration::from_millis(5);
/// A reply of this size may not fit the socket. It waits up to `ROOM_WAIT` for others like it to drain,
/// since connections are closed once their buffers add up to too much.
const LARGE_REPLY_BYTES: usize = 128 << 10;
const ROOM_WAIT: Duration = Duration::from_secs(2);
const ROOM_POLL: Duration = Duration::from_millis(1);

pub enum Outcome<'a> {
    Found(Found<'a>),
    /// Too large to cache.
    Stream(Stream),
    Miss(Miss),
    Stale(Stale),
    Failed(&'a Failure),
}

/// What a read may wait for, beyond a load. All but the first may wait for the shared tier too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Waits {
    Never,
    ForRoom,
    ForFill,
}

#[derive(Clone, Copy)]
pub struct Read {
    pub conditions: Conditions,
    pub waits: Waits,
    pub began: Moment,
}

/// What a read awaits before it goes on.
enum Errand {
    Flight(Flight),
    Lookup(Lookup),
    Strong,
}

/// How far a read has come.
struct Progress {
    read: Read,
    /// Until when it waits for another's fill, a version or a position.
    patience: Moment,
    asked_tier: bool,
    errand: Option<Errand>,
}

/// A read that has to wait.
pub struct Pending {
    reads: Arc<Reads>,
    key: Vec<u8>,
    progress: Progress,
}

impl Pending {
    pub async fn finish<T>(self, encode: impl Fn(Outcome<'_>) -> T) -> T {
        self.reads.finish(&self.key, self.progress, encode).await
    }
}

pub struct Reads {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub flights: Arc<Flights>,
    pub tier: Option<Arc<Entries>>,
    pub filled: Arc<FillSignals>,
    /// Signalled whenever the position or the gate may have moved.
    pub advanced: Arc<Notify>,
    pub holdings: Arc<Holdings>,
    pub metrics: Arc<Metrics>,
    pub fill_wait: Duration,
}

impl Reads {
    /// `encode` may be called under the store's lock.
    #[inline]
    pub fn read<T>(
        self: &Arc<Self>,
        key: &[u8],
        read: Read,
        encode: impl FnOnce(Outcome<'_>) -> T,
    ) -> Result<T, Box<Pending>> {
        let patience = self.patience(read.waits, read.conditions, read.began);
        let mut progress = Progress { read, patience, asked_tier: read.waits == Waits::Never, errand: None };
        let tried = self.attempt(key, &mut progress, read.began, encode);
        tried.map_err(|_| Box::new(Pending { reads: self.clone(), key: key.to_vec(), progress }))
    }

    /// A read that is not even tried before its turn, and will not wait for another's fill.
    pub fn put_off(self: &Arc<Self>, key: &[u8], read: Read) -> Box<Pending> {
        let read = Read { waits: Waits::ForRoom, ..read };
        let progress = Progress { read, patience: Moment::NEVER, asked_tier: false, errand: None };
        Box::new(Pending { reads: self.clone(), key: key.to_vec(), progress })
    }

    #[inline]
    fn patience(&self, waits: Waits, conditions: Conditions, now: Moment) -> Moment {
        match waits {
            Waits::ForFill => now + if conditions.asks_for_more() { CONDITION_WAIT } else { self.fill_wait },
            Waits::ForRoom | Waits::Never => Moment::NEVER,
        }
    }

    async fn finish<T>(&self, key: &[u8], mut progress: Progress, encode: impl Fn(Outcome<'_>) -> T) -> T {
        let Read { conditions, waits, began } = progress.read;
        loop {
            match progress.errand.take() {
                Some(Errand::Flight(flight)) => {
                    let (lease, loaded) = (flight.lease, flight.loaded().await);
                    // The reader may have pushed the object since that flight looked for it.
                    let looked_too_early = matches!(*loaded, Loaded::Value { value: None, .. })
                        && lease.at() < began
                        && self.cache.namespaces.of(key).is_in_git(key);
                    if !looked_too_early {
                        return self.deliver(key, conditions, lease, &loaded, encode).await;
                    }
                }
                Some(Errand::Lookup(lookup)) => {
                    lookup.ended().await;
                    // The first of those who waited together gets the lease, and the others wait for its fill.
                    progress.patience = self.patience(waits, conditions, self.clock.now());
                }
                Some(Errand::Strong) => {
                    let tier = self.tier.as_ref().expect("only a tier is asked");
                    if let Some(encoded) =
                        tier.read_strong(key, conditions, |found| encode(Outcome::Found(found))).await
                    {
                        self.metrics.namespaces[self.cache.namespaces.of(key).index].hits.inc();
                        return encoded;
                    }
                }
                None => {}
            }
            // Both are listening from here on, so a signal between the look and the wait is not lost.
            let (filled, advanced) =
                (pin!(self.filled.of(self.cache.hash(key)).notified()), pin!(self.advanced.notified()));
            let (now, has_waited) = (self.clock.now(), waits == Waits::ForFill);
            let encoded = self.attempt(key, &mut progress, now, |outcome| {
                self.metrics.coalesced.inc_by(u64::from(has_waited && matches!(outcome, Outcome::Found(_))));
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
        encode: impl FnOnce(Outcome<'_>) -> T,
    ) -> Result<T, Wait> {
        let namespace = self.cache.namespaces.of(key);
        let metrics = &self.metrics.namespaces[namespace.index];
        let Read { conditions, waits, began } = progress.read;
        let conditions = Conditions { skips_tier: progress.asked_tier, ..conditions };
        match self.cache.read(key, namespace, conditions, progress.patience, now)? {
            Answer::Hit(hit) => {
                let mut found = hit.found();
                if found.refresh.is_some() {
                    self.refresh(key, namespace, &mut found);
                }
                if waits != Waits::Never && self.lacks_room(found.value.map_or(0, Value::len), began, now) {
                    return Err(Wait(now + ROOM_POLL));
                }
                metrics.hits.inc();
                Ok(encode(Outcome::Found(found)))
            }
            Answer::Miss(miss) => {
                metrics.misses.inc();
                self.metrics.count_budget(miss.go);
                Ok(encode(Outcome::Miss(miss)))
            }
            Answer::Stale(stale) => {
                metrics.stale_reads.inc();
                self.metrics.count_budget(stale.go);
                Ok(encode(Outcome::Stale(stale)))
            }
            Answer::AskTier => {
                let claims = waits == Waits::ForFill || namespace.origin.is_some();
                progress.asked_tier = true;
                progress.errand = match &self.tier {
                    _ if namespace.is_strong_here() => Some(Errand::Strong),
                    Some(tier) if !self.flights.is_loading(key) => tier.look_up(key, claims).map(Errand::Lookup),
                    _ => None,
                };
                Err(Wait(now))
            }
            Answer::Load => {
                metrics.misses.inc();
                match self.flights.join_or_start(key, namespace, conditions, now) {
                    Ok(flight) => {
                        progress.errand = Some(Errand::Flight(flight));
                        Err(Wait(now))
                    }
                    Err(failure) => Ok(encode(Outcome::Failed(&failure))),
                }
            }
        }
    }

    #[cold]
    fn refresh(&self, key: &[u8], namespace: &Namespace, found: &mut Found<'_>) {
        self.metrics.refreshes.inc();
        if let Some(lease) = found.refresh.take_if(|_| namespace.origin.is_some()) {
            self.flights.refresh(key, namespace, lease);
        }
    }

    #[inline]
    fn lacks_room(&self, bytes: usize, began: Moment, now: Moment) -> bool {
        bytes > LARGE_REPLY_BYTES && now < began + ROOM_WAIT && !self.holdings.has_room(bytes)
    }

    /// A reader that was waiting gets what was loaded even if that could not be stored, as it would have
    /// from the origin itself.
    async fn deliver<T>(
        &self,
        key: &[u8],
        conditions: Conditions,
        lease: Lease,
        loaded: &Loaded,
        encode: impl Fn(Outcome<'_>) -> T,
    ) -> T {
        let (value, version) = match loaded {
            Loaded::Value { value, version } => (value.as_deref(), *version),
            Loaded::Failed(failure) => return encode(Outcome::Failed(failure)),
            Loaded::Large(object) => {
                return match self.flights.loaders.stream(object.clone()).await {
                    Ok(stream) => encode(Outcome::Stream(stream)),
                    Err(failure) => encode(Outcome::Failed(&failure)),
                };
            }
        };
        let began = self.clock.now();
        while self.lacks_room(value.map_or(0, <[u8]>::len), began, self.clock.now()) {
            time::sleep(ROOM_POLL).await;
        }
        let (namespace, now) = (self.cache.namespaces.of(key), self.clock.now());
        if value.is_some() && version < conditions.min_version {
            return encode(Outcome::Miss(Miss { lease, go: Ok(()) }));
        }
        let Some(staleness) = self.cache.staleness_of_load(key, namespace, lease, now) else {
            return encode(Outcome::Failed(&Failure::timeout("the value took longer than max_lag to arrive")));
        };
        let expires = self.cache.expiry_of_load(key, lease, now);
        encode(Outcome::Found(Found {
            value: value.map(Value::plain),
            version,
            staleness,
            expires,
            now,
            refresh: None,
        }))
    }
}
