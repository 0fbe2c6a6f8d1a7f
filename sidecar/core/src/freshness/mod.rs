//! Whether the entries may be trusted. The `gate` closes when a source's watermark is too old, and the `detector` finds
//! changes for which no invalidation came at all.

mod detector;
mod gate;

pub use detector::{Detector, Observation, Verdict};
pub use gate::{Gate, Lag};
