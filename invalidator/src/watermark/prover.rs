//! Takes the proof of one source to its watermark, and keeps its plan up to date with its profile. Each source has a
//! thread of its own in every replica, so one that hangs holds up no other.
//!
//! The proof shows that the pipeline is drained up to T. Before T is reported:
//!
//! 1. The profile must have been read since T, so that the plan knows every change that the log does not show.
//! 2. Each checkpoint must carry that plan's marks. A reader widens a rule before it commits a new mark for it, which covers
//!    those changes and whatever it decoded wrongly before. A rule whose mark is missing is widened here.
//!
//! T then goes out with that plan's coverage, so the sidecars know which rules it holds for.
//!
//! A replica that does not prove still takes the second step every second. So a rule that is new to it holds even while
//! the replica that proves does not know that rule.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_bus::{Partition, Topic, require_all};
use fenceline_schemas::{Cause, RuleState, Watermark, coverage::Coverage};
use fenceline_service::unix_ms;

use super::{
    proof::{Confirmed, EndOffset},
    state::{Proved, SourceWatermark, Watermarks},
};
use crate::{
    outage::Outage,
    profile::{
        Profile,
        judge::{Findings, Judgement, judge, write_risk},
    },
    replica::{Replica, batch::Batch, source::SourceState},
    rules::{
        PlannedRule,
        plan::{Marks, SourcePlan},
        widen,
        widening::{RuleOutput, Widening},
    },
    stream::Checkpoint,
};

const ROUND: Duration = Duration::from_millis(100);
const COMPARE_INTERVAL: Duration = Duration::from_secs(1);
/// After a change the readers get this long to widen and commit by themselves, and the watermark waits.
const GRACE: Duration = Duration::from_secs(1);
/// Once the watermark has waited this long for the profile, the profile is reported as the cause.
const PROFILE_OVERDUE_MS: i64 = 2500;
/// The time in a heartbeat row is a little before its commit. A step smaller than this is not worth another report.
const LEAST_STEP_MS: u64 = 100;
const MAX_LOGGED_TABLES: usize = 8;

type Checkpoints = BTreeMap<Partition, Checkpoint>;

/// A plan's coverage, which also depends on whether the proof by order found several partitions.
struct CachedCoverage {
    is_unordered: bool,
    coverage: Option<Arc<Coverage>>,
}

struct Prover<'a> {
    replica: &'a Replica,
    source: &'a SourceState,
    watermarks: &'a Watermarks,
    state: &'a SourceWatermark,
    plan: Arc<SourcePlan>,
    /// The revision of the profile that `plan` was made from. `None` before the first.
    revision: Option<u64>,
    /// The profile shows every change before this time, so the watermark may not pass it.
    cap_ms: i64,
    /// The plan's marks, by topic.
    marks: BTreeMap<String, Marks>,
    /// `None` until it is needed.
    coverage: Option<CachedCoverage>,
    /// The source's topics, as the last `set_target` listed them.
    topics: BTreeMap<String, Topic>,
    compared_at: Instant,
    differing_since: Option<Instant>,
    /// The risks to the application's writes that have been logged.
    logged_risks: Vec<String>,
}

pub fn run(replica: &Replica, source: &SourceState, watermarks: &Watermarks) {
    let state = watermarks.of(&source.base);
    let mut prover = Prover {
        replica,
        source,
        watermarks,
        state,
        plan: source.base.clone(),
        revision: None,
        cap_ms: i64::MIN,
        marks: BTreeMap::new(),
        coverage: None,
        topics: BTreeMap::new(),
        compared_at: Instant::now(),
        differing_since: None,
        logged_risks: Vec::new(),
    };
    let mut outage = Outage::new("cannot read the CDC offsets");
    while replica.stop.sleep(ROUND) {
        if replica.bus().is_some() && prover.follow_profile() {
            let proved = prover.prove();
            outage.note(&proved);
            let mut proof = state.proof.lock();
            let is_capped = proof
                .watermark()
                .is_some_and(|proved| proved.unix_ms.saturating_sub(prover.cap_ms) > PROFILE_OVERDUE_MS);
            proof.failure =
                proved.err().map(|_| Cause::CdcUnreachable).or(is_capped.then_some(Cause::ProfileUnreadable));
        }
    }
}

