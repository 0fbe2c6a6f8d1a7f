//! Turns Debezium changes into invalidations, and proves the watermark.
//!
//! `decode`, `rules`, `stream`, `heartbeat`, `checkpoint`, `profile`, `judge` and `proof` are the core and do no I/O.

mod batch;
mod beater;
pub mod check;
mod checkpoint;
mod consumer;
mod decode;
pub mod explain;
mod group;
mod heartbeat;
mod http;
mod judge;
mod keeper;
mod metrics;
mod offset_watch;
mod offsets;
mod outage;
mod plan;
mod probe;
mod profile;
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

/// What the simulation and the fuzzers drive. It is no API.
#[doc(hidden)]
pub mod cores {
    pub use crate::{
        checkpoint::Checkpoint,
        decode::{Failure, LogPosition, Message, SchemaId, Schemas, Undecodable, WriterSchema},
        plan::SourcePlan,
        proof::{Confirmed, End, Proof, Stored},
        stream::{Seen, Stream},
        widening::Outcome,
    };
}
