//! The client's errors.

use std::sync::Arc;

/// A loader's error. The caller gets it back as [`Error::Load`].
pub type LoadError = Box<dyn std::error::Error + Send + Sync>;

/// Why a read or an invalidation failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The value is not cached, and the database must be spared. Fail or degrade the request.
    #[error("the value is not cached, and the budget for loading it is used up")]
    Shed,
    #[error("the loader failed: {0}")]
    Load(#[source] Arc<dyn std::error::Error + Send + Sync>),
    /// The sidecar's error, beginning with its code.
    #[error("the sidecar answered: {0}")]
    Refused(String),
    /// A loader read this key while loading it, directly or through other loaders.
    #[error("a loader read a key that it is loading: {0:?}")]
    Cycle(String),
    /// Only from `invalidate`. A read calls its loader instead.
    #[error("the sidecar cannot be reached")]
    Unreachable,
}

impl Error {
    pub(crate) fn refused(error: &redis::ServerError) -> Error {
        Error::Refused(format!("{} {}", error.code(), error.details().unwrap_or_default()))
    }
}
