use std::sync::atomic::Ordering::Release;

use crate::{
    index::Index,
    layout::*,
    records::{Records, Room, shape_at},
    words::{WordsMut, word_of},
};

/// The index may take this part of the whole.
const INDEX_PARTS: usize = 8;
const MAX_CLASSES: usize = 4096;

/// What a record is made of.
pub struct Item<'a> {
    pub key: &'a [u8],
    /// Nothing if there is no such row.
    pub value: Option<&'a [u8]>,
    pub namespace: u8,
    pub until: u64,
}

/// Two keys with one hash take turns in one record, and whatever ends either ends that.
pub struct Writer<W> {
    words: W,
    index: Index,
    records: Records,
    /// How many prefixes have been invalidated.
    prefixes: u64,
    /// The lengths of those since the last sweep began.
    new_lengths: u64,
}

impl<W: WordsMut> Writer<W> {
    /// The words are all zero, and take from `MIN_BYTES` to `MAX_BYTES`.
    pub fn new(words: W, seed: u64) -> Writer<W> {
        assert!((MIN_BYTES as u64..=MAX_BYTES).contains(&(8 * words.count() as u64)));
        let classes = (words.count() / 32).next_power_of_two().clamp(SLOTS / 2, MAX_CLASSES);
        let records = (MARKS + 2 * classes + words.count() / INDEX_PARTS).next_multiple_of(SLOTS);
        words.store(VERSION_AT, VERSION);
        words.store(SEED_AT, seed);
        words.store(CLASSES_AT, classes as u64);
        words.store(RECORDS_AT, records as u64);
        let index = Index::new(&words, Geometry { seed, classes, records });
        Writer { words, index, records: Records::new(records), prefixes: 0, new_lengths: 0 }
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
        let place = self.index.find(&self.words, self.index.geometry.hash(key))?;
        let mut words = (place + KEY..).zip(key.chunks(8));
        let is_key = shape_at(&self.words, place).key_bytes() == key.len()
            && words.all(|(at, bytes)| self.word(at) == word_of(bytes));
        is_key.then_some(place)
    }

    /// Returns whether it found a place. The key's old record is gone either way.
    pub fn put(&mut self, Item { key, value, namespace, until }: Item<'_>, room: Room) -> bool {
        self.remove(key);
        let bytes = value.unwrap_or_default();
        let Some(key_bytes) = u16::try_from(key.len()).ok().filter(|_| bytes.len() <= MAX_VALUE_BYTES) else {
            return false;
        };
        let (words, hash) = (&self.words, self.index.geometry.hash(key));
        let shape = Shape::new(key_bytes, value.map(|value| value.len() as u32), namespace);
        let Some(place) = self.records.take(words, &mut self.index, shape.size(), room) else { return false };
        words.store(place + HASH, hash);
        words.store(place + SHAPE, shape.0);
        words.store(place + UNTIL, until);
        words.store(place + CHECKED, self.prefixes);
        words.write(place + KEY, key);
        words.write(place + shape.value_from(), bytes);
        if let Some(ousted) = self.index.insert(words, hash, place) {
            self.records.free(words, ousted);
        }
        true
    }

    pub fn remove(&mut self, key: &[u8]) {
        if let Some(place) = self.index.remove(&self.words, self.index.geometry.hash(key)) {
            self.records.free(&self.words, place);
        }
    }

    /// No prefix so far covers the key. Returns whether it has a record.
    pub fn confirm(&mut self, key: &[u8]) -> bool {
        self.find(key).inspect(|place| self.publish(place + CHECKED, self.prefixes)).is_some()
    }

    /// Moves the end of the key's record, if it has one.
    pub fn set_until(&mut self, key: &[u8], until: u64, is_invalidated: bool) {
        if let Some(place) = self.find(key) {
            self.publish(place + UNTIL, until);
            if is_invalidated {
                self.count(ENDED);
            }
        }
    }

    /// Readers pass over the records that it covers. They must be removed by a sweep that begins later.
    pub fn end_prefix(&mut self, prefix: &[u8]) {
        let prefix = &prefix[..prefix.len().min(LONGEST_PREFIX)];
        (self.prefixes, self.new_lengths) = (self.prefixes + 1, self.new_lengths | 1 << prefix.len());
        self.publish(self.index.geometry.mark(prefix), self.prefixes);
        self.publish(PREFIX_LENGTHS, self.word(PREFIX_LENGTHS) | self.new_lengths);
    }

    pub fn begin_sweep(&mut self) {
        self.new_lengths = 0;
    }

    pub fn end_sweep(&mut self) {
        self.publish(PREFIX_LENGTHS, self.new_lengths);
    }

    /// Changes the key's epoch.
    pub fn note_break(&mut self, key: &[u8]) {
        self.count(self.index.geometry.breaks(key));
    }

    /// Changes every key's epoch.
    pub fn note_prefix_break(&mut self) {
        self.count(PREFIX_BREAKS);
    }

    /// A client has read the record with this hash. Returns whether it is still there, with its key in `key`.
    pub fn note_read(&mut self, hash: u64, key: &mut Vec<u8>) -> bool {
        let Some(place) = self.index.find(&self.words, hash) else { return false };
        let shape = shape_at(&self.words, place);
        if shape.0 & Shape::WAS_READ == 0 {
            self.words.store(place + SHAPE, shape.0 | Shape::WAS_READ);
        }
        key.resize(shape.key_bytes(), 0);
        self.words.read(place + KEY, key).is_some()
    }

    /// By namespace. Every invalidation that they cover has been written.
    pub fn set_deadlines(&mut self, deadlines: impl Iterator<Item = u64>) {
        for (at, deadline) in (DEADLINES..MARKS).zip(deadlines).filter(|&(at, deadline)| self.word(at) != deadline) {
            self.publish(at, deadline);
        }
    }

    pub fn show_life(&mut self, now: u64) {
        self.publish(ALIVE_UNTIL, now + SIGN_OF_LIFE_NS);
    }

    /// No read that begins from now on succeeds.
    pub fn close(self) {
        self.publish(ALIVE_UNTIL, 0);
    }
}
