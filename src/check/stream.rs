//! What the newest records of a source's topics show.
#![expect(clippy::disallowed_methods, reason = "it watches the stored offset for a few seconds")]

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_bus::{Clients, Cluster, Logging, Topic};
use fenceline_config::{ColumnType, Freshness, Proof, Rule};
use fenceline_invalidator::{
    decode::{Change, DecodeError, Decoder, Message, Op, last_header},
    profile::judge::{Findings, TIME_AS_VERSION},
    registry::Registry,
    rules::{PlannedRule, plan::SourcePlan},
    stream::Heartbeat,
    watermark::{StoredOffsets, proof::StoredOffset},
};
use fenceline_service::unix_ms;
use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::KafkaError,
    message::OwnedMessage,
};

use super::example;

const SAMPLES_PER_PARTITION: i64 = 6;
const OFFSET_WATCH: Duration = Duration::from_secs(8);
const SECOND_HEARTBEAT: Duration = Duration::from_secs(3);
const HEARTBEAT_FIX: &str = "write the row every second, and capture its table. PostgreSQL: heartbeat.interval.ms=1000 and \
    heartbeat.action.query=insert into heartbeat values (1, now()) on conflict (id) do update set at = excluded.at. \
    MySQL, or either: write_heartbeat = true in the source";

/// Reads the newest records of a source's topics.
pub struct Sampler<'a> {
    consumer: &'a BaseConsumer<Logging>,
    plan: &'a SourcePlan,
    registry: Registry,
    topics: BTreeMap<String, Topic>,
}

