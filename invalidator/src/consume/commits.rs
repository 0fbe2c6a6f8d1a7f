//! Commits the readers' checkpoints to the consumer group.
#![expect(clippy::disallowed_methods, reason = "it paces commits")]

use std::time::{Duration, Instant};

use anyhow::Result;
use fenceline_bus::Partition;
use foldhash::HashMap;
use rdkafka::{
    Offset, TopicPartitionList,
    consumer::{BaseConsumer, CommitMode, Consumer},
};

use super::reader::{Reader, Sink};
use crate::replica::group::Member;

const COMMIT_INTERVAL: Duration = Duration::from_millis(100);
/// Commits are sent without waiting for an answer, so this often they are compared with what the prover found
/// committed.
const RECOMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// When checkpoints were last sent, and last compared with the committed ones.
pub struct Commits {
    sent_at: Instant,
    checked_at: Instant,
}

impl Commits {
    pub fn new(now: Instant) -> Commits {
        Commits { sent_at: now, checked_at: now }
    }

    pub fn are_due(&self) -> bool {
        self.sent_at.elapsed() >= COMMIT_INTERVAL
    }

    /// Publishes the batch, and only then commits the partitions that have moved, or whose last commit seems lost.
    pub fn send(
        &mut self,
        consumer: &BaseConsumer<Member>,
        readers: &mut HashMap<String, HashMap<i32, Reader>>,
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        sink.batch.publish()?;
        self.sent_at = Instant::now();
        let is_checked = self.checked_at.elapsed() >= RECOMMIT_INTERVAL;
        if is_checked {
            self.checked_at = self.sent_at;
        }
        let mut commits = TopicPartitionList::new();
        for (topic, readers) in readers {
            for (&index, reader) in readers {
                let checkpoint = reader.checkpoint();
                let is_found = || {
                    let partition = Partition { topic: topic.clone(), index };
                    sink.watermarks.is_committed(&partition, &checkpoint)
                };
                if reader.sent.as_ref() != Some(&checkpoint) || (is_checked && !is_found()) {
                    let mut element = commits.add_partition(topic, index);
                    element.set_offset(Offset::Offset(checkpoint.offset))?;
                    element.set_metadata(checkpoint.metadata());
                    reader.sent = Some(checkpoint);
                }
            }
        }
        if commits.count() > 0 {
            sink.replica.metrics.commits.inc_by(commits.count() as u64);
            consumer.commit(&commits, CommitMode::Async)?;
        }
        Ok(())
    }
}
