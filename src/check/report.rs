//! What `fenceline check` found, and its printed form.

use std::{collections::HashSet, fmt};

use fenceline_invalidator::profile::{
    judge::{Finding, Findings, Status},
    saved::Profiles,
};
use fenceline_schemas::RuleStatus;
use serde::Serialize;

/// A rule's state.
#[derive(Debug, Serialize)]
pub struct CheckedRule {
    pub source: String,
    #[serde(flatten)]
    pub status: RuleStatus,
    /// The key or the prefix of a real row.
    pub example: Option<String>,
}

/// The findings, the rules' states and the profiles of all sources.
#[derive(Debug, Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    pub rules: Vec<CheckedRule>,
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
            for Finding { status, check, detail, fix, .. } in findings {
                writeln!(f, "{}  {check:<17} {detail}", format!("{status:?}").to_uppercase())?;
                fix.as_ref().map_or(Ok(()), |fix| writeln!(f, "{:>23} {fix}", "fix:"))?;
            }
            for CheckedRule { status, example, .. } in self.rules.iter().filter(|rule| Some(&rule.source) == source) {
                writeln!(f, "RULE  {:<17} {} of {}", status.state.name(), status.rule, status.table)?;
                status.cause.as_ref().map_or(Ok(()), |cause| writeln!(f, "{:>23} {cause}", "because:"))?;
                example.as_ref().map_or(Ok(()), |key| writeln!(f, "{:>23} {}", "example:", key.escape_debug()))?;
            }
        }
        let [passed, warned, failed] = [Status::Pass, Status::Warn, Status::Fail].map(|status| self.count(status));
        write!(f, "\n{passed} pass, {warned} warn, {failed} fail")
    }
}
