//! Reads values that an application has written. Unlike an entry, such a value is only on the key's primary.

use std::sync::Arc;

use fenceline_core::{Found, StampRejection};
use fenceline_schemas::written::WrittenValue;
use tokio::task::JoinHandle;

use super::TierClient;
use crate::memory::TransitPermit;

/// A written value, and its transit permit.
pub struct FetchedWrite {
    written: WrittenValue,
    _room: TransitPermit,
}

impl TierClient {
    /// Starts the read at once. With `or_entry`, it looks up the key's entry if there is no written value.
    pub fn fetch_written(self: &Arc<Self>, key: &[u8], or_entry: bool) -> JoinHandle<Option<FetchedWrite>> {
        let (client, key) = (self.clone(), key.to_vec());
        tokio::spawn(async move {
            let read = client.redis.read_written(&key, client.clock.clocks().unix_ms).await;
            let written = read.inspect_err(|_| client.count_read("failed")).ok().flatten();
            if let Some(lookup) = (written.is_none() && or_entry).then(|| client.look_up(&key, false)).flatten() {
                lookup.ended().await;
            }
            let transit =
                |written: &WrittenValue| client.transit.overdraw(written.entry.value.as_ref().map_or(0, Vec::len));
            written.map(|written| FetchedWrite { _room: transit(&written), written })
        })
    }

    /// `None` if the value is invalid, or the core rejects its stamp.
    pub fn serve_written<'a>(&self, key: &[u8], FetchedWrite { written, .. }: &'a FetchedWrite) -> Option<Found<'a>> {
        let namespace = self.cache.namespaces.of(key);
        let found = match self.is_valid(key, namespace, &written.entry) {
            true => self.cache.tier().serve_written(key, namespace, written, self.clock.clocks()),
            false => Err(StampRejection::Invalid),
        };
        self.count_read(found.err().map_or("hit", StampRejection::name));
        found.ok()
    }
}
