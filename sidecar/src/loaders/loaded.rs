//! The result of a load.

use std::sync::Arc;

use fenceline_schemas::Version;

use super::{LoadFailure, git::Object};
use crate::memory::Block;

/// What a load produced.
pub enum Loaded {
    /// `value` is `None` if there is no such row or object.
    Value {
        value: Option<Arc<Block>>,
        version: Option<Version>,
        depends: Vec<Vec<u8>>,
    },
    /// A Git object too large to cache, which is streamed to each reader.
    Large(Arc<Object>),
    Failed(LoadFailure),
}

impl Loaded {
    pub fn holds_transit(&self) -> bool {
        matches!(self, Loaded::Value { value: Some(block), .. } if block.transit.is_some())
    }

    /// For the metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Loaded::Value { value: Some(_), .. } => "found",
            Loaded::Value { value: None, .. } => "absent",
            Loaded::Large(_) => "streamed",
            Loaded::Failed(failure) => failure.reason.name(),
        }
    }
}
