//! Going through the entries a slice at a time, so that reads go on in between.

use std::ops::Range;

use fenceline_schemas::tags;

use super::{
    codec::Value,
    entries::{EntryState, Store},
    table::{Flags, Id},
};
use crate::{snapshot::SavedEntry, time::Moment};

/// A slice of a snapshot ends after this many entries or bytes.
const SAVED_ENTRIES: Id = 256;
const SAVED_BYTES: usize = 128 << 10;

impl Store {
    /// Up to `count` ids from `cursor` down, and the cursor after them unless they are the last. The first cursor is zero.
    /// An entry only ever moves to a lower id, so going down misses none, though one may come twice.
    pub(super) fn slice(&self, cursor: Id, count: Id) -> (Range<Id>, Option<Id>) {
        let end = if cursor == 0 { self.table.id_limit() } else { cursor.min(self.table.id_limit()) };
        let start = end.saturating_sub(count);
        (start..end, (start > 0).then_some(start))
    }

    /// Visits the keys that a reader would find.
    pub fn scan(&self, cursor: Id, count: Id, now: Moment, mut visit: impl FnMut(&[u8])) -> Option<Id> {
        let (ids, next) = self.slice(cursor, count);
        for id in ids.filter(|&id| self.table.holds(id)) {
            if self.state_of(id, now) == EntryState::Current && !self.table.entry(id).flags.contains(Flags::ABSENT) {
                visit(self.table.key(id));
            }
        }
        next
    }

    /// Copies entries for a snapshot. The result unpacks them, which needs no lock.
    pub fn save(&self, cursor: Id, now: Moment) -> (impl Iterator<Item = SavedEntry> + use<>, Option<Id>) {
        let (mut copies, mut bytes, mut next) = (Vec::new(), 0, Some(cursor));
        for _ in 0..SAVED_ENTRIES {
            let Some(cursor) = next.filter(|_| bytes < SAVED_BYTES) else { break };
            let mut ids;
            (ids, next) = self.slice(cursor, 1);
            // Skip an entry that awaits the coverage: its rule may have been blind before this snapshot's position.
            // And one with tags, since the next sidecar's first coverage invalidates them.
            let is_kept = |&id: &Id| {
                self.table.holds(id)
                    && matches!(self.state_of(id, now), EntryState::Current | EntryState::Unchecked)
                    && !self.dependencies_of(id).any(|key| key.starts_with(tags::PREFIX.as_bytes()))
            };
            if let Some(id) = ids.find(is_kept) {
                let (version, packed) = self.table.contents(id);
                bytes += self.value(id).len();
                let depends: Vec<_> = self.dependencies_of(id).map(Vec::from).collect();
                bytes += depends.iter().map(Vec::len).sum::<usize>();
                copies.push((self.table.key(id).to_vec(), version, packed.to_vec(), *self.table.entry(id), depends));
            }
        }
        let saved = copies.into_iter().map(|(key, version, packed, entry, depends)| SavedEntry {
            key,
            depends,
            value: (!entry.flags.contains(Flags::ABSENT)).then(|| Value::unpacked(packed, entry.compression())),
            version,
            read_at: entry.read_at(),
            expires: entry.expires,
            renewable: entry.flags.contains(Flags::RENEWABLE),
            basis: entry.basis(),
        });
        (saved, next)
    }
}
