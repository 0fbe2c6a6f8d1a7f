//! The records of one partition, in order: decode, then rules and heartbeats.

use std::sync::Arc;

use crate::{
    decode::{Change, Decoder, LogPosition, Message, Op, Undecodable},
    heartbeat::Heartbeat,
    plan::SourcePlan,
    rules::{ActiveRule, Placeholder},
    widening::{Outcome, Widening},
};

/// What a record was, apart from its invalidations.
#[derive(Debug, PartialEq, Eq)]
pub enum Seen {
    Change,
    Heartbeat { beat: Heartbeat, after_break: bool },
    Undecodable(Undecodable),
}

pub struct Stream {
    pub plan: Arc<SourcePlan>,
    topic: String,
    decoder: Decoder,
    rules: Vec<ActiveRule>,
    placeholder: Placeholder,
    /// The key of the previous record, if that was a delete.
    just_deleted: Option<Vec<u8>>,
    /// The snapshot that the previous record belonged to.
    snapshot: Option<LogPosition>,
    carries_heartbeats: bool,
    pub heartbeat: Option<Heartbeat>,
}

impl Stream {
    /// `heartbeat` is the last one before the place where reading resumes.
    pub fn new(plan: Arc<SourcePlan>, topic: &str, heartbeat: Option<Heartbeat>) -> Stream {
        Stream {
            topic: topic.to_owned(),
            decoder: Decoder::default(),
            rules: plan.rules_of(topic).cloned().map(ActiveRule::new).collect(),
            placeholder: Placeholder::new("__debezium_unavailable_value"),
            just_deleted: None,
            snapshot: None,
            carries_heartbeats: plan.heartbeat_topic == topic,
            heartbeat,
            plan,
        }
    }

    /// Leaves out the check for skipped changes, for records that are no continuous stream.
    pub fn without_heartbeats(self) -> Stream {
        Stream { carries_heartbeats: false, ..self }
    }

    pub fn take(&mut self, message: Message<'_>, out: &mut Vec<Outcome>) -> Seen {
        let just_deleted = self.just_deleted.take();
        let seen = self.decoder.decode(message).and_then(|change| {
            if change.op == Op::Delete {
                self.just_deleted = Some(message.key.unwrap_or_default().to_vec());
            }
            if change.op == Op::NullValue && just_deleted.as_deref() == Some(message.key.unwrap_or_default()) {
                return Ok(Seen::Change);
            }
            self.invalidate(&change, out);
            if self.carries_heartbeats { self.beat(&change, message, out) } else { Ok(Seen::Change) }
        });
        seen.unwrap_or_else(|why| {
            self.plan.widen_topic(&self.topic, Widening::Undecodable, &why.0, out);
            Seen::Undecodable(why)
        })
    }

    fn invalidate(&mut self, change: &Change<'_>, out: &mut Vec<Outcome>) {
        let previous_snapshot = self.snapshot.take();
        let snapshot =
            (change.op == Op::Read).then(|| change.origin()).filter(|origin| !origin.is_incremental_snapshot());
        if let Some(origin) = snapshot {
            // Its rows say nothing of those deleted since the stream broke off. One widening covers all.
            self.snapshot = origin.snapshot_point();
            if self.snapshot.is_none() || self.snapshot != previous_snapshot {
                let detail = "the connector took a snapshot";
                if self.carries_heartbeats {
                    self.plan.widen_source(Widening::Snapshot, detail, out);
                } else {
                    self.plan.widen_topic(&self.topic, Widening::Snapshot, detail, out);
                }
            }
        } else if change.op == Op::Truncate {
            self.plan.widen_topic(&self.topic, Widening::Truncate, "the table was truncated", out);
        } else {
            for rule in &mut self.rules {
                rule.apply(change, &self.placeholder, out);
            }
        }
    }

    fn beat(&mut self, change: &Change<'_>, message: Message<'_>, out: &mut Vec<Outcome>) -> Result<Seen, Undecodable> {
        let Some(beat) = Heartbeat::of(change, message)? else { return Ok(Seen::Change) };
        let found_break = beat.break_since(self.heartbeat.as_ref(), self.plan.source.max_heartbeat_gap);
        if let Some((cause, detail)) = &found_break {
            self.plan.widen_source(*cause, detail, out);
        }
        self.heartbeat = Some(beat.clone());
        Ok(Seen::Heartbeat { beat, after_break: found_break.is_some() })
    }
}
