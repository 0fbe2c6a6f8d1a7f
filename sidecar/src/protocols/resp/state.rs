//! The state that all RESP connections have in common.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use fenceline_config::Mode;
use fenceline_core::ClientId;
use fenceline_tier::Tier;

use super::{slow_log::SlowLog, wire::Parser};
use crate::{
    memory::{BufferBudget, TransitBudget},
    protocols::Backend,
};

/// An argument of up to this size is kept even if no namespace stores so large a value.
const MIN_ARGUMENT_LIMIT_BYTES: usize = 64 << 10;

/// One for each sidecar.
pub struct RespState {
    pub(super) backend: Arc<Backend>,
    /// Where commands on `shared` keys go.
    pub(super) tier: Option<Arc<Tier>>,
    pub(super) buffer_budget: Arc<BufferBudget>,
    pub(super) transit: Arc<TransitBudget>,
    pub(super) slow_log: SlowLog,
    pub(super) has_shared_namespace: bool,
    max_argument_bytes: usize,
    last_client_id: AtomicU64,
}

impl RespState {
    pub fn new(
        backend: Arc<Backend>,
        tier: Option<Arc<Tier>>,
        buffer_budget: Arc<BufferBudget>,
        transit: Arc<TransitBudget>,
    ) -> RespState {
        let namespaces = backend.cache.namespaces.all();
        let has_shared_namespace = namespaces.iter().any(|namespace| namespace.mode == Mode::Shared);
        let max_argument_bytes = namespaces
            .iter()
            .map(|namespace| namespace.max_value_bytes)
            .chain(has_shared_namespace.then(|| backend.reporter.settings.largest_value_bytes()))
            .fold(MIN_ARGUMENT_LIMIT_BYTES, usize::max);
        RespState {
            backend,
            tier,
            buffer_budget,
            transit,
            slow_log: SlowLog::default(),
            has_shared_namespace,
            max_argument_bytes,
            last_client_id: AtomicU64::new(0),
        }
    }

    pub(super) fn new_parser(&self) -> Parser {
        Parser::new(self.max_argument_bytes, self.backend.max_request_bytes)
    }

    pub(super) fn next_client_id(&self) -> ClientId {
        self.last_client_id.fetch_add(1, Relaxed) + 1
    }

    /// Whether the key is in a `shared` namespace, and so lives in Redis.
    #[inline]
    pub(super) fn is_shared(&self, key: &[u8]) -> bool {
        self.has_shared_namespace && self.backend.cache.namespaces.of(key).mode == Mode::Shared
    }
}
