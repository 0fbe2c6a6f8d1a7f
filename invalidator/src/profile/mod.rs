//! The profile: what Connect, Kafka and the database say of one source's set-up.
//!
//! This is only the data. `probe` reads it, and `judge` works out what it means for the rules.
//! It holds no credentials and no rows, so it can be saved and passed around.

pub mod catalog;
mod connector;
pub mod transforms;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
pub use catalog::Catalog;
pub use connector::{Connector, Patterns, settings_from_json};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub connector: Part<Connector>,
    pub topics: Part<Topics>,
    pub database: Part<Catalog>,
}

/// With neither field, the configuration does not say where to read it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Part<T> {
    /// As it was last read.
    pub known: Option<T>,
    /// Why it can no longer be read.
    pub lost: Option<Trouble>,
}

impl<T> Default for Part<T> {
    fn default() -> Self {
        Part { known: None, lost: None }
    }
}

impl<T> Part<T> {
    pub fn current(&self) -> Option<&T> {
        self.known.as_ref().filter(|_| self.lost.is_none())
    }
}

impl<T> From<Result<T, Trouble>> for Part<T> {
    fn from(read: Result<T, Trouble>) -> Self {
        match read {
            Ok(known) => Part { known: Some(known), lost: None },
            Err(trouble) => Part { known: None, lost: Some(trouble) },
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}; {cure}")]
pub struct Trouble {
    pub cause: String,
    pub cure: String,
    /// Trying again will not help until someone applies the cure.
    pub is_refusal: bool,
}

impl Trouble {
    pub fn passing(cause: impl Into<String>, cure: impl Into<String>) -> Trouble {
        Trouble { cause: cause.into(), cure: cure.into(), is_refusal: false }
    }

    pub fn refusal(cause: impl Into<String>, cure: impl Into<String>) -> Trouble {
        Trouble { is_refusal: true, ..Trouble::passing(cause, cure) }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Topics {
    pub brokers: usize,
    /// Those that exist, or that may not even be described.
    pub topics: BTreeMap<String, TopicFacts>,
    /// With its name, once it exists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bus: Option<(String, TopicFacts)>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TopicFacts {
    /// Zero if it may not be described.
    pub partitions: i32,
    pub replicas: usize,
    /// Of `TopicFacts::SETTINGS`. Empty if they may not be read.
    pub settings: BTreeMap<String, String>,
}

impl TopicFacts {
    pub const SETTINGS: [&str; 4] =
        ["cleanup.policy", "min.compaction.lag.ms", "min.insync.replicas", "unclean.leader.election.enable"];

    pub fn may_be_compacted(&self) -> bool {
        self.settings.get("cleanup.policy").is_none_or(|policy| policy.contains("compact"))
    }

    pub fn number(&self, setting: &str) -> Option<i64> {
        self.settings.get(setting)?.parse().ok()
    }
}

const FORMAT: u32 = 1;

/// The file of `check --save-profile`.
#[derive(Serialize, Deserialize)]
struct Saved<P> {
    format: u32,
    sources: P,
}

/// By the sources' names.
pub type Profiles = BTreeMap<String, Profile>;

pub fn save(sources: &Profiles) -> String {
    serde_json::to_string_pretty(&Saved { format: FORMAT, sources }).expect("a profile has string keys") + "\n"
}

pub fn open(text: &str) -> Result<Profiles> {
    const CURE: &str = "it is not a saved profile; write one with `fenceline check --save-profile FILE`";
    let saved: Saved<serde_json::Value> = serde_json::from_str(text).context(CURE)?;
    ensure!(
        saved.format == FORMAT,
        "it is in format {}, from a later release; save it again with this one",
        saved.format
    );
    serde_json::from_value(saved.sources).context(CURE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_profile_of_format_1_opens_whole_and_is_what_we_write() {
        let golden = include_str!("../../golden/profile.v1.json");
        assert_eq!(save(&open(golden).unwrap()), golden);
        assert!(open(&golden.replace("\"format\": 1", "\"format\": 2")).is_err());
    }
}
