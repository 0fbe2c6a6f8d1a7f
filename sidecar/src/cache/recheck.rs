//! Git objects that are held past the time for which their repository was known to have them.

use super::{
    Cache, Life, Moment, Value,
    store::{Flags, Id},
};

const SLICE: Id = 1024;

impl Cache {
    pub fn unchecked(&self, key: &[u8], now: Moment) -> Option<Vec<u8>> {
        let store = &self.shelf.lock().store;
        let id =
            store.find(key, self.hash(key)).filter(|&id| self.life(key, store.entry(id), now) == Life::Unchecked)?;
        Some(Value { bytes: store.contents(id).1, compression: store.entry(id).compression }.to_vec())
    }

    /// Visits some of those whose time ends before `soon`, and returns the next cursor unless they were the last.
    pub fn due_for_recheck(&self, cursor: Id, soon: Moment, mut visit: impl FnMut(&[u8])) -> Option<Id> {
        let store = &self.shelf.lock().store;
        let end = cursor.saturating_add(SLICE).min(store.id_limit());
        let is_due = |&id: &Id| {
            store.holds(id) && store.entry(id).flags.contains(Flags::RECHECKED) && store.entry(id).expires < soon
        };
        (cursor..end).filter(is_due).for_each(|id| visit(store.key(id)));
        (end < store.id_limit()).then_some(end)
    }

    /// Its repository had the object at a time from which it may be served until then.
    pub fn renew(&self, key: &[u8], until: Moment, now: Moment) {
        let store = &mut self.shelf.lock().store;
        let is_live = |&id: &Id| matches!(self.life(key, store.entry(id), now), Life::Current | Life::Unchecked);
        if let Some(id) = store.find(key, self.hash(key)).filter(is_live) {
            store.entry_mut(id).expires = until;
        }
    }
}
