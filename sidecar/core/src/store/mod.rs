//! The entries, and how long each lives. `table` holds their bytes and picks which to evict, `hit` finds one for a
//! reader, `reclaim` frees what has ended or no longer fits, and `mirror` copies them into the map.

mod codec;
mod hit;
mod hot;
mod listing;
mod mirror;
mod recheck;
mod reclaim;
mod restored;
mod share;
pub mod table;

use std::sync::Arc;

pub use codec::{Value, pack};
use fenceline_schemas::{Version, stamp::Basis};
pub use hit::{Found, Hit, Looked, Lookup, staleness};
pub use hot::HotKey;
use hot::HotKeys;
pub use reclaim::{Memory, Sizes};
use share::Share;
pub use table::{Depends, Entry, Flags, Id, LoadTime, MapMemory, NewEntry};
use table::{Evictor, Table};

use crate::{
    counts::Counter,
    fences::{Cover, Prefixes},
    hash::KeyHasher,
    namespaces::Namespaces,
    refusal::Refusal,
    time::Moment,
    tracking::Tracking,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Life {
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

/// Whom an eviction asks and tells.
pub struct Watchers {
    hot: HotKeys,
    tracking: Arc<Tracking>,
    evictions: Counter,
}

impl Watchers {
    pub fn new(hot_reads_per_s: u32, tracking: Arc<Tracking>, evictions: Counter) -> Watchers {
        Watchers { hot: HotKeys::new(hot_reads_per_s), tracking, evictions }
    }
}

impl Evictor for Watchers {
    fn is_hot(&self, hash: u64) -> bool {
        self.hot.is_pinned(hash)
    }

    fn evicted(&self, key: &[u8]) {
        self.evictions.inc();
        self.tracking.changed(key);
    }
}

pub struct Store {
    table: Table,
    watchers: Watchers,
    prefixes: Arc<Prefixes>,
    random: fastrand::Rng,
    /// No entry can be swept before this.
    next_expiry: Moment,
    under_pressure: bool,
    share: Share,
}

impl Store {
    pub fn new(
        namespaces: &Namespaces,
        hasher: KeyHasher,
        max_bytes: usize,
        prefixes: Arc<Prefixes>,
        watchers: Watchers,
        random: fastrand::Rng,
    ) -> Store {
        Store {
            table: Table::new(namespaces.all().iter().map(|own| (own.policy, own.quota_bytes)), hasher, max_bytes),
            watchers,
            prefixes,
            random,
            next_expiry: Moment::FOREVER,
            under_pressure: false,
            share: Share::default(),
        }
    }

    /// What the prefixes say of the entry, and what they and the marks say of its dependencies.
    #[inline]
    fn cover(&self, id: Id, now: Moment) -> Cover {
        let (stored, dependencies) = (self.table.entry(id).stored, &self.table.dependencies);
        let has_prefixes = self.prefixes.latest() >= stored;
        let mut cover =
            if has_prefixes { self.prefixes.cover(self.table.key(id), stored, now) } else { Cover::default() };
        if let Some(held) = (has_prefixes || dependencies.latest >= stored).then(|| self.table.held(id)).flatten() {
            let marked = held.slots().filter(|&slot| dependencies.is_marked(slot));
            cover = marked.fold(cover, |cover, slot| cover.and(dependencies.slot(slot).mark.cover(now)));
            if has_prefixes {
                cover = cover.and(self.prefixes.cover_all(held.slots().map(|slot| &*dependencies.slot(slot).key), now));
            }
        }
        cover
    }

    #[inline]
    fn life_of(&self, id: Id, now: Moment) -> Life {
        let (entry, cover) = (self.table.entry(id), self.cover(id, now));
        let fenced = entry.flags.contains(Flags::FENCED) || cover.last > entry.stored;
        let lingers =
            || entry.flags & (Flags::LINGERS | Flags::UNJUDGED) == Flags::LINGERS && now < entry.end_of_lingering();
        match (fenced, now < entry.expires) {
            (false, true) if entry.flags.contains(Flags::UNJUDGED) => Life::Unjudged,
            (true, _) if entry.flags.contains(Flags::UNJUDGED) => Life::Gone,
            (false, true) => Life::Current,
            (true, true) if cover.evicted < entry.stored => Life::Fenced,
            (false, false) if entry.flags.contains(Flags::RECHECKED) => Life::Unchecked,
            (false, false) if lingers() => Life::Revalidating,
            _ => Life::Gone,
        }
    }

    fn value(&self, id: Id) -> Value<'_> {
        Value { bytes: self.table.contents(id).1, compression: self.table.entry(id).compression() }
    }

    pub fn namespace_of(&self, id: Id) -> usize {
        self.table.entry(id).namespace.into()
    }

    fn discard(&mut self, id: Id) {
        self.watchers.tracking.changed(self.table.key(id));
        self.table.remove(id);
    }

    /// The key's entry, if it has neither expired nor been invalidated.
    pub fn current(&self, key: &[u8], hash: u64, now: Moment) -> Option<&Entry> {
        let id = self.table.find(key, hash).filter(|&id| self.life_of(id, now) == Life::Current)?;
        Some(self.table.entry(id))
    }

    /// Nothing if the key has no entry. Otherwise its bytes as they are stored, if only its TTL or its own key can end it.
    pub fn undoubted(&self, key: &[u8], hash: u64, now: Moment) -> Option<Option<&[u8]>> {
        let id = self.table.find(key, hash)?;
        let entry = self.table.entry(id);
        let is_sound = entry.flags & (Flags::RENEWABLE | Flags::FENCED | Flags::UNJUDGED) == Flags::RENEWABLE
            && entry.basis() != Basis::Doubted
            && self.table.held(id).is_none()
            && self.cover(id, now).last <= entry.stored;
        Some(is_sound.then(|| self.table.contents(id).1))
    }

    pub fn insert(&mut self, new: NewEntry<'_>, hash: u64, now: Moment) -> Result<(), Refusal> {
        if let Some(old) = new.version.and_then(|_| self.table.find(new.key, hash))
            && self.table.contents(old).0 > new.version
            && self.life_of(old, now) == Life::Current
        {
            return Err(Refusal::OldVersion);
        }
        self.next_expiry = self.next_expiry.min(new.entry.expires);
        let stored = !self.under_pressure && self.table.insert(new, hash, &self.watchers);
        if std::mem::take(&mut self.table.was_full) {
            self.share.note_crowded_fill();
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

    /// Whatever depends on the key ends at `due`.
    pub fn end_dependents(&mut self, key: &[u8], hash: u64, at: Moment, due: Moment) {
        if self.table.dependencies.mark(key, hash, at, due) {
            self.table.withdraw_dependents(key, false);
            self.next_expiry = self.next_expiry.min(due);
        }
    }

    fn dependencies_of(&self, id: Id) -> impl Iterator<Item = &[u8]> {
        let slots = self.table.held(id).into_iter().flat_map(|held| held.slots());
        slots.map(|slot| &*self.table.dependencies.slot(slot).key)
    }

    pub fn has_dependents(&self) -> bool {
        !self.table.dependencies.is_empty()
    }

    /// The prefix is added under the store's lock, because a sweep that sees it must not be skipped: it forgets it.
    pub fn end_prefix(&mut self, prefix: &[u8], at: Moment, due: Moment) {
        self.prefixes.insert(prefix, at, due);
        self.map().into_iter().for_each(|map| map.end_prefix(prefix));
        self.table.withdraw_dependents(prefix, true);
        self.next_expiry = Moment::NEVER;
        if prefix.is_empty() && due <= at {
            self.table.note_flush(at);
        }
    }

    /// Moves a current entry's expiry, but never past the latest moment that it was given when it came in. Returns whether there was one.
    pub fn expire_at(&mut self, key: &[u8], hash: u64, expires: Moment, now: Moment) -> bool {
        let Some(id) = self.table.find(key, hash).filter(|&id| self.life_of(id, now) == Life::Current) else {
            return false;
        };
        let entry = self.table.update(id, |entry| {
            entry.set_expiry(expires, entry.latest_expiry());
            // Its TTL is no longer known, so twice that is not either.
            entry.flags -= Flags::RENEWABLE | Flags::LINGERS;
        });
        self.next_expiry = self.next_expiry.min(entry.expires);
        self.watchers.tracking.changed(key);
        true
    }

    /// Once a second.
    pub fn decay_hot_keys(&mut self) {
        self.watchers.hot.decay();
    }

    pub fn hot_keys(&self) -> Vec<HotKey> {
        self.watchers.hot.list()
    }

    /// The key's bytes unless it is gone, whether or not it may be served.
    #[cfg(test)]
    pub fn held(&self, key: &[u8], hash: u64, now: Moment) -> Option<&[u8]> {
        self.table.find(key, hash).filter(|&id| self.life_of(id, now) != Life::Gone).map(|id| self.table.contents(id).1)
    }
}
