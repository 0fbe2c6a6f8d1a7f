//! Client-side caching: a tracking client keeps values in its own process, and the sidecar pushes invalidations to it.

use std::{sync::Arc, time::Duration};

use fenceline_config::Mode;
use fenceline_core::{Cache, ClientId, Found, Moment, Wake};
use fenceline_schemas::database::untag;
use tokio::{sync::Notify, time::sleep};

use crate::{clock::Clock, protocols::resp::wire::Encoder};

/// Which of a client's reads are tracked, as CLIENT TRACKING chose.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrackingMode {
    All,
    OptIn,
    OptOut,
    Broadcast,
}

/// A client's registration in the cache's tracking table. Dropping it unregisters the client.
pub struct Tracker {
    pub mode: TrackingMode,
    /// The previous command was CLIENT CACHING.
    pub opted: bool,
    prefixes: Vec<Box<[u8]>>,
    signal: Arc<Notify>,
    cache: Arc<Cache>,
    client: ClientId,
}

impl Tracker {
    /// The tracker takes effect with the first call of `register`.
    pub fn new(cache: Arc<Cache>, client: ClientId, mode: TrackingMode, signal: Arc<Notify>) -> Tracker {
        Tracker { mode, opted: false, prefixes: Vec::new(), signal, cache, client }
    }

    /// Registers the client with these broadcast prefixes, in place of any earlier ones.
    pub fn register(&mut self, prefixes: Vec<Box<[u8]>>) {
        self.cache.tracking.join(self.client, prefixes.clone(), notifier(&self.signal));
        (self.prefixes, self.opted) = (prefixes, false);
    }

    pub fn prefixes(&self) -> &[Box<[u8]>] {
        &self.prefixes
    }

    pub fn signal(&self) -> &Arc<Notify> {
        &self.signal
    }

    /// Returns whether the client may cache the key. Call it before the read, so that no invalidation is missed.
    pub fn track(&self, key: &[u8]) -> bool {
        let is_tracked = match self.mode {
            TrackingMode::All => true,
            TrackingMode::OptIn => self.opted,
            TrackingMode::OptOut => !self.opted,
            TrackingMode::Broadcast => self.prefixes.iter().any(|prefix| key.starts_with(prefix)),
        };
        if is_tracked {
            self.cache.tracking.track(self.client, key);
        }
        is_tracked
    }

    /// Schedules the push for a tracked hit's expiry. A value with dependencies is invalidated at once, since no push
    /// would come when one of those changes.
    pub fn note_hit(&self, key: &[u8], hit: &Found<'_>) {
        if hit.is_dependent {
            self.cache.tracking.changed(key);
        } else {
            self.cache.tracking.note_expiry(key, hit.expires);
        }
    }

    /// How long the client may cache a hit. A paused sidecar pushes nothing, so the time ends at the gate's deadline.
    pub fn max_ttl(&self, key: &[u8], hit: &Found<'_>) -> Option<Duration> {
        let staleness = if hit.is_dependent { Duration::MAX } else { hit.staleness };
        (self.cache.namespaces.of(key).mode == Mode::Fenced)
            .then(|| self.cache.gate.max_lag().saturating_sub(staleness))
    }

    pub fn write_invalidations(&self, out: &mut Encoder<'_>) {
        let notices = self.cache.tracking.take_notices(self.client);
        if notices.flush {
            return out.invalidation(None);
        }
        // One key a push, as Redis sends them. redis-py fails part way through a push that has several.
        notices.keys.iter().for_each(|key| out.invalidation(Some(untag(key).0)));
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.cache.tracking.leave(self.client);
    }
}

fn notifier(signal: &Arc<Notify>) -> Wake {
    let signal = signal.clone();
    Box::new(move || signal.notify_one())
}

/// Invalidates tracking clients' copies when an entry expires or a gate closes. Never returns.
pub async fn invalidate_tracked_on_time(cache: &Cache, clock: &Clock, advanced: &Notify) {
    let (tracking, gate) = (&cache.tracking, &cache.gate);
    let sooner = Arc::default();
    tracking.on_earlier_expiry(notifier(&sooner));
    let mut open: Vec<_> = gate.deadlines().map(|_| false).collect();
    loop {
        let (now, advanced) = (clock.now(), advanced.notified());
        let mut next = tracking.expire(now);
        for (was_open, deadline) in open.iter_mut().zip(gate.deadlines()) {
            if std::mem::replace(was_open, now < deadline) && now >= deadline {
                tracking.changed_prefix(b"");
            }
            next = next.min(if now < deadline { deadline } else { Moment::FOREVER });
        }
        tokio::select! {
            () = sooner.notified() => {}
            () = advanced, if tracking.is_in_use() => {}
            () = sleep(next.since(now).min(Duration::from_secs(3600))) => {}
        }
    }
}
