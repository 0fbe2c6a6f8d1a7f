//! The map's layout, counted in 64-bit words. `clients/go/reader.go` repeats it, and any change takes a new `VERSION`.
//!
//! | From | Holds |
//! |---|---|
//! | 0 | The header, whose words are named below |
//! | `DEADLINES` | For each namespace, until when its records may be served |
//! | `MARKS` | For each class of prefixes, and then of dependencies, the number of the last invalidation of one |
//! | `Geometry::breaks` | For each class of keys, a count of this pod's own invalidations |
//! | `Geometry::index` | Buckets of `SLOTS` slots |
//! | `Geometry::records` | Records |
//!
//! A record has four words, the key, its marks, its trace and the value, each begun on a word. Its marks are 16-bit
//! offsets from `MARKS`, and only a value with dependencies has any. Its trace is three words, or none.

use std::sync::atomic::Ordering::Acquire;

use crate::words::{Words, word_of};

/// The version of this layout.
pub const VERSION: u64 = 2;
/// How long the map may be read after the sidecar last renewed it.
pub const SIGN_OF_LIFE_NS: u64 = 200_000_000;
pub const MAX_VALUE_BYTES: usize = 1 << 20;
pub const MIN_BYTES: usize = 4 << 10;
/// The largest map that a slot can point into.
pub const MAX_BYTES: u64 = (8 * UNIT as u64) << ADDRESS_BITS;

// These never change.
pub const VERSION_AT: usize = 0;
pub const SEED_AT: usize = 1;
pub const CLASSES_AT: usize = 2;
pub const RECORDS_AT: usize = 3;
pub const DEPENDENCY_CLASSES_AT: usize = 4;
/// The first word of every receipt.
pub const ISSUER_AT: usize = 5;
/// A deadline less this is the watermark.
pub const MAX_LAG_AT: usize = 6;
// Every read loads these three.
pub const ALIVE_UNTIL: usize = 8;
pub const BUCKETS: usize = 9;
/// A bit for each length of prefix that has been invalidated and not swept yet.
pub const PREFIX_LENGTHS: usize = 10;
/// The deadline of the records with `Shape::NEEDS_ALL_SOURCES`.
pub const DEADLINE_OF_ALL: usize = 11;
/// Counts the records that an invalidation of their key has ended.
pub const ENDED: usize = 16;
/// Counts this pod's own invalidations of prefixes.
pub const PREFIX_BREAKS: usize = 17;
pub const DEADLINES: usize = 24;
pub const MARKS: usize = DEADLINES + 256;

/// A longer prefix is cut to this length, and so matches more keys.
pub const LONGEST_PREFIX: usize = 63;
pub const SLOTS: usize = 8;

// The words of a record.
/// Zero once no slot points to the record.
pub const HASH: usize = 0;
pub const SHAPE: usize = 1;
pub const UNTIL: usize = 2;
/// The number of the last mark that is known not to apply to the record.
pub const CHECKED: usize = 3;
pub const KEY: usize = 4;
/// The last two words of the receipt, and the moment of `Age`.
pub const TRACE_WORDS: usize = 3;
pub const MARKS_PER_WORD: usize = 4;
pub const MAX_MARK_WORDS: usize = (1 << (32 - VALUE_BITS)) - 1;
const VALUE_BITS: u32 = 22;
/// A record's address and size are multiples of this.
pub const UNIT: usize = 4;

/// A slot holds, from the top: some bits of the hash, a serial number, and the record's address. An empty one is zero.
const TAG_SHIFT: u32 = 50;
const ADDRESS_BITS: u32 = 28;

pub fn slot_for(hash: u64, serial: u64, address: usize) -> u64 {
    hash >> TAG_SHIFT << TAG_SHIFT | (serial << ADDRESS_BITS) & ((1 << TAG_SHIFT) - 1) | (address / UNIT) as u64
}

#[inline]
pub fn address_of(slot: u64) -> usize {
    (slot & ((1 << ADDRESS_BITS) - 1)) as usize * UNIT
}

/// From the bottom: the lengths of the value, the marks and the key, the namespace, and flags.
#[derive(Clone, Copy)]
pub struct Shape(pub u64);

