//! The latest time of each of many hashes, in a fixed amount of memory.
//!
//! A set remembers its last few hashes exactly, and of the rest only the newest time. So the table ages by itself, and
//! an answer may be too late, but is never too early.

use crate::{hash::bucket_of, prefetch::prefetch};

/// With this many, a set of moments is two cache lines.
pub const MOMENT_WAYS: usize = 10;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Set<T, const WAYS: usize> {
    /// The newest time among the hashes that this set has dropped.
    forgotten: T,
    /// Hashes that share a print share a time.
    prints: [u32; WAYS],
    times: [T; WAYS],
}

/// The lower half of the hash. Only an empty way has zero.
fn print_of(hash: u64) -> u32 {
    (hash as u32).max(1)
}

/// The default of `T` means never. Times must be noted in rising order.
pub struct Recent<T, const WAYS: usize>(Vec<Set<T, WAYS>>);

impl<T: Copy + Default + Ord, const WAYS: usize> Recent<T, WAYS> {
    pub fn new(bytes: usize) -> Self {
        Recent(vec![Self::empty_set(); (bytes / size_of::<Set<T, WAYS>>()).max(1)])
    }

    fn empty_set() -> Set<T, WAYS> {
        Set { forgotten: T::default(), prints: [0; WAYS], times: [T::default(); WAYS] }
    }

    pub fn clear(&mut self) {
        self.0.fill(Self::empty_set());
    }

    fn set(&self, hash: u64) -> &Set<T, WAYS> {
        &self.0[bucket_of(hash, self.0.len())]
    }

    pub fn prefetch(&self, hash: u64) {
        prefetch(self.set(hash));
    }

    /// Returns the time of the other hash that was dropped to make room.
    pub fn note(&mut self, hash: u64, at: T) -> T {
        let place = bucket_of(hash, self.0.len());
        let set = &mut self.0[place];
        let way =
            (0..WAYS).min_by_key(|&way| (set.prints[way] != print_of(hash), set.times[way])).expect("it has ways");
        let dropped = if set.prints[way] == print_of(hash) { T::default() } else { set.times[way] };
        set.forgotten = set.forgotten.max(dropped);
        (set.prints[way], set.times[way]) = (print_of(hash), at);
        dropped
    }

    /// The hash's time, if it is still remembered.
    pub fn exact(&self, hash: u64) -> Option<T> {
        let set = self.set(hash);
        (0..WAYS).find(|&way| set.prints[way] == print_of(hash)).map(|way| set.times[way])
    }

    /// The hash was not noted after this.
    pub fn at_most(&self, hash: u64) -> T {
        self.exact(hash).unwrap_or_else(|| self.set(hash).forgotten)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn answer_is_never_too_early_and_is_exact_for_the_last_few(hashes in prop::collection::vec(0..40_u64, 1..200)) {
            // Pairs of these share their lower half.
            let spread = |hash: u64| ((hash % 2) << 63) | (hash / 4);
            let mut recent = Recent::<u32, 7>::new(128);
            (1..).zip(&hashes).for_each(|(at, &hash)| _ = recent.note(spread(hash), at));
            for (at, &hash) in (1..).zip(&hashes) {
                prop_assert!(recent.at_most(spread(hash)) >= at);
                prop_assert!(at as usize + 7 <= hashes.len() || recent.exact(spread(hash)).is_some());
            }
        }
    }
}
