//! A miss asks the tier before it goes on. What is found there is stored, and the reader then reads again.

use std::{convert::Infallible, sync::Arc, time::Duration};

use fenceline_tier::Error;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{sync::watch, time::sleep};

use super::Entries;

/// Past these, a miss goes on without the tier.
const MAX_LOOKUPS: usize = 4096;
const FIRST_POLL: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_millis(25);

/// It ends when its sender is dropped.
#[derive(Clone)]
pub struct Lookup(watch::Receiver<()>);

impl Lookup {
    pub async fn ended(mut self) {
        let _ = self.0.changed().await;
    }
}

/// By whether they wait for another pod's fill.
pub type Lookups = [Mutex<HashMap<Box<[u8]>, Lookup>>; 2];

impl Entries {
    /// With `claims`, it ends with an entry, with the fleet's lock on the key, or with its patience.
    pub fn look_up(self: &Arc<Self>, key: &[u8], claims: bool) -> Option<Lookup> {
        let mut lookups = self.lookups[usize::from(claims)].lock();
        if lookups.len() >= MAX_LOOKUPS || lookups.contains_key(key) {
            return lookups.get(key).cloned();
        }
        let (end, lookup) = watch::channel(());
        lookups.insert(key.into(), Lookup(lookup.clone()));
        let (entries, key) = (self.clone(), key.to_vec());
        tokio::spawn(async move {
            entries.count_read(entries.search(&key, claims).await.unwrap_or("failed"));
            entries.lookups[usize::from(claims)].lock().remove(&key[..]);
            drop(end);
        });
        Some(Lookup(lookup))
    }

    async fn search(self: &Arc<Self>, key: &[u8], claims: bool) -> Result<&'static str, Error> {
        let namespace = self.cache.namespaces.of(key);
        let take = |entry: Option<Vec<u8>>| {
            let Some(bytes) = entry else { return "miss" };
            let adopted = self
                .decode(key, namespace, &bytes)
                .and_then(|entry| self.cache.adopt(key, namespace, &entry, self.clock.both()));
            adopted.map_or_else(|rejected| rejected.name(), |()| "hit")
        };
        let mut outcome = take(self.tier.get(key).await?);
        // A sidecar that loads keeps its lock alive. Nothing shows whether a client is still loading.
        let patience = namespace.origin.as_ref().map_or(self.tier.settings().fill_lock, |origin| origin.timeout);
        let (until, mut poll) = (self.clock.now() + patience, FIRST_POLL);
        while claims && outcome != "hit" && self.clock.now() < until {
            let claim = self.tier.claim(key).await?;
            outcome = take(claim.entry);
            match (claim.is_ours, outcome) {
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
    pub async fn keep_claim(&self, key: &[u8]) -> Infallible {
        loop {
            sleep(self.tier.settings().fill_lock / 3).await;
            self.tier.keep_claim(key).await;
        }
    }
}
