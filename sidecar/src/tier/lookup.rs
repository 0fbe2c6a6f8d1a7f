//! A miss asks the tier before it goes on. What is found there is stored, and the reader then reads again.

use std::{convert::Infallible, sync::Arc, time::Duration};

use fenceline_tier::Error;
use tokio::{sync::watch, time::sleep};

use super::{Lookup, TierClient};

/// Past these, a miss goes on without the tier.
const MAX_LOOKUPS: usize = 4096;
const FIRST_POLL: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_millis(25);

impl TierClient {
    /// With `takes_lock`, it ends with an entry, with the fleet's lock on the key, or with its patience.
    pub fn look_up(self: &Arc<Self>, key: &[u8], takes_lock: bool) -> Option<Lookup> {
        let mut lookups = self.lookups(takes_lock).lock();
        if lookups.len() >= MAX_LOOKUPS || lookups.contains_key(key) {
            return lookups.get(key).cloned();
        }
        let (end, lookup) = watch::channel(());
        lookups.insert(key.into(), Lookup(lookup.clone()));
        let (client, key) = (self.clone(), key.to_vec());
        tokio::spawn(async move {
            client.count_read(client.search(&key, takes_lock).await.unwrap_or("failed"));
            client.lookups(takes_lock).lock().remove(&key[..]);
            drop(end);
        });
        Some(Lookup(lookup))
    }

    async fn search(self: &Arc<Self>, key: &[u8], takes_lock: bool) -> Result<&'static str, Error> {
        let namespace = self.cache.namespaces.of(key);
        let adopt = |entry: Option<Vec<u8>>| {
            let Some(bytes) = entry else { return "miss" };
            let adopted = self
                .decode(key, namespace, &bytes)
                .and_then(|entry| self.cache.adopt(key, namespace, &entry, self.clock.both()));
            adopted.map_or_else(|rejected| rejected.name(), |()| "hit")
        };
        let mut outcome = adopt(self.redis.get(key).await?);
        // A sidecar that loads keeps its lock alive. Nothing shows whether a client is still loading.
        let max_wait = namespace.origin.as_ref().map_or(self.redis.settings().fill_lock, |origin| origin.timeout);
        let (until, mut poll) = (self.clock.now() + max_wait, FIRST_POLL);
        while takes_lock && outcome != "hit" && self.clock.now() < until {
            let attempt = self.redis.try_fill_lock(key).await?;
            outcome = adopt(attempt.entry);
            match (attempt.is_ours, outcome) {
                (true, "hit") => self.offer(key, None),
                (true, _) => break,
                (false, "hit") => {}
                (false, _) => sleep(poll).await,
            }
            poll = (2 * poll).min(MAX_POLL);
        }
        Ok(outcome)
    }

    /// For as long as this pod loads the key.
    pub async fn renew_fill_lock(&self, key: &[u8]) -> Infallible {
        loop {
            sleep(self.redis.settings().fill_lock / 3).await;
            self.redis.renew_fill_lock(key).await;
        }
    }
}
