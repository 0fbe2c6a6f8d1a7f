//! Which keys the invalidators' verified rules produce.
//!
//! A key is *covered* if verified rules of one table, for insert, update and delete, produce it or a prefix of it, and
//! no rule in doubt can produce it too. `source` and `sources` follow what the bus says, `index` looks a key up in the
//! rules, and `shape` turns a rule into the steps that the index matches.
//!
//! # Invariants
//!
//! 1. The index has the coverage that the newest watermark names. While that has not arrived, it has none.
//! 2. Whenever a rule joins, leaves or changes, its keys are invalidated under the lock that changes the index, and
//!    before that watermark counts. So no entry, lease or stamp outlives the coverage that it was judged under. Only a
//!    sidecar's first coverage invalidates nothing but tags, or no snapshot and no entry of the tier would survive a
//!    start.
//! 3. The sidecar's own configuration can only veto.

mod index;
mod reason;
mod shape;
mod source;
mod sources;

pub use index::{Gap, RuleIndex};
pub use reason::CutReason;
pub use source::CoverageState;
pub use sources::{CoverageChange, CoverageNotice, Sources};
