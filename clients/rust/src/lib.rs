//! A client of a Fenceline sidecar. Share one between threads. [`Client`] blocks, and with the feature `tokio` there is
//! an `AsyncClient` too. Both answer most hits from memory that they share with the sidecar.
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
#[cfg(feature = "tokio")]
mod asynchronous;
mod batch;
mod blocking;
mod common;
mod connection;
mod flights;
mod hot;
mod limiter;
mod map;
mod options;
mod pool;
mod tracker;

use std::{collections::BTreeSet, sync::Arc};

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncClient;
pub use blocking::Client;
pub use options::Options;

/// Nothing if there is no such row.
pub type Value = Option<Arc<[u8]>>;
pub type LoadError = Box<dyn std::error::Error + Send + Sync>;

/// What a loader read.
pub struct Row {
    value: Value,
    version: Option<i64>,
    /// A set, since the sidecar's limit counts repeats.
    dependencies: BTreeSet<Vec<u8>>,
}

impl Row {
    pub fn new(value: impl AsRef<[u8]>) -> Row {
        Row { value: Some(value.as_ref().into()), ..Row::absent() }
    }

    /// Says that there is no such row, as a loader's `None` does, but can have dependencies.
    pub fn absent() -> Row {
        Row { value: None, version: None, dependencies: BTreeSet::new() }
    }

    /// The column that the key's rule names as its `version`.
    pub fn version(self, version: i64) -> Row {
        Row { version: Some(version), ..self }
    }

    /// Names the keys of the rows that the loader read, so that the value is dropped when any of them is invalidated.
    /// Calls add up. With more than 256 keys the value is returned and not cached.
    pub fn depends_on(mut self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Row {
        self.dependencies.extend(keys.into_iter().map(|key| key.as_ref().to_vec()));
        self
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
    /// Hits that took no word to the sidecar.
    pub hot_hits: u64,
    /// Those of them that came from shared memory.
    pub map_hits: u64,
    /// Invalidations of values that the process could read by itself.
    pub notices: u64,
    /// Reads that found no sidecar.
    pub unreachable: u64,
}
