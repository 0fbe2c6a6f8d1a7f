//! Relays another region's or cell's bus onto ours: its invalidations, and the watermarks and coverage of the sources
//! named.
//!
//! One replica at a time reads the other bus, in order, and commits only what our bus has acknowledged. So a relayed
//! watermark means here what it meant there. A relayed record is marked and is never relayed again, so there
//! are no loops.

mod authors;
mod durability;
mod session;

pub use session::Relay;
