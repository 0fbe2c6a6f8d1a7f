//! Turns Debezium changes into invalidations, and proves the watermark.
//!
//! `decode`, `rules`, `stream`, `heartbeat`, `checkpoint` and `proof` are the core and do no I/O.

mod batch;
pub mod check;
mod checkpoint;
mod consumer;
mod decode;
pub mod explain;
mod group;
mod heartbeat;
mod http;
mod keeper;
mod metrics;
mod offsets;
mod plan;
mod proof;
mod prover;
mod reader;
mod registry;
mod relay;
mod rules;
mod run;
mod shared;
mod stream;
mod widening;

pub use run::Invalidator;
