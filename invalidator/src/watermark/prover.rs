//! Takes the proof of one source to its watermark, and keeps its plan up to date with its profile. Each source has a
//! thread of its own in every replica, so one that hangs holds up no other.
//!
//! The proof shows that the pipe is drained up to T. Before T is reported:
//!
//! 1. The profile must have been read since, so that the plan knows every change that the log does not show.
//! 2. Each checkpoint must bear that plan's marks. A reader widens a rule before it commits a new mark for it, so then
//!    those changes are covered, and so is whatever it decoded wrongly before. A rule whose mark is missing is widened here.
//!
//! T then goes out with that plan's coverage, so the sidecars know which rules it speaks for.
//!
//! A replica that does not prove takes the second step every second all the same. So its new rule holds while the one
//! that proves does not know it, or is of a release that has no marks.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_bus::{Partition, Topic, all_described};
use fenceline_schemas::{Cause, RuleState, Watermark, coverage::Coverage};
use fenceline_service::unix_ms;

use crate::{
    judge::{Findings, Judged, harm, judge},
    outage::Outage,
    profile::Profile,
    proof::{Confirmed, End, checkpoint::Checkpoint},
    replica::{Proved, Replica, SourceState, batch::Batch},
    rules::{
        Planned,
        plan::{Marks, SourcePlan},
        widen,
        widening::{Outcome, Widening},
    },
};

const ROUND: Duration = Duration::from_millis(100);
const COMPARE_INTERVAL: Duration = Duration::from_secs(1);
/// After a change the readers get this long to widen and commit by themselves, and the watermark waits.
const GRACE: Duration = Duration::from_secs(1);
/// A watermark that has waited this long for the profile names it as the cause.
const CAP_PATIENCE_MS: i64 = 2500;
/// A heartbeat row holds a time a little before its commit, and so little is not worth a second watermark.
const LEAST_STEP_MS: u64 = 100;

type Checkpoints = BTreeMap<Partition, Checkpoint>;

struct Prover<'a> {
    replica: &'a Replica,
    source: &'a SourceState,
    plan: Arc<SourcePlan>,
    /// Of the profile that `plan` was made from. Absent before the first.
    revision: Option<u64>,
    cap_ms: i64,
    /// The plan's, by topic.
    marks: BTreeMap<String, Marks>,
    /// The plan's, and whether the topic was unordered when it was made. Absent until it is needed.
    coverage: Option<(bool, Option<Arc<Coverage>>)>,
    /// As of the last listing.
    topics: BTreeMap<String, Topic>,
    compared_at: Instant,
    differing_since: Option<Instant>,
    /// Those that have been logged.
    harms: Vec<String>,
}

pub fn run(replica: &Replica, source: &SourceState) {
    let mut prover = Prover {
        replica,
        source,
        plan: source.base.clone(),
        revision: None,
        cap_ms: i64::MIN,
        marks: BTreeMap::new(),
        coverage: None,
        topics: BTreeMap::new(),
        compared_at: Instant::now(),
        differing_since: None,
        harms: Vec::new(),
    };
    let mut outage = Outage::new("cannot read the CDC offsets");
    while replica.stop.pause(ROUND) {
        if replica.bus().is_some() && prover.follow_profile() {
            let proved = prover.prove();
            outage.note(&proved);
            let mut proof = source.proof.lock();
            let is_capped =
                proof.watermark().is_some_and(|proved| proved.unix_ms.saturating_sub(prover.cap_ms) > CAP_PATIENCE_MS);
            proof.trouble =
                proved.err().map(|_| Cause::CdcUnreachable).or(is_capped.then_some(Cause::ProfileUnreadable));
        }
    }
}

