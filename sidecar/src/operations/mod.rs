//! What a client can ask for, in whichever protocol: the core's answer, and the waiting, loading and publishing
//! around it.

mod fill;
mod flights;
mod invalidate;
mod listing;
mod maps;
mod queries;
mod read;
mod reload;
mod write;

pub use fill::{FillSignals, Fills};
pub use flights::Flights;
pub use invalidate::Invalidations;
pub use listing::{Listing, ScanQuery};
pub use maps::{Attachment, MAP_VALIDITY, Maps};
pub use queries::{Queries, Statement};
pub use read::{ReadOptions, ReadOutcome, Reads, WaitPolicy};
pub use reload::{ReloadCheck, Reloads};
pub use write::{WriteError, Writes};
