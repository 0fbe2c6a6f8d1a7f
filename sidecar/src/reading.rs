//! A read from start to finish: the core's answer, and the waiting and loading that it may call for.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::time;

use crate::{
    cache::{Answer, Conditions, Found, Lease, Miss, Moment, Namespace, Shed, Stale, Value, Wait},
    load::{self, Failure, Flight, Loaded, Stream},
    service::Service,
    shared::Lookup,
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

/// A read that has to wait. `Service::finish` takes it up.
pub struct Pending {
    began: Moment,
    /// Until when it waits for another's fill, a version or a position.
    patience: Moment,
    waits: Waits,
    asked_tier: bool,
    errand: Option<Errand>,
}

/// What a read awaits before it goes on.
enum Errand {
    Flight(Flight),
    Lookup(Lookup),
    Strong,
}

impl Pending {
    /// A read that has not been tried yet, and will not wait for another's fill.
    pub fn untried(now: Moment) -> Pending {
        Pending { began: now, patience: Moment::NEVER, waits: Waits::ForRoom, asked_tier: false, errand: None }
    }
}

impl Service {
    #[inline]
    pub fn read<T>(
        self: &Arc<Self>,
        key: &[u8],
        conditions: Conditions,
        waits: Waits,
        now: Moment,
        encode: impl FnOnce(Outcome<'_>) -> T,
    ) -> Result<T, Pending> {
        let mut pending = Pending { waits, asked_tier: waits == Waits::Never, ..Pending::untried(now) };
        pending.patience = self.patience(waits, conditions, now);
        self.attempt(key, conditions, &mut pending, now, encode).map_err(|_| pending)
    }

    #[inline]
    fn patience(&self, waits: Waits, conditions: Conditions, now: Moment) -> Moment {
        match waits {
            Waits::ForFill => now + if conditions.asks_for_more() { CONDITION_WAIT } else { self.settings.fill_wait },
            Waits::ForRoom | Waits::Never => Moment::NEVER,
        }
    }

    pub async fn finish<T>(
        self: &Arc<Self>,
        key: &[u8],
        conditions: Conditions,
        mut pending: Pending,
        encode: impl Fn(Outcome<'_>) -> T,
    ) -> T {
        loop {
            match pending.errand.take() {
                Some(Errand::Flight(flight)) => {
                    let (lease, loaded) = (flight.lease, flight.loaded().await);
                    // The reader may have pushed the object since that flight looked for it.
                    let looked_too_early = matches!(*loaded, Loaded::Value { value: None, .. })
                        && lease.at() < pending.began
                        && self.cache.namespaces.of(key).is_in_git(key);
                    if !looked_too_early {
                        return self.deliver(key, conditions, lease, &loaded, encode).await;
                    }
                }
                Some(Errand::Lookup(lookup)) => {
                    lookup.ended().await;
                    // The first of those who waited together gets the lease, and the others wait for its fill.
                    pending.patience = self.patience(pending.waits, conditions, self.clock.now());
                }
                Some(Errand::Strong) => {
                    let shared = self.shared.as_ref().expect("only a tier is asked");
                    if let Some(encoded) =
                        shared.read_strong(self, key, conditions, |found| encode(Outcome::Found(found))).await
                    {
                        self.metrics.namespaces[self.cache.namespaces.of(key).index].hits.inc();
                        return encoded;
                    }
                }
                None => {}
            }
            // Both are listening from here on, so a signal between the look and the wait is not lost.
            let (filled, advanced) = (pin!(self.fill_signal(key).notified()), pin!(self.advanced.notified()));
            let (now, has_waited) = (self.clock.now(), pending.waits == Waits::ForFill);
            let encoded = self.attempt(key, conditions, &mut pending, now, |outcome| {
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
        self: &Arc<Self>,
        key: &[u8],
        conditions: Conditions,
        pending: &mut Pending,
        now: Moment,
        encode: impl FnOnce(Outcome<'_>) -> T,
    ) -> Result<T, Wait> {
        let namespace = self.cache.namespaces.of(key);
        let metrics = &self.metrics.namespaces[namespace.index];
        let conditions = Conditions { skips_tier: pending.asked_tier, ..conditions };
        match self.cache.read(key, namespace, conditions, pending.patience, now)? {
            Answer::Hit(hit) => {
                let mut found = hit.found();
                if found.refresh.is_some() {
                    self.refresh(key, namespace, &mut found);
                }
                if pending.waits != Waits::Never
                    && self.lacks_room(found.value.map_or(0, Value::len), pending.began, now)
                {
                    return Err(Wait(now + ROOM_POLL));
                }
                metrics.hits.inc();
                Ok(encode(Outcome::Found(found)))
            }
            Answer::Miss(miss) => {
                metrics.misses.inc();
                self.count_budget(miss.go);
                Ok(encode(Outcome::Miss(miss)))
            }
            Answer::Stale(stale) => {
                metrics.stale_reads.inc();
                self.count_budget(stale.go);
                Ok(encode(Outcome::Stale(stale)))
            }
            Answer::AskTier => {
                let claims = pending.waits == Waits::ForFill || namespace.origin.is_some();
                pending.asked_tier = true;
                pending.errand = match &self.shared {
                    _ if namespace.is_strong_here() => Some(Errand::Strong),
                    Some(shared) if !self.loader.is_loading(key) => {
                        shared.look_up(self, key, claims).map(Errand::Lookup)
                    }
                    _ => None,
                };
                Err(Wait(now))
            }
            Answer::Load => {
                metrics.misses.inc();
                match load::join_or_start(self, key, namespace, conditions, now) {
                    Ok(flight) => {
                        pending.errand = Some(Errand::Flight(flight));
                        Err(Wait(now))
                    }
                    Err(failure) => Ok(encode(Outcome::Failed(&failure))),
                }
            }
        }
    }

    #[cold]
    fn refresh(self: &Arc<Self>, key: &[u8], namespace: &Namespace, found: &mut Found<'_>) {
        self.metrics.refreshes.inc();
        if let Some(lease) = found.refresh.take_if(|_| namespace.origin.is_some()) {
            load::refresh(self, key, namespace, lease);
        }
    }

    pub fn count_budget(&self, go: Result<(), Shed>) {
        go.map_or_else(|shed| &self.metrics.shed[shed as usize], |()| &self.metrics.origin_reads).inc();
    }

    #[inline]
    fn lacks_room(&self, bytes: usize, began: Moment, now: Moment) -> bool {
        bytes > LARGE_REPLY_BYTES && now < began + ROOM_WAIT && !self.holdings.has_room(bytes)
    }

    /// A reader that was waiting gets what was loaded even if that could not be stored, as it would have
    /// from the origin itself.
    async fn deliver<T>(
        self: &Arc<Self>,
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
                return match self.loader.stream(object.clone()).await {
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
