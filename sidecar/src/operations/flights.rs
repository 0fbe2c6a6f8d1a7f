//! Read-through: the sidecar loads a value and fills it, once for any number of readers. One such load is a flight.
//!
//! A reader joins a flight only if its lease is younger than the key's last invalidation. So a read that
//! begins after an invalidation never gets what was loaded before it.

use std::sync::Arc;

use fenceline_config::Compression;
use fenceline_core::{Cache, Content, Fill, Lease, Moment, Namespace, ReadConditions};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{sync::oneshot, task::spawn_blocking};

use super::Fills;
use crate::{
    clock::Clock,
    loaders::{Load, LoadFailure, Loaded, Loaders, Reservation, read_from_git},
    memory::TransitBudget,
    telemetry::metrics::Metrics,
    tier::TierClient,
    validation::Validators,
};

const MAX_FLIGHTS: usize = 4096;

enum FlightState {
    /// The readers that are waiting for the result.
    Loading(Vec<oneshot::Sender<Arc<Loaded>>>),
    /// The result, unless it holds a transit permit. Such a value is not kept for a pipelined reader whose turn has not
    /// come, since the loads before it may need that transit budget.
    Done(Option<Arc<Loaded>>),
}

/// One load in progress.
#[derive(Clone)]
pub struct Flight {
    pub lease: Lease,
    state: Arc<Mutex<FlightState>>,
}

impl Flight {
    /// Waits for the result. `None` if it was not kept, and the reader must read again.
    pub async fn loaded(self) -> Option<Arc<Loaded>> {
        let (sender, receiver) = oneshot::channel();
        match &mut *self.state.lock() {
            FlightState::Loading(readers) => readers.push(sender),
            FlightState::Done(kept) => return kept.clone(),
        }
        receiver.await.ok()
    }

    fn complete(&self, loaded: Arc<Loaded>) {
        let done = FlightState::Done((!loaded.holds_transit()).then(|| loaded.clone()));
        if let FlightState::Loading(readers) = std::mem::replace(&mut *self.state.lock(), done) {
            readers.into_iter().for_each(|reader| drop(reader.send(loaded.clone())));
        }
    }
}

#[derive(Default)]
pub struct FlightTable(Mutex<HashMap<Box<[u8]>, Flight>>);

/// Starts loads, and coalesces the readers of each key.
pub struct Flights {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub loaders: Arc<Loaders>,
    pub validators: Arc<Validators>,
    pub fills: Arc<Fills>,
    pub tier: Option<Arc<TierClient>>,
    pub metrics: Arc<Metrics>,
    pub transit: Arc<TransitBudget>,
    pub under_way: FlightTable,
}

impl Flights {
    pub fn is_loading(&self, key: &[u8]) -> bool {
        self.under_way.0.lock().contains_key(key)
    }

    pub fn join_or_start(
        self: &Arc<Self>,
        key: &[u8],
        namespace: &Namespace,
        conditions: ReadConditions,
        now: Moment,
    ) -> Result<Flight, LoadFailure> {
        let (under_way, count) = {
            let flights = self.under_way.0.lock();
            (flights.get(key).cloned(), flights.len())
        };
        // A reader that knows of a write may be ahead of this pod's invalidations.
        let may_join = |flight: &Flight| {
            !conditions.asks_for_more()
                && flight.lease.at().back(self.cache.gate.max_lag()) > conditions.scope.since
                && self.cache.is_unfenced_since(key, flight.lease.at(), now)
        };
        if let Some(flight) = under_way.filter(may_join) {
            self.metrics.coalesced_reads.inc();
            return Ok(flight);
        }
        if count >= MAX_FLIGHTS {
            return Err(LoadFailure::busy("too many keys are being loaded"));
        }
        let load = self.loaders.prepare(key, namespace, now);
        let load = load.inspect_err(|failure| self.metrics.count_load(namespace, failure.reason.name()))?;
        let lease = self.cache.loads().begin(key, namespace, now);
        if !namespace.is_in_git(key) {
            self.metrics.count_budget(lease.map(drop));
        }
        Ok(self.start(key, lease.map_err(LoadFailure::shed)?, load))
    }

