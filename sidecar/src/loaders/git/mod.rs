//! Reads objects and pack indexes from the repositories under a root.
//!
//! Every read lists the repository's packs afresh, so it answers for the repository as it is now. An
//! object counts as absent only if that list was the same before and after the search, since a repack
//! writes an object's new place before it removes the old one.

mod delta;
mod file;
mod layout;
mod name;
mod object;
mod packs;
mod recheck;
mod repositories;

pub use name::{Name, is_named_by};
pub use object::Object;
pub use repositories::Git;
