//! The errors of decoding.

/// Why a record can never be decoded. The text does not quote the record, which may hold private data.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Undecodable(pub String);

impl From<&str> for Undecodable {
    fn from(why: &str) -> Undecodable {
        Undecodable(why.to_owned())
    }
}

/// Why a record was not decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The record will never be readable: widen, and go on.
    #[error(transparent)]
    Undecodable(#[from] Undecodable),
    /// The record's schema cannot be fetched now: pause the partition, and try again.
    #[error("{0}")]
    NotYet(String),
}