impl Shape {
    const ABSENT: u64 = 1 << 56;
    /// For the writer alone: a client has read the record lately.
    pub const WAS_READ: u64 = 1 << 57;
    /// The key has been invalidated, and the record ends at its sidecar's jitter slot.
    pub const FENCED: u64 = 1 << 58;
    pub const NEEDS_ALL_SOURCES: u64 = 1 << 59;
    /// The kind of `Age`. A record with none of these has no trace.
    pub const AGE: u64 = 3 << 60;
    pub const AGE_SINCE: u64 = 1 << 60;
    pub const AGE_SINCE_LATER: u64 = 2 << 60;
    pub const AGE_SINCE_EARLIER: u64 = 3 << 60;

    pub fn new(key_bytes: u16, value_bytes: Option<u32>, namespace: u8) -> Shape {
        Shape(value_bytes.map_or(Shape::ABSENT, u64::from) | u64::from(key_bytes) << 32 | u64::from(namespace) << 48)
    }

    pub fn with(self, mark_words: usize, flags: u64) -> Shape {
        Shape(self.0 | (mark_words as u64) << VALUE_BITS | flags)
    }

    pub fn value_bytes(self) -> usize {
        self.0 as usize & ((1 << VALUE_BITS) - 1)
    }

    pub fn key_bytes(self) -> usize {
        usize::from((self.0 >> 32) as u16)
    }

    pub fn namespace(self) -> u8 {
        (self.0 >> 48) as u8
    }

    pub fn is_absent(self) -> bool {
        self.0 & Shape::ABSENT != 0
    }

    pub fn has_trace(self) -> bool {
        self.0 & Shape::AGE != 0
    }

    pub fn marks_from(self) -> usize {
        KEY + self.key_bytes().div_ceil(8)
    }

    pub fn trace_from(self) -> usize {
        self.marks_from() + (self.0 as u32 >> VALUE_BITS) as usize
    }

    pub fn value_from(self) -> usize {
        self.trace_from() + TRACE_WORDS * usize::from(self.has_trace())
    }

    pub fn size(self) -> usize {
        (self.value_from() + self.value_bytes().div_ceil(8)).next_multiple_of(UNIT)
    }
}

/// The hash seed and the sizes from which the rest of the layout follows.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub seed: u64,
    /// A power of two.
    pub classes: usize,
    /// A power of two.
    pub dependency_classes: usize,
    pub records: usize,
}

impl Geometry {
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let mix = |word: u64| {
            let product = u128::from(word) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        let start = mix(self.seed ^ key.len() as u64);
        mix(key.chunks(8).fold(start, |hash, bytes| mix(hash ^ word_of(bytes).to_le()))).max(1)
    }

    pub fn mark(&self, prefix: &[u8]) -> usize {
        MARKS + (self.hash(prefix) as usize & (self.classes - 1))
    }

    pub fn dependency_mark(&self, key: &[u8]) -> usize {
        MARKS + self.classes + (self.hash(key) as usize & (self.dependency_classes - 1))
    }

    pub fn breaks(&self, key: &[u8]) -> usize {
        self.mark(key) + self.classes + self.dependency_classes
    }

    #[inline]
    pub fn index(&self) -> usize {
        MARKS + 2 * self.classes + self.dependency_classes
    }

    /// Where a key's two buckets begin. The index grows by splitting one bucket at a time, as in linear hashing.
    #[inline]
    pub fn buckets_of(&self, hash: u64, buckets: u32) -> [usize; 2] {
        let mask = u32::MAX >> (buckets | 1).leading_zeros();
        [hash, hash >> 25].map(|bits| {
            let bucket = bits as u32 & mask;
            self.index() + SLOTS * (if bucket < buckets { bucket } else { bucket & (mask >> 1) }) as usize
        })
    }

    /// The address and the contents of the slot for this hash.
    #[inline]
    pub fn find(&self, words: &impl Words, hash: u64, buckets: u32) -> Option<(usize, u64)> {
        for bucket in self.buckets_of(hash, buckets) {
            for at in bucket..bucket + SLOTS {
                let slot = words.load(at)?;
                if (slot ^ hash) >> TAG_SHIFT == 0 && slot != 0 {
                    words.fence(Acquire);
                    if words.load(address_of(slot) + HASH)? == hash {
                        return Some((at, slot));
                    }
                }
            }
        }
        None
    }
}
