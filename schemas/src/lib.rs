//! What crosses a process boundary: bus records, the coverage and entries of the shared tier.

pub mod avro;
mod cause;
pub mod coverage;
mod coverage_header;
pub mod database;
pub mod dependencies;
pub mod engine;
pub mod glob;
mod position;
mod record;
mod rule_state;
pub mod stamp;
mod table_set;
pub mod tags;
pub mod template;
mod wire;
pub mod written;

pub use cause::{Cause, Stage};
pub use position::{BusId, InvalidPosition, Position};
pub use record::{BUS_SOURCE, Invalidation, MAX_KEY_BYTES, PublisherId, Record, Report, Version, Watermark};
pub use rule_state::{RuleReport, RuleState, RuleStatus};
pub use table_set::TableSet;
pub use wire::UnreadableRecord;
