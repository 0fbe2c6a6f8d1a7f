//! `Cache`, which puts the parts together. `state` defines it, and each other file follows one kind of request through
//! it.
//!
//! A hit takes only the store's lock. Locks nest in this order: sources, ledger, store, and then any one of prefixes,
//! tracking and the detector.

mod coverage;
mod dependents;
mod enter;
mod fill;
mod invalidate;
mod loads;
mod map;
mod read;
mod saved;
mod stamps;
mod state;
mod sweep;
#[cfg(test)]
mod tests;
mod written;

pub use enter::Cut;
pub use fill::{Filled, NotStored};
pub use read::{Answer, Conditions, Miss, Stale, Wait};
pub use stamps::{Dated, Rejected};
pub use state::{Cache, Seed, Shares};
pub use written::{Plan, Unwritten, Write, Wrote};