impl<'a> Sampler<'a> {
    pub fn new(consumer: &'a BaseConsumer<Logging>, plan: &'a SourcePlan) -> Result<Sampler<'a>> {
        Ok(Sampler {
            consumer,
            plan,
            registry: Registry::blocking(&plan.source)?,
            // Topics that may not be described are reported by the profile.
            topics: plan
                .topics(&Cluster(consumer))?
                .into_iter()
                .filter_map(|(name, topic)| Some((name, topic.ok()?)))
                .collect(),
        })
    }

    /// The last few records of each partition, oldest first.
    fn newest(&self, name: &str) -> Result<Vec<OwnedMessage>> {
        let partitions: Vec<_> = self.topics.get(name).into_iter().flat_map(|topic| topic.partitions(name)).collect();
        let cluster = Cluster(self.consumer);
        let bounds = cluster.first_offsets(&partitions)?.into_iter().zip(cluster.end_offsets(&partitions)?);
        let mut assignment = TopicPartitionList::new();
        for (partition, (first, end)) in partitions.iter().zip(bounds).filter(|(_, (first, end))| first < end) {
            assignment.add_partition_offset(
                name,
                partition.index,
                Offset::Offset(first.max(end - SAMPLES_PER_PARTITION)),
            )?;
        }
        self.consumer.assign(&assignment)?;
        let (mut records, mut unread, start) = (Vec::new(), assignment.count(), Instant::now());
        while unread > 0 && records.len() < 100 * assignment.count() && start.elapsed() < Duration::from_secs(5) {
            match self.consumer.poll(Duration::from_millis(200)) {
                Some(Ok(record)) => records.push(record.detach()),
                Some(Err(KafkaError::PartitionEOF(_))) => unread -= 1,
                Some(Err(error)) => return Err(error.into()),
                None => {}
            }
        }
        records.sort_by_key(|record| record.timestamp().to_millis());
        Ok(records)
    }

    /// Decodes the topic's newest records for `visit`, and adds a finding if that fails.
    fn each_change(
        &mut self,
        findings: &mut Findings,
        topic: &str,
        mut visit: impl FnMut(&Change<'_>, Message<'_>) -> Result<(), DecodeError>,
    ) {
        let records = self.newest(topic).map_err(|error| {
            _ = findings.fail("topic", format!("{topic}: {error:#}"), "allow Read and Describe on it")
        });
        for record in records.unwrap_or_default() {
            let headers = |name: &str| last_header(&record, name);
            let message = Message { key: record.key(), value: record.payload(), headers: &headers };
            let decoded = Decoder::new(self.plan.source.format)
                .decode(message, &mut self.registry)
                .and_then(|change| visit(&change, message));
            if let Err(why) = decoded {
                let fix = "mend the source's `schema_registry` or `format`, or the connector's converters";
                findings.fail("format", format!("{topic}: {why}"), fix);
                return;
            }
        }
    }

    fn heartbeats(&mut self, findings: &mut Findings) -> Vec<Heartbeat> {
        let mut beats = Vec::new();
        self.each_change(findings, &self.plan.source.heartbeat_topic, |change, message| {
            beats.extend(Heartbeat::of(change, message)?);
            Ok(())
        });
        beats
    }

    /// Checks the heartbeat's age and the stored offset. Returns the time of the newest heartbeat.
    pub fn check_heartbeat(
        &mut self,
        findings: &mut Findings,
        clients: &Clients,
        freshness: &Freshness,
    ) -> Option<i64> {
        let source = &self.plan.source;
        let mut beats = self.heartbeats(findings);
        if matches!(beats[..], [Heartbeat { position: None, .. }]) {
            // PostgreSQL's position is that of the commit before, so a connector's first row has none.
            std::thread::sleep(SECOND_HEARTBEAT);
            beats = self.heartbeats(findings);
        }
        let Some(last) = beats.last() else {
            let detail = format!("{} has no streamed heartbeat row", source.heartbeat_topic);
            match source.write_heartbeat {
                true => findings.warn("heartbeat", detail, "start an invalidator, which writes it, and check again"),
                false => findings.fail("heartbeat", detail, HEARTBEAT_FIX),
            };
            return None;
        };
        let age_ms = unix_ms() - last.committed_ms;
        let gap_ms = beats.iter().rev().nth(1).map_or(0, |before| last.committed_ms - before.committed_ms);
        let limit_ms = source.max_heartbeat_gap.min(freshness.max_lag / 2).as_millis() as i64;
        let detail = format!("the newest row is {age_ms} ms old, and came {gap_ms} ms after the one before");
        findings.require(age_ms.max(gap_ms) < limit_ms, "heartbeat", detail, HEARTBEAT_FIX);
        if -age_ms > freshness.max_clock_skew.as_millis() as i64 {
            findings.fail(
                "clock",
                format!("a heartbeat row lies {} ms in the future", -age_ms),
                "synchronise the clocks with NTP, or raise max_clock_skew",
            );
        }
        if source.proof == Proof::Order {
            findings.pass("stored_offset", "proof = \"order\" does not wait for it");
        } else if source.proof == Proof::Heartbeat {
            findings.warn(
                "stored_offset",
                "proof = \"heartbeat\" cannot see a change that is stuck in Connect",
                "set `connect_url` or `offsets_topic`, and remove `proof`",
            );
        } else if beats.iter().all(|beat| beat.position.is_none()) {
            let fix = "run Debezium 1.5 or later; if rows are unwrapped, add source.sequence (PostgreSQL) or source.file,source.pos (MySQL) to add.fields";
            findings.fail("stored_offset", "the heartbeat rows have no log position", fix);
        } else if age_ms < limit_ms {
            self.watch_stored_offset(findings, clients, freshness);
        }
        Some(last.committed_ms)
    }

    /// Checks that the stored offset moves. Connect does not reveal its worker's settings, so the flush interval is
    /// measured.
    fn watch_stored_offset(&self, findings: &mut Findings, clients: &Clients, freshness: &Freshness) {
        let watch = || -> Result<usize> {
            let (mut offsets, mut seen, start) =
                (StoredOffsets::new(&self.plan.source, clients, freshness)?, Vec::new(), Instant::now());
            while seen.len() < 3 && start.elapsed() < OFFSET_WATCH {
                if let Some(StoredOffset::At(position)) = offsets.read()?
                    && !seen.contains(&position)
                {
                    seen.push(position);
                }
                std::thread::sleep(Duration::from_millis(250));
            }
            Ok(seen.len().saturating_sub(1))
        };
        match watch() {
            Ok(moves) => {
                let detail = format!("it moved {moves} times within {OFFSET_WATCH:?}");
                findings.require(
                    moves >= 2,
                    "stored_offset",
                    detail,
                    "set offset.flush.interval.ms=1000 on the Connect workers",
                );
            }
            Err(error) => {
                findings.fail(
                    "stored_offset",
                    format!("{error:#}"),
                    "mend `connect_url` or `offsets_topic`, and `connector`",
                );
            }
        }
    }

    /// Checks a rule against its newest records, and returns the key of the newest row. `is_described` says that the
    /// catalog has the rule's table.
    pub fn check_rule(
        &mut self,
        findings: &mut Findings,
        plan: &SourcePlan,
        planned: &PlannedRule,
        is_described: bool,
    ) -> Option<String> {
        let rule = &planned.rule;
        let topics: Vec<_> = self.topics.keys().filter(|name| planned.reads(name)).cloned().collect();
        let fix = "mend the rule's `table` or `topic`, and the connector's table.include.list; one write to the table creates its topic";
        match (topics.len(), is_described) {
            (0, true) => {
                findings.pass("topic", format!("{} does not exist until {} is written", rule.topic, rule.table))
            }
            (0, false) => _ = findings.fail("topic", format!("{} does not exist", rule.topic), fix),
            _ => findings.pass("topic", format!("{} exists", rule.topic)),
        }
        let mut key = None;
        for topic in topics.iter().take(3) {
            let mut newest = Findings::default();
            self.each_change(findings, topic, |change, _| {
                let is_shared = rule.is_rerouted || *topic == plan.source.heartbeat_topic;
                let table = change.source().table().filter(|_| is_shared);
                if table.is_none_or(|table| planned.names(&table) || planned.may_stand_for(&table, change)) {
                    key = example::of_a_change(change, planned).or(key.take());
                    judge_sample(&mut newest, rule, change);
                }
                Ok(())
            });
            // The catalog, if it has the table, is more recent than any record.
            findings.0.extend(newest.0.into_iter().filter(|_| !is_described));
        }
        key
    }
}

/// Replaces `findings` with those of this record. The newest row decides, since a column may have been added or a
/// setting corrected.
fn judge_sample(findings: &mut Findings, rule: &Rule, change: &Change<'_>) {
    let Some(row) = &change.after else { return };
    findings.0.clear();
    let table = &rule.table;
    for column in rule.template.columns().chain(rule.version.as_deref()).filter(|column| row.get(column).is_none()) {
        findings.fail(
            "columns",
            format!("records of {table} have no `{column}`"),
            "mend the rule, or the connector's column.include.list or column.exclude.list",
        );
    }
    let version_kind = rule.version.as_deref().and_then(|column| row.field(column)?.kind);
    if matches!(version_kind, Some(ColumnType::Timestamp(_) | ColumnType::Date | ColumnType::Time(_))) {
        findings.fail("version", format!("the version of {table} is a time"), TIME_AS_VERSION);
    }
    if rule.full_old_row && change.op == Op::Update && change.before.is_none() {
        let fix = match change.is_unwrapped() {
            true => "the unwrap transform drops it; remove the transform, or name the key's columns in `unchanging` if they never change".to_owned(),
            false => format!("ALTER TABLE {table} REPLICA IDENTITY FULL;"),
        };
        findings.warn("old_row", format!("the last update of {table} came without its old row"), fix);
    }
}
