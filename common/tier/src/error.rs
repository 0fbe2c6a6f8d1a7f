//! Why a command to the tier failed.

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    /// The command was not executed.
    #[error("{0}")]
    NotExecuted(String),
    /// The command may have been executed.
    #[error("{0}")]
    OutcomeUnknown(String),
}
