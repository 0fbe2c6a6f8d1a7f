//! The records of one partition, in order: decode, then rules and heartbeats.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use crate::{
    decode::{Change, Decoder, Failure, LogPosition, Message, Op, Schemas, TableName, Undecodable},
    proof::heartbeat::Heartbeat,
    rules::{
        ActiveRule, Placeholder, Planned,
        plan::SourcePlan,
        widen,
        widening::{Outcome, Widening},
    },
};

/// What a record was, apart from its invalidations.
#[derive(Debug, PartialEq, Eq)]
pub enum Seen {
    Change,
    /// A change of a table that no rule of its topic names.
    OtherTable,
    Heartbeat {
        beat: Heartbeat,
        after_break: bool,
    },
    Undecodable(Undecodable),
    /// Nothing was done. The record must be offered again before any other.
    NotYet(String),
}

pub struct Stream {
    pub plan: Arc<SourcePlan>,
    topic: String,
    decoder: Decoder,
    rules: Vec<ActiveRule>,
    placeholder: Placeholder,
    /// The key of the previous record, if that was a delete.
    just_deleted: Option<Vec<u8>>,
    /// The snapshot that the previous record belonged to, and its table where the topic has several.
    snapshot: Option<(LogPosition, Option<TableName>)>,
    continuous: bool,
    pub carries_heartbeats: bool,
    pub heartbeat: Option<Heartbeat>,
    /// The newest that any partition of the heartbeat's topic is known to have accepted.
    pub witness: Option<Heartbeat>,
}

impl Stream {
    /// `heartbeat` is the last one before the place where reading resumes.
    pub fn new(plan: Arc<SourcePlan>, topic: &str, heartbeat: Option<Heartbeat>) -> Stream {
        Stream {
            topic: topic.to_owned(),
            decoder: Decoder::new(plan.source.format),
            rules: plan.rules_of(topic).cloned().map(ActiveRule::new).collect(),
            placeholder: Placeholder::new(&plan.placeholders),
            just_deleted: None,
            snapshot: None,
            continuous: true,
            carries_heartbeats: plan.source.heartbeat_topic == topic,
            heartbeat,
            witness: None,
            plan,
        }
    }

    /// Goes on under another profile. The caller widens what has changed.
    pub fn replan(&mut self, plan: Arc<SourcePlan>) {
        let mut rules = plan.rules_of(&self.topic);
        for active in &mut self.rules {
            active.planned = rules.next().expect("a profile leaves the rules' topics alone").clone();
        }
        drop(rules);
        (self.placeholder, self.plan) = (Placeholder::new(&plan.placeholders), plan);
    }

    /// For records that are samples: gaps between heartbeats mean nothing, and each row of a snapshot shows its widening.
    pub fn of_samples(plan: Arc<SourcePlan>, topic: &str) -> Stream {
        Stream { continuous: false, carries_heartbeats: false, ..Stream::new(plan, topic, None) }
    }

    pub fn take(&mut self, message: Message<'_>, schemas: &mut dyn Schemas, out: &mut Vec<Outcome>) -> Seen {
        let seen = match self.decoder.decode(message, schemas) {
            Ok(change) => self.take_change(&change, message, out),
            Err(Failure::Undecodable(why)) => Err(why),
            Err(Failure::NotYet(why)) => return Seen::NotYet(why),
        };
        seen.unwrap_or_else(|why| {
            self.just_deleted = None;
            self.plan.widen_topic(&self.topic, Widening::Undecodable, &why.0, out);
            Seen::Undecodable(why)
        })
    }

    fn take_change(
        &mut self,
        change: &Change<'_>,
        message: Message<'_>,
        out: &mut Vec<Outcome>,
    ) -> Result<Seen, Undecodable> {
        if change.op == Op::Boundary {
            return Ok(Seen::Change);
        }
        let key = message.key.unwrap_or_default();
        let just_deleted = std::mem::replace(&mut self.just_deleted, (change.op == Op::Delete).then(|| key.to_vec()));
        if change.op == Op::NullValue && just_deleted.as_deref() == Some(key) {
            return Ok(Seen::Change);
        }
        let is_shared = self.carries_heartbeats || self.rules.iter().any(|active| active.planned.rule.routed);
        let table = is_shared.then(|| change.origin().table()).flatten();
        let is_heartbeat = self.carries_heartbeats
            && table.as_ref().is_none_or(|table| table.may_match(&self.plan.source.heartbeat_table));
        let applied = self.invalidate(change, table, is_heartbeat, out);
        if is_heartbeat {
            return self.beat(change, message, out);
        }
        Ok(if applied || self.rules.is_empty() { Seen::Change } else { Seen::OtherTable })
    }

    /// Returns whether any rule was for this table.
    fn invalidate(
        &mut self,
        change: &Change<'_>,
        table: Option<TableName>,
        is_heartbeat: bool,
        out: &mut Vec<Outcome>,
    ) -> bool {
        let is_named =
            |planned: &Planned| !planned.rule.routed || table.as_ref().is_none_or(|table| planned.names(table));
        let is_unclaimed = !is_heartbeat && !self.rules.iter().any(|active| is_named(&active.planned));
        let is_for_table = |active: &ActiveRule| {
            is_named(&active.planned)
                || (is_unclaimed && table.as_ref().is_some_and(|table| active.planned.may_stand_for(table, change)))
        };
        let prefixes = self.rules.iter().filter(|active| is_for_table(active)).map(|active| &active.planned);
        let applied = self.rules.iter().any(is_for_table);
        let previous_snapshot = self.snapshot.take().filter(|_| self.continuous);
        let snapshot =
            (change.op == Op::Read).then(|| change.origin()).filter(|origin| !origin.is_incremental_snapshot());
        if let Some(origin) = snapshot {
            // Its rows say nothing of those deleted since the stream broke off. One widening covers all.
            self.snapshot = origin.snapshot_point().map(|point| (point, table.clone()));
            let detail = "the connector took a snapshot";
            match self.snapshot.is_some() && self.snapshot == previous_snapshot {
                true => {}
                false if is_heartbeat => self.plan.widen_source(Widening::Snapshot, detail, out),
                false => widen(prefixes, Widening::Snapshot, detail, out),
            }
        } else if change.op == Op::Truncate {
            widen(prefixes, Widening::Truncate, "the table was truncated", out);
        } else {
            for active in self.rules.iter_mut().filter(|active| is_for_table(active)) {
                active.apply(change, &self.placeholder, out);
            }
        }
        applied
    }

    fn beat(&mut self, change: &Change<'_>, message: Message<'_>, out: &mut Vec<Outcome>) -> Result<Seen, Undecodable> {
        let Some(beat) = Heartbeat::of(change, message)? else { return Ok(Seen::Change) };
        let max_gap = self.plan.source.max_heartbeat_gap;
        let found_break = beat.break_among(self.heartbeat.as_ref(), self.witness.as_ref(), max_gap);
        if let Some((cause, detail)) = &found_break {
            self.plan.widen_source(*cause, detail, out);
        }
        self.heartbeat = Some(beat.clone());
        Ok(Seen::Heartbeat { beat, after_break: found_break.is_some() })
    }
}
