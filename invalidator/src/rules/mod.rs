//! Maps changes to invalidations, with no I/O.
//!
//! `plan` has a source's rules, each a `PlannedRule` with what the profile says about it. `active` applies one to a
//! change, through `render` and `print`. `widening` and `reach` stand in where exact keys are unknown. A tracked
//! table has one `PlannedRule` for all its `tags`, which `tag_batch` gathers.

mod active;
mod decoding;
mod placeholder;
pub mod plan;
mod planned;
mod print;
mod reach;
mod render;
mod tag_batch;
mod tags;
pub mod widening;

pub use active::ActiveRule;
pub use decoding::{Coding, ColumnForm, Decoding, Doubt, OldRow};
pub use placeholder::Placeholder;
pub use planned::{PlannedRule, widen};
pub use reach::Namespaces;
pub use tag_batch::TagBatch;
pub use tags::{CascadeParent, TableTags, TagEncoding, TagForm};
