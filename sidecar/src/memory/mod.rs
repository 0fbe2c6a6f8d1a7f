//! The process's memory apart from the core's tables. Two budgets, each a sixteenth of `memory`, hold what is on its way:
//!
//! - `Holdings`: what connections keep while they wait, which is requests and the small pieces of replies. A client
//!   decides how much that is, so past the budget the connection that holds most is closed.
//! - `Room`: large values and replies. The sidecar decides when to make those, so past the budget they wait.
//!
//! The entries get what is left, by what `Resident` measures.

pub mod buffers;
mod resident;
mod room;

pub use buffers::Holdings;
pub use resident::{Resident, give_back_freed_pages, keep_large_blocks_mapped};
pub use room::{Block, Room, Taken};
