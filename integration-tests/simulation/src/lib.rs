//! Runs the real rules, proof, coverage, fences, gate, stamps, snapshots and map against models of all that is around them, and
//! checks every read against the database's history. A seed decides everything.
//!
//! The loops that do I/O in the product are modelled here, in `replica`, `pod` and `written`. The fault campaign tests the real ones.

mod check;
mod connect;
mod counts;
mod coverage;
mod database;
mod faults;
mod kafka;
mod keys;
mod map_reads;
mod parameters;
mod pod;
mod readers;
mod replica;
mod requests;
mod run;
mod world;
mod written;

pub use counts::Counts;
pub use run::run;
