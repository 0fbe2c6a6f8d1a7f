//! The store: the state of each entry, and how entries are added and ended.

use std::sync::Arc;

use fenceline_schemas::{Version, stamp::Basis};

use super::{
    codec::Value,
    hot::{HotKey, HotKeys},
    map_budget::MapBudget,
    prefixes::Prefixes,
    receipt::Receipt,
    table::{Entry, EvictionObserver, Flags, Id, NewEntry, Table},
};
use crate::{
    counts::Counter,
    fences::{InvalidationTimes, Mark},
    hash::KeyHasher,
    namespaces::Namespaces,
    refusal::Refusal,
    time::Moment,
    tracking::Tracking,
};

/// Whether an entry may be served, and if not, whether it is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum EntryState {
    Current,
    /// Invalidated, and waiting for the jitter slot.
    Fenced,
    /// Past its TTL but never invalidated, in a namespace that serves it while it is loaded again.
    Revalidating,
    /// A Git object that is kept, but not served until its repository has been seen to have it again.
    Unchecked,
    /// From a snapshot, and kept until the coverage is known.
    Unjudged,
    Gone,
}

/// What the table consults before an eviction, and notifies after one.
pub struct Observers {
    pub(super) hot: HotKeys,
    tracking: Arc<Tracking>,
    evictions: Counter,
}

impl Observers {
    pub fn new(hot_reads_per_s: u32, tracking: Arc<Tracking>, evictions: Counter) -> Observers {
        Observers { hot: HotKeys::new(hot_reads_per_s), tracking, evictions }
    }
}

impl EvictionObserver for Observers {
    fn is_hot(&self, hash: u64) -> bool {
        self.hot.is_pinned(hash)
    }

    fn evicted(&self, key: &[u8]) {
        self.evictions.inc();
        self.tracking.changed(key);
    }
}

/// What a key holds, for the detector of missing rules.
pub enum PreviousValue<'a> {
    Missing,
    /// The entry is invalidated, in doubt, or has dependencies, so a different refill would prove nothing.
    Doubtful,
    /// The stored bytes of an entry that only its TTL or its own key can end.
    Trusted(&'a [u8]),
}

/// All entries of the pod. Other files of this folder add methods for their own jobs.
pub struct Store {
    pub(super) table: Table,
    pub(super) observers: Observers,
    pub(super) prefixes: Arc<Prefixes>,
    pub(super) random: fastrand::Rng,
    /// No entry can be swept before this.
    pub(super) next_expiry: Moment,
    pub(super) under_pressure: bool,
    pub(super) map_budget: MapBudget,
}

impl Store {
    pub fn new(
        namespaces: &Namespaces,
        hasher: KeyHasher,
        max_bytes: usize,
        prefixes: Arc<Prefixes>,
        observers: Observers,
        random: fastrand::Rng,
    ) -> Store {
        Store {
            table: Table::new(
                namespaces.all().iter().map(|namespace| (namespace.policy, namespace.quota_bytes)),
                hasher,
                max_bytes,
            ),
            observers,
            prefixes,
            random,
            next_expiry: Moment::FOREVER,
            under_pressure: false,
            map_budget: MapBudget::default(),
        }
    }

    /// When the entry was invalidated by a prefix of its key, by a dependency, or by a prefix of a dependency.
    #[inline]
    pub(super) fn invalidated(&self, id: Id, now: Moment) -> InvalidationTimes {
        let (stored, dependencies) = (self.table.entry(id).stored, &self.table.dependencies);
        let has_prefixes = self.prefixes.latest() >= stored;
        let of_key = has_prefixes.then(|| self.prefixes.invalidated([self.table.key(id)].into_iter(), now));
        let mut times = of_key.unwrap_or_default();
        if let Some(depends) = (has_prefixes || dependencies.latest >= stored).then(|| self.table.depends(id)).flatten()
        {
            let marked = depends.slots().filter(|&slot| dependencies.is_marked(slot));
            times = marked.fold(times, |times, slot| times.and(dependencies.mark_of(slot).invalidated(now)));
            if has_prefixes {
                let keys = depends.slots().map(|slot| dependencies.key(slot));
                times = times.and(self.prefixes.invalidated(keys, now));
            }
        }
        times
    }

    #[inline]
    pub(super) fn state_of(&self, id: Id, now: Moment) -> EntryState {
        let (entry, invalidated) = (self.table.entry(id), self.invalidated(id, now));
        let fenced = entry.flags.contains(Flags::FENCED) || invalidated.last > entry.stored;
        let lingers =
            || entry.flags & (Flags::LINGERS | Flags::UNJUDGED) == Flags::LINGERS && now < entry.end_of_lingering();
        match (fenced, now < entry.expires) {
            (false, true) if entry.flags.contains(Flags::UNJUDGED) => EntryState::Unjudged,
            (true, _) if entry.flags.contains(Flags::UNJUDGED) => EntryState::Gone,
            (false, true) => EntryState::Current,
            (true, true) if invalidated.evicted < entry.stored => EntryState::Fenced,
            (false, false) if entry.flags.contains(Flags::RECHECKED) => EntryState::Unchecked,
            (false, false) if lingers() => EntryState::Revalidating,
            _ => EntryState::Gone,
        }
    }

