//! A map that forgets what was not used lately, to stay within a number of bytes.

use std::{collections::HashMap, mem};

/// Entries start in `young`. When that has taken half of the budget it becomes `old`, and what was old is dropped.
pub struct Memo<T> {
    young: HashMap<Box<[u8]>, (T, usize)>,
    old: HashMap<Box<[u8]>, (T, usize)>,
    young_bytes: usize,
    half_bytes: usize,
}

impl<T> Memo<T> {
    /// A hash table may be less than half full, and each allocation has a header.
    const ENTRY_BYTES: usize = 3 * size_of::<(Box<[u8]>, (T, usize))>() + 128;

    pub fn new(memory_bytes: usize) -> Memo<T> {
        Memo { young: HashMap::new(), old: HashMap::new(), young_bytes: 0, half_bytes: memory_bytes / 2 }
    }

    pub fn get(&mut self, key: &[u8]) -> Option<&T> {
        if let Some((key, (value, bytes))) = self.old.remove_entry(key) {
            self.keep(key, value, bytes);
        }
        self.young.get(key).map(|(value, _)| value)
    }

    /// `heap_bytes` is what the value points to.
    pub fn insert(&mut self, key: Vec<u8>, value: T, heap_bytes: usize) {
        let bytes = key.len() + heap_bytes + Self::ENTRY_BYTES;
        if bytes <= self.half_bytes {
            self.keep(key.into(), value, bytes);
        }
    }

    fn keep(&mut self, key: Box<[u8]>, value: T, bytes: usize) {
        if self.young_bytes + bytes > self.half_bytes {
            (self.old, self.young_bytes) = (mem::take(&mut self.young), 0);
        }
        self.young_bytes += bytes;
        self.young.insert(key, (value, bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entry_in_use_outlasts_a_flood_that_stays_within_the_budget() {
        let mut memo = Memo::new(100_000);
        memo.insert(b"hot".to_vec(), 7, 1000);
        memo.insert(b"huge".to_vec(), 8, 60_000);
        assert_eq!(memo.get(b"huge"), None);
        for number in 0..10_000u32 {
            memo.insert(number.to_le_bytes().to_vec(), 0, 1000);
            assert_eq!(memo.get(b"hot"), Some(&7));
            assert!(memo.young.len() + memo.old.len() < 100);
        }
    }
}
