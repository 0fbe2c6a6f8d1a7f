//! Debezium on Connect: each partition's records go their own way, and the stored offset follows the slowest.

use std::collections::VecDeque;

use fastrand::Rng;

use crate::{
    database::Database,
    kafka::{Kafka, PARTITIONS, PartitionIndex, Sent},
    parameters::{HEARTBEAT, Ms},
};

#[derive(Default)]
pub struct Connect {
    /// The number of log entries that have been read.
    read: usize,
    unsent: [VecDeque<usize>; PARTITIONS],
    /// The number of log entries that have been sent, as far as this run knows.
    acknowledged: usize,
    pub stored: usize,
    run: u8,
    pub down_until: Ms,
    pub frozen_until: Ms,
    pub stuck_until: [Ms; PARTITIONS],
    /// When the slot will be lost, and until when the heartbeats are then stuck, so that the stored offset jumps before
    /// they show the break.
    pub loses_slot: Option<(Ms, Ms)>,
    pub damages_next: bool,
    /// The broker refuses the next record. The task reads no more then, and fails once its queues have drained.
    pub rejects_next: bool,
    /// The end of that fault: nothing is refused later, and the task has been restarted by then.
    pub restarts_by: Ms,
    rejected: Option<usize>,
}

impl Connect {
    pub fn tick(&mut self, database: &mut Database, kafka: &mut Kafka, random: &mut Rng, now: Ms) {
        if let Some((_, until)) = self.loses_slot.take_if(|(at, _)| now >= *at) {
            self.lose_slot(database, now);
            self.stuck_until[kafka.route(PartitionIndex::HEARTBEAT).0] = until;
        }
        if now < self.down_until {
            return;
        }
        if now % HEARTBEAT == 0 {
            database.beat(now);
        }
        while now >= self.frozen_until && self.rejected.is_none() && self.read < database.log.len() {
            self.unsent[kafka.route(database.log[self.read].partition).0].push_back(self.read);
            self.read += 1;
        }
        for (partition, unsent) in self.unsent.iter_mut().enumerate() {
            while now >= self.stuck_until[partition] && !unsent.is_empty() && random.u8(..4) > 0 {
                let index = unsent.pop_front().expect("it is not empty");
                if std::mem::take(&mut self.rejects_next) && now < self.restarts_by {
                    self.rejected = self.rejected.into_iter().chain([index]).min();
                    continue;
                }
                kafka.topics[partition].records.push(Sent {
                    index,
                    run: self.run,
                    is_damaged: std::mem::take(&mut self.damages_next),
                });
                self.acknowledged = self.acknowledged.max(index + 1);
            }
        }
        if now % HEARTBEAT == 0 || random.u8(..30) == 0 {
            let oldest = self.unsent.iter().filter_map(|unsent| unsent.front().copied()).chain(self.rejected);
            self.stored = oldest.fold(self.acknowledged, usize::min);
        }
        if self.rejected.is_some() && (now >= self.restarts_by || self.unsent.iter().all(VecDeque::is_empty)) {
            self.crash(self.restarts_by.min(now + random.i64(0..3 * HEARTBEAT)));
        }
    }

    /// After the restart, everything since the stored offset is sent again.
    pub fn crash(&mut self, until: Ms) {
        (self.read, self.acknowledged, self.unsent) = (self.stored, self.stored, Default::default());
        (self.run, self.down_until, self.rejected) = (self.run + 1, until, None);
    }

    /// Restarts at the end of the log, so that whatever was unsent is never sent.
    pub fn lose_slot(&mut self, database: &Database, until: Ms) {
        self.crash(until);
        self.read = database.log.len();
    }
}
