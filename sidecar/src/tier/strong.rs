//! `strong` keys live in the tier alone, so every pod reads a write as soon as it has been acknowledged.

use std::time::Duration;

use fenceline_core::{Clocks, Fill, Found, Namespace, ReadConditions, Refusal, StampSource};

use super::{TierClient, client::encode};

impl TierClient {
    pub fn write_strong(
        &self,
        key: &[u8],
        namespace: &Namespace,
        fill: &Fill<'_>,
        stamp_source: StampSource,
        clocks: Clocks,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (tier, key, (entry, life)) = (self.redis.clone(), key.to_vec(), encode(fill, stamp_source, clocks));
        // Redis keeps it for the whole TTL however soon it expires, since its version keeps lower ones out.
        let life = life.max(namespace.ttl.unwrap_or(Duration::ZERO));
        async move {
            let stored = tier.write_strong(&key, &entry, life).await;
            let stored = stored.inspect_err(|error| tracing::debug!(%error, "a strong write failed"));
            stored.map_err(|_| Refusal::Unacknowledged)?.then_some(()).ok_or(Refusal::OldVersion)
        }
    }

    pub fn delete_strong(&self, key: &[u8]) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (tier, key) = (self.redis.clone(), key.to_vec());
        async move { tier.delete_strong(&key).await.map_err(|_| Refusal::Unacknowledged) }
    }

    /// `None` for a miss.
    pub async fn read_strong<T>(
        &self,
        key: &[u8],
        conditions: ReadConditions,
        encode: impl FnOnce(Found<'_>) -> T,
    ) -> Option<T> {
        let namespace = self.cache.namespaces.of(key);
        let read = self.redis.read_strong(key).await.map_err(|_| "failed").and_then(|bytes| bytes.ok_or("miss"));
        let entry = read.and_then(|bytes| self.decode(key, namespace, &bytes).map_err(|rejected| rejected.name()));
        let found = entry.as_ref().map_err(|why| *why).and_then(|entry| {
            self.cache.tier().serve(key, namespace, entry, self.clock.clocks()).map_err(|rejected| rejected.name())
        });
        self.count_read(found.err().unwrap_or("hit"));
        found.ok().filter(|found| found.version >= conditions.min_version).map(encode)
    }
}
