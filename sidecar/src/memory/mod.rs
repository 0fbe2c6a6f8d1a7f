//! The process's memory apart from the core's tables. Two budgets, each a sixteenth of `memory`, bound the data in
//! transit:
//!
//! - `BufferBudget`: what waiting connections keep, which is requests and small replies. Clients decide how much that
//!   is, so past the budget the connection that holds the most is closed.
//! - `TransitBudget`: large values and replies. The sidecar decides when to produce them, so past the budget they wait.
//!
//! The entries get what is left, as `Resident` measures it.

pub mod buffers;
mod resident;
mod transit;

pub use buffers::BufferBudget;
pub use resident::{Resident, give_back_freed_pages, heap_bytes, keep_large_blocks_mapped};
pub use transit::{Block, TransitBudget, TransitPermit};
