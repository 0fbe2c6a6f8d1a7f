//! The error of a request to the database, Kafka Connect or Kafka.

use serde::{Deserialize, Serialize};

/// Why a server cannot be read or written, and how to cure that.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}; {cure}")]
pub struct AccessError {
    pub cause: String,
    pub cure: String,
    /// Trying again will not help until someone applies the cure.
    pub is_refusal: bool,
}

impl AccessError {
    /// An error that may pass by itself.
    pub fn transient(cause: impl Into<String>, cure: impl Into<String>) -> AccessError {
        AccessError { cause: cause.into(), cure: cure.into(), is_refusal: false }
    }

    pub fn refusal(cause: impl Into<String>, cure: impl Into<String>) -> AccessError {
        AccessError { is_refusal: true, ..AccessError::transient(cause, cure) }
    }
}
