//! Reads this replica's share of the CDC partitions: decode, rules, publish, and only then commit.
//!
//! Any error ends the session. The next one joins the group anew and decides from each checkpoint whether anything was
//! skipped, so start-up and recovery take the same path. The exception is a partition that cannot be started: it waits,
//! so that other sources keep their partitions.

mod commits;
mod reader;
mod resume;
mod session;

pub use session::run;
