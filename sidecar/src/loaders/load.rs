//! Chooses the source of a key, and limits how many loads run at once.

use std::{sync::Arc, time::Duration};

use fenceline_config::Config;
use fenceline_core::{Moment, Namespace, Namespaces};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    LoadFailure, LoadFailureKind, Loaded, Reservation, ValueStream,
    git::{Git, Name, Object},
    origin::Origin,
};
use crate::telemetry::degraded::Degraded;

/// The most large objects streamed at once. Each takes a thread and a few chunks.
const MAX_STREAMS: usize = 16;
/// How long a read from Git waits for a thread.
const GIT_WAIT: Duration = Duration::from_secs(10);

/// One load. It blocks the thread that runs it.
pub enum Load {
    Fetch(Arc<Origin>, String),
    Read(Arc<Git>, Name),
}

impl Load {
    /// Waits until the source can take one more load.
    pub async fn acquire_thread(&self) -> Result<OwnedSemaphorePermit, LoadFailure> {
        let (threads, wait) = match self {
            Load::Fetch(origin, _) => (&origin.connections, origin.timeout),
            Load::Read(git, _) => (&git.threads, GIT_WAIT),
        };
        timeout(wait, threads.clone().acquire_owned()).await.ok().and_then(Result::ok).ok_or_else(|| {
            LoadFailure::busy("every loading thread is taken; raise `origin_connections`, or `threads` in [git]")
        })
    }
}

/// The HTTP origins and the Git root of all namespaces.
pub struct Loaders {
    /// By `Namespace::index`.
    origins: Vec<Option<Arc<Origin>>>,
    pub git: Option<Arc<Git>>,
    streams: Arc<Semaphore>,
}

impl Loaders {
    pub fn new(config: &Config, namespaces: &Namespaces, degraded: &mut Vec<Degraded>) -> Loaders {
        let git = config.git.as_ref().map(|git| Git::new(git, config.sidecar.largest_value_bytes()));
        Loaders {
            origins: namespaces.all().iter().map(|namespace| Origin::of(namespace, degraded).map(Arc::new)).collect(),
            git: git.map(Arc::new),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
        }
    }

    /// Prepares the load of a key whose namespace reads through.
    pub fn prepare(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Load, LoadFailure> {
        match (&self.origins[namespace.index], &self.git) {
            (Some(origin), _) if !namespace.is_in_git(key) => Ok(Load::Fetch(origin.clone(), origin.admit(key, now)?)),
            (_, git) => Ok(Load::Read(git.clone().expect("a key is in Git only with a root"), Name::parse(key)?)),
        }
    }

    pub async fn stream(&self, object: Arc<Object>) -> Result<ValueStream, LoadFailure> {
        let permit = timeout(GIT_WAIT, self.streams.clone().acquire_owned()).await.ok().and_then(Result::ok);
        let permit = permit.ok_or_else(|| LoadFailure::busy("too many large objects are being sent"))?;
        ValueStream::start(object.length(), move |out| object.write_to(out).inspect(|()| drop(permit))).await
    }

    pub fn is_breaker_open(&self, namespace: &Namespace) -> Option<bool> {
        self.origins[namespace.index].as_ref().map(|origin| origin.breaker.lock().is_open())
    }
}

/// Reads an object. `held` gives the value if the cache has it already, and only its presence in the repository must be
/// confirmed.
pub fn read_from_git(
    git: &Git,
    name: &Name,
    max_bytes: usize,
    reservation: &mut Reservation<'_>,
    held: impl FnOnce() -> Option<Vec<u8>>,
    now: Moment,
) -> Result<Loaded, LoadFailure> {
    let failure =
        |error| LoadFailure::new(LoadFailureKind::Repository, format!("{}: {error}", name.repository.display()));
    let Some(object) = git.find(name, now).map_err(failure)? else {
        return Ok(Loaded::Value { value: None, version: None, depends: Vec::new() });
    };
    if object.length() > max_bytes as u64 {
        return Ok(Loaded::Large(Arc::new(object)));
    }
    reservation.take(object.length() as usize, object.copies())?;
    let bytes = held().inspect(|_| git.note_recheck(name)).map_or_else(|| object.to_vec(), Ok).map_err(failure)?;
    Ok(Loaded::Value { value: Some(reservation.block(bytes)), version: None, depends: Vec::new() })
}
