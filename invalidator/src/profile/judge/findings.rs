//! The results of judging, which decide the rules' states and which `fenceline check` prints.

use fenceline_schemas::RuleState;
use serde::Serialize;

use crate::AccessError;

/// The result of one check, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    Skip,
    /// Safe, but it costs hits or speed, or could not be confirmed.
    Warn,
    Fail,
}

/// One check's result, with its cure unless it passed.
#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub status: Status,
    pub source: Option<String>,
    pub check: &'static str,
    pub detail: String,
    pub fix: Option<String>,
    /// The best state that a rule can have with this finding.
    #[serde(skip)]
    pub best_state: RuleState,
}

impl Finding {
    /// Makes the rules that this finding concerns unverified at best.
    pub fn unverified(&mut self) {
        self.best_state = self.best_state.max(RuleState::Unverified);
    }

    /// Makes the rules that this finding concerns blind.
    pub fn blind(&mut self) {
        self.best_state = RuleState::Blind;
    }
}

/// Findings in the order in which they were made.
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
        self.0.push(Finding { status, source: None, check, detail, fix, best_state: RuleState::Verified });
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

    /// Adds a failed read, which leaves the rules unverified.
    pub fn add_error(&mut self, status: Status, check: &'static str, error: &AccessError) {
        self.add(status, check, &error.cause, &error.cure).unverified();
    }

    /// Adds a pass or a failure. `detail` must state a fact, so that it reads right either way. Returns the finding if
    /// it fails.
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
