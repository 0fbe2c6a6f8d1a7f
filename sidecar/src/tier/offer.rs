//! Values on their way to the tier, for the other pods.

use std::sync::Arc;

use fenceline_core::{Content, Fill, StampSource};
use fenceline_schemas::stamp::TierEntry;
use tokio::{sync::OwnedSemaphorePermit, task::JoinHandle};

use super::{COMMAND_COPIES, TierClient, client::encode};
use crate::memory::TransitPermit;

/// What a fill on its way costs beyond its bytes.
const TASK_BYTES: usize = 2048;

fn length(fill: &Fill<'_>) -> usize {
    let value = if let Content::Value(value) = fill.content { value.len() } else { 0 };
    value + fill.depends.iter().map(Vec::len).sum::<usize>()
}

impl TierClient {
    /// Reserves memory for a value on its way to the tier. `None` if the budget is used up.
    fn reserve(&self, length: usize) -> Option<(OwnedSemaphorePermit, Option<TransitPermit>)> {
        let share =
            self.outgoing.clone().try_acquire_many_owned((length + TASK_BYTES).min(self.max_outgoing_bytes) as u32);
        let share = share.inspect_err(|_| self.count_write("dropped")).ok()?;
        let copies = COMMAND_COPIES * length;
        Some((share, (copies > self.max_outgoing_bytes).then(|| self.transit.overdraw(copies))))
    }

    fn count_stored(&self, is_stored: bool) {
        self.count_write(if is_stored { "stored" } else { "failed" });
    }

    /// Stores the fill in the tier, if there is one, and releases the fill lock. It runs in the background.
    pub fn offer(self: &Arc<Self>, key: &[u8], fill: Option<(&Fill<'_>, StampSource)>) {
        let Some(transit) = self.reserve(fill.map_or(0, |(fill, _)| length(fill))) else { return };
        let entry = fill.map(|(fill, stamp_source)| encode(fill, stamp_source, self.clock.clocks()));
        let (client, key, counts) = (self.clone(), key.to_vec(), entry.is_some());
        tokio::spawn(async move {
            let is_stored = client.redis.store_and_unlock(&key, entry).await;
            if counts {
                client.count_stored(is_stored);
            }
            drop(transit);
        });
    }

    /// Offers a fill that may really be a write. Calls `if_write` if it replaced a different value that pods may still
    /// hold.
    pub fn offer_guess(
        self: &Arc<Self>,
        key: &[u8],
        fill: &Fill<'_>,
        stamp_source: StampSource,
        if_write: impl FnOnce() + Send + 'static,
    ) -> Option<JoinHandle<()>> {
        let Content::Value(value) = fill.content else { return None };
        let (transit, (entry, life)) =
            (self.reserve(2 * value.len())?, encode(fill, stamp_source, self.clock.clocks()));
        let (client, key, hash) = (self.clone(), key.to_vec(), self.cache.hash(value));
        Some(tokio::spawn(async move {
            let (cache, replaced) = (&client.cache, client.redis.swap(&key, entry, life).await);
            client.count_stored(!replaced.is_empty());
            let namespace = cache.namespaces.of(&key);
            // A value that expires within `settle` is left alone. Otherwise pods whose loads never agree would keep
            // evicting each other's values.
            let differs = |old: TierEntry| {
                old.value.as_deref().map(|old| cache.hash(old)) != Some(hash)
                    && cache.tier().may_be_held(&key, old.stamp, namespace.windows.settle, client.clock.clocks())
            };
            if replaced
                .iter()
                .flatten()
                .filter_map(|old| TierEntry::decode(old, namespace.max_value_bytes))
                .any(differs)
            {
                if_write();
            }
            drop(transit);
        }))
    }

    /// Offers this pod's value of the key, once `echoed` says that the pod has read its own invalidation from the bus.
    /// The new stamp is then past that invalidation.
    pub fn offer_held(self: &Arc<Self>, key: Vec<u8>, echoed: impl Future<Output = bool> + Send + 'static) {
        let Some(transit) = self.reserve(0) else { return };
        let client = self.clone();
        tokio::spawn(async move {
            let (cache, is_echoed) = (&client.cache, echoed.await);
            drop(transit);
            let held = is_echoed.then(|| cache.tier().restamp(&key, cache.namespaces.of(&key), client.clock.now()));
            let Some((value, stamp_source)) = held.flatten() else { return };
            let Some(_room) = client.reserve(value.len()) else { return };
            let (entry, life) = encode(&Fill::bare(Content::Value(&value)), stamp_source, client.clock.clocks());
            drop(value);
            client.count_stored(client.redis.store_unless_newer(&key, stamp_source.position, entry, life).await);
        });
    }
}
