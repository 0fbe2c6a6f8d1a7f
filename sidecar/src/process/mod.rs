//! The sidecar as a process: building its parts, running its threads, and stopping or reloading.

mod handover;
mod housekeeping;
mod offline;
mod parts;
mod run;
mod snapshots;

pub use offline::Offline;
pub use run::Sidecar;
