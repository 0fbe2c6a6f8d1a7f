//! The per-pod cache. `cache` is the core and does no I/O; the rest connects it to sockets and the bus.

mod cache;
pub mod client;
mod clock;
mod http;
mod ingest;
mod metrics;
mod outbox;
mod run;
mod service;
mod socket;
mod status;

pub use run::Sidecar;
