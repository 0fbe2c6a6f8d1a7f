//! The per-pod cache. `cache` is the core and does no I/O; the rest connects it to sockets and the bus.

mod cache;
pub mod client;
mod clock;
mod http;
mod ingest;
mod memory;
mod metrics;
mod outbox;
mod resp;
mod run;
mod server;
mod service;
mod socket;
mod status;
mod upkeep;

#[doc(hidden)]
pub use cache::replay;
pub use run::Sidecar;
