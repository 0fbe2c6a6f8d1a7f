//! The memory under a map, as 64-bit words. A model checker stands in for it through these traits.

use std::sync::{
    Arc,
    atomic::{
        self, AtomicU64,
        Ordering::{self, Relaxed},
    },
};

/// Memory that a reader can load from.
pub trait Words {
    fn count(&self) -> usize;

    /// A relaxed load, or `None` past the end. Order it with `fence`: only a relaxed load is sure to work on read-only
    /// memory.
    fn load(&self, at: usize) -> Option<u64>;

    fn fence(&self, order: Ordering) {
        atomic::fence(order);
    }

    /// A hint that these bytes are about to be read.
    fn prefetch(&self, _at: usize, _bytes: usize) {}

    /// Fills `out` with the bytes of the words from `at` on.
    fn read(&self, at: usize, out: &mut [u8]) -> Option<()> {
        for (at, bytes) in (at..).zip(out.chunks_mut(8)) {
            bytes.copy_from_slice(&self.load(at)?.to_ne_bytes()[..bytes.len()]);
        }
        Some(())
    }
}

/// Memory that the writer can store to.
pub trait WordsMut: Words {
    /// A relaxed store.
    fn store(&self, at: usize, word: u64);

    fn write(&self, at: usize, bytes: &[u8]) {
        (at..).zip(bytes.chunks(8)).for_each(|(at, bytes)| self.store(at, word_of(bytes)));
    }
}

/// Up to eight bytes as they lie in memory, followed by zeros.
#[inline]
pub fn word_of(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(&whole) => u64::from_ne_bytes(whole),
        None => bytes.iter().rev().fold(0, |word: u64, &byte| word << 8 | u64::from(byte)).to_le(),
    }
}

impl<T: AsRef<[AtomicU64]> + ?Sized> Words for Arc<T> {
    #[inline]
    fn count(&self) -> usize {
        T::as_ref(self).len()
    }

    #[inline]
    fn load(&self, at: usize) -> Option<u64> {
        T::as_ref(self).get(at).map(|word| word.load(Relaxed))
    }

    /// Loads the first cache lines, so that their misses overlap. Past those the processor streams a value in by
    /// itself.
    #[inline]
    fn prefetch(&self, at: usize, bytes: usize) {
        let words = T::as_ref(self).iter().skip(at).take(bytes.min(2048) / 8);
        words.step_by(8).for_each(|word| _ = word.load(Relaxed));
    }

    #[inline]
    fn read(&self, at: usize, out: &mut [u8]) -> Option<()> {
        let words = T::as_ref(self).get(at..)?.get(..out.len().div_ceil(8))?;
        let (whole, rest) = out.as_chunks_mut();
        whole.iter_mut().zip(words).for_each(|(bytes, word)| *bytes = word.load(Relaxed).to_ne_bytes());
        if let Some(last) = words.get(whole.len()) {
            rest.copy_from_slice(&last.load(Relaxed).to_ne_bytes()[..rest.len()]);
        }
        Some(())
    }
}

impl<T: AsRef<[AtomicU64]> + ?Sized> WordsMut for Arc<T> {
    fn store(&self, at: usize, word: u64) {
        T::as_ref(self)[at].store(word, Relaxed);
    }

    fn write(&self, at: usize, bytes: &[u8]) {
        let words = &T::as_ref(self)[at..][..bytes.len().div_ceil(8)];
        words.iter().zip(bytes.chunks(8)).for_each(|(word, bytes)| word.store(word_of(bytes), Relaxed));
    }
}
