//! The sidecar's two ends of the bus: `ingest` reads it into the core, and the `outbox` publishes to it.

mod ingest;
mod lag;
mod outbox;
mod rule_reports;
mod shorten;

pub use ingest::Ingest;
pub use lag::{Source, State, sources};
pub use outbox::{Outbox, OutboxSender, Ticket};
pub use rule_reports::RuleReports;
