//! Collects invalidations into records for the bus.

use std::sync::Arc;

use anyhow::Result;
use fenceline_bus::{MAX_BATCH_BYTES, batch_cost};
use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Record};
use foldhash::HashSet;

use crate::{
    replica::Replica,
    rules::{
        TagBatch,
        plan::SourcePlan,
        widening::{RuleOutput, Widening},
    },
};

/// Invalidations that the bus has not acknowledged. No offset may be committed while there are any.
pub struct Batch<'a> {
    replica: &'a Replica,
    record: Record,
    bytes: usize,
    /// The prefixes added since the last key. Repeating one of them would add nothing.
    trailing: HashSet<Vec<u8>>,
    /// Widenings that are split into many prefixes. They are added last, and so only once however many records caused
    /// them.
    split: Vec<Arc<[Invalidation]>>,
    tags: TagBatch,
}

impl<'a> Batch<'a> {
    pub fn new(replica: &'a Replica) -> Batch<'a> {
        Batch {
            replica,
            record: Record::default(),
            bytes: 0,
            trailing: HashSet::default(),
            split: Vec::new(),
            tags: TagBatch::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.record.invalidation_count() == 0 && self.split.is_empty() && self.tags.is_empty()
    }

    /// Drains `outputs` into the batch, and publishes whenever the batch is full.
    pub fn add(&mut self, plan: &SourcePlan, outputs: &mut Vec<RuleOutput>) -> Result<()> {
        for RuleOutput { invalidation, widened, parts } in outputs.drain(..) {
            if let Some((cause, detail)) = widened {
                self.note_widening(plan, &invalidation, cause, &detail);
            }
            match parts {
                None => self.push(invalidation)?,
                Some(parts) if self.split.iter().any(|known| Arc::ptr_eq(known, &parts)) => {}
                Some(parts) => self.split.push(parts),
            }
        }
        Ok(())
    }

    #[inline]
    fn push(&mut self, invalidation: Invalidation) -> Result<()> {
        // No sidecar can hold a longer key.
        let other = Some(invalidation).filter(|it| it.target().len() <= MAX_KEY_BYTES).and_then(|it| self.tags.add(it));
        if let Some(invalidation) = other {
            let is_new = match &invalidation {
                Invalidation::Prefix { prefix } => self.trailing.insert(prefix.clone()),
                _ => {
                    self.trailing.clear();
                    true
                }
            };
            if is_new {
                self.bytes += batch_cost(&invalidation);
                self.record.invalidations.push(invalidation);
            }
        }
        if self.bytes + self.tags.size_bytes() >= MAX_BATCH_BYTES { self.send() } else { Ok(()) }
    }

    /// Publishes everything, and waits for the bus. Fails only at shutdown.
    pub fn publish(&mut self) -> Result<()> {
        while let Some(parts) = self.split.last().cloned() {
            parts.iter().try_for_each(|part| self.push(part.clone()))?;
            self.split.pop();
        }
        self.send()
    }

    fn send(&mut self) -> Result<()> {
        self.tags.drain_into(&mut self.record);
        if self.record.invalidation_count() > 0 {
            self.replica.publish_with_retry(&mut self.record, false)?;
            self.record.invalidations.clear();
            self.record.tags.clear();
            self.trailing.clear();
            self.bytes = 0;
        }
        Ok(())
    }

    fn note_widening(&self, plan: &SourcePlan, invalidation: &Invalidation, cause: Widening, detail: &str) {
        let counter = self.replica.metrics.sources[plan.index].widenings(cause);
        counter.inc();
        let (source, count) = (&plan.source.name, counter.get());
        // These causes can recur with every record or every second, and a prefix cut at a column may hold row data.
        use Widening::{Compacted, ReplicasDiffer, Undecodable, UnknownColumn};
        if !matches!(cause, UnknownColumn | Undecodable | Compacted | ReplicasDiffer) {
            let prefix = String::from_utf8_lossy(invalidation.target());
            tracing::info!(source, cause = cause.name(), detail, %prefix, "widening");
        } else if count.is_power_of_two() {
            tracing::warn!(source, cause = cause.name(), detail, count, "widening");
        }
    }
}
