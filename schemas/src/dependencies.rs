//! The keys that a value came from, as snapshots and the shared tier hold them, in little-endian order:
//!
//! ```text
//! count:u16  (length:u16  key)*
//! ```

use std::io::{self, Read};

use crate::MAX_KEY_BYTES;

/// Of one value.
pub const MAX: usize = 256;

pub fn fit(keys: &[Vec<u8>]) -> bool {
    keys.len() <= MAX && keys.iter().all(|key| key.len() <= MAX_KEY_BYTES)
}

pub fn encode(keys: &[Vec<u8>]) -> Vec<u8> {
    let each = keys.iter().flat_map(|key| (key.len() as u16).to_le_bytes().into_iter().chain(key.iter().copied()));
    (keys.len() as u16).to_le_bytes().into_iter().chain(each).collect()
}

/// There is at least one, or the value would not be marked as having any.
pub fn decode(input: &mut impl Read) -> io::Result<Vec<Vec<u8>>> {
    fn number(input: &mut impl Read, allowed: std::ops::RangeInclusive<usize>) -> io::Result<usize> {
        let mut bytes = [0; 2];
        input.read_exact(&mut bytes)?;
        Some(u16::from_le_bytes(bytes).into())
            .filter(|own| allowed.contains(own))
            .ok_or(io::ErrorKind::InvalidData.into())
    }
    let keys = (0..number(input, 1..=MAX)?).map(|_| {
        let mut key = vec![0; number(input, 0..=MAX_KEY_BYTES)?];
        input.read_exact(&mut key).map(|()| key)
    });
    keys.collect()
}
