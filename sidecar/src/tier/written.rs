//! Reading what an application has written. Unlike an entry, it is on the key's primary alone.

use std::sync::Arc;

use fenceline_core::{Found, Rejected};
use fenceline_schemas::written::Written;
use tokio::task::JoinHandle;

use super::Entries;
use crate::memory::Taken;

pub struct Fetched {
    written: Written,
    _room: Taken,
}

impl Entries {
    /// It begins at once. With `goes_on`, it looks up the key's entry if nothing is written.
    pub fn fetch_written(self: &Arc<Self>, key: &[u8], goes_on: bool) -> JoinHandle<Option<Fetched>> {
        let (entries, key) = (self.clone(), key.to_vec());
        tokio::spawn(async move {
            let read = entries.tier.read_written(&key, entries.clock.both().unix_ms).await;
            let written = read.inspect_err(|_| entries.count_read("failed")).ok().flatten();
            if let Some(lookup) = (written.is_none() && goes_on).then(|| entries.look_up(&key, false)).flatten() {
                lookup.ended().await;
            }
            let room = |written: &Written| entries.room.overdraw(written.entry.value.as_ref().map_or(0, Vec::len));
            written.map(|written| Fetched { _room: room(&written), written })
        })
    }

    /// Nothing if it is not believed.
    pub fn serve_written<'a>(&self, key: &[u8], Fetched { written, .. }: &'a Fetched) -> Option<Found<'a>> {
        let namespace = self.cache.namespaces.of(key);
        let found = match self.passes(key, namespace, &written.entry) {
            true => self.cache.serve_written(key, namespace, written, self.clock.both()),
            false => Err(Rejected::Invalid),
        };
        self.count_read(found.err().map_or("hit", Rejected::name));
        found.ok()
    }
}
