//! Where the sidecar gets a value itself: an HTTP origin, or a Git repository. Nothing here stores one.

mod claim;
mod failure;
mod git;
mod origin;
mod stream;
mod url;

use std::{sync::Arc, time::Duration};

pub use claim::{Claim, SMALL_LOAD_BYTES, wait_for_room};
pub use failure::{Failure, Reason};
use fenceline_config::Config;
use fenceline_core::{Moment, Namespace, Namespaces};
use fenceline_schemas::Version;
pub use git::is_named_by;
use git::{Git, Name, Object};
use origin::Origin;
pub use stream::{Chunk, Stream};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::{degraded::Degraded, memory::Block};

/// Each has a thread and a few chunks.
const MAX_STREAMS: usize = 16;
/// How long a read from Git waits for a thread.
const GIT_WAIT: Duration = Duration::from_secs(10);

pub enum Loaded {
    /// With no value if there is no such row.
    Value {
        value: Option<Arc<Block>>,
        version: Option<Version>,
        depends: Vec<Vec<u8>>,
    },
    Large(Arc<Object>),
    Failed(Failure),
}

impl Loaded {
    pub fn holds_room(&self) -> bool {
        matches!(self, Loaded::Value { value: Some(block), .. } if block.room.is_some())
    }

    /// For the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Loaded::Value { value: Some(_), .. } => "found",
            Loaded::Value { value: None, .. } => "absent",
            Loaded::Large(_) => "streamed",
            Loaded::Failed(failure) => failure.reason.name(),
        }
    }
}

/// One load. It blocks the thread that runs it.
pub enum Errand {
    Fetch(Arc<Origin>, String),
    Read(Arc<Git>, Name),
}

impl Errand {
    /// Waits until its source can take one more.
    pub async fn turn(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let (threads, wait) = match self {
            Errand::Fetch(origin, _) => (&origin.connections, origin.timeout),
            Errand::Read(git, _) => (&git.threads, GIT_WAIT),
        };
        timeout(wait, threads.clone().acquire_owned()).await.ok().and_then(Result::ok).ok_or_else(|| {
            Failure::busy("every loading thread is taken; raise `origin_connections`, or `threads` in [git]")
        })
    }
}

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
            origins: namespaces.all().iter().map(|own| Origin::of(own, degraded).map(Arc::new)).collect(),
            git: git.map(Arc::new),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
        }
    }

    /// For a key that its namespace reads through.
    pub fn errand(&self, key: &[u8], namespace: &Namespace, now: Moment) -> Result<Errand, Failure> {
        match (&self.origins[namespace.index], &self.git) {
            (Some(origin), _) if !namespace.is_in_git(key) => {
                Ok(Errand::Fetch(origin.clone(), origin.admit(key, now)?))
            }
            (_, git) => Ok(Errand::Read(git.clone().expect("a key is in Git only with a root"), Name::parse(key)?)),
        }
    }

    pub async fn stream(&self, object: Arc<Object>) -> Result<Stream, Failure> {
        let turn = timeout(GIT_WAIT, self.streams.clone().acquire_owned()).await.ok().and_then(Result::ok);
        let turn = turn.ok_or_else(|| Failure::busy("too many large objects are being sent"))?;
        Stream::start(object.length(), move |out| object.write_to(out).inspect(|()| drop(turn))).await
    }

    pub fn is_breaker_open(&self, namespace: &Namespace) -> Option<bool> {
        self.origins[namespace.index].as_ref().map(|origin| origin.breaker.lock().is_open())
    }
}
