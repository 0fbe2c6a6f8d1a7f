//! Entries on their way into a snapshot, and back.
//!
//! A snapshot's position is taken before its entries, and it has none that are fenced. So each entry has
//! outlived every invalidation up to that position, and a replay from there brings all the others. Until
//! the replay has reached what was the end of the bus at the start, no restored entry is served.

use std::time::Duration;

use fenceline_schemas::{MAX_KEY_BYTES, Version, config::Mode};

use super::{
    Cache, Life, Moment, Value, codec,
    store::{Entry, Flags, Id, NewEntry},
};

/// The store's lock is given up after this many entries or bytes.
const SLICE_ENTRIES: Id = 256;
const SLICE_BYTES: usize = 128 << 10;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Saved {
    pub key: Vec<u8>,
    /// Absent if there is no such row.
    pub value: Option<Vec<u8>>,
    pub version: Option<Version>,
    /// When it was read from its source, which its TTL ceiling counts from.
    pub read_at: Moment,
    pub expires: Moment,
    /// Its TTL alone ends it.
    pub renewable: bool,
}

impl Cache {
    /// Some entries from `cursor` on, and the next cursor unless they were the last.
    pub fn save(&self, mut cursor: Id, now: Moment) -> (Vec<Saved>, Option<Id>) {
        let shelf = self.shelf.lock();
        let (store, mut copies, mut bytes) = (&shelf.store, Vec::new(), 0);
        let end = cursor.saturating_add(SLICE_ENTRIES).min(store.id_limit());
        while cursor < end && bytes < SLICE_BYTES {
            let id = cursor;
            cursor += 1;
            if store.holds(id)
                && matches!(self.life(store.key(id), store.entry(id), now), Life::Current | Life::Unchecked)
            {
                let (version, packed) = store.contents(id);
                bytes += Value { bytes: packed, compression: store.entry(id).compression }.len();
                copies.push((store.key(id).to_vec(), version, packed.to_vec(), *store.entry(id)));
            }
        }
        let next = (cursor < store.id_limit()).then_some(cursor);
        drop(shelf);
        let saved = copies.into_iter().map(|(key, version, packed, entry)| Saved {
            key,
            value: (!entry.flags.contains(Flags::ABSENT))
                .then(|| Value { bytes: &packed, compression: entry.compression }.to_vec()),
            version,
            read_at: entry.read_at(),
            expires: entry.expires,
            renewable: entry.flags.contains(Flags::RENEWABLE),
        });
        (saved.collect(), next)
    }

    /// Comes before `restore`. The tombstones were not saved, so every key counts as invalidated just now.
    pub fn begin_replay(&self, now: Moment) {
        self.forget_everything(now);
        self.withheld.set(self.ledger.lock().last);
    }

    /// Takes an entry back on its namespace's present terms. Returns whether it was stored.
    pub fn restore(&self, saved: &Saved, now: Moment) -> bool {
        let (key, namespace) = (&saved.key[..], self.namespaces.of(&saved.key));
        let value = saved.value.as_deref().unwrap_or_default();
        let (ceiling, mut flags) = namespace.ceiling(key, saved.value.is_none());
        let expires = saved.expires.min(saved.read_at + ceiling.unwrap_or(Duration::MAX));
        flags.set(Flags::RENEWABLE, saved.renewable && !flags.contains(Flags::RECHECKED));
        let fits = key.len() <= MAX_KEY_BYTES && value.len() <= namespace.max_value_bytes;
        if !fits
            || matches!(namespace.mode, Mode::Strong | Mode::Shared)
            || (expires <= now && !flags.contains(Flags::RECHECKED))
        {
            return false;
        }
        let (value, compression) = codec::pack(value, namespace.compression);
        let stored = self.ledger.lock().next_moment(now);
        self.withheld.raise(stored);
        let (flags, namespace) = (flags | Flags::UNDATED, namespace.index as u8);
        let entry = Entry { stored, expires, flags, namespace, compression, ..Entry::default() };
        self.insert(NewEntry { key, version: saved.version, value: &value, entry }, self.hash(key), now).is_ok()
    }

    pub fn is_replaying(&self) -> bool {
        self.withheld.get() != Moment::NEVER
    }

    pub fn end_replay(&self) {
        self.withheld.set(Moment::NEVER);
    }
}
