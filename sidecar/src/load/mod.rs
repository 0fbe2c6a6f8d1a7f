//! Read-through: the sidecar loads a value from an HTTP origin or from Git, once for any number of readers.
//!
//! A reader joins a flight only if its lease is younger than the key's last invalidation. So a read that
//! begins after an invalidation never gets what was loaded before it.

mod failure;
mod git;
mod origin;
mod stream;
mod url;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
pub use failure::{Failure, Reason};
use fenceline_schemas::{Version, config::Config};
use foldhash::HashMap;
pub use git::{is_named_by, recheck};
use parking_lot::Mutex;
pub use stream::Stream;
use tokio::{
    sync::{Semaphore, watch},
    task::spawn_blocking,
    time::timeout,
};

use crate::{
    cache::{Conditions, Content, Fill, Lease, Moment, Namespace, Namespaces},
    service::Service,
};

const MAX_FLIGHTS: usize = 4096;
/// Each has a thread and a few chunks.
const MAX_STREAMS: usize = 16;
/// How long a read from Git waits for a thread.
const GIT_WAIT: Duration = Duration::from_secs(10);

pub enum Loaded {
    /// With no value if there is no such row.
    Value {
        value: Option<Vec<u8>>,
        version: Option<Version>,
    },
    Large(Arc<git::Object>),
    Failed(Failure),
}

#[derive(Clone)]
pub struct Flight {
    pub lease: Lease,
    landed: watch::Receiver<Option<Arc<Loaded>>>,
}

impl Flight {
    pub async fn loaded(mut self) -> Arc<Loaded> {
        let landed = self.landed.wait_for(Option::is_some).await.ok().and_then(|landed| landed.clone());
        landed.unwrap_or_else(|| Arc::new(Loaded::Failed(Failure::busy("the sidecar is stopping"))))
    }
}

pub struct Loader {
    /// By `Namespace::index`.
    origins: Vec<Option<origin::Origin>>,
    git: Option<git::Git>,
    flights: Mutex<HashMap<Box<[u8]>, Flight>>,
    streams: Arc<Semaphore>,
}

impl Loader {
    pub fn new(config: &Config, namespaces: &Namespaces) -> Result<Loader> {
        Ok(Loader {
            origins: namespaces.all().iter().map(origin::Origin::of).collect::<Result<_>>()?,
            git: config.git.as_ref().map(|git| git::Git::new(git, config.sidecar.largest_value_bytes())).transpose()?,
            flights: Mutex::default(),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
        })
    }

    pub async fn stream(&self, object: Arc<git::Object>) -> Result<Stream, Failure> {
        let turn = timeout(GIT_WAIT, self.streams.clone().acquire_owned()).await.ok().and_then(Result::ok);
        let turn = turn.ok_or_else(|| Failure::busy("too many large objects are being sent"))?;
        Stream::start(object.length(), move |out| object.write_to(out).inspect(|()| drop(turn))).await
    }

    pub fn is_loading(&self, key: &[u8]) -> bool {
        self.flights.lock().contains_key(key)
    }

    pub fn has_git(&self) -> bool {
        self.git.is_some()
    }

    pub fn tidy(&self, now: Moment) {
        self.git.iter().for_each(|git| git.close_idle(now));
    }

    pub fn is_breaker_open(&self, namespace: &Namespace) -> Option<bool> {
        self.origins[namespace.index].as_ref().map(|origin| origin.breaker.lock().is_open())
    }
}

/// What a flight does.
enum Errand {
    Fetch(String),
    Read(git::Name),
}

