//! Where the sidecar gets a value itself: an HTTP origin, or a Git repository. Nothing here stores one.

mod failure;
mod git;
mod load;
mod loaded;
mod origin;
mod reservation;
mod stream;
mod url;

pub use failure::{LoadFailure, LoadFailureKind};
pub use git::is_named_by;
pub use load::{Load, Loaders, read_from_git};
pub use loaded::Loaded;
pub use reservation::{Reservation, SMALL_LOAD_BYTES, wait_for_transit};
pub use stream::{Chunk, ValueStream};