impl Prover<'_> {
    /// Makes a new plan if the profile has changed. Returns whether there is a plan.
    fn follow_profile(&mut self) -> bool {
        let Some(reading) = self.source.profiler.read(self.revision) else { return false };
        if let Some(profile) = reading.profile {
            let Judgement { plan, expected_topics, findings } =
                judge(&self.source.base, &profile, &self.replica.config.freshness);
            self.log_profile(&plan, &profile);
            self.log_write_risks(findings);
            self.source.profiler.expect_topics(expected_topics);
            let offsets_topic =
                profile.connector.known.as_ref().and_then(|connector| connector.get("offsets.storage.topic"));
            *self.state.offsets_topic.lock() = offsets_topic.map(str::to_owned);
            *self.source.plan.lock() = Some(plan.clone());
            (self.plan, self.marks, self.coverage) = (plan, BTreeMap::new(), None);
        }
        (self.revision, self.cap_ms) = (Some(reading.revision), reading.cap_ms);
        true
    }

    /// Logs the rules whose state has changed, and sets the metrics.
    fn log_profile(&self, plan: &SourcePlan, profile: &Profile) {
        let source = plan.source.name.as_str();
        let changed = plan.rules.iter().zip(&self.plan.rules).filter(|(now, then)| now.status != then.status);
        let (mut tracked, written): (Vec<_>, Vec<_>) = changed.map(|(now, _)| now).partition(|now| now.is_tracked());
        tracked.sort_by_key(|now| Reverse(now.status.state));
        if tracked.len() > MAX_LOGGED_TABLES {
            tracing::info!(source, tables = tracked.len(), "tracked tables have changed their state; the worst follow");
        }
        for now in written.into_iter().chain(tracked.into_iter().take(MAX_LOGGED_TABLES)) {
            let status = &now.status;
            let (table, rule, cause, cure) =
                (&status.table, &status.rule, status.cause.as_deref(), status.cure.as_deref());
            match status.state {
                RuleState::Verified => tracing::info!(source, table, rule, "a rule is verified"),
                RuleState::Unverified => tracing::warn!(source, table, rule, cause, cure, "a rule is unverified"),
                RuleState::Blind => tracing::error!(source, table, rule, cause, cure, "a rule is blind"),
            }
        }
        let parts = [
            ("connector", &profile.connector.lost),
            ("topics", &profile.topics.lost),
            ("database", &profile.database.lost),
        ];
        for (part, lost) in parts {
            let gauge = self.replica.metrics.profile_lost.with_label_values(&[source, part]);
            if let Some(error) = lost.as_ref().filter(|_| gauge.get() == 0.0) {
                tracing::warn!(
                    source,
                    part,
                    cause = error.cause,
                    cure = error.cure,
                    "a part of the profile cannot be read"
                );
            }
            gauge.set(lost.is_some().into());
        }
        self.replica.metrics.show_rules(plan);
    }

    fn log_write_risks(&mut self, Findings(mut found): Findings) {
        let source = self.plan.source.name.as_str();
        found.retain(|finding| finding.check == write_risk::CHECK);
        for finding in found.iter().filter(|finding| !self.logged_risks.contains(&finding.detail)) {
            tracing::error!(source, cause = finding.detail, cure = finding.fix, "the application's writes are at risk");
        }
        self.replica.metrics.writes_at_risk.with_label_values(&[source]).set(found.len() as f64);
        self.logged_risks = found.into_iter().map(|finding| finding.detail).collect();
    }

    fn prove(&mut self) -> Result<()> {
        let confirmed = self.state.proof.lock().take_confirmed();
        confirmed.map_or(Ok(()), |confirmed| self.set_target(confirmed))?;
        let (is_due, awaits_commits) =
            (self.compared_at.elapsed() >= COMPARE_INTERVAL, self.state.proof.lock().awaits_commits());
        if !is_due && !awaits_commits && self.next_watermark().is_none() {
            return Ok(());
        }
        let checkpoints = self.checkpoints()?;
        self.state.proof.lock().advance(&checkpoints);
        let next = self.next_watermark();
        if !is_due && next.is_none() {
            return Ok(());
        }
        self.compared_at = Instant::now();
        let differing = self.differing(&checkpoints);
        self.state.note_committed(checkpoints);
        if differing.is_empty() {
            self.differing_since = None;
        } else {
            // This replica's profile may be the one that is out of date.
            self.source.profiler.request_read();
            if self.differing_since.get_or_insert_with(Instant::now).elapsed() < GRACE {
                return Ok(());
            }
        }
        let mut outputs = Vec::new();
        widen(
            &differing,
            Widening::ReplicasDiffer,
            "a replica has other rules, another profile, or another release",
            &mut outputs,
        );
        self.publish(outputs)?;
        if let Some(watermark) = next {
            *self.state.proved.lock() = Some(Proved { watermark, coverage: self.coverage() });
            self.watermarks.notify_moved();
        }
        Ok(())
    }

    fn coverage(&mut self) -> Option<Arc<Coverage>> {
        let is_unordered = self.state.proof.lock().is_unordered();
        self.coverage.take_if(|cached| cached.is_unordered != is_unordered);
        let make = || {
            let (source, coverage) = (&self.plan.source.name, self.plan.coverage(is_unordered)?);
            let planned =
                coverage.inspect_err(|why| tracing::error!(source, %why, "no value lives past max_lag")).ok()?;
            planned.left_out.inspect(|why| tracing::error!(source, %why, "no query is cached; track fewer tables"));
            Some(Arc::new(planned.coverage))
        };
        self.coverage.get_or_insert_with(|| CachedCoverage { is_unordered, coverage: make() }).coverage.clone()
    }

    /// The proved time, capped by the profile, if it differs from the last watermark.
    fn next_watermark(&self) -> Option<Watermark> {
        let unix_ms = self.state.proof.lock().watermark()?.unix_ms.min(self.cap_ms);
        let last = self.state.proved.lock().as_ref().map(|proved| proved.watermark);
        let has_moved = last.is_none_or(|last| last.unix_ms.abs_diff(unix_ms) >= LEAST_STEP_MS);
        (has_moved && unix_ms != i64::MIN).then_some(Watermark { unix_ms })
    }

    fn set_target(&mut self, confirmed: Confirmed) -> Result<()> {
        let topics = require_all(self.plan.topics(&self.replica.cluster())?)?;
        self.cover_deleted(&topics)?;
        let partitions = topics.iter().flat_map(|(name, topic)| topic.partitions(name));
        let partitions: Vec<_> = partitions.collect();
        let offsets = self.replica.cluster().end_offsets(&partitions)?;
        let ends = partitions.into_iter().zip(offsets).map(|(partition, offset)| {
            let topic = topics[&partition.topic].id;
            (partition, EndOffset { topic, offset })
        });
        self.state.proof.lock().set_target(confirmed, ends.collect(), unix_ms());
        self.topics = topics;
        Ok(())
    }

    /// Widens the rules of deleted topics. Such a topic may have held unread changes, and has no partition left to hold
    /// the watermark back.
    fn cover_deleted(&self, topics: &BTreeMap<String, Topic>) -> Result<()> {
        let mut outputs = Vec::new();
        for name in self.topics.keys().filter(|name| !topics.contains_key(*name)) {
            self.plan.widen_topic(name, Widening::TopicDeleted, &format!("the topic {name} is gone"), &mut outputs);
        }
        self.publish(outputs)
    }

    fn publish(&self, mut outputs: Vec<RuleOutput>) -> Result<()> {
        let mut batch = Batch::new(self.replica);
        batch.add(&self.plan, &mut outputs)?;
        batch.publish()
    }

    /// The group's checkpoints for the partitions that the proof aims at, or in a replica that proves nothing, for all
    /// listed partitions.
    fn checkpoints(&self) -> Result<Checkpoints> {
        let listed = self.source.topics.lock().clone();
        let is_proving = {
            let proof = self.state.proof.lock();
            proof.awaits_commits() || proof.watermark().is_some()
        };
        let topics = if is_proving { &self.topics } else { &listed };
        let partitions: Vec<_> = topics.iter().flat_map(|(name, topic)| topic.partitions(name)).collect();
        let committed = self.replica.cluster().committed(&partitions)?;
        let checkpoints = partitions.into_iter().zip(committed).filter_map(|(partition, committed)| {
            let (offset, metadata) = committed?;
            Some((partition, Checkpoint::from_commit(offset, &metadata)?))
        });
        Ok(checkpoints.collect())
    }

    /// The rules whose marks are missing from some checkpoint.
    fn differing(&mut self, checkpoints: &Checkpoints) -> Vec<Arc<PlannedRule>> {
        let mut differing = Vec::new();
        for (Partition { topic, .. }, checkpoint) in checkpoints {
            let marks = self.marks.entry(topic.clone()).or_insert_with(|| self.plan.marks(topic));
            differing.extend(marks.missing_from(&checkpoint.marks).cloned());
        }
        differing
    }
}
