//! A blocking client of a Fenceline sidecar. Share one between threads; from async code, call it on a
//! blocking thread.
//!
//! ```no_run
//! use fenceline_client::{Client, Options, Row};
//!
//! let cache = Client::new(Options::default());
//! let commit = cache.get_or_load("ref:1/main", || Ok(Some(Row::new("a11ce00").version(7))))?;
//! # Ok::<(), fenceline_client::Error>(())
//! ```
#![expect(clippy::disallowed_methods, reason = "the client does its own I/O")]

mod answer;
mod connection;
mod flights;
mod hot;
mod limiter;
mod options;
mod pool;
mod tracker;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use answer::Answer;
use flights::Flights;
use limiter::Limiter;
pub use options::Options;
use pool::Pool;
use tracker::Tracker;

/// Nothing if there is no such row.
pub type Value = Option<Arc<[u8]>>;
pub type LoadError = Box<dyn std::error::Error + Send + Sync>;

/// What a loader read.
pub struct Row {
    value: Arc<[u8]>,
    version: Option<i64>,
}

impl Row {
    pub fn new(value: impl AsRef<[u8]>) -> Row {
        Row { value: value.as_ref().into(), version: None }
    }

    /// The column that the key's rule names as its `version`.
    pub fn version(self, version: i64) -> Row {
        Row { version: Some(version), ..self }
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The value is not cached, and the database must be spared. Fail or degrade the request.
    #[error("the value is not cached, and the budget for loading it is used up")]
    Shed,
    #[error("the loader failed: {0}")]
    Load(#[source] Arc<dyn std::error::Error + Send + Sync>),
    /// The sidecar's error, beginning with its code.
    #[error("the sidecar answered: {0}")]
    Refused(String),
    /// Only from `invalidate`: a read falls through instead.
    #[error("the sidecar cannot be reached")]
    Unreachable,
}

/// Counts since the client was made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    pub hot_hits: u64,
    /// Invalidations that the sidecar pushed.
    pub notices: u64,
    /// Reads that found no sidecar.
    pub unreachable: u64,
}

pub struct Client {
    reads: Pool,
    /// Apart, or a fill would queue behind the very reads that wait for it.
    writes: Pool,
    tracker: Tracker,
    flights: Flights,
    limiter: Limiter,
    unreachable: AtomicU64,
}

impl Client {
    /// It connects on first use, so the sidecar need not be there yet.
    pub fn new(options: Options) -> Client {
        Client {
            tracker: Tracker::new(&options),
            flights: Flights::default(),
            limiter: Limiter::new(options.fall_through_per_s),
            unreachable: AtomicU64::new(0),
            reads: Pool::new(options.clone()),
            writes: Pool::new(options),
        }
    }

    /// The cached value, or else the loader's, which is then cached. The loader must read the database when
    /// it is called, not in a transaction that began earlier. It returns nothing if there is no such row.
    #[inline]
    pub fn get_or_load(
        &self,
        key: impl AsRef<[u8]>,
        loader: impl FnOnce() -> Result<Option<Row>, LoadError>,
    ) -> Result<Value, Error> {
        let (key, arrived) = (key.as_ref(), Instant::now());
        match self.tracker.get(key, arrived) {
            Some(value) => Ok(Some(value)),
            None => self.ask(key, arrived, loader),
        }
    }

    fn ask(
        &self,
        key: &[u8],
        arrived: Instant,
        loader: impl FnOnce() -> Result<Option<Row>, LoadError>,
    ) -> Result<Value, Error> {
        if let Some(joined) = self.flights.join(key, arrived) {
            return joined;
        }
        let reply = self.reads.call(&[b"FL.GET", key]);
        self.unreachable.fetch_add(u64::from(reply.is_none()), Relaxed);
        match reply.map_or(Answer::Uncached, Answer::of) {
            Answer::Found { value, lease: None, .. } => {
                value.iter().for_each(|value| self.tracker.note_hit(key, value, arrived));
                Ok(value)
            }
            Answer::Found { value, lease, .. } => self.load(key, lease, loader).or(Ok(value)),
            Answer::Go { lease } => self.flights.lead_or_join(key, arrived, || self.load(key, lease, loader)),
            Answer::Shed => self.flights.join(key, arrived).unwrap_or(Err(Error::Shed)),
            Answer::Uncached => self.flights.lead_or_join(key, arrived, || match self.limiter.take(Instant::now()) {
                true => self.load(key, None, loader),
                false => Err(Error::Shed),
            }),
            Answer::Refused(text) => Err(Error::Refused(text)),
        }
    }

    /// A fill that is refused costs the next reader a miss, and this one nothing.
    fn load(
        &self,
        key: &[u8],
        lease: Option<Vec<u8>>,
        loader: impl FnOnce() -> Result<Option<Row>, LoadError>,
    ) -> Result<Value, Error> {
        let row = loader().map_err(|error| Error::Load(error.into()))?;
        if let Some(lease) = lease {
            let version = row.as_ref().and_then(|row| row.version).map(|version| version.to_string());
            let mut words: Vec<&[u8]> =
                vec![b"FL.SET", key, row.as_ref().map_or(&[], |row| &row.value), b"LEASE", &lease];
            words.extend(version.iter().flat_map(|version| [b"VERSION", version.as_bytes()]));
            words.extend(row.is_none().then_some(&b"ABSENT"[..]));
            self.writes.call(&words);
        }
        Ok(row.map(|row| row.value))
    }

    /// Invalidates the key in this pod at once, and then in the others. Call it after a commit to read your
    /// own write. Returns the position on the bus, or nothing if the invalidation is only queued for it.
    pub fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<Option<String>, Error> {
        let key = key.as_ref();
        let reply = self.writes.call(&[b"FL.DEL", key]);
        self.flights.forget(key);
        self.tracker.forget(key);
        match reply.ok_or(Error::Unreachable)? {
            redis::Value::ServerError(error) => Err(Error::Refused(answer::text_of(&error))),
            redis::Value::BulkString(position) => Ok(Some(String::from_utf8_lossy(&position).into_owned())),
            _ => Ok(None),
        }
    }

    pub fn stats(&self) -> Stats {
        Stats { unreachable: self.unreachable.load(Relaxed), ..self.tracker.stats() }
    }
}
