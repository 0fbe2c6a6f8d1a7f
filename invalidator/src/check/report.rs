use std::fmt;

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    /// Safe, but it costs hits or speed, or could not be confirmed.
    Warn,
    Fail,
    Skip,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub status: Status,
    pub source: Option<String>,
    pub check: &'static str,
    pub detail: String,
    pub fix: Option<String>,
}

#[derive(Debug, Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// The source being checked.
    pub(super) source: Option<String>,
}

impl Report {
    pub fn count(&self, status: Status) -> usize {
        self.findings.iter().filter(|finding| finding.status == status).count()
    }

    pub(super) fn add(
        &mut self,
        status: Status,
        check: &'static str,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) {
        let (detail, fix) = (detail.into(), (status != Status::Pass).then(|| fix.into()));
        // Several rules of one table find the same.
        if !self
            .findings
            .iter()
            .any(|found| found.source == self.source && found.check == check && found.detail == detail)
        {
            self.findings.push(Finding { status, source: self.source.clone(), check, detail, fix });
        }
    }

    pub(super) fn pass(&mut self, check: &'static str, detail: impl Into<String>) {
        self.add(Status::Pass, check, detail, "");
    }

    pub(super) fn warn(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.add(Status::Warn, check, detail, fix);
    }

    pub(super) fn fail(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.add(Status::Fail, check, detail, fix);
    }

    pub(super) fn skip(&mut self, check: &'static str, detail: impl Into<String>, fix: impl Into<String>) {
        self.add(Status::Skip, check, detail, fix);
    }

    /// `detail` states a fact, so it reads right either way.
    pub(super) fn require(
        &mut self,
        holds: bool,
        check: &'static str,
        detail: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.add(if holds { Status::Pass } else { Status::Fail }, check, detail, fix);
    }

    /// The fixes of all that failed or warned, each behind its check's name.
    #[cfg(test)]
    pub(super) fn complaints(&self) -> Vec<String> {
        let complaints = self.findings.iter().filter(|finding| matches!(finding.status, Status::Warn | Status::Fail));
        complaints
            .map(|finding| format!("{:?} {}: {}", finding.status, finding.check, finding.fix.as_ref().unwrap()))
            .collect()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut source = &None;
        for finding in &self.findings {
            if let Some(name) = finding.source.as_ref().filter(|_| *source != finding.source) {
                writeln!(f, "\nsource {name}")?;
            }
            source = &finding.source;
            writeln!(
                f,
                "{}  {:<17} {}",
                format!("{:?}", finding.status).to_uppercase(),
                finding.check,
                finding.detail
            )?;
            if let Some(fix) = &finding.fix {
                writeln!(f, "{:>23} {fix}", "fix:")?;
            }
        }
        let [passed, warned, failed] = [Status::Pass, Status::Warn, Status::Fail].map(|status| self.count(status));
        write!(f, "\n{passed} pass, {warned} warn, {failed} fail")
    }
}
