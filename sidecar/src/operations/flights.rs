//! Read-through: the sidecar loads a value and fills it, once for any number of readers. One such load is a flight.
//!
//! A reader joins a flight only if its lease is younger than the key's last invalidation. So a read that
//! begins after an invalidation never gets what was loaded before it.

use std::sync::Arc;

use fenceline_config::Compression;
use fenceline_core::{Cache, Conditions, Content, Fill, Lease, Moment, Namespace};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::spawn_blocking};

use super::Fills;
use crate::{
    clock::Clock,
    loaders::{Claim, Errand, Failure, Loaded, Loaders},
    memory::Room,
    metrics::Metrics,
    tier::Entries,
    validation::Validators,
};

const MAX_FLIGHTS: usize = 4096;

enum Landing {
    /// By the readers whose turn it is.
    Awaited(Vec<oneshot::Sender<Arc<Loaded>>>),
    /// A value that holds room is not kept for a reader that is ahead of its turn, since the loads before it may need that room.
    Over(Option<Arc<Loaded>>),
}

#[derive(Clone)]
pub struct Flight {
    pub lease: Lease,
    landing: Arc<Mutex<Landing>>,
}

impl Flight {
    /// Nothing if the value has come and gone. The reader must then read again.
    pub async fn loaded(self) -> Option<Arc<Loaded>> {
        let (land, landed) = oneshot::channel();
        match &mut *self.landing.lock() {
            Landing::Awaited(readers) => readers.push(land),
            Landing::Over(kept) => return kept.clone(),
        }
        landed.await.ok()
    }

    fn land(&self, loaded: Arc<Loaded>) {
        let over = Landing::Over((!loaded.holds_room()).then(|| loaded.clone()));
        if let Landing::Awaited(readers) = std::mem::replace(&mut *self.landing.lock(), over) {
            readers.into_iter().for_each(|reader| drop(reader.send(loaded.clone())));
        }
    }
}

#[derive(Default)]
pub struct UnderWay(Mutex<HashMap<Box<[u8]>, Flight>>);

pub struct Flights {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub loaders: Arc<Loaders>,
    pub validators: Arc<Validators>,
    pub fills: Arc<Fills>,
    pub tier: Option<Arc<Entries>>,
    pub metrics: Arc<Metrics>,
    pub room: Arc<Room>,
    pub under_way: UnderWay,
}

impl Flights {
    pub fn is_loading(&self, key: &[u8]) -> bool {
        self.under_way.0.lock().contains_key(key)
    }

    pub fn join_or_start(
        self: &Arc<Self>,
        key: &[u8],
        namespace: &Namespace,
        conditions: Conditions,
        now: Moment,
    ) -> Result<Flight, Failure> {
        let (under_way, count) = {
            let flights = self.under_way.0.lock();
            (flights.get(key).cloned(), flights.len())
        };
        // A reader that knows of a write may be ahead of this pod's invalidations.
        let may_join = |flight: &Flight| !conditions.asks_for_more() && self.cache.may_join(key, flight.lease, now);
        if let Some(flight) = under_way.filter(may_join) {
            self.metrics.coalesced.inc();
            return Ok(flight);
        }
        if count >= MAX_FLIGHTS {
            return Err(Failure::busy("too many keys are being loaded"));
        }
        let errand = self.loaders.errand(key, namespace, now);
        let errand = errand.inspect_err(|failure| self.metrics.count_load(namespace, failure.reason.name()))?;
        let lease = self.cache.begin_load(key, namespace, now);
        if !namespace.is_in_git(key) {
            self.metrics.count_budget(lease.map(drop));
        }
        Ok(self.start(key, lease.map_err(Failure::shed)?, errand))
    }

    /// Loads again in the background. It takes none of the core's locks, so the hit may still be held.
    pub fn refresh(self: &Arc<Self>, key: &[u8], namespace: &Namespace, lease: Lease) {
        if self.under_way.0.lock().len() < MAX_FLIGHTS
            && let Ok(errand) = self.loaders.errand(key, namespace, lease.at())
        {
            self.start(key, lease, errand);
        }
    }

    fn start(self: &Arc<Self>, key: &[u8], lease: Lease, errand: Errand) -> Flight {
        let flight = Flight { lease, landing: Arc::new(Mutex::new(Landing::Awaited(Vec::new()))) };
        self.under_way.0.lock().insert(key.into(), flight.clone());
        let (flights, own, key) = (self.clone(), flight.clone(), Arc::<[u8]>::from(key));
        tokio::spawn(async move {
            let tier = flights.tier.as_ref().filter(|_| matches!(errand, Errand::Fetch(..)));
            let loaded = tokio::select! {
                loaded = flights.fly(&key, lease, errand) => loaded.unwrap_or_else(Loaded::Failed),
                Some(never) = async { Some(tier?.keep_claim(&key).await) } => match never {},
            };
            if let (Loaded::Failed(_), Some(tier)) = (&loaded, tier) {
                tier.offer(&key, None);
            }
            flights.metrics.count_load(flights.cache.namespaces.of(&key), loaded.name());
            let mut under_way = flights.under_way.0.lock();
            if under_way.get(&*key).is_some_and(|flight| flight.lease == lease) {
                under_way.remove(&*key);
            }
            own.land(Arc::new(loaded));
        });
        flight
    }

    async fn fly(self: &Arc<Self>, key: &Arc<[u8]>, lease: Lease, errand: Errand) -> Result<Loaded, Failure> {
        let _turn = errand.turn().await?;
        let (flights, key) = (self.clone(), key.clone());
        let work = spawn_blocking(move || flights.load_and_fill(&key, lease, &errand));
        work.await.map_err(|_| Failure::busy("the sidecar is stopping"))?
    }

    fn load_and_fill(&self, key: &[u8], lease: Lease, errand: &Errand) -> Result<Loaded, Failure> {
        let Flights { cache, clock, metrics, .. } = self;
        let (namespace, began) = (cache.namespaces.of(key), clock.now());
        let claim = &mut Claim::new(&self.room, (namespace.compression != Compression::None).into());
        let mut loaded = match errand {
            Errand::Fetch(origin, url) => {
                let fetched = origin.fetch(url, claim, clock).and_then(|loaded| match &loaded {
                    Loaded::Value { value: Some(value), .. } => {
                        self.validators.check(key, namespace, value).map(|()| loaded).map_err(Failure::invalid)
                    }
                    _ => Ok(loaded),
                });
                metrics.origin_seconds.observe(clock.now().since(began).as_secs_f64());
                fetched.inspect_err(|_| cache.note_failed_load(clock.now().since(lease.at())))?
            }
            Errand::Read(git, name) => {
                let loaded = git.read(name, namespace.max_value_bytes, claim, || cache.unchecked(key, began), began);
                metrics.git_seconds.observe(clock.now().since(began).as_secs_f64());
                loaded?
            }
        };
        // A push must show at once, so Git's "no such object" is not stored.
        if let Loaded::Value { value, version, depends } = &mut loaded
            && (value.is_some() || matches!(errand, Errand::Fetch(..)))
        {
            let content = value.as_ref().map_or(Content::Absent, |block| Content::Value(block));
            self.fills.store(
                key,
                namespace,
                Fill { content, lease: Some(lease), version: *version, ttl: None, depends },
            );
            value.iter_mut().filter_map(Arc::get_mut).for_each(|block| block.trim());
        }
        Ok(loaded)
    }
}
