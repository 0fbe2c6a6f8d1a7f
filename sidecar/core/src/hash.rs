//! Hashing of keys.

use std::hash::{BuildHasher, Hash};

use fenceline_schemas::{database::untag, tags::TagHash};
use foldhash::quality::FixedState;

/// The one hash of a key. It is never zero, which marks an empty slot in some tables. It is the same in every Redis
/// database, so that one tombstone fences them all.
#[derive(Clone)]
pub struct KeyHasher(FixedState);

impl KeyHasher {
    pub fn new(seed: u64) -> KeyHasher {
        KeyHasher(FixedState::with_seed(seed))
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let name = untag(key).0;
        TagHash::of(name).map_or_else(|| self.hash_of(name), |tag| self.hash_of(tag))
    }

    /// Given a `TagHash`, this is the hash of that tag.
    #[inline]
    pub fn hash_of(&self, item: impl Hash) -> u64 {
        self.0.hash_one(item).max(1)
    }
}

/// An index below `length`, from the top half of the hash.
#[inline]
pub fn bucket_of(hash: u64, length: usize) -> usize {
    (((hash >> 32) * length as u64) >> 32) as usize
}
