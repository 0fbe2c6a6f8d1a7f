//! The records of one partition, in order: decode, then rules and heartbeats.

mod bulk;
mod checkpoint;
mod heartbeat;
mod routes;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use checkpoint::Checkpoint;
pub use heartbeat::Heartbeat;
use routes::Routes;

use crate::{
    decode::{Change, DecodeError, Decoder, LogPosition, Message, Op, Schemas, TableName, Undecodable},
    rules::{
        ActiveRule, Placeholder,
        plan::SourcePlan,
        widen,
        widening::{RuleOutput, Widening},
    },
};

/// What a record was, apart from its invalidations.
#[derive(Debug, PartialEq, Eq)]
pub enum RecordKind {
    Change,
    /// A change of a table that no rule of its topic names.
    OtherTable,
    Heartbeat {
        beat: Heartbeat,
        after_break: bool,
    },
    /// The topic's rules were widened.
    Undecodable(Undecodable),
    /// The record's schema cannot be fetched now, so nothing was done. The record must be passed again before any
    /// other.
    NotYet(String),
}

/// Turns one partition's records into invalidations and heartbeats for one source. It does no I/O.
pub struct Stream {
    pub plan: Arc<SourcePlan>,
    topic: String,
    decoder: Decoder,
    rules: Vec<ActiveRule>,
    routes: Routes,
    /// Some rule's topic may carry other tables too.
    is_rerouted: bool,
    placeholder: Placeholder,
    /// The key of the previous record, if that was a delete.
    just_deleted: Option<Vec<u8>>,
    /// The snapshot that the previous record belonged to, and its table where the topic has several.
    snapshot: Option<(LogPosition, Option<TableName>)>,
    /// `false` for samples, which need not be consecutive records.
    continuous: bool,
    pub carries_heartbeats: bool,
    /// The last heartbeat of this partition.
    pub heartbeat: Option<Heartbeat>,
    /// The newest heartbeat that any partition of the heartbeat's topic is known to have accepted.
    pub newest_accepted: Option<Heartbeat>,
}

impl Stream {
    /// `heartbeat` is the last one before the place where reading resumes.
    pub fn new(plan: Arc<SourcePlan>, topic: &str, heartbeat: Option<Heartbeat>) -> Stream {
        let is_rerouted = plan.rules_of(topic).any(|planned| planned.rule.is_rerouted);
        Stream {
            topic: topic.to_owned(),
            decoder: Decoder::new(plan.source.format),
            rules: plan.rules_of(topic).cloned().map(ActiveRule::new).collect(),
            routes: Routes::default(),
            is_rerouted,
            placeholder: Placeholder::new(&plan.placeholders),
            just_deleted: None,
            snapshot: None,
            continuous: true,
            carries_heartbeats: plan.source.heartbeat_topic == topic,
            heartbeat,
            newest_accepted: None,
            plan,
        }
    }

    /// Switches to the plan of another profile. The caller widens what has changed.
    pub fn replan(&mut self, plan: Arc<SourcePlan>) {
        let mut rules = plan.rules_of(&self.topic);
        for active in &mut self.rules {
            active.planned = rules.next().expect("a profile leaves the rules' topics alone").clone();
        }
        drop(rules);
        self.routes = Routes::default();
        (self.placeholder, self.plan) = (Placeholder::new(&plan.placeholders), plan);
    }

    /// For records that are samples: gaps between heartbeats mean nothing, and each row of a snapshot shows its
    /// widening.
    pub fn of_samples(plan: Arc<SourcePlan>, topic: &str) -> Stream {
        Stream { continuous: false, carries_heartbeats: false, ..Stream::new(plan, topic, None) }
    }

    /// Decodes a record, and appends its invalidations to `out`.
    pub fn process(
        &mut self,
        message: Message<'_>,
        schemas: &mut dyn Schemas,
        out: &mut Vec<RuleOutput>,
    ) -> RecordKind {
        let kind = match self.decoder.decode(message, schemas) {
            Ok(change) => self.take_change(&change, message, out),
            Err(DecodeError::Undecodable(why)) => Err(why),
            Err(DecodeError::NotYet(why)) => return RecordKind::NotYet(why),
        };
        kind.unwrap_or_else(|why| {
            self.just_deleted = None;
            self.plan.widen_topic(&self.topic, Widening::Undecodable, &why.0, out);
            RecordKind::Undecodable(why)
        })
    }

