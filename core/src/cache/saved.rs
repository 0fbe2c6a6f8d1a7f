//! Entries on their way into a snapshot, and back.
//!
//! A snapshot's position is taken before its entries, and it has none that are fenced. So each entry has
//! outlived every invalidation up to that position, and a replay from there brings all the others. Until
//! the replay has reached what was the end of the bus at the start, no restored entry is served.

use std::time::Duration;

use fenceline_schemas::{MAX_KEY_BYTES, config::Mode};

use super::Cache;
use crate::{
    snapshot::Saved,
    store::{Entry, Flags, Id, NewEntry, pack},
    time::Moment,
};

impl Cache {
    /// Some entries from `cursor` on, and the next cursor unless they were the last.
    pub fn save(&self, cursor: Id, now: Moment) -> (Vec<Saved>, Option<Id>) {
        let (saved, next) = self.store.lock().save(cursor, now);
        (saved.collect(), next)
    }

    /// Comes before `restore`. The tombstones were not saved, so every key counts as invalidated just now.
    pub fn begin_replay(&self, now: Moment) {
        self.forget_everything(now);
        self.withheld.set(self.ledger.lock().fences.last_moment());
    }

    /// Takes an entry back on its namespace's present terms. Returns whether it was stored.
    pub fn restore(&self, saved: &Saved, now: Moment) -> bool {
        let (key, namespace) = (&saved.key[..], self.namespaces.of(&saved.key));
        let value = saved.value.as_deref().unwrap_or_default();
        let Ok(weighed) = self.weigh(namespace, &saved.depends) else { return false };
        let ceiling = namespace.ceiling(key, saved.value.is_none()).into_iter().chain(weighed.ceiling).min();
        let mut entry = Entry::new(key, namespace, saved.value.is_none(), Moment::NEVER);
        entry.expires = saved.expires.min(saved.read_at + ceiling.unwrap_or(Duration::MAX));
        let is_rechecked = entry.flags.contains(Flags::RECHECKED);
        entry.flags.set(Flags::RENEWABLE, saved.renewable && weighed.may_linger && !is_rechecked);
        let fits = key.len() <= MAX_KEY_BYTES && value.len() <= namespace.max_value_bytes;
        if !fits || matches!(namespace.mode, Mode::Strong | Mode::Shared) || (entry.expires <= now && !is_rechecked) {
            return false;
        }
        let (value, compression) = pack(value, namespace.compression);
        let fences = &mut self.ledger.lock().fences;
        (entry.stored, entry.compression) = (fences.next_moment(now), compression);
        entry.set_restored(saved.read_at);
        self.withheld.raise(entry.stored);
        let new = NewEntry { key, version: saved.version, value: &value, entry, depends: weighed.depends };
        self.insert(&mut self.store.lock(), new, self.hash(key), now).is_ok()
    }

    pub fn is_replaying(&self) -> bool {
        self.withheld.get() != Moment::NEVER
    }

    pub fn end_replay(&self) {
        self.withheld.set(Moment::NEVER);
    }
}
