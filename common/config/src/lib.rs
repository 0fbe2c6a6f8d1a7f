//! The one TOML file that every subcommand reads.
//!
//! Each section has a file with its types and the function that reads it. That function is the only declaration of the
//! section's settings: `reader` collects their faults, and `json_schema` generates `schemas/config.schema.json` from it.

mod config;
mod context;
mod endpoint;
mod fault;
mod features;
#[cfg(test)]
mod json_schema;
mod kafka;
mod namespace;
mod oauth;
mod origin;
mod process;
mod reader;
mod rule;
mod scalar;
mod secret;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod tier;
mod tracked;

pub use config::Config;
pub use context::ParseContext;
pub use endpoint::{Auth, Endpoint};
pub use fault::{Fault, Faults};
pub use features::{Audit, Brownout, Git, Snapshot};
pub use kafka::{Kafka, Property};
pub use namespace::{Compression, GitKeys, Mode, Namespace, Policy, Selector};
pub use oauth::{OAuth, TokenSource};
pub use origin::{Origin, UrlPart, ValueChecks};
pub use process::{Freshness, Invalidator, MIN_MEMORY_BYTES, Sidecar};
pub use rule::{ColumnType, Rule, RuleKind, TimeUnit, tag_template};
pub use secret::Secret;
pub use source::{
    DEFAULT_PLACEHOLDER, EventFormat, Proof, SchemaIdKind, Source, parse_placeholder, sanitize_topic_name,
};
pub use text::{decode_text, file_format_fault, read_text};
pub use tier::{NodeUrl, SharedTier, Topology};
pub use tracked::{MAX_TAG_COLUMNS, Tracked};
