//! A value's dependencies, as snapshots and the shared tier store them. The numbers are little-endian.
//!
//! ```text
//! count:u16  (length:u16  key)*
//! ```

use std::io::{self, Read};

use crate::record::MAX_KEY_BYTES;

/// The most dependencies that one value may have.
pub const MAX_PER_VALUE: usize = 256;

/// Whether the keys are within the limits on their number and length.
pub fn within_limits(keys: &[Vec<u8>]) -> bool {
    keys.len() <= MAX_PER_VALUE && keys.iter().all(|key| key.len() <= MAX_KEY_BYTES)
}

/// The keys must be `within_limits`, and there must be at least one.
pub fn encode(keys: &[Vec<u8>]) -> Vec<u8> {
    let body = keys.iter().flat_map(|key| (key.len() as u16).to_le_bytes().into_iter().chain(key.iter().copied()));
    (keys.len() as u16).to_le_bytes().into_iter().chain(body).collect()
}

/// Refuses an empty list: a value without dependencies is stored without the list.
pub fn decode(input: &mut impl Read) -> io::Result<Vec<Vec<u8>>> {
    fn number(input: &mut impl Read, allowed: std::ops::RangeInclusive<usize>) -> io::Result<usize> {
        let mut bytes = [0; 2];
        input.read_exact(&mut bytes)?;
        Some(u16::from_le_bytes(bytes).into())
            .filter(|number| allowed.contains(number))
            .ok_or(io::ErrorKind::InvalidData.into())
    }
    let keys = (0..number(input, 1..=MAX_PER_VALUE)?).map(|_| {
        let mut key = vec![0; number(input, 0..=MAX_KEY_BYTES)?];
        input.read_exact(&mut key).map(|()| key)
    });
    keys.collect()
}
