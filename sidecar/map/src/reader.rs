//! The reader, which takes no lock and makes no system call.

use std::{
    iter,
    sync::{Arc, atomic::Ordering::Acquire},
};

use crate::{
    layout::*,
    words::{Words, word_of},
};

/// A value copied from the map.
#[derive(Debug, PartialEq, Eq)]
pub struct Hit {
    /// `None` if there is no such row.
    pub value: Option<Arc<[u8]>>,
    /// `namespace` and `hash` are for reporting the read to the sidecar.
    pub namespace: u8,
    pub hash: u64,
}

/// Reads a map that a sidecar may be changing at the same time.
pub struct Reader<W> {
    words: W,
    geometry: Geometry,
}

impl<W: Words> Reader<W> {
    /// `None` if the map has another layout.
    pub fn open(words: W) -> Option<Reader<W>> {
        let size = |at| usize::try_from(words.load(at)?).ok().filter(|&size| size <= words.count());
        let geometry = Geometry { seed: words.load(SEED_AT)?, classes: size(CLASSES_AT)?, records: size(RECORDS_AT)? };
        (words.load(VERSION_AT)? == VERSION && geometry.classes.is_power_of_two()).then_some(Reader { words, geometry })
    }

    pub(crate) fn through<V>(&self, view: impl FnOnce(W) -> V) -> Reader<V>
    where
        W: Clone,
    {
        Reader { words: view(self.words.clone()), geometry: self.geometry }
    }

    /// A load that is ordered before all later ones.
    #[inline]
    fn acquire(&self, at: usize) -> Option<u64> {
        let word = self.words.load(at);
        self.words.fence(Acquire);
        word
    }

    /// `None` means that the sidecar must be asked. `clock` must never be behind the sidecar's.
    ///
    /// The order of the steps is the protocol: see the crate's invariants.
    #[inline]
    pub fn get(&self, key: &[u8], clock: impl FnOnce() -> u64) -> Option<Hit> {
        let (words, hash) = (&self.words, self.geometry.hash(key));
        let alive_until = self.acquire(ALIVE_UNTIL)?;
        let (slot_at, slot) = self.geometry.find(words, hash, words.load(BUCKETS)? as u32)?;
        let address = address_of(slot);
        let shape = Shape(words.load(address + SHAPE)?);
        let deadline_at = DEADLINES + usize::from(shape.namespace());
        let deadline = self.acquire(deadline_at)?;
        let prefix_lengths = self.acquire(PREFIX_LENGTHS)?;
        let is_key = shape.key_bytes() == key.len()
            && (address + KEY..).zip(key.chunks(8)).all(|(at, bytes)| words.load(at) == Some(word_of(bytes)));
        if !is_key || (prefix_lengths != 0 && self.is_under_prefix(key, prefix_lengths, words.load(address + CHECKED)?))
        {
            return None;
        }
        let until = words.load(address + UNTIL)?;
        let value = if shape.is_absent() { None } else { Some(self.copy(address, shape)?) };
        words.fence(Acquire);
        if self.acquire(slot_at)? != slot {
            return None;
        }
        let now = clock();
        // A clock that is behind the last sign of life is wrong.
        let is_alive = now < alive_until && alive_until - now <= SIGN_OF_LIFE_NS;
        (is_alive && now < until && now < deadline).then_some(Hit { value, namespace: shape.namespace(), hash })
    }

    #[inline]
    fn copy(&self, address: usize, shape: Shape) -> Option<Arc<[u8]>> {
        if shape.value_bytes() > MAX_VALUE_BYTES {
            return None;
        }
        self.words.prefetch(address + shape.value_from(), shape.value_bytes());
        let mut value: Arc<[u8]> = iter::repeat_n(0, shape.value_bytes()).collect();
        self.words.read(address + shape.value_from(), Arc::get_mut(&mut value)?)?;
        Some(value)
    }

    /// Whether a prefix of the key may have been invalidated since number `checked`.
    fn is_under_prefix(&self, key: &[u8], mut lengths: u64, checked: u64) -> bool {
        while lengths != 0
            && let Some(prefix) = key.get(..lengths.trailing_zeros() as usize)
        {
            if self.words.load(self.geometry.mark(prefix)).is_none_or(|mark| mark > checked) {
                return true;
            }
            lengths &= lengths - 1;
        }
        false
    }

    /// A number that changes whenever a process of this pod invalidates the key, and occasionally for other keys.
    pub fn epoch(&self, key: &[u8]) -> u64 {
        let counts = [self.geometry.breaks(key), PREFIX_BREAKS].into_iter().filter_map(|at| self.acquire(at));
        counts.fold(self.geometry.seed, u64::wrapping_add)
    }

    /// How many records an invalidation of their key has ended.
    pub fn invalidated_count(&self) -> u64 {
        self.words.load(ENDED).unwrap_or(0)
    }
}