impl Errand {
    fn of(loader: &Loader, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Errand, Failure> {
        match &loader.origins[namespace.index] {
            Some(origin) if !namespace.is_in_git(key) => origin.admit(key, now).map(Errand::Fetch),
            _ => git::Name::parse(key).map(Errand::Read),
        }
    }
}

pub fn join_or_start(
    service: &Arc<Service>,
    key: &[u8],
    namespace: &Namespace,
    conditions: Conditions,
    now: Moment,
) -> Result<Flight, Failure> {
    let (under_way, count) = {
        let flights = service.loader.flights.lock();
        (flights.get(key).cloned(), flights.len())
    };
    // A reader that knows of a write may be ahead of this pod's invalidations.
    let may_join = |flight: &Flight| !conditions.asks_for_more() && service.cache.may_join(key, flight.lease, now);
    if let Some(flight) = under_way.filter(may_join) {
        service.metrics.coalesced.inc();
        return Ok(flight);
    }
    if count >= MAX_FLIGHTS {
        return Err(Failure::busy("too many keys are being loaded"));
    }
    let errand = Errand::of(&service.loader, key, namespace, now)
        .inspect_err(|failure| service.metrics.count_load(namespace, failure.reason.name()))?;
    let lease = service.cache.begin_load(key, namespace, now);
    if !namespace.is_in_git(key) {
        service.count_budget(lease.map(drop));
    }
    Ok(start(service, key, lease.map_err(Failure::shed)?, errand))
}

/// Loads again in the background. It takes none of the core's locks, so the hit may still be held.
pub fn refresh(service: &Arc<Service>, key: &[u8], namespace: &Namespace, lease: Lease) {
    if service.loader.flights.lock().len() < MAX_FLIGHTS
        && let Ok(errand) = Errand::of(&service.loader, key, namespace, lease.at())
    {
        start(service, key, lease, errand);
    }
}

fn start(service: &Arc<Service>, key: &[u8], lease: Lease, errand: Errand) -> Flight {
    let (land, landed) = watch::channel(None);
    let flight = Flight { lease, landed };
    service.loader.flights.lock().insert(key.into(), flight.clone());
    let (service, key) = (service.clone(), Arc::<[u8]>::from(key));
    tokio::spawn(async move {
        let shared = service.shared.as_ref().filter(|_| matches!(errand, Errand::Fetch(_)));
        let loaded = tokio::select! {
            loaded = fly(&service, &key, lease, errand) => loaded.unwrap_or_else(Loaded::Failed),
            Some(never) = async { Some(shared?.keep_claim(&key).await) } => match never {},
        };
        if let (Loaded::Failed(_), Some(shared)) = (&loaded, shared) {
            shared.offer(&key, None, service.clock.both());
        }
        let outcome = match &loaded {
            Loaded::Value { value: Some(_), .. } => "found",
            Loaded::Value { value: None, .. } => "absent",
            Loaded::Large(_) => "streamed",
            Loaded::Failed(failure) => failure.reason.name(),
        };
        service.metrics.count_load(service.cache.namespaces.of(&key), outcome);
        let mut flights = service.loader.flights.lock();
        if flights.get(&*key).is_some_and(|flight| flight.lease == lease) {
            flights.remove(&*key);
        }
        land.send_replace(Some(Arc::new(loaded)));
    });
    flight
}

async fn fly(service: &Arc<Service>, key: &Arc<[u8]>, lease: Lease, errand: Errand) -> Result<Loaded, Failure> {
    let (loader, index) = (&service.loader, service.cache.namespaces.of(key).index);
    let (threads, wait) = match (&errand, &loader.origins[index], &loader.git) {
        (Errand::Fetch(_), Some(origin), _) => (&origin.connections, origin.timeout),
        (_, _, git) => (&git.as_ref().expect("a key is in Git only with a root").threads, GIT_WAIT),
    };
    let _turn = timeout(wait, threads.acquire()).await.map_err(|_| {
        Failure::busy("every loading thread is taken; raise `origin_connections`, or `threads` in [git]")
    })?;
    let (service, key) = (service.clone(), key.clone());
    let work = spawn_blocking(move || load_and_fill(&service, &key, lease, &errand));
    work.await.map_err(|_| Failure::busy("the sidecar is stopping"))?
}

fn load_and_fill(service: &Service, key: &[u8], lease: Lease, errand: &Errand) -> Result<Loaded, Failure> {
    let Service { loader, cache, clock, .. } = service;
    let (namespace, began) = (cache.namespaces.of(key), clock.now());
    let loaded = match (errand, &loader.origins[namespace.index], &loader.git) {
        (Errand::Fetch(url), Some(origin), _) => {
            let fetched = origin.fetch(url, clock).and_then(|loaded| match &loaded {
                Loaded::Value { value: Some(value), .. } => {
                    service.checks.check(key, namespace, value).map(|()| loaded).map_err(Failure::invalid)
                }
                _ => Ok(loaded),
            });
            service.metrics.origin_seconds.observe(clock.now().since(began).as_secs_f64());
            fetched.inspect_err(|_| cache.note_failed_load(clock.now().since(lease.at())))?
        }
        (Errand::Read(name), _, Some(git)) => {
            let loaded = git.read(name, namespace.max_value_bytes, cache.unchecked(key, began), began);
            service.metrics.git_seconds.observe(clock.now().since(began).as_secs_f64());
            loaded?
        }
        _ => unreachable!("an errand is made only for a source that exists"),
    };
    // A push must show at once, so Git's "no such object" is not stored.
    if let Loaded::Value { value, version } = &loaded
        && (value.is_some() || matches!(errand, Errand::Fetch(_)))
    {
        let content = value.as_deref().map_or(Content::Absent, Content::Value);
        service.store(key, namespace, Fill { content, lease: Some(lease), version: *version, ttl: None });
    }
    Ok(loaded)
}
