//! What crosses a process boundary: bus records, the coverage and entries of the shared tier.

mod cause;
pub mod coverage;
mod coverage_header;
pub mod database;
mod datum;
pub mod dependencies;
pub mod glob;
mod position;
mod record;
mod rule_state;
pub mod stamp;
pub mod template;
mod wire;
pub mod written;

pub use cause::{Cause, Stage};
pub use position::{BusId, InvalidPosition, Position};
pub use record::{Invalidation, PublisherId, Record, Report, Version, Watermark};
pub use rule_state::{RuleReport, RuleState, RuleStatus};
pub use wire::{FORMAT, UnreadableRecord};

/// The longest key that a sidecar stores.
pub const MAX_KEY_BYTES: usize = 1024;

/// The source of the watermark that an invalidator publishes when it has no source configured.
pub const BUS_SOURCE: &str = "bus";
