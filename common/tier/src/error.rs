//! Why a command to the tier failed.

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// Nothing was carried out.
    #[error("{0}")]
    Unsent(String),
    /// It may have been carried out.
    #[error("{0}")]
    Lost(String),
}
