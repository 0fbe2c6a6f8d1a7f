//! What `fenceline check` found, and its printed form.

use std::{
    collections::{BTreeMap, HashSet},
    fmt,
};

use fenceline_invalidator::profile::{
    judge::{Finding, Findings, Status},
    saved::Profiles,
};
use fenceline_schemas::{RuleState, RuleStatus};
use serde::Serialize;

/// With tracked tables, only so many are printed in each state, and so many findings of each check.
const MAX_PRINTED: usize = 10;

/// A rule's state.
#[derive(Debug, Serialize)]
pub struct CheckedRule {
    pub source: String,
    #[serde(flatten)]
    pub status: RuleStatus,
    /// The key or the prefix of a real row.
    pub example: Option<String>,
}

/// A tracked table's state.
#[derive(Debug, Serialize)]
pub struct CheckedTable {
    pub source: String,
    #[serde(flatten)]
    pub status: RuleStatus,
    /// Those of its listed columns that have tags.
    pub tag_columns: Vec<String>,
}

/// The findings, the rules' states and the profiles of all sources.
#[derive(Debug, Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    pub rules: Vec<CheckedRule>,
    pub tables: Vec<CheckedTable>,
    pub(super) profiles: Profiles,
}

impl Report {
    pub fn count(&self, status: Status) -> usize {
        self.findings.iter().filter(|finding| finding.status == status).count()
    }

    pub(super) fn add(&mut self, source: Option<&String>, Findings(findings): Findings) {
        // Several rules of one table produce the same findings.
        let mut seen = HashSet::new();
        let findings = findings.into_iter().filter(|finding| seen.insert((finding.check, finding.detail.clone())));
        self.findings.extend(findings.map(|finding| Finding { source: source.cloned(), ..finding }));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for findings in self.findings.chunk_by(|a, b| a.source == b.source) {
            let source = findings[0].source.as_ref();
            source.map_or(Ok(()), |name| writeln!(f, "\nsource {name}"))?;
            let tables: Vec<_> = self.tables.iter().filter(|table| Some(&table.source) == source).collect();
            write_findings(f, findings, if tables.is_empty() { usize::MAX } else { MAX_PRINTED })?;
            for CheckedRule { status, example, .. } in self.rules.iter().filter(|rule| Some(&rule.source) == source) {
                writeln!(f, "RULE  {:<17} {} of {}", status.state.name(), status.rule, status.table)?;
                status.cause.as_ref().map_or(Ok(()), |cause| writeln!(f, "{:>23} {cause}", "because:"))?;
                example.as_ref().map_or(Ok(()), |key| writeln!(f, "{:>23} {}", "example:", key.escape_debug()))?;
            }
            write_tables(f, &tables)?;
        }
        let [passed, warned, failed] = [Status::Pass, Status::Warn, Status::Fail].map(|status| self.count(status));
        write!(f, "\n{passed} pass, {warned} warn, {failed} fail")
    }
}

/// Prints up to `most` findings with the same check and status.
fn write_findings(f: &mut fmt::Formatter<'_>, findings: &[Finding], most: usize) -> fmt::Result {
    let (mut counts, label) = (BTreeMap::<_, usize>::new(), |status: Status| format!("{status:?}").to_uppercase());
    for Finding { status, check, detail, fix, .. } in findings {
        let count = counts.entry((*status, *check)).or_default();
        *count += 1;
        if *count <= most {
            writeln!(f, "{}  {check:<17} {detail}", label(*status))?;
            fix.as_ref().map_or(Ok(()), |fix| writeln!(f, "{:>23} {fix}", "fix:"))?;
        }
    }
    for ((status, check), count) in counts.into_iter().filter(|(_, count)| *count > most) {
        writeln!(f, "{}  {check:<17} and {} more, which --json lists", label(status), count - most)?;
    }
    Ok(())
}

/// Counts the verified tables, and names the first of the others.
fn write_tables(f: &mut fmt::Formatter<'_>, tables: &[&CheckedTable]) -> fmt::Result {
    for state in RuleState::ALL {
        let tables: Vec<_> = tables.iter().filter(|table| table.status.state == state).collect();
        let (count, name) = (tables.len(), state.name());
        if state == RuleState::Verified && count > 0 {
            let columns: usize = tables.iter().map(|table| table.tag_columns.len()).sum();
            writeln!(f, "TABLE {name:<17} {count} tracked tables, with {columns} tag columns")?;
            continue;
        }
        for CheckedTable { status, .. } in tables.into_iter().take(MAX_PRINTED) {
            writeln!(f, "TABLE {name:<17} {}", status.table)?;
            status.cause.as_ref().map_or(Ok(()), |cause| writeln!(f, "{:>23} {cause}", "because:"))?;
        }
        if count > MAX_PRINTED {
            writeln!(f, "TABLE {name:<17} and {} more, which --json lists", count - MAX_PRINTED)?;
        }
    }
    Ok(())
}
