//! When each prefix was last invalidated, in a fixed amount of memory.
//!
//! A key is looked up once for each length of prefix that has been invalidated. Where a prefix has been forgotten, the
//! answer is the last time of any prefix with its *form*: its length, its last byte, and the text before its first colon.
//! So a flood of prefixes under `ref:` never reaches a key under `session:`.

use std::collections::BTreeMap;

use fenceline_schemas::MAX_KEY_BYTES;

use super::recent::Recent;
use crate::hash::KeyHasher;

/// The forms take the table's size divided by this.
const FORM_PARTS: usize = 32;

/// `T` is a moment or an offset, as in `Recent`.
pub struct PrefixTimes<T, const WAYS: usize> {
    prefixes: Recent<T, WAYS>,
    forms: Recent<T, WAYS>,
    lengths: BTreeMap<usize, T>,
    latest: T,
    hasher: KeyHasher,
}

impl<T: Copy + Default + Ord, const WAYS: usize> PrefixTimes<T, WAYS> {
    pub fn new(bytes: usize, hasher: KeyHasher) -> Self {
        let (prefixes, forms) = (Recent::new(bytes - bytes / FORM_PARTS), Recent::new(bytes / FORM_PARTS));
        PrefixTimes { prefixes, forms, lengths: BTreeMap::new(), latest: T::default(), hasher }
    }

    pub fn clear(&mut self) {
        self.prefixes.clear();
        self.forms.clear();
        (self.lengths, self.latest) = Default::default();
    }

    fn form_hash(&self, prefix: &[u8]) -> u64 {
        self.hasher.hash_of((prefix.split(|&byte| byte == b':').next(), prefix.len(), prefix.last()))
    }

    /// Returns the time of the prefix that was forgotten to make room.
    pub fn note(&mut self, prefix: &[u8], at: T) -> T {
        let prefix = &prefix[..prefix.len().min(MAX_KEY_BYTES)];
        self.lengths.insert(prefix.len(), at);
        self.latest = at;
        self.forms.note(self.form_hash(prefix), at);
        self.prefixes.note(self.hasher.hash_of(prefix), at)
    }

    /// No prefix of the key was invalidated after this. It may leave out those up to `since`.
    pub fn last(&self, key: &[u8], since: T) -> T {
        if self.latest <= since {
            return T::default();
        }
        self.lengths.range(..=key.len()).fold(T::default(), |last, (&length, &of_length)| {
            let (prefix, known) = (&key[..length], last.max(since));
            let at = Some(of_length).filter(|&at| at > known);
            let at = at.map(|at| at.min(self.prefixes.at_most(self.hasher.hash_of(prefix)))).filter(|&at| at > known);
            at.map_or(last, |at| last.max(at.min(self.forms.at_most(self.form_hash(prefix)))))
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn answer_is_never_too_early(prefixes in prop::collection::vec("[ab:]{0,5}", 0..100), key in "[ab:]{0,6}", since in 0..100_u32) {
            let mut times = PrefixTimes::<u32, 7>::new(128, KeyHasher::new(1));
            (1..).zip(&prefixes).for_each(|(at, prefix)| _ = times.note(prefix.as_bytes(), at));
            for (at, _) in (1..).zip(&prefixes).filter(|&(at, prefix)| at > since && key.starts_with(prefix)) {
                prop_assert!(times.last(key.as_bytes(), since) >= at);
            }
        }
    }

    #[test]
    fn flood_of_one_form_spares_the_others() {
        let mut times = PrefixTimes::<u32, 7>::new(4096, KeyHasher::new(1));
        (1..10_000).for_each(|n| _ = times.note(format!("ref:{n}/").as_bytes(), n));
        assert!(times.last(b"ref:1/main", 0) > 0);
        assert_eq!(times.last(b"session:12345678", 0), 0);
    }
}
