//! Entries from a snapshot that wait for the coverage.

use parking_lot::MutexGuard;

use super::{
    entries::Store,
    table::{Entry, Flags, Id},
};

const SLICE: Id = 256;

impl Store {
    /// Replaces each such entry by what `judge` makes of its key, its dependencies and itself. It gives up the lock
    /// after each slice, so that reads go on.
    pub fn judge_restored(store: &mut MutexGuard<'_, Store>, judge: impl Fn(&[u8], &[&[u8]], Entry) -> Entry) {
        let mut cursor = Some(0);
        while let Some((ids, next)) = cursor.map(|cursor| store.slice(cursor, SLICE)) {
            for id in ids {
                if store.table.holds(id) && store.table.entry(id).flags.contains(Flags::UNJUDGED) {
                    let depends: Vec<_> = store.dependencies_of(id).collect();
                    let judged = judge(store.table.key(id), &depends, *store.table.entry(id));
                    store.table.update(id, |entry| *entry = judged);
                    store.next_expiry = store.next_expiry.min(judged.expires);
                }
            }
            cursor = next;
            MutexGuard::bump(store);
        }
    }
}