impl Prover<'_> {
    /// Returns whether there is a plan.
    fn follow_profile(&mut self) -> bool {
        let Some(reading) = self.source.profiler.read(self.revision) else { return false };
        if let Some(profile) = reading.profile {
            let Judged { plan, expected_topics, findings } =
                judge(&self.source.base, &profile, &self.replica.config.freshness);
            self.tell(&plan, &profile);
            self.tell_harm(findings);
            self.source.profiler.expect_topics(expected_topics);
            let own_topic =
                profile.connector.known.as_ref().and_then(|connector| connector.get("offsets.storage.topic"));
            *self.source.offsets_topic.lock() = own_topic.map(str::to_owned);
            *self.source.plan.lock() = Some(plan.clone());
            (self.plan, self.marks, self.coverage) = (plan, BTreeMap::new(), None);
        }
        (self.revision, self.cap_ms) = (Some(reading.revision), reading.cap_ms);
        true
    }

    /// Logs the rules whose state has changed, and sets the metrics.
    fn tell(&self, plan: &SourcePlan, profile: &Profile) {
        let source = plan.source.name.as_str();
        for (now, _) in plan.rules.iter().zip(&self.plan.rules).filter(|(now, then)| now.status != then.status) {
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
            if let Some(trouble) = lost.as_ref().filter(|_| gauge.get() == 0.0) {
                tracing::warn!(
                    source,
                    part,
                    cause = trouble.cause,
                    cure = trouble.cure,
                    "a part of the profile cannot be read"
                );
            }
            gauge.set(lost.is_some().into());
        }
        self.replica.metrics.show_rules(plan);
    }

    fn tell_harm(&mut self, Findings(mut found): Findings) {
        let source = self.plan.source.name.as_str();
        found.retain(|finding| finding.check == harm::CHECK);
        for finding in found.iter().filter(|finding| !self.harms.contains(&finding.detail)) {
            tracing::error!(source, cause = finding.detail, cure = finding.fix, "the application's writes are at risk");
        }
        self.replica.metrics.writes_at_risk.with_label_values(&[source]).set(found.len() as f64);
        self.harms = found.into_iter().map(|finding| finding.detail).collect();
    }

    fn prove(&mut self) -> Result<()> {
        let confirmed = self.source.proof.lock().passed();
        confirmed.map_or(Ok(()), |confirmed| self.aim(confirmed))?;
        let (is_due, awaits_commits) =
            (self.compared_at.elapsed() >= COMPARE_INTERVAL, self.source.proof.lock().awaits_commits());
        if !is_due && !awaits_commits && self.next_watermark().is_none() {
            return Ok(());
        }
        let checkpoints = self.checkpoints()?;
        self.source.proof.lock().advance(&checkpoints);
        let next = self.next_watermark();
        if !is_due && next.is_none() {
            return Ok(());
        }
        self.compared_at = Instant::now();
        let differing = self.differing(&checkpoints);
        self.source.note_committed(checkpoints);
        if differing.is_empty() {
            self.differing_since = None;
        } else {
            // It may be this replica that is behind.
            self.source.profiler.nudge();
            if self.differing_since.get_or_insert_with(Instant::now).elapsed() < GRACE {
                return Ok(());
            }
        }
        let mut outcomes = Vec::new();
        widen(
            &differing,
            Widening::ReplicasDiffer,
            "a replica has other rules, another profile, or an earlier release",
            &mut outcomes,
        );
        self.publish(outcomes)?;
        if let Some(watermark) = next {
            *self.source.proved.lock() = Some(Proved { watermark, coverage: self.coverage() });
            *self.replica.proved.0.lock() = true;
            self.replica.proved.1.notify_one();
        }
        Ok(())
    }

    fn coverage(&mut self) -> Option<Arc<Coverage>> {
        let is_unordered = self.source.proof.lock().is_unordered();
        self.coverage.take_if(|(was_unordered, _)| *was_unordered != is_unordered);
        let make = || {
            let (source, coverage) = (&self.plan.source.name, self.plan.coverage(is_unordered)?);
            coverage.inspect_err(|why| tracing::error!(source, %why, "no value lives past max_lag")).ok().map(Arc::new)
        };
        self.coverage.get_or_insert_with(|| (is_unordered, make())).1.clone()
    }

    /// What is proved and within the profile, if that is news.
    fn next_watermark(&self) -> Option<Watermark> {
        let unix_ms = self.source.proof.lock().watermark()?.unix_ms.min(self.cap_ms);
        let last = self.source.proved.lock().as_ref().map(|proved| proved.watermark);
        let is_news = last.is_none_or(|last| last.unix_ms.abs_diff(unix_ms) >= LEAST_STEP_MS);
        (is_news && unix_ms != i64::MIN).then_some(Watermark { unix_ms })
    }

    fn aim(&mut self, confirmed: Confirmed) -> Result<()> {
        let topics = all_described(self.plan.topics(&self.replica.cluster())?)?;
        self.cover_deleted(&topics)?;
        let partitions = topics.iter().flat_map(|(name, topic)| topic.partitions(name));
        let partitions: Vec<_> = partitions.collect();
        let offsets = self.replica.cluster().end_offsets(&partitions)?;
        let ends = partitions.into_iter().zip(offsets).map(|(partition, offset)| {
            let topic = topics[&partition.topic].id;
            (partition, End { topic, offset })
        });
        self.source.proof.lock().aim(confirmed, ends.collect(), unix_ms());
        self.topics = topics;
        Ok(())
    }

    /// A deleted topic may have held unread changes, and has no partition left to hold the watermark.
    fn cover_deleted(&self, topics: &BTreeMap<String, Topic>) -> Result<()> {
        let mut outcomes = Vec::new();
        for name in self.topics.keys().filter(|name| !topics.contains_key(*name)) {
            self.plan.widen_topic(name, Widening::TopicDeleted, &format!("the topic {name} is gone"), &mut outcomes);
        }
        self.publish(outcomes)
    }

    fn publish(&self, mut outcomes: Vec<Outcome>) -> Result<()> {
        let mut batch = Batch::new(self.replica);
        batch.add(&self.plan, &mut outcomes)?;
        batch.publish()
    }

    /// Of the partitions that the proof aims at, or in a replica that proves nothing, of those that the keeper knows.
    fn checkpoints(&self) -> Result<Checkpoints> {
        let listed = self.source.topics.lock().clone();
        let is_proving = {
            let proof = self.source.proof.lock();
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

    fn differing(&mut self, checkpoints: &Checkpoints) -> Vec<Arc<Planned>> {
        let mut differing = Vec::new();
        for (Partition { topic, .. }, checkpoint) in checkpoints {
            let marks = self.marks.entry(topic.clone()).or_insert_with(|| self.plan.marks(topic));
            differing.extend(marks.missing_from(&checkpoint.marks).cloned());
        }
        differing
    }
}
