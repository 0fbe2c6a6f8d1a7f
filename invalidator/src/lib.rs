//! Turns Debezium changes into invalidations, and proves the watermark.
//!
//! `decode`, `rules`, `stream`, `heartbeat`, `checkpoint` and `proof` are the core and do no I/O.

mod batch;
mod checkpoint;
mod connect;
mod consumer;
mod decode;
pub mod explain;
mod group;
mod heartbeat;
mod keeper;
mod metrics;
mod plan;
mod proof;
mod prover;
mod rules;
mod run;
mod shared;
mod stream;
mod widening;

pub use run::Invalidator;
