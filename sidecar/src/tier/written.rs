//! Reading what an application has written. Unlike an entry, it is on the key's primary alone.

use std::{sync::Arc, time::Duration};

use fenceline_core::{Found, Moment};
use fenceline_tier::Written;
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

    /// Nothing if it is not believed. A lock or a counter that no rule reaches owes nothing to the database, so it needs no proof.
    pub fn serve_written<'a>(&self, key: &[u8], fetched: &'a Fetched) -> Option<Found<'a>> {
        let (Written { entry, is_firm }, namespace) = (&fetched.written, self.cache.namespaces.of(key));
        let clocks = self.clock.both();
        let found = if !self.passes(key, namespace, entry) {
            Err("invalid")
        } else if *is_firm && !namespace.has_rule(key) {
            Ok(Found::passing(entry.value.as_deref(), Duration::ZERO, Moment::FOREVER, clocks.now))
        } else {
            if !is_firm {
                self.cache.heed_write(key, entry.stamp.position, clocks.now);
                let _ = self.cache.adopt(key, namespace, entry, clocks);
            }
            self.cache.serve(key, namespace, entry, clocks).map_err(|rejected| rejected.name())
        };
        self.count_read(found.err().unwrap_or("hit"));
        found.ok()
    }
}
