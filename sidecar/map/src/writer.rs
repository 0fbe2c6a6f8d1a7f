//! The writer, of which a map has one: its sidecar.

use std::sync::atomic::Ordering::Release;

use crate::{
    index::Index,
    layout::*,
    marks,
    records::{Records, Room, shape_at},
    words::{WordsMut, word_of},
};

/// The index may take the map's size divided by this.
const INDEX_PARTS: usize = 8;
const MAX_CLASSES: usize = 4096;
/// There is a class of dependencies for this many words of the map.
const WORDS_PER_DEPENDENCY_CLASS: usize = 512;
/// With `MAX_CLASSES`, a mark's offset must fit in 16 bits.
const MAX_DEPENDENCY_CLASSES: usize = 32 << 10;

/// What a map's readers must know of its sidecar.
#[derive(Clone, Copy, Default)]
pub struct Header {
    pub seed: u64,
    /// The first word of its receipts.
    pub issuer: u64,
    pub max_lag_ns: u64,
}

/// What a record is made of.
#[derive(Default)]
pub struct Item<'a> {
    pub key: &'a [u8],
    /// `None` if there is no such row.
    pub value: Option<&'a [u8]>,
    pub namespace: u8,
    pub until: u64,
    pub dependencies: &'a [&'a [u8]],
    /// Every source gates it, and not only those of its namespace.
    pub needs_all_sources: bool,
    /// The last two words of its receipt, and its age. `None` if its readers have nothing to track.
    pub trace: Option<([u64; 2], Age)>,
}

/// From when a value's age counts. No age is above `max_lag`.
#[derive(Debug, Clone, Copy)]
pub enum Age {
    Since(u64),
    /// The later of this moment and the watermark.
    SinceLater(u64),
    /// The earlier of this moment and the watermark.
    SinceEarlier(u64),
}

/// Writes a map. Two keys with one hash take turns in one record, and ending either key ends that record.
pub struct Writer<W> {
    words: W,
    index: Index,
    records: Records,
    /// The number of the last invalidation of a prefix or a dependency.
    last_mark: u64,
    /// A bit for the length of each prefix that was invalidated since the last sweep began.
    new_lengths: u64,
}

impl<W: WordsMut> Writer<W> {
    /// The words are all zero, and take from `MIN_BYTES` to `MAX_BYTES`.
    pub fn new(words: W, Header { seed, issuer, max_lag_ns }: Header) -> Writer<W> {
        assert!((MIN_BYTES as u64..=MAX_BYTES).contains(&(8 * words.count() as u64)));
        let classes = (words.count() / 32).next_power_of_two().min(MAX_CLASSES);
        let dependency_classes =
            (words.count() / WORDS_PER_DEPENDENCY_CLASS).next_power_of_two().clamp(classes, MAX_DEPENDENCY_CLASSES);
        let records = (MARKS + 2 * classes + dependency_classes + words.count() / INDEX_PARTS).next_multiple_of(SLOTS);
        words.store(VERSION_AT, VERSION);
        words.store(SEED_AT, seed);
        words.store(CLASSES_AT, classes as u64);
        words.store(RECORDS_AT, records as u64);
        words.store(DEPENDENCY_CLASSES_AT, dependency_classes as u64);
        words.store(ISSUER_AT, issuer);
        words.store(MAX_LAG_AT, max_lag_ns);
        let index = Index::new(&words, Geometry { seed, classes, dependency_classes, records });
        Writer { words, index, records: Records::new(records), last_mark: 0, new_lengths: 0 }
    }

    /// How much of the map has been touched. It never shrinks.
    pub fn bytes(&self) -> usize {
        8 * (self.index.end() + self.records.size())
    }

    pub fn keys(&self) -> usize {
        self.index.keys
    }

    /// A store that a reader sees only after all earlier ones.
    fn publish(&self, at: usize, word: u64) {
        self.words.fence(Release);
        self.words.store(at, word);
    }

    fn word(&self, at: usize) -> u64 {
        self.words.load(at).expect("it is in the map")
    }

    fn count(&self, at: usize) {
        self.publish(at, self.word(at) + 1);
    }

    /// The key's record, and not that of another with its hash.
    fn find(&self, key: &[u8]) -> Option<usize> {
        let address = self.index.find(&self.words, self.index.geometry.hash(key))?;
        let mut words = (address + KEY..).zip(key.chunks(8));
        let is_key = shape_at(&self.words, address).key_bytes() == key.len()
            && words.all(|(at, bytes)| self.word(at) == word_of(bytes));
        is_key.then_some(address)
    }

