//! A profile and its three parts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Catalog, Connector};
use crate::AccessError;

/// The profile of one source.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub connector: Part<Connector>,
    pub topics: Part<Topics>,
    pub database: Part<Catalog>,
}

/// One part of a profile. With neither field set, the configuration does not say where to read it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Part<T> {
    /// The part as it was last read.
    pub known: Option<T>,
    /// Why it can no longer be read.
    pub lost: Option<AccessError>,
}

impl<T> Default for Part<T> {
    fn default() -> Self {
        Part { known: None, lost: None }
    }
}

impl<T> Part<T> {
    /// The part, unless it is lost.
    pub fn current(&self) -> Option<&T> {
        self.known.as_ref().filter(|_| self.lost.is_none())
    }
}

impl<T> From<Result<T, AccessError>> for Part<T> {
    fn from(read: Result<T, AccessError>) -> Self {
        match read {
            Ok(known) => Part { known: Some(known), lost: None },
            Err(error) => Part { known: None, lost: Some(error) },
        }
    }
}

/// Kafka's part of the profile.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Topics {
    pub brokers: usize,
    /// The source's topics that exist, or that this client may not describe.
    pub topics: BTreeMap<String, TopicFacts>,
    /// The bus topic with its name, once it exists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bus: Option<(String, TopicFacts)>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TopicFacts {
    /// Zero if this client may not describe the topic.
    pub partitions: i32,
    pub replicas: usize,
    /// The values of `TopicFacts::SETTINGS`. Empty if this client may not read them.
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
