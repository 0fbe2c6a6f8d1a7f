//! Turns Debezium changes into invalidations, and proves the watermark.
//!
//! | Stage | With no I/O | Its I/O |
//! |---|---|---|
//! | Learn the set-up | `profile`, `profile::judge` | `profile::probe`, `database` |
//! | From records to invalidations | `decode`, `rules`, `stream` | `consume`, `registry` |
//! | Prove the watermark | `watermark::proof` | the rest of `watermark` |
//! | Publish | | `replica`, `relay` |
//!
//! The public modules are those that the binary's commands `init`, `check` and `explain` build on.

mod access_error;
mod consume;
pub mod database;
pub mod decode;
pub mod http;
mod outage;
pub mod profile;
pub mod registry;
mod relay;
mod replica;
pub mod rules;
mod run;
pub mod stream;
pub mod watermark;

pub use access_error::AccessError;
pub use replica::group::group_settings;
pub use run::Invalidator;

/// The parts without I/O, for the simulation and the fuzzers. Not a stable API.
#[doc(hidden)]
pub mod cores {
    pub use crate::{
        decode::{DecodeError, LogPosition, Message, SchemaId, Schemas, Undecodable, WriterSchema},
        rules::{
            TagBatch,
            plan::SourcePlan,
            widening::{RuleOutput, Widening},
        },
        stream::{Checkpoint, RecordKind, Stream},
        watermark::proof::{Confirmed, EndOffset, Proof, StoredOffset},
    };
}
