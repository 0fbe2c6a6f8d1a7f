//! The CDC topics, the group's offsets and the bus. Nothing that was acknowledged is lost but to retention.

use std::collections::BTreeMap;

use fenceline_bus::{Partition, TopicId};
use fenceline_invalidator::cores::Checkpoint;
use fenceline_schemas::{BusId, Invalidation, Position, PublisherId, Record};

use crate::parameters::{EPOCH_MS, Ms, TICK};

pub const TOPIC_ID: TopicId = TopicId(1);
pub const BUS_ID: BusId = BusId(1);
const PARTITIONS_OF_A_TABLE: usize = 3;
pub const PARTITIONS: usize = 2 * PARTITIONS_OF_A_TABLE + 1;

/// A partition's index among those of all topics.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartitionIndex(pub usize);

impl PartitionIndex {
    pub const HEARTBEAT: PartitionIndex = PartitionIndex(PARTITIONS - 1);

    pub fn of_row(table: usize, id: usize) -> PartitionIndex {
        PartitionIndex(table * PARTITIONS_OF_A_TABLE + id % PARTITIONS_OF_A_TABLE)
    }

    pub fn table(self) -> &'static str {
        ["branch", "tag", "heartbeat"][self.0 / PARTITIONS_OF_A_TABLE]
    }
}

/// A change in a topic.
#[derive(Clone, Copy)]
pub struct Sent {
    /// The change's index in the database's log.
    pub index: usize,
    /// The run of the connector's task that sent it.
    pub run: u8,
    pub is_damaged: bool,
}

pub struct Log<T> {
    pub records: Vec<T>,
    /// Retention has deleted the records before this.
    pub first: usize,
}

impl<T> Default for Log<T> {
    fn default() -> Self {
        Log { records: Vec::new(), first: 0 }
    }
}

impl<T> Log<T> {
    pub fn expire(&mut self) {
        self.first = self.records.len();
    }
}

#[derive(Default)]
pub struct Kafka {
    /// With `proof = "order"`: the number of partitions of the one topic, which takes the first indexes.
    pub ordered: Option<usize>,
    pub topics: [Log<Sent>; PARTITIONS],
    pub committed: BTreeMap<Partition, Checkpoint>,
    pub bus: Log<Record>,
    /// The bus takes no writes until then.
    pub bus_away_until: Ms,
    /// Simulates a relay that loses an invalidator's next batch, and whose own configuration has only the first two
    /// rules.
    pub loses_next: bool,
}

pub fn position(offset: usize) -> Position {
    Position { bus: BUS_ID, offset: offset as u64 }
}

impl Kafka {
    pub fn partitions(&self) -> impl Iterator<Item = PartitionIndex> + use<> {
        (0..self.ordered.unwrap_or(PARTITIONS)).map(PartitionIndex)
    }

    /// Where a record goes that Debezium meant for this partition.
    pub fn route(&self, partition: PartitionIndex) -> PartitionIndex {
        PartitionIndex(partition.0 % self.ordered.unwrap_or(PARTITIONS))
    }

    pub fn partition(&self, partition: PartitionIndex) -> Partition {
        let topic =
            self.ordered.map_or_else(|| format!("db.public.{}", partition.table()), |_| "db.changes".to_owned());
        Partition { topic, index: (partition.0 % PARTITIONS_OF_A_TABLE) as i32 }
    }

    pub fn publish(&mut self, mut record: Record, now: Ms) -> Option<Position> {
        if record.publisher == PublisherId::default()
            && !record.invalidations.is_empty()
            && std::mem::take(&mut self.loses_next)
        {
            record.invalidations = ["ref:", "tag:"].map(|prefix| Invalidation::Prefix { prefix: prefix.into() }).into();
            record.relay_gaps = vec!["db".to_owned()];
        }
        // A wider prefix is always allowed. These do not end in a separator.
        for invalidation in record.invalidations.iter_mut().filter(|_| now / TICK % 2 == 0) {
            if let Invalidation::Prefix { prefix } = invalidation {
                prefix.pop_if(|byte| *byte == b':');
            }
        }
        (now >= self.bus_away_until).then(|| {
            self.bus.records.push(Record { bus: BUS_ID, published_ms: EPOCH_MS + now, ..record });
            position(self.bus.records.len())
        })
    }
}
