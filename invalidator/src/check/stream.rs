//! What the newest records of a source's topics show.
#![expect(clippy::disallowed_methods, reason = "it watches the stored offset for a few seconds")]

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_bus::{Clients, Cluster, Logging, Topic, unix_ms};
use fenceline_schemas::config::{ColumnType, Freshness, Proof, Rule};
use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::KafkaError,
    message::OwnedMessage,
};

use super::{
    Report,
    tables::{Database, TIME_AS_VERSION},
};
use crate::{
    decode::{Change, Decoder, Failure, Message},
    heartbeat::Heartbeat,
    offsets::StoredOffsets,
    plan::SourcePlan,
    proof::Stored,
    reader::header,
    registry::Registry,
};

const SAMPLES_PER_PARTITION: i64 = 6;
const OFFSET_WATCH: Duration = Duration::from_secs(8);
const HEARTBEAT_FIX: &str = "write the row every second, and capture its table. PostgreSQL: heartbeat.interval.ms=1000 and \
    heartbeat.action.query=insert into heartbeat values (1, now()) on conflict (id) do update set at = excluded.at. \
    MySQL: create event heartbeat on schedule every 1 second do replace into heartbeat values (1, now(6))";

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
            registry: Registry::patient(&plan.source)?,
            topics: plan.topics(&Cluster(consumer))?,
        })
    }

    /// The last few records of each partition, oldest first.
    fn newest(&self, name: &str) -> Result<Vec<OwnedMessage>> {
        let partitions: Vec<_> = self.topics.get(name).into_iter().flat_map(|topic| topic.partitions(name)).collect();
        let cluster = Cluster(self.consumer);
        let edges = cluster.first_offsets(&partitions)?.into_iter().zip(cluster.end_offsets(&partitions)?);
        let mut assignment = TopicPartitionList::new();
        for (partition, (first, end)) in partitions.iter().zip(edges).filter(|(_, (first, end))| first < end) {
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

    /// Decodes the topic's newest records, and reports what keeps it from that.
    fn each_change(
        &mut self,
        report: &mut Report,
        topic: &str,
        mut each: impl FnMut(&Change<'_>, Message<'_>) -> Result<(), Failure>,
    ) {
        let records = self
            .newest(topic)
            .map_err(|error| report.fail("topic", format!("{topic}: {error:#}"), "allow Read and Describe on it"));
        for record in records.unwrap_or_default() {
            let headers = |name: &str| header(&record, name);
            let message = Message { key: record.key(), value: record.payload(), headers: &headers };
            let decoded = Decoder::new(self.plan.source.format)
                .decode(message, &mut self.registry)
                .and_then(|change| each(&change, message));
            if let Err(why) = decoded {
                return report.fail(
                    "format",
                    format!("{topic}: {why}"),
                    "mend the source's `schema_registry` or `format`, or the connector's converters",
                );
            }
        }
    }

    /// Returns whether the records come without schemas, if there were any.
    pub fn check_heartbeat(&mut self, report: &mut Report, clients: &Clients, freshness: &Freshness) -> Option<bool> {
        let source = &self.plan.source;
        let (mut beats, mut schemaless) = (Vec::new(), None);
        self.each_change(report, &source.heartbeat_topic, |change, message| {
            schemaless = change.after.as_ref().map(|row| row.shape.is_none()).or(schemaless);
            beats.extend(Heartbeat::of(change, message)?);
            Ok(())
        });
        let Some(last) = beats.last() else {
            report.fail(
                "heartbeat",
                format!("{} has no streamed heartbeat row", source.heartbeat_topic),
                HEARTBEAT_FIX,
            );
            return schemaless;
        };
        let age_ms = unix_ms() - last.committed_ms;
        let gap_ms = beats.iter().rev().nth(1).map_or(0, |before| last.committed_ms - before.committed_ms);
        let limit_ms = source.max_heartbeat_gap.min(freshness.max_lag / 2).as_millis() as i64;
        let detail = format!("the newest row is {age_ms} ms old, and came {gap_ms} ms after the one before");
        report.require(age_ms.max(gap_ms) < limit_ms, "heartbeat", detail, HEARTBEAT_FIX);
        if -age_ms > freshness.max_clock_skew.as_millis() as i64 {
            report.fail(
                "clock",
                format!("a heartbeat row lies {} ms in the future", -age_ms),
                "synchronise the clocks with NTP, or raise max_clock_skew",
            );
        }
        if source.proof == Proof::Heartbeat {
            report.warn(
                "stored_offset",
                "proof = \"heartbeat\" cannot see a change that is stuck in Connect",
                "set `connect_url` or `offsets_topic`, and remove `proof`",
            );
        } else if beats.iter().all(|beat| beat.position.is_none()) {
            let fix = "run Debezium 1.5 or later; if rows are unwrapped, add source.sequence (PostgreSQL) or source.file,source.pos (MySQL) to add.fields";
            report.fail("stored_offset", "the heartbeat rows have no log position", fix);
        } else if age_ms < limit_ms {
            self.watch_stored_offset(report, clients);
        }
        schemaless
    }

    /// Connect does not tell its worker's settings, so the flush interval is measured.
    fn watch_stored_offset(&self, report: &mut Report, clients: &Clients) {
        let watch = || -> Result<usize> {
            let (mut offsets, mut seen, start) =
                (StoredOffsets::new(&self.plan.source, clients)?, Vec::new(), Instant::now());
            while seen.len() < 3 && start.elapsed() < OFFSET_WATCH {
                if let Some(Stored::At(position)) = offsets.read()?
                    && !seen.contains(&position)
                {
                    seen.push(position);
                }
                std::thread::sleep(Duration::from_millis(100));
            }
            Ok(seen.len().saturating_sub(1))
        };
        match watch() {
            Ok(moves) => {
                let detail = format!("it moved {moves} times within {OFFSET_WATCH:?}");
                report.require(
                    moves >= 2,
                    "stored_offset",
                    detail,
                    "set offset.flush.interval.ms=1000 on the Connect workers",
                );
            }
            Err(error) => report.fail(
                "stored_offset",
                format!("{error:#}"),
                "mend `connect_url` or `offsets_topic`, and `connector`",
            ),
        }
    }

    pub fn check_rules(&mut self, report: &mut Report, database: Option<&Database>) {
        let plan = self.plan;
        for rule in plan.rules() {
            let is_own = |name: &&String| plan.rules_of(name).any(|own| std::sync::Arc::ptr_eq(own, rule));
            let topics: Vec<_> = self.topics.keys().filter(is_own).cloned().collect();
            let fix = "mend the rule's `table` or `topic`, and the connector's table.include.list; one write to the table creates its topic";
            match (topics.len(), database.is_some_and(|database| database.tables_of(rule).next().is_some())) {
                (0, true) => report.warn(
                    "topic",
                    format!("{} does not exist, which is right only if {} was never written", rule.topic, rule.table),
                    fix,
                ),
                (0, false) => report.fail("topic", format!("{} does not exist", rule.topic), fix),
                _ => report.pass("topic", format!("{} exists", rule.topic)),
            }
            for topic in topics.iter().take(3) {
                let mut found = Report::default();
                self.each_change(report, topic, |change, _| {
                    if !rule.routed || change.origin().table().is_none_or(|table| table.may_match(&rule.table)) {
                        judge_sample(&mut found, rule, change);
                    }
                    Ok(())
                });
                for finding in found.findings {
                    report.add(finding.status, finding.check, finding.detail, finding.fix.unwrap_or_default());
                }
            }
        }
    }
}

/// The newest row decides, since a column may have been added or a setting mended.
fn judge_sample(report: &mut Report, rule: &Rule, change: &Change<'_>) {
    let Some(row) = &change.after else { return };
    report.findings.clear();
    let table = &rule.table;
    for column in rule.template.columns().chain(rule.version.as_deref()).filter(|column| row.get(column).is_none()) {
        report.fail(
            "columns",
            format!("records of {table} have no `{column}`"),
            "mend the rule, or the connector's column.include.list or column.exclude.list",
        );
    }
    let version_kind = rule.version.as_deref().and_then(|column| row.field(column)?.kind);
    if matches!(version_kind, Some(ColumnType::Timestamp(_) | ColumnType::Date | ColumnType::Time(_))) {
        report.fail("version", format!("the version of {table} is a time"), TIME_AS_VERSION);
    }
    if rule.full_old_row && change.op == crate::decode::Op::Update && change.before.is_none() {
        let fix = match change.is_unwrapped() {
            true => "the unwrap transform drops it; remove the transform, or name the key's columns in `unchanging` if they never change".to_owned(),
            false => format!("ALTER TABLE {table} REPLICA IDENTITY FULL;"),
        };
        report.warn("old_row", format!("the last update of {table} came without its old row"), fix);
    }
}
