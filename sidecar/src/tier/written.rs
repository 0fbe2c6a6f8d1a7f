//! Reads values that an application has written. Unlike an entry, such a value is only on the key's primary.

use std::sync::Arc;

use fenceline_core::{Found, Rejected};
use fenceline_schemas::written::Written;
use tokio::task::JoinHandle;

use super::TierClient;
use crate::memory::Taken;

/// A written value, and the room that it takes.
pub struct FetchedWrite {
    written: Written,
    _room: Taken,
}

impl TierClient {
    /// Starts the read at once. With `or_entry`, it looks up the key's entry if there is no written value.
    pub fn fetch_written(self: &Arc<Self>, key: &[u8], or_entry: bool) -> JoinHandle<Option<FetchedWrite>> {
        let (client, key) = (self.clone(), key.to_vec());
        tokio::spawn(async move {
            let read = client.redis.read_written(&key, client.clock.both().unix_ms).await;
            let written = read.inspect_err(|_| client.count_read("failed")).ok().flatten();
            if let Some(lookup) = (written.is_none() && or_entry).then(|| client.look_up(&key, false)).flatten() {
                lookup.ended().await;
            }
            let room = |written: &Written| client.room.overdraw(written.entry.value.as_ref().map_or(0, Vec::len));
            written.map(|written| FetchedWrite { _room: room(&written), written })
        })
    }

    /// `None` if the value is invalid, or the core rejects its stamp.
    pub fn serve_written<'a>(&self, key: &[u8], FetchedWrite { written, .. }: &'a FetchedWrite) -> Option<Found<'a>> {
        let namespace = self.cache.namespaces.of(key);
        let found = match self.is_valid(key, namespace, &written.entry) {
            true => self.cache.serve_written(key, namespace, written, self.clock.both()),
            false => Err(Rejected::Invalid),
        };
        self.count_read(found.err().map_or("hit", Rejected::name));
        found.ok()
    }
}
