//! `Cache`, which puts the parts together. `state` defines it, and each other file follows one kind of request through
//! it. The operations for the map, snapshots, the shared tier and loads are on views, such as `Cache::map`.
//!
//! A hit takes only the store's lock. Locks nest in this order: sources, ledger, store, and then any one of prefixes,
//! tracking and the detector.

mod coverage;
mod dependents;
mod enter;
mod fill;
mod inputs;
mod invalidate;
mod loads;
mod map;
mod queries;
mod read;
mod saved;
mod scoped;
mod stamps;
mod state;
mod sweep;
mod tag_set;
#[cfg(test)]
mod tests;
mod tier_writes;
mod written;

pub use coverage::AppliedRecord;
pub use enter::Cut;
pub use fill::{FillResult, NotStored};
pub use inputs::Inputs;
pub use loads::{LoadBounds, LoadsView};
pub use map::MapView;
pub use queries::ResultHeader;
pub use read::{Answer, Miss, ReadConditions, Stale, Wait};
pub use saved::SnapshotView;
pub use scoped::Scope;
pub use stamps::{StampRejection, StampSource, TierView};
pub use state::{Cache, Seed};
pub use sweep::CacheStats;
pub use tier_writes::TierWritePlan;
pub use written::{Write, WriteRejection, WriteResult};
