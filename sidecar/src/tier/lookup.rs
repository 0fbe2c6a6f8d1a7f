//! A miss asks the tier before it goes on. What is found there is stored, and the reader then reads again.

use std::{convert::Infallible, sync::Arc, time::Duration};

use fenceline_tier::Error;
use tokio::{sync::watch, time::sleep};

use super::{Lookup, TierClient};

/// With this many look-ups in progress, a miss goes on without the tier.
const MAX_LOOKUPS: usize = 4096;
const FIRST_POLL: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_millis(25);

impl TierClient {
    /// Starts a look-up of the key, or joins the one in progress. With `takes_lock`, it ends only once it has an entry
    /// or the fill lock, or has waited long enough for the pod that holds the lock.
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
                .and_then(|entry| self.cache.tier().adopt(key, namespace, &entry, self.clock.clocks()));
            adopted.map_or_else(|rejected| rejected.name(), |()| "hit")
        };
        let mut outcome = adopt(self.redis.get(key).await?);
        // A loading sidecar renews its lock, so wait for the origin's timeout. A client's load gets only `fill_lock`.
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

    /// Renews the fill lock until the future is dropped, which the caller does when its load ends.
    pub async fn renew_fill_lock(&self, key: &[u8]) -> Infallible {
        loop {
            sleep(self.redis.settings().fill_lock / 3).await;
            self.redis.renew_fill_lock(key).await;
        }
    }
}
