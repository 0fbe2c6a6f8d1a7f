//! The lines that `fenceline explain` prints.

use fenceline_invalidator::rules::widening::RuleOutput;
use fenceline_schemas::Invalidation;
use serde::Serialize;

/// One invalidation, as a line of JSON.
#[derive(Serialize, Default)]
pub struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<i64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    deleted: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'a str>,
    /// Counts the records of the input from 1.
    record: usize,
}

/// The lines for one output. A widening with many parts gets a single line, which says so.
pub fn lines(output: &RuleOutput, record: usize) -> Vec<Line<'static>> {
    const MAX_PARTS: usize = 32;
    let (reason, cause) = match &output.widened {
        Some((cause, detail)) => (detail.clone(), Some(cause.name())),
        None => ("the rule names a prefix".to_owned(), None),
    };
    let (parts, reason) = match output.published() {
        parts if parts.len() <= MAX_PARTS => (parts, reason),
        _ => (
            std::slice::from_ref(&output.invalidation),
            format!("{reason}; the namespaces that the rule cannot feed are spared"),
        ),
    };
    let lines = parts.iter().map(|invalidation| {
        let target = Some(String::from_utf8_lossy(invalidation.target()).into_owned());
        match invalidation {
            Invalidation::Changed { version, .. } => {
                Line { key: target, version: version.map(|version| version.0), record, ..Line::default() }
            }
            Invalidation::Deleted { .. } => Line { key: target, deleted: true, record, ..Line::default() },
            Invalidation::Prefix { .. } => {
                Line { prefix: target, reason: Some(reason.clone()), cause, record, ..Line::default() }
            }
        }
    });
    lines.collect()
}
