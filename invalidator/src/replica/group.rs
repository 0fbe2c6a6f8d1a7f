//! Membership of the consumer group.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use fenceline_bus::{Client, Clients, Logging, Partition};
use parking_lot::Mutex;
use rdkafka::{
    ClientContext, TopicPartitionList,
    config::RDKafkaLogLevel,
    consumer::{BaseConsumer, Consumer, ConsumerContext},
    error::KafkaError,
    types::RDKafkaRespErr,
};

/// A change of this member's partitions.
pub enum Rebalance {
    /// Must be answered with `assign`.
    Assign(Vec<Partition>),
    /// Must be answered with `unassign`.
    Revoke,
}

/// Hands each rebalance to the polling loop, which first has to publish, commit or look up offsets.
#[derive(Default)]
pub struct Member {
    pending: Mutex<Option<Rebalance>>,
    leaving: AtomicBool,
}

impl Member {
    pub fn join(clients: &Clients, group: &str) -> Result<Client<BaseConsumer<Member>>> {
        let defaults = [
            // A dead replica's partitions go unread for this long. Brokers allow no less by default.
            ("session.timeout.ms", "6000"),
            ("heartbeat.interval.ms", "500"),
            // The default of five minutes is how long a new partition would hold the watermark.
            ("topic.metadata.refresh.interval.ms", "2000"),
            ("queued.max.messages.kbytes", "8192"),
            ("queued.min.messages", "20000"),
            ("fetch.max.bytes", "4194304"),
            ("fetch.queue.backoff.ms", "1"),
            ("fetch.error.backoff.ms", "100"),
        ];
        let fixed = [&group_settings(group)[..], &[("partition.assignment.strategy", "roundrobin")]].concat();
        clients.create(Member::default(), &defaults, &fixed)
    }

    pub fn take_rebalance(&self) -> Option<Rebalance> {
        self.pending.lock().take()
    }

    /// Prepares the consumer for being dropped. Only its `drop` polls from now on, so rebalances are answered in the
    /// callback.
    pub fn leave(consumer: &BaseConsumer<Member>) {
        consumer.context().leaving.store(true, Relaxed);
        let _ = consumer.unassign();
    }
}

impl ClientContext for Member {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        Logging.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        Logging.error(error, reason);
    }
}

impl ConsumerContext for Member {
    fn rebalance(&self, consumer: &BaseConsumer<Self>, event: RDKafkaRespErr, list: &mut TopicPartitionList) {
        if self.leaving.load(Relaxed) {
            let _ = consumer.unassign();
            return;
        }
        *self.pending.lock() = Some(if event == RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS {
            let elements = list.elements();
            Rebalance::Assign(
                elements
                    .iter()
                    .map(|element| Partition { topic: element.topic().to_owned(), index: element.partition() })
                    .collect(),
            )
        } else {
            Rebalance::Revoke
        });
    }
}

/// The settings of a consumer of the invalidators' group.
///
/// Uncommitted records are read too: an aborted Kafka transaction still describes a real commit in the database, and
/// this way end offsets are high watermarks, not last stable offsets.
pub fn group_settings(group: &str) -> [(&str, &str); 4] {
    [
        ("group.id", group),
        ("enable.auto.commit", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_uncommitted"),
    ]
}
