//! The operations and settings that both protocols use.

use std::sync::Arc;

use fenceline_core::Cache;
use prometheus::IntCounter;

use crate::{
    clock::Clock,
    operations::{Fills, Invalidations, Listing, Maps, Queries, Reads, Reloads, Writes},
    status::Reporter,
};

/// Everything that a protocol can call on to answer a request.
pub struct Backend {
    pub reads: Arc<Reads>,
    pub fills: Arc<Fills>,
    pub writes: Arc<Writes>,
    pub invalidations: Arc<Invalidations>,
    pub listing: Arc<Listing>,
    pub maps: Arc<Maps>,
    pub queries: Queries,
    pub reloads: Reloads,
    pub reporter: Arc<Reporter>,
    /// For look-ups that neither wait nor leave the pod, such as a key's namespace or its TTL.
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub max_request_bytes: usize,
    pub bad_requests: IntCounter,
}
