//! The process's memory apart from the core's tables.

pub mod buffers;
mod resident;

pub use buffers::Holdings;
pub use resident::{Resident, keep_large_blocks_mapped};