    fn take_change(
        &mut self,
        change: &Change<'_>,
        message: Message<'_>,
        out: &mut Vec<RuleOutput>,
    ) -> Result<RecordKind, Undecodable> {
        if change.op == Op::Boundary {
            return Ok(RecordKind::Change);
        }
        let key = message.key.unwrap_or_default();
        let just_deleted = std::mem::replace(&mut self.just_deleted, (change.op == Op::Delete).then(|| key.to_vec()));
        // Debezium follows a delete with a null value, which is ignored. A null value that follows no delete is taken
        // for one.
        if change.op == Op::NullValue && just_deleted.as_deref() == Some(key) {
            return Ok(RecordKind::Change);
        }
        let is_shared = self.carries_heartbeats || self.is_rerouted;
        let table = is_shared.then(|| change.source().table()).flatten();
        let is_heartbeat = self.carries_heartbeats
            && table.as_ref().is_none_or(|table| table.may_match(&self.plan.source.heartbeat_table));
        let applied = self.invalidate(change, table, is_heartbeat, out);
        if is_heartbeat {
            return self.take_heartbeat(change, message, out);
        }
        Ok(if applied || self.rules.is_empty() { RecordKind::Change } else { RecordKind::OtherTable })
    }

    /// Returns whether any rule was for this table.
    fn invalidate(
        &mut self,
        change: &Change<'_>,
        table: Option<TableName>,
        is_heartbeat: bool,
        out: &mut Vec<RuleOutput>,
    ) -> bool {
        let route = self.routes.of(&table, &self.rules);
        let stands_for =
            |&at: &usize| table.as_ref().is_some_and(|table| self.rules[at].planned.may_stand_for(table, change));
        let unclaimed: Vec<_> = route.possible.iter().copied().filter(|at| !is_heartbeat && stands_for(at)).collect();
        let concerned = if unclaimed.is_empty() { &route.named } else { &unclaimed };
        let prefixes = concerned.iter().map(|&at| &self.rules[at].planned);
        let previous_snapshot = self.snapshot.take().filter(|_| self.continuous);
        let snapshot =
            (change.op == Op::Read).then(|| change.source()).filter(|source| !source.is_incremental_snapshot());
        if let Some(source) = snapshot {
            // A snapshot does not show the rows that were deleted since the stream broke off. One widening covers the
            // whole snapshot.
            self.snapshot = source.snapshot_point().map(|point| (point, table.clone()));
            let detail = "the connector took a snapshot";
            match self.snapshot.is_some() && self.snapshot == previous_snapshot {
                true => {}
                false if is_heartbeat => self.plan.widen_source(Widening::Snapshot, detail, out),
                false => widen(prefixes, Widening::Snapshot, detail, out),
            }
        } else if change.op == Op::Truncate {
            widen(prefixes, Widening::Truncate, "the table was truncated", out);
        } else {
            let run = route.run.get().extended(|| change.source().committed_ms());
            route.run.set(run);
            for &at in concerned {
                let start = out.len();
                self.rules[at].apply(change, &self.placeholder, out);
                if run.is_bulk() && out.len() > start && self.rules[at].planned.may_collapse() {
                    out.truncate(start);
                    out.push(self.rules[at].planned.collapsed(run.has_just_become_bulk()));
                }
            }
        }
        for tags in route.children.iter().filter_map(|&at| self.rules[at].planned.decoding.tags.as_ref()) {
            let parent = table.as_ref().and_then(|table| tags.cascades_from(table));
            out.extend(parent.is_none_or(|parent| parent.may_cascade(change)).then(|| tags.all()));
        }
        !concerned.is_empty() || !route.children.is_empty()
    }

    fn take_heartbeat(
        &mut self,
        change: &Change<'_>,
        message: Message<'_>,
        out: &mut Vec<RuleOutput>,
    ) -> Result<RecordKind, Undecodable> {
        let Some(beat) = Heartbeat::of(change, message)? else { return Ok(RecordKind::Change) };
        let max_gap = self.plan.source.max_heartbeat_gap;
        let found_break = beat.break_among(self.heartbeat.as_ref(), self.newest_accepted.as_ref(), max_gap);
        if let Some((cause, detail)) = &found_break {
            self.plan.widen_source(*cause, detail, out);
        }
        self.heartbeat = Some(beat.clone());
        Ok(RecordKind::Heartbeat { beat, after_break: found_break.is_some() })
    }
}
