//! The per-pod cache. `cache` is the core and does no I/O; the rest connects it to sockets and the bus.

mod admin;
mod audit;
mod cache;
mod checks;
pub mod client;
mod clock;
#[doc(hidden)]
pub mod cores;
mod http;
mod ingest;
mod load;
mod memory;
mod metrics;
mod outbox;
mod page;
mod reading;
mod resp;
mod rules;
mod run;
mod server;
mod service;
mod shared;
mod snapshot;
mod socket;
mod status;
mod upkeep;

#[doc(hidden)]
pub use cache::replay;
pub use run::Sidecar;
