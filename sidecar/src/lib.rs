//! The per-pod cache. `cache` is the core and does no I/O; the rest connects it to sockets and the bus.

mod admin;
mod audit;
mod checks;
pub mod client;
mod clock;
mod http;
mod ingest;
mod load;
mod memory;
mod metrics;
mod offline;
mod outbox;
mod page;
mod reading;
mod resp;
mod rules;
mod run;
mod server;
mod service;
mod shared;
mod snapshots;
mod socket;
mod status;
mod upkeep;

use fenceline_core as cache;
#[doc(hidden)]
pub use offline::Offline;
pub use run::Sidecar;
