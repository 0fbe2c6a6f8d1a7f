//! Git objects, which are kept past their expiry and served again once their repository is seen to still have them.

use super::{
    entries::{EntryState, Store},
    table::{Flags, Id},
};
use crate::time::Moment;

const SLICE: Id = 1024;

impl Store {
    pub fn unchecked(&self, key: &[u8], hash: u64, now: Moment) -> Option<Vec<u8>> {
        self.table
            .find(key, hash)
            .filter(|&id| self.state_of(id, now) == EntryState::Unchecked)
            .map(|id| self.value(id).to_vec())
    }

    pub fn due_for_recheck(&self, cursor: Id, soon: Moment, mut visit: impl FnMut(&[u8])) -> Option<Id> {
        let (table, (ids, next)) = (&self.table, self.slice(cursor, SLICE));
        let is_due = |&id: &Id| {
            table.holds(id) && table.entry(id).flags.contains(Flags::RECHECKED) && table.entry(id).expires < soon
        };
        ids.filter(is_due).for_each(|id| visit(table.key(id)));
        next
    }

    pub fn renew(&mut self, key: &[u8], hash: u64, until: Moment, now: Moment) {
        let is_live = |&id: &Id| matches!(self.state_of(id, now), EntryState::Current | EntryState::Unchecked);
        if let Some(id) = self.table.find(key, hash).filter(is_live) {
            self.table.update(id, |entry| entry.expires = until);
        }
    }
}
