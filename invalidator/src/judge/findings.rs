use fenceline_schemas::RuleState;
use serde::Serialize;

use crate::profile::Trouble;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    Skip,
    /// Safe, but it costs hits or speed, or could not be confirmed.
    Warn,
    Fail,
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub status: Status,
    pub source: Option<String>,
    pub check: &'static str,
    pub detail: String,
    pub fix: Option<String>,
    /// The best state that a rule can have with this finding.
    #[serde(skip)]
    pub leaves: RuleState,
}

impl Finding {
    pub fn unverified(&mut self) {
        self.leaves = self.leaves.max(RuleState::Unverified);
    }

    pub fn blind(&mut self) {
        self.leaves = RuleState::Blind;
    }
}

#[derive(Debug, Default)]
pub struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn add(
        &mut self,
        status: Status,
        check: &'static str,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) -> &mut Finding {
        let (detail, fix) = (detail.into(), (status != Status::Pass).then(|| fix.into()));
        self.0.push(Finding { status, source: None, check, detail, fix, leaves: RuleState::Verified });
        self.0.last_mut().expect("one was just added")
    }

    pub fn pass(&mut self, check: &'static str, detail: impl Into<String>) {
        self.add(Status::Pass, check, detail, "");
    }

    pub fn warn(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> &mut Finding {
        self.add(Status::Warn, check, detail, fix)
    }

    pub fn fail(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> &mut Finding {
        self.add(Status::Fail, check, detail, fix)
    }

    pub fn skip(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> &mut Finding {
        self.add(Status::Skip, check, detail, fix)
    }

    pub fn trouble(&mut self, status: Status, check: &'static str, trouble: &Trouble) {
        self.add(status, check, &trouble.cause, &trouble.cure).unverified();
    }

    /// `detail` states a fact, so it reads right either way. Returns the finding if it fails.
    pub fn require(
        &mut self,
        holds: bool,
        check: &'static str,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) -> Option<&mut Finding> {
        Some(self.add(if holds { Status::Pass } else { Status::Fail }, check, detail, fix)).filter(|_| !holds)
    }
}
