//! The entries, and how long each lives. `entries` defines the `Store`, `table` holds its bytes and picks what to
//! evict, `hit` finds an entry for a reader, `reclaim` frees what has ended or no longer fits, and `mirror` copies
//! entries into the map.

mod codec;
mod entries;
mod hit;
mod hot;
mod listing;
mod map_budget;
mod mirror;
mod prefixes;
mod receipt;
mod recheck;
mod reclaim;
mod restored;
pub mod table;

pub use codec::{Value, pack};
pub use entries::{Observers, PreviousValue, Store};
pub use hit::{Found, Hit, Lookup, LookupResult, staleness};
pub use hot::HotKey;
pub use mirror::CopyRequest;
pub use prefixes::Prefixes;
pub use receipt::{Receipt, Trace};
pub use reclaim::{ProcessMemory, StoreStats};
pub use table::{CopyRules, Depends, Entry, Flags, Id, LoadTime, MapMemory, NewEntry};
