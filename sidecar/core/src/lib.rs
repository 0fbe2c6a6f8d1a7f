//! The sidecar's cache. Requests, bus records and the time go in, and answers come out. It does no I/O and reads no clock.
//!
//! # Invariants
//!
//! 1. Leases, fills and invalidations happen under one lock, and each takes a `Moment` of its own from the fences.
//!    So one number gives both their order and their time, and a fill is either judged against an invalidation or
//!    already stored when that invalidation looks for it.
//! 2. An invalidation fences at once. It evicts by bringing the entry's expiry forward to this sidecar's jitter
//!    slot, which every read compares with the clock: no queue or timer is involved. In one first-in, first-out
//!    queue, random delays would all grow to the longest of them under load.
//! 3. A watermark counts only once every eviction ahead of it is due.
//! 4. Every table is bounded, and forgets only toward "invalidated".
//! 5. A copy in the map ends no later than its entry: the store's table changes both together.
//! 6. Values have one way in, `Cache::enter`. It gives each entry the latest moment at which it may be served, and
//!    nothing moves an expiry past that. In a bounded namespace that moment is at most `max_lag` after the value was
//!    read, unless the coverage proves the entry or the application wrote it.
//!
//! # Parts
//!
//! | Folder | Its type | Knows |
//! |---|---|---|
//! | `fences` | `Fences` | When each key was last invalidated, and so whether a value that was read earlier may be kept |
//! | `freshness` | `Gate` | How far each source is proved, and so whether anything may be served |
//! | `coverage` | `RuleIndex` | Which keys verified rules produce, and so which entries may outlive `max_lag` |
//! | `store` | `Store` | The entries, how long each lives, which goes when memory is short, and their copies in the map |
//! | `admission` | `Admission` | Which readers may go to the database, and how long their fills may live |
//! | `cache` | `Cache` | The order in which a read, a fill and an invalidation visit those five |

mod admission;
mod cache;
mod counts;
mod coverage;
mod databases;
mod fences;
mod freshness;
mod hash;
mod namespaces;
mod prefetch;
mod refusal;
#[doc(hidden)]
pub mod replay;
pub mod snapshot;
mod store;
mod table_sizes;
mod time;
mod token;
mod tracking;

pub use admission::{BrownoutLevel, Content, Fill, Inherited, Shed};
pub use cache::{
    Answer, AppliedRecord, Cache, CacheStats, Cut, FillResult, Inputs, LoadBounds, LoadsView, MapView, Miss, NotStored,
    ReadConditions, ResultHeader, Scope, Seed, SnapshotView, Stale, StampRejection, StampSource, TierView,
    TierWritePlan, Wait, Write, WriteRejection, WriteResult,
};
pub use counts::{Counter, Counts};
pub use coverage::{CoverageNotice, CoverageState, CutReason};
pub use databases::Databases;
pub use fences::Lease;
pub use freshness::{Gate, Lag};
pub use namespaces::{Namespace, Namespaces};
pub use refusal::Refusal;
pub use store::{Found, Hit, HotKey, MapMemory, ProcessMemory, Receipt, StoreStats, Trace, Value};
pub use table_sizes::TableSizes;
pub use time::{Clocks, Moment};
pub use tracking::{ClientId, Tracking, Wake};