    /// Loads again in the background. It takes none of the core's locks, so the hit may still be held.
    pub fn refresh(self: &Arc<Self>, key: &[u8], namespace: &Namespace, lease: Lease) {
        if self.under_way.0.lock().len() < MAX_FLIGHTS
            && let Ok(load) = self.loaders.prepare(key, namespace, lease.at())
        {
            self.start(key, lease, load);
        }
    }

    fn start(self: &Arc<Self>, key: &[u8], lease: Lease, load: Load) -> Flight {
        let flight = Flight { lease, state: Arc::new(Mutex::new(FlightState::Loading(Vec::new()))) };
        self.under_way.0.lock().insert(key.into(), flight.clone());
        let (flights, started, key) = (self.clone(), flight.clone(), Arc::<[u8]>::from(key));
        tokio::spawn(async move {
            let tier = flights.tier.as_ref().filter(|_| matches!(load, Load::Fetch(..)));
            let loaded = tokio::select! {
                loaded = flights.run(&key, lease, load) => loaded.unwrap_or_else(Loaded::Failed),
                Some(never) = async { Some(tier?.renew_fill_lock(&key).await) } => match never {},
            };
            if let (Loaded::Failed(_), Some(tier)) = (&loaded, tier) {
                tier.offer(&key, None);
            }
            flights.metrics.count_load(flights.cache.namespaces.of(&key), loaded.name());
            let mut under_way = flights.under_way.0.lock();
            if under_way.get(&*key).is_some_and(|flight| flight.lease == lease) {
                under_way.remove(&*key);
            }
            started.complete(Arc::new(loaded));
        });
        flight
    }

    async fn run(self: &Arc<Self>, key: &Arc<[u8]>, lease: Lease, load: Load) -> Result<Loaded, LoadFailure> {
        let _permit = load.acquire_thread().await?;
        let (flights, key) = (self.clone(), key.clone());
        let work = spawn_blocking(move || flights.load_and_fill(&key, lease, &load));
        work.await.map_err(|_| LoadFailure::busy("the sidecar is stopping"))?
    }

    fn load_and_fill(&self, key: &[u8], lease: Lease, load: &Load) -> Result<Loaded, LoadFailure> {
        let Flights { cache, clock, metrics, .. } = self;
        let (namespace, began) = (cache.namespaces.of(key), clock.now());
        let reservation = &mut Reservation::new(&self.transit, (namespace.compression != Compression::None).into());
        let mut loaded = match load {
            Load::Fetch(origin, url) => {
                let fetched = origin.fetch(url, reservation, clock).and_then(|loaded| match &loaded {
                    Loaded::Value { value: Some(value), .. } => {
                        self.validators.check(key, namespace, value).map(|()| loaded).map_err(LoadFailure::invalid)
                    }
                    _ => Ok(loaded),
                });
                metrics.origin_seconds.observe(clock.now().since(began).as_secs_f64());
                fetched.inspect_err(|_| cache.loads().note_failure(clock.now().since(lease.at())))?
            }
            Load::Read(git, name) => {
                let loaded = read_from_git(
                    git,
                    name,
                    namespace.max_value_bytes,
                    reservation,
                    || cache.loads().unchecked_git_object(key, began),
                    began,
                );
                metrics.git_seconds.observe(clock.now().since(began).as_secs_f64());
                loaded?
            }
        };
        // A push must show at once, so Git's "no such object" is not stored.
        if let Loaded::Value { value, version, depends } = &mut loaded
            && (value.is_some() || matches!(load, Load::Fetch(..)))
        {
            let content = value.as_ref().map_or(Content::Absent, |block| Content::Value(block));
            self.fills.store(
                key,
                namespace,
                Fill { lease: Some(lease), version: *version, depends, ..Fill::bare(content) },
            );
            value.iter_mut().filter_map(Arc::get_mut).for_each(|block| block.trim());
        }
        Ok(loaded)
    }
}
