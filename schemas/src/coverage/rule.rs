//! A rule as a coverage lists it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::spelling::Spelling;
use crate::rule_state::RuleState;

/// What a sidecar needs to know of a rule to decide which keys it covers.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CoveredRule {
    pub table: String,
    pub template: String,
    pub target: Target,
    pub on: Vec<WriteKind>,
    pub state: RuleState,
    /// A column that is missing here has `Spelling::Unknown`.
    pub columns: BTreeMap<String, Spelling>,
    /// The prefixes that a widening of the rule invalidates, where that is not simply the template's fixed start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub widens_to: Option<Vec<Vec<u8>>>,
    /// Set for a rule of another source that may print the same keys. Such an entry proves nothing. It tells a sidecar
    /// to expect the rule in that source's coverage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// Set for the rule of a tag. It changes with all that decides what a statement on the table means, so that a
    /// sidecar ends the results that it has analysed under an earlier coverage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub digest: Option<u64>,
}

/// A kind of write to a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WriteKind {
    Insert,
    Update,
    Delete,
}

impl WriteKind {
    pub const ALL: [WriteKind; 3] = [WriteKind::Insert, WriteKind::Update, WriteKind::Delete];
}

/// What a rule's template names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    Key,
    Prefix,
}
