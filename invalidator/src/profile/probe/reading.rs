//! The interface of a probe.

use std::sync::Arc;

use crate::AccessError;

/// What is known when a probe begins to read.
#[derive(Default)]
pub struct ProbeInput {
    /// The commit time of the newest heartbeat that has been read.
    pub heartbeat_ms: Option<i64>,
    /// The topics that the rules' records should go to, by the last judgement.
    pub expected_topics: Arc<[String]>,
}

/// One successful read of a part of the profile.
pub struct Reading<T> {
    /// The same allocation as last time, or an equal value, if nothing has changed.
    pub found: Arc<T>,
    /// `found` shows every change from before this time, on the database's clock.
    pub covers_ms: Option<i64>,
}

/// Reads one part of the profile.
pub trait Probe {
    type Found: PartialEq;

    fn read(&mut self, input: &ProbeInput) -> Result<Reading<Self::Found>, AccessError>;
}
