//! The reader, which takes no lock and makes no system call.

use std::{
    iter,
    sync::{Arc, atomic::Ordering::Acquire},
};

use crate::{
    layout::*,
    marks,
    words::{Words, word_of},
};

/// A value copied from the map.
#[derive(Debug, PartialEq, Eq)]
pub struct Hit<V = Arc<[u8]>> {
    /// `None` if there is no such row.
    pub value: Option<V>,
    /// `None` if there is nothing to track.
    pub trace: Option<Trace>,
    /// The key has been invalidated, and the value is served only until the sidecar's jitter slot.
    pub is_fenced: bool,
    /// `namespace` and `hash` are for reporting the read to the sidecar.
    pub namespace: u8,
    pub hash: u64,
}

/// What a reader needs in order to compute other values from a hit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Trace {
    pub receipt: [u64; 3],
    /// Never less than the sidecar would answer.
    pub age_ns: u64,
}

/// The bytes of a value in the map. They may be torn, which the reader finds out after they are copied.
pub struct Source<'a, W> {
    words: &'a W,
    at: usize,
    /// At most `MAX_VALUE_BYTES`.
    pub length: usize,
}

impl<W: Words> Source<'_, W> {
    /// `out` has `length` bytes.
    #[inline]
    pub fn copy_to(&self, out: &mut [u8]) -> Option<()> {
        self.words.read(self.at, out)
    }

    #[inline]
    pub(crate) fn into_shared(self) -> Option<Arc<[u8]>> {
        let mut value: Arc<[u8]> = iter::repeat_n(0, self.length).collect();
        self.copy_to(Arc::get_mut(&mut value)?)?;
        Some(value)
    }
}

/// Reads a map that a sidecar may be changing at the same time.
pub struct Reader<W> {
    words: W,
    geometry: Geometry,
    issuer: u64,
    max_lag_ns: u64,
}

impl<W: Words> Reader<W> {
    /// `None` if the map has another layout.
    pub fn open(words: W) -> Option<Reader<W>> {
        let size = |at| usize::try_from(words.load(at)?).ok().filter(|&size| size <= words.count());
        let classes = |at| size(at).filter(|count| count.is_power_of_two());
        let geometry = Geometry {
            seed: words.load(SEED_AT)?,
            classes: classes(CLASSES_AT)?,
            dependency_classes: classes(DEPENDENCY_CLASSES_AT)?,
            records: size(RECORDS_AT)?,
        };
        let (issuer, max_lag_ns) = (words.load(ISSUER_AT)?, words.load(MAX_LAG_AT)?);
        (words.load(VERSION_AT)? == VERSION).then_some(Reader { words, geometry, issuer, max_lag_ns })
    }

    pub(crate) fn through<V>(&self, view: impl FnOnce(W) -> V) -> Reader<V>
    where
        W: Clone,
    {
        Reader {
            words: view(self.words.clone()),
            geometry: self.geometry,
            issuer: self.issuer,
            max_lag_ns: self.max_lag_ns,
        }
    }

    /// A load that is ordered before all later ones.
    #[inline]
    fn acquire(&self, at: usize) -> Option<u64> {
        let word = self.words.load(at);
        self.words.fence(Acquire);
        word
    }

    /// `None` means that the sidecar must be asked. `clock` must never be behind the sidecar's.
    #[inline]
    pub fn get(&self, key: &[u8], clock: impl FnOnce() -> u64) -> Option<Hit> {
        self.get_with(key, |source| source.into_shared(), clock)
    }

    /// Like `get`, but `copy` makes the value.
    ///
    /// The order of the steps is the protocol: see the crate's invariants.
    #[inline]
    pub fn get_with<V>(
        &self,
        key: &[u8],
        copy: impl FnOnce(Source<'_, W>) -> Option<V>,
        clock: impl FnOnce() -> u64,
    ) -> Option<Hit<V>> {
        let (words, hash) = (&self.words, self.geometry.hash(key));
        let alive_until = self.acquire(ALIVE_UNTIL)?;
        let (slot_at, slot) = self.geometry.find(words, hash, words.load(BUCKETS)? as u32)?;
        let address = address_of(slot);
        let shape = Shape(words.load(address + SHAPE)?);
        let needs_all_sources = shape.0 & Shape::NEEDS_ALL_SOURCES != 0;
        let deadline_at = if needs_all_sources { DEADLINE_OF_ALL } else { DEADLINES + usize::from(shape.namespace()) };
        let deadline = self.acquire(deadline_at)?;
        let prefix_lengths = self.acquire(PREFIX_LENGTHS)?;
        let is_key = shape.key_bytes() == key.len()
            && (address + KEY..).zip(key.chunks(8)).all(|(at, bytes)| words.load(at) == Some(word_of(bytes)));
        let checked = words.load(address + CHECKED)?;
        if !is_key || self.is_under_prefix(key, prefix_lengths, checked) || self.is_marked(address, shape, checked) {
            return None;
        }
        let until = words.load(address + UNTIL)?;
        let trace_word = |offset| words.load(address + shape.trace_from() + offset);
        let trace = if shape.has_trace() { Some([trace_word(0)?, trace_word(1)?, trace_word(2)?]) } else { None };
        let value = if shape.is_absent() { None } else { Some(copy(self.source(address, shape)?)?) };
        words.fence(Acquire);
        if self.acquire(slot_at)? != slot {
            return None;
        }
        let now = clock();
        // A clock that is behind the last sign of life is wrong.
        let is_alive = now < alive_until && alive_until - now <= SIGN_OF_LIFE_NS;
        (is_alive && now < until && now < deadline).then(|| Hit {
            value,
            trace: trace.map(|[key_hash, stored, at]| Trace {
                receipt: [self.issuer, key_hash, stored],
                age_ns: self.age_ns(shape, at, deadline, now),
            }),
            is_fenced: shape.0 & Shape::FENCED != 0,
            namespace: shape.namespace(),
            hash,
        })
    }

    #[inline]
    fn age_ns(&self, shape: Shape, at: u64, deadline: u64, now: u64) -> u64 {
        let watermark = deadline.saturating_sub(self.max_lag_ns);
        let since = match shape.0 & Shape::AGE {
            Shape::AGE_SINCE_LATER => at.max(watermark),
            Shape::AGE_SINCE_EARLIER => at.min(watermark),
            _ => at,
        };
        now.saturating_sub(since).min(self.max_lag_ns)
    }

    #[inline]
    fn source(&self, address: usize, shape: Shape) -> Option<Source<'_, W>> {
        let (at, length) = (address + shape.value_from(), shape.value_bytes());
        self.words.prefetch(at, length);
        (length <= MAX_VALUE_BYTES).then_some(Source { words: &self.words, at, length })
    }

    /// Whether a dependency of the record may have been invalidated since number `checked`.
    #[inline]
    fn is_marked(&self, address: usize, shape: Shape, checked: u64) -> bool {
        let is_raised = |at| self.words.load(at).is_none_or(|mark| mark > checked);
        (address + shape.marks_from()..address + shape.trace_from())
            .any(|at| self.words.load(at).is_none_or(|word| marks::in_word(word).into_iter().any(is_raised)))
    }

    /// Whether a prefix of the key may have been invalidated since number `checked`.
    #[inline]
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