    /// Returns whether there was room. The key's old record is gone either way.
    pub fn put(&mut self, item: Item<'_>, room: Room) -> bool {
        let Item { key, value, namespace, until, dependencies, needs_all_sources, trace } = item;
        self.remove(key);
        let (bytes, marks) = (value.unwrap_or_default(), marks::words_for(&self.index.geometry, dependencies));
        let fits = bytes.len() <= MAX_VALUE_BYTES && marks.len() <= MAX_MARK_WORDS;
        let Some(key_bytes) = u16::try_from(key.len()).ok().filter(|_| fits) else { return false };
        let (age_kind, trace) = match trace {
            None => (0, None),
            Some(([hash, stored], Age::Since(at))) => (Shape::AGE_SINCE, Some([hash, stored, at])),
            Some(([hash, stored], Age::SinceLater(at))) => (Shape::AGE_SINCE_LATER, Some([hash, stored, at])),
            Some(([hash, stored], Age::SinceEarlier(at))) => (Shape::AGE_SINCE_EARLIER, Some([hash, stored, at])),
        };
        let (words, hash) = (&self.words, self.index.geometry.hash(key));
        let flags = age_kind | if needs_all_sources { Shape::NEEDS_ALL_SOURCES } else { 0 };
        let shape = Shape::new(key_bytes, value.map(|value| value.len() as u32), namespace).with(marks.len(), flags);
        let Some(address) = self.records.take(words, &mut self.index, shape.size(), room) else { return false };
        words.store(address + HASH, hash);
        words.store(address + SHAPE, shape.0);
        words.store(address + UNTIL, until);
        words.store(address + CHECKED, self.last_mark);
        words.write(address + KEY, key);
        let marks_and_trace = marks.into_iter().chain(trace.into_iter().flatten());
        (address + shape.marks_from()..).zip(marks_and_trace).for_each(|(at, word)| words.store(at, word));
        words.write(address + shape.value_from(), bytes);
        if let Some(evicted) = self.index.insert(words, hash, address) {
            self.records.free(words, evicted);
        }
        true
    }

    pub fn remove(&mut self, key: &[u8]) {
        if let Some(address) = self.index.remove(&self.words, self.index.geometry.hash(key)) {
            self.records.free(&self.words, address);
        }
    }

    /// Records that no mark so far applies to the key. Returns false unless it has a record, with a trace or without
    /// one as `has_trace` says.
    pub fn confirm(&mut self, key: &[u8], has_trace: bool) -> bool {
        let record = self.find(key).filter(|&address| shape_at(&self.words, address).has_trace() == has_trace);
        record.inspect(|address| self.publish(address + CHECKED, self.last_mark)).is_some()
    }

    /// Moves the end of the key's record, if it has one.
    pub fn set_until(&mut self, key: &[u8], until: u64, is_invalidated: bool) {
        if let Some(address) = self.find(key) {
            self.publish(address + UNTIL, until);
            if is_invalidated {
                self.words.store(address + SHAPE, self.word(address + SHAPE) | Shape::FENCED);
                self.count(ENDED);
            }
        }
    }

    /// Makes readers ignore the records that have this mark, until each is confirmed.
    fn raise(&mut self, mark: usize) {
        self.last_mark += 1;
        self.publish(mark, self.last_mark);
    }

    /// Makes readers ignore the records that depend on the key, and a few others.
    pub fn end_dependents(&mut self, key: &[u8]) {
        self.raise(self.index.geometry.dependency_mark(key));
    }

    /// Makes readers ignore the records that depend on a key under the prefix, and some others.
    pub fn end_dependents_under(&mut self, prefix: &[u8]) {
        self.raise(self.index.geometry.mark(marks::starts(prefix).last().unwrap_or_default()));
    }

    /// Makes readers ignore the records under the prefix. A sweep that begins later must remove them.
    pub fn end_prefix(&mut self, prefix: &[u8]) {
        let prefix = &prefix[..prefix.len().min(LONGEST_PREFIX)];
        self.new_lengths |= 1 << prefix.len();
        self.raise(self.index.geometry.mark(prefix));
        self.publish(PREFIX_LENGTHS, self.word(PREFIX_LENGTHS) | self.new_lengths);
    }

    pub fn begin_sweep(&mut self) {
        self.new_lengths = 0;
    }

    pub fn end_sweep(&mut self) {
        self.publish(PREFIX_LENGTHS, self.new_lengths);
    }

    /// Changes the key's epoch.
    pub fn bump_epoch(&mut self, key: &[u8]) {
        self.count(self.index.geometry.breaks(key));
    }

    /// Changes every key's epoch.
    pub fn bump_all_epochs(&mut self) {
        self.count(PREFIX_BREAKS);
    }

    /// Notes that a client has read the record with this hash. Returns whether it still exists, and leaves its key in
    /// `key`.
    pub fn note_read(&mut self, hash: u64, key: &mut Vec<u8>) -> bool {
        let Some(address) = self.index.find(&self.words, hash) else { return false };
        let shape = shape_at(&self.words, address);
        if shape.0 & Shape::WAS_READ == 0 {
            self.words.store(address + SHAPE, shape.0 | Shape::WAS_READ);
        }
        key.resize(shape.key_bytes(), 0);
        self.words.read(address + KEY, key).is_some()
    }

    /// Sets each namespace's deadline, and the earliest of all sources. Every invalidation that they rely on must have
    /// been written.
    pub fn set_deadlines(&mut self, by_namespace: impl Iterator<Item = u64>, of_all: u64) {
        let deadlines = (DEADLINES..MARKS).zip(by_namespace).chain([(DEADLINE_OF_ALL, of_all)]);
        for (at, deadline) in deadlines.filter(|&(at, deadline)| self.word(at) != deadline) {
            self.publish(at, deadline);
        }
    }

    /// Lets clients read for another `SIGN_OF_LIFE_NS`.
    pub fn renew_sign_of_life(&mut self, now: u64) {
        self.publish(ALIVE_UNTIL, now + SIGN_OF_LIFE_NS);
    }

    /// No read that begins from now on succeeds.
    pub fn close(self) {
        self.publish(ALIVE_UNTIL, 0);
    }
}
