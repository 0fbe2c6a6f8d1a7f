//! The invalidators' reports on their rules. They are only displayed: no read depends on them.

use std::{collections::BTreeMap, time::Duration};

use fenceline_core::Moment;
use fenceline_schemas::{PublisherId, RuleReport};
use parking_lot::Mutex;

/// Each invalidator reports every second.
const REPORT_TTL: Duration = Duration::from_secs(3);

/// The latest report for each source. While replicas disagree, the worst is kept.
#[derive(Default)]
pub struct RuleReports(Mutex<BTreeMap<String, (PublisherId, Moment, RuleReport)>>);

impl RuleReports {
    pub fn record(&self, publisher: PublisherId, report: RuleReport, now: Moment) {
        let mut reports = self.0.lock();
        let is_worse = |known: &RuleReport| (known.blind, known.unverified) > (report.blind, report.unverified);
        let keeps_known = reports
            .get(&report.source)
            .is_some_and(|(other, at, known)| *other != publisher && *at + REPORT_TTL > now && is_worse(known));
        if !keeps_known {
            reports.insert(report.source.clone(), (publisher, now, report));
        }
    }

    pub fn current(&self, now: Moment) -> Vec<RuleReport> {
        self.0
            .lock()
            .values()
            .filter(|(_, at, _)| *at + REPORT_TTL * 2 > now)
            .map(|(.., report)| report.clone())
            .collect()
    }
}
