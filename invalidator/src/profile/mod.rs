//! The profile: what Connect, Kafka and the database say about one source's set-up.
//!
//! The files here are only the data, which holds no credentials and no rows, so it can be saved and passed around.
//! `probe` reads it, and `judge` works out what it means for the rules.

pub mod catalog;
mod connector;
pub mod judge;
pub mod overview;
mod parts;
pub mod probe;
pub mod saved;
mod transforms;

pub use catalog::Catalog;
pub use connector::{Connector, FilterList, Patterns, settings_from_json};
pub use parts::{Part, Profile, TopicFacts, Topics};
