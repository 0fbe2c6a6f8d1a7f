//! The map: copies of a sidecar's entries, in memory that the other processes of its pod read with no system call.
//! `docs/shared-memory.md` explains it. Times are the sidecar's, in nanoseconds, and only `MapClient` reads a clock.
//!
//! # Invariants
//!
//! 1. A *record* holds one key and its value. A *slot* of the index points to it, and is cleared before any word of
//!    the record is used again. So a reader that finds the slot unchanged after its copy has copied one whole record.
//! 2. No two records have the same slot word within `SIGN_OF_LIFE_NS`, and no read that takes longer succeeds.
//! 3. Whatever ends a record is written before the deadline that relies on it. A reader loads the deadline, then the
//!    marks, then the record's end and its slot, and the clock last. So it never pairs an old value with a new deadline.
//! 4. An invalidation of a prefix or a dependency touches no record. It raises the *mark* of its class to a new number.
//!    A record with a mark above its `CHECKED` is not served until the sidecar confirms that its entry is current.
//! 5. A reader trusts no number in the map: each is checked against the map's size.

#[cfg(feature = "client")]
mod client;
#[cfg(feature = "region")]
mod handover;
mod index;
mod layout;
mod marks;
#[doc(hidden)]
pub mod paused;
mod reader;
mod records;
#[cfg(feature = "region")]
mod region;
mod words;
mod writer;

#[cfg(feature = "client")]
pub use client::{Found, MapClient, Report};
#[cfg(feature = "region")]
pub use handover::{receive_file, send_file};
pub use layout::{MAX_BYTES, MAX_VALUE_BYTES, MIN_BYTES, SIGN_OF_LIFE_NS, VERSION};
pub use reader::{Hit, Reader, Source, Trace};
pub use records::Room;
#[cfg(feature = "region")]
pub use region::Region;
pub use words::{Words, WordsMut};
pub use writer::{Age, Header, Item, Writer};
