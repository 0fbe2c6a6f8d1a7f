//! What a client can ask for, in whichever protocol: the core's answer, and the waiting, loading and publishing around it.

mod fill;
mod flights;
mod invalidate;
mod maps;
mod read;

pub use fill::{FillSignals, Fills};
pub use flights::Flights;
pub use invalidate::Invalidations;
pub use maps::{Attachment, Maps, SIGN_OF_LIFE};
pub use read::{Outcome, Read, Reads, Waits};
