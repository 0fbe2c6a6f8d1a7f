//! The budgets and counters that all connections share.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use crate::{
    clock::Clock,
    memory::{BufferBudget, TransitBudget},
    telemetry::metrics::Metrics,
};

pub struct Resources {
    pub buffer_budget: Arc<BufferBudget>,
    pub transit: Arc<TransitBudget>,
    /// How many `OwedReply` guards are alive.
    pub owed_replies: AtomicUsize,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
}

/// Marks a reply that is not yet sent in full, which a shutdown waits for.
pub struct OwedReply(Arc<Resources>);

impl OwedReply {
    pub fn new(resources: &Arc<Resources>) -> OwedReply {
        resources.owed_replies.fetch_add(1, Relaxed);
        OwedReply(resources.clone())
    }
}

impl Drop for OwedReply {
    fn drop(&mut self) {
        self.0.owed_replies.fetch_sub(1, Relaxed);
    }
}