    pub fn value(&self, id: Id) -> Value<'_> {
        Value { bytes: self.table.contents(id).1, compression: self.table.entry(id).compression() }
    }

    pub fn namespace_of(&self, id: Id) -> usize {
        self.table.entry(id).namespace.into()
    }

    pub(super) fn discard(&mut self, id: Id) {
        self.observers.tracking.changed(self.table.key(id));
        self.table.remove(id);
    }

    /// The key's entry, if it has neither expired nor been invalidated.
    pub fn current(&self, key: &[u8], hash: u64, now: Moment) -> Option<&Entry> {
        let id = self.table.find(key, hash).filter(|&id| self.state_of(id, now) == EntryState::Current)?;
        Some(self.table.entry(id))
    }

    /// The receipt's entry with its key and dependencies, if it has neither been replaced, expired nor invalidated.
    pub fn by_receipt(&self, receipt: Receipt, now: Moment) -> Option<(&Entry, &[u8], impl Iterator<Item = &[u8]>)> {
        let id = self.table.find_stored_at(receipt.key_hash, receipt.stored)?;
        (self.state_of(id, now) == EntryState::Current)
            .then(|| (self.table.entry(id), self.table.key(id), self.dependencies_of(id)))
    }

    pub fn previous_value(&self, key: &[u8], hash: u64, now: Moment) -> PreviousValue<'_> {
        let Some(id) = self.table.find(key, hash) else { return PreviousValue::Missing };
        let entry = self.table.entry(id);
        let is_sound = entry.flags & (Flags::RENEWABLE | Flags::FENCED | Flags::UNJUDGED) == Flags::RENEWABLE
            && entry.basis() != Basis::Doubted
            && self.table.depends(id).is_none()
            && self.invalidated(id, now).last <= entry.stored;
        if is_sound { PreviousValue::Trusted(self.table.contents(id).1) } else { PreviousValue::Doubtful }
    }

    /// Stores the entry, unless a current one has a higher version or there is no room.
    pub fn insert(&mut self, new: NewEntry<'_>, hash: u64, now: Moment) -> Result<(), Refusal> {
        if let Some(old) = new.version.and_then(|_| self.table.find(new.key, hash))
            && self.table.contents(old).0 > new.version
            && self.state_of(old, now) == EntryState::Current
        {
            return Err(Refusal::OldVersion);
        }
        self.next_expiry = self.next_expiry.min(new.entry.expires);
        let stored = !self.under_pressure && self.table.insert(new, hash, &self.observers);
        if std::mem::take(&mut self.table.was_full) {
            self.map_budget.note_crowded_fill();
        }
        if stored { Ok(()) } else { Err(Refusal::Full) }
    }

    pub fn remove(&mut self, key: &[u8], hash: u64) {
        self.table.find(key, hash).into_iter().for_each(|id| self.table.remove(id));
    }

    /// The entry ends at `due`, unless it has this version or a higher one.
    pub fn end_key(&mut self, key: &[u8], hash: u64, version: Option<Version>, due: Moment, now: Moment) {
        let is_older = |&id: &Id| version.is_none() || self.table.contents(id).0 < version;
        let Some(id) = self.table.find(key, hash).filter(is_older) else { return };
        let entry = self.table.update(id, |entry| {
            entry.flags |= Flags::FENCED;
            entry.expires = entry.expires.min(due);
        });
        self.next_expiry = self.next_expiry.min(due);
        if entry.expires <= now {
            self.table.remove(id);
        }
    }

    /// Whatever depends on a key with this hash ends at `due`.
    pub fn end_dependents(&mut self, hash: u64, at: Moment, due: Moment) {
        if self.table.mark_dependents(hash, Mark::new(at, due)) {
            self.next_expiry = self.next_expiry.min(due);
        }
    }

    /// The entries whose keys have this hash end at `due`.
    pub fn end_hash(&mut self, hash: u64, due: Moment, now: Moment) {
        for key in self.table.keys_with(hash) {
            self.end_key(&key, hash, None, due, now);
            self.observers.tracking.changed(&key);
        }
    }

    pub(super) fn dependencies_of(&self, id: Id) -> impl Iterator<Item = &[u8]> {
        let slots = self.table.depends(id).into_iter().flat_map(|depends| depends.slots());
        slots.map(|slot| self.table.dependencies.key(slot))
    }

    /// The entries under the prefix end at `due`. The prefix is added under the store's lock, because a sweep that sees
    /// it will forget it, and so must not be skipped.
    pub fn end_prefix(&mut self, prefix: &[u8], at: Moment, due: Moment) {
        self.prefixes.insert(prefix, at, due);
        self.map().into_iter().for_each(|map| map.end_prefix(prefix));
        self.map().into_iter().for_each(|map| map.end_dependents_under(prefix));
        self.next_expiry = Moment::NEVER;
        if prefix.is_empty() && due <= at {
            self.table.note_flush(at);
        }
    }

    /// Moves a current entry's expiry, but never past the latest moment that it was given. Returns whether it exists.
    pub fn expire_at(&mut self, key: &[u8], hash: u64, expires: Moment, now: Moment) -> bool {
        let Some(id) = self.table.find(key, hash).filter(|&id| self.state_of(id, now) == EntryState::Current) else {
            return false;
        };
        let entry = self.table.update(id, |entry| {
            entry.set_expiry(expires, entry.latest_expiry());
            // The original TTL is no longer known, and lingering counts from that.
            entry.flags -= Flags::RENEWABLE | Flags::LINGERS;
        });
        self.next_expiry = self.next_expiry.min(entry.expires);
        self.observers.tracking.changed(key);
        true
    }

    /// Call once a second.
    pub fn decay_hot_keys(&mut self) {
        self.observers.hot.decay();
    }

    pub fn hot_keys(&self) -> Vec<HotKey> {
        self.observers.hot.list()
    }

    /// The key's bytes unless it is gone, whether or not it may be served.
    #[cfg(test)]
    pub fn held(&self, key: &[u8], hash: u64, now: Moment) -> Option<&[u8]> {
        self.table
            .find(key, hash)
            .filter(|&id| self.state_of(id, now) != EntryState::Gone)
            .map(|id| self.table.contents(id).1)
    }
}
