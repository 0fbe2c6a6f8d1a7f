//! The commands that run in this pod. Each is a function of a `Context`, in the file of its group.
//!
//! `run` calls them and `table` lists them. The groups build on `read`, `entries`, `confirm` and `pacing`.

mod confirm;
mod connection;
mod databases;
mod entries;
mod expiry;
mod introspect;
mod keys;
mod listing;
mod map;
mod native;
mod pacing;
mod read;
mod run;
mod split;
mod strings;
mod table;
mod tracking;

pub use listing::lists_only_shared;
pub use pacing::{PREFETCH_KEYS, check_reply_size};
pub use run::{check_allowed, run};
pub use split::{run_mixed, run_shared};
pub use strings::get_key;
pub use table::{Action, Command, Control, find};
