//! Receipts, by which a fill names the cached values that it was computed from.

use std::{fmt, str::FromStr, time::Duration};

use crate::{time::Moment, token};

/// Identifies one stored entry. A later value of the same key has another receipt.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Receipt {
    /// The id of the process that holds the entry.
    pub(crate) issuer: u64,
    pub(crate) key_hash: u64,
    pub(crate) stored: Moment,
}

impl Receipt {
    /// For a value that this pod does not hold. It matches no entry, so a fill that names it is refused.
    pub const UNSTORED: Receipt = Receipt { issuer: 0, key_hash: 0, stored: Moment::NEVER };
}

/// What a reader needs in order to compute other values from a hit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Trace {
    pub receipt: Receipt,
    /// The hit counts as a query that was sent this long ago.
    pub age: Duration,
}

impl Trace {
    /// Rounded up.
    pub fn age_ms(self) -> u64 {
        self.age.as_nanos().div_ceil(1_000_000) as u64
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        token::write([self.issuer, self.key_hash, self.stored.0], f)
    }
}

impl FromStr for Receipt {
    type Err = ();

    fn from_str(text: &str) -> Result<Receipt, ()> {
        let [issuer, key_hash, stored] = token::parse(text).ok_or(())?;
        Ok(Receipt { issuer, key_hash, stored: Moment(stored) })
    }
}
