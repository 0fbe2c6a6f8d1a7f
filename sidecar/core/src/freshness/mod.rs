//! Whether what is held may be believed. The `gate` closes when a source's watermark is too old, and the `detector`
//! finds the changes for which no invalidation came at all.

mod detector;
mod gate;

pub use detector::{Detector, Verdict, Witness};
pub use gate::{Gate, Lag};
