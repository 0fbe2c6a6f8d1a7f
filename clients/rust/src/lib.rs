//! A client of a Fenceline sidecar. Share one between threads. [`Client`] blocks, and with the feature `tokio` there is
//! an `AsyncClient` too. Both answer most hits from the map: memory that the sidecar shares with its clients.
//!
//! ```no_run
//! use fenceline_client::{Client, Options, Row};
//!
//! let cache = Client::new(Options::default());
//! let commit = cache.get_or_load("ref:1/main", || Ok(Some(Row::new("a11ce00").version(7))))?;
//! # Ok::<(), fenceline_client::Error>(())
//! ```
#![expect(clippy::disallowed_methods, reason = "the client does its own I/O")]

#[cfg(feature = "tokio")]
mod asynchronous;
mod batch;
mod blocking;
mod connection;
mod error;
mod fill;
mod flights;
mod limiter;
mod lookup;
mod nesting;
mod options;
mod pool;
mod row;
mod scope;
mod state;
mod stats;
mod token;

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncClient;
pub use blocking::Client;
pub use error::{Error, LoadError};
pub use options::Options;
pub use row::{Row, Value};
pub use scope::Scope;
pub use stats::Stats;
pub use token::Token;
