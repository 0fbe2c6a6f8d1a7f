//! The sidecar's use of the shared tier: looking entries up, sharing fills, written values and `strong` keys. The core
//! decides from an entry's stamp whether it may be served. Any failure to read here is a miss.

mod client;
mod lookup;
mod offer;
mod strong;
mod written;

pub use client::{COMMAND_COPIES, Lookup, TierClient};
pub use written::FetchedWrite;
