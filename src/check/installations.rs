//! Looks at the last seconds of the bus for the reports of another installation.
#![expect(clippy::disallowed_methods, reason = "it reads for a few seconds at most")]

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use fenceline_bus::{Cluster, Logging, Partition, read_record};
use fenceline_config::Config;
use fenceline_invalidator::profile::judge::Findings;
use fenceline_schemas::{Report, coverage::ForeignSource};
use fenceline_service::unix_ms;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::KafkaError,
};

/// An invalidator reports every second.
const LOOK_BACK_MS: i64 = 10_000;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

pub fn check(findings: &mut Findings, config: &Config, consumer: &BaseConsumer<Logging>) {
    let (bus, mut others) = (&config.kafka.bus, Vec::new());
    let read = each_recent_report(bus, consumer, |report| {
        others.extend(other_installation(config, report).filter(|other| !others.contains(other)));
    });
    for other in &others {
        findings.fail("installations", format!("{bus}: {other}"), other.cure());
    }
    match read {
        Ok(()) if others.is_empty() => {
            findings.pass("installations", format!("no other installation reports on {bus}"))
        }
        Ok(()) => {}
        Err(error) => {
            findings.skip("installations", format!("{bus} cannot be read: {error:#}"), "allow Read on it");
        }
    }
}

/// The other installation that this report comes from, if it is not ours.
fn other_installation(config: &Config, report: Report) -> Option<ForeignSource> {
    let topic_prefix = report.provenance?.topic_prefix;
    let ours =
        config.sources.iter().find(|source| source.name == report.source).map(|source| source.topic_prefix.clone());
    // A relayed source need not say which prefix is its own.
    let is_ours = ours.as_ref().is_some_and(|ours| ours.is_empty() || *ours == topic_prefix);
    (!is_ours).then_some(ForeignSource { source: report.source, topic_prefix, our_topic_prefix: ours })
}

fn each_recent_report(bus: &str, consumer: &BaseConsumer<Logging>, mut visit: impl FnMut(Report)) -> Result<()> {
    let (cluster, partition) = (Cluster(consumer), Partition { topic: bus.to_owned(), index: 0 });
    if cluster.describe_one(bus)?.is_none() {
        return Ok(());
    }
    let Some(start) = cluster.offset_at(&partition, unix_ms() - LOOK_BACK_MS)? else { return Ok(()) };
    let mut assignment = TopicPartitionList::new();
    assignment.add_partition_offset(bus, 0, Offset::Offset(start))?;
    consumer.assign(&assignment)?;
    let began = Instant::now();
    let read = loop {
        match consumer.poll(Duration::from_millis(200)) {
            Some(Ok(message)) => {
                read_record(&message).into_iter().flat_map(|record| record.reports).for_each(&mut visit)
            }
            Some(Err(KafkaError::PartitionEOF(_))) => break Ok(()),
            Some(Err(error)) => break Err(error.into()),
            None => {}
        }
        if began.elapsed() >= READ_TIMEOUT {
            bail!("its end was not reached in {READ_TIMEOUT:?}");
        }
    };
    consumer.unassign()?;
    read
}
