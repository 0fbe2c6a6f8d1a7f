//! The sidecar's use of the shared tier: looking entries up, sharing fills, and `strong` keys.
//! The core's `cache::stamps` decides what is believed. Whatever fails here is a miss.

mod client;
mod lookup;
mod offer;
mod strong;
mod written;

pub use client::{COMMAND_COPIES, Lookup, TierClient};
pub use written::FetchedWrite;
