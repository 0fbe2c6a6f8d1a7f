//! `strong` keys live in the tier alone, so every pod reads a write as soon as it has been acknowledged.

use std::time::Duration;

use super::{Shared, decode, encode};
use crate::{
    cache::{Conditions, Content, Fill, Found, Refusal},
    server::Caller,
    service::Service,
};

impl Service {
    /// The tier, if the key is a strong one that this pod may read and write there.
    pub fn strong_tier(&self, key: &[u8]) -> Option<&Shared> {
        self.shared.as_ref().filter(|_| self.cache.namespaces.of(key).is_strong_here())
    }

    /// The write is judged at once, and then takes a round trip. It is `Ok` only once two copies have it.
    pub fn write_strong(
        &self,
        shared: &Shared,
        key: &[u8],
        fill: Fill<'_>,
        caller: Caller,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (namespace, clocks) = (self.cache.namespaces.of(key), self.clock.both());
        let admitted = match self.checked(key, namespace, fill.content) {
            Content::Refused(refusal) => Err(refusal),
            _ => self.cache.admit_strong(key, namespace, &fill, clocks.now),
        };
        self.audit_fill(key, &fill, admitted.map_or_else(Refusal::name, |_| "sent"), caller);
        // Redis keeps it for the whole TTL however soon it expires, since its version keeps lower ones out.
        let entry = admitted.map(|dated| encode(&fill, dated, clocks));
        let entry = entry.map(|(entry, life)| (entry, life.max(namespace.ttl.unwrap_or(Duration::ZERO))));
        let (tier, key, metrics) =
            (shared.tier.clone(), key.to_vec(), self.metrics.namespaces[namespace.index].clone());
        async move {
            let written = async {
                let (entry, life) = entry?;
                let stored = tier
                    .write_strong(&key, &entry, life)
                    .await
                    .inspect_err(|error| tracing::debug!(%error, "a strong write failed"));
                stored.map_err(|_| Refusal::Unacknowledged)?.then_some(()).ok_or(Refusal::OldVersion)
            };
            let written = written.await;
            written.map_or_else(|refusal| metrics.refused_fills(refusal), |()| &metrics.stored_fills).inc();
            written
        }
    }

    /// Beside its invalidation, which reaches the other pods only a little later.
    pub fn end_strong(&self, key: &[u8]) -> Option<impl Future<Output = Result<(), Refusal>> + use<>> {
        let (tier, key) = (self.strong_tier(key)?.tier.clone(), key.to_vec());
        Some(async move { tier.end_strong(&key).await.map_err(|_| Refusal::Unacknowledged) })
    }
}

impl Shared {
    /// Nothing for a miss.
    pub async fn read_strong<T>(
        &self,
        service: &Service,
        key: &[u8],
        conditions: Conditions,
        encode: impl FnOnce(Found<'_>) -> T,
    ) -> Option<T> {
        let namespace = service.cache.namespaces.of(key);
        let read = self.tier.read_strong(key).await.map_err(|_| "failed").and_then(|bytes| bytes.ok_or("miss"));
        let entry = read.and_then(|bytes| decode(service, key, namespace, &bytes).map_err(|rejected| rejected.name()));
        let found = entry.as_ref().map_err(|why| *why).and_then(|entry| {
            service.cache.serve_strong(key, namespace, entry, service.clock.both()).map_err(|rejected| rejected.name())
        });
        self.count_read(found.err().unwrap_or("hit"));
        found.ok().filter(|found| found.version >= conditions.min_version).map(encode)
    }
}
