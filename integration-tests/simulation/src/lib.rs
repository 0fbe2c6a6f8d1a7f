//! Runs the real rules, proof, coverage, fences, gate, stamps, snapshots and map against models of all that is around them, and
//! checks every read against the database's history. A seed decides everything.
//!
//! The loops that do I/O in the product are modelled here, in `replica`, `pod` and `written`. The fault campaign tests the real ones.

mod check;
mod connect;
mod coverage;
mod database;
mod kafka;
mod keys;
mod map_reads;
mod pod;
mod readers;
mod replica;
mod world;
mod written;

use std::collections::BTreeMap;

pub use world::run;

/// True time, in milliseconds from the start of a run.
type Ms = i64;

const PODS: usize = 3;
const TICK: Ms = 20;
const EPOCH_MS: i64 = 1_800_000_000_000;
const MAX_LAG: Ms = 4000;
const ALLOWANCE: Ms = MAX_LAG / 2;
const FILL_WINDOW: Ms = 3000;
const SETTLE: Ms = 200;
const MAX_SKEW: Ms = 250;
const HEARTBEAT: Ms = 500;

/// How often each thing happened.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Counts(pub BTreeMap<&'static str, u64>);

impl Counts {
    pub fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }
}
