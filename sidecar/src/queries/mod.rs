//! The sidecar's side of the query cache, apart from the results themselves, which are ordinary entries.
//!
//! `connection` decides whether an application's connection leads to a source, `worker` analyses statements off the
//! serving thread, and `statistics` counts what became of them.

pub mod connection;
mod reason;
mod statistics;
mod worker;

pub use reason::Reason;
pub use statistics::{Report, ShapeReport, Statistics};
pub use worker::Worker;
