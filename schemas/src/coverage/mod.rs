//! Coverage: the rules that a source's invalidators follow, as they publish them to the sidecars.
//!
//! A sidecar keeps a value for longer than `max_lag` only if verified rules print its key. The coverage is JSON, named
//! by its own hash, and travels in `Piece`s. Each watermark names the coverage that it was proved under.

mod encoding;
mod provenance;
mod rule;
mod schema;
mod spelling;
#[cfg(test)]
pub(crate) mod tests;

pub use encoding::{Contents, Coverage, CoverageError, CoverageId, MAX_BYTES, MAX_PIECE_BYTES, Piece};
pub use provenance::{ForeignSource, Provenance};
pub use rule::{CoveredRule, Target, WriteKind};
pub use schema::{Changes, Relation, Schema, TagColumn, TagKind, TrackedTable, Tracking};
pub use spelling::{Fit, Spelling};
