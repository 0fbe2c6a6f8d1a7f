//! A miss asks the tier before it goes on. What is found there is stored, and the reader then reads again.

use std::{convert::Infallible, sync::Arc, time::Duration};

use fenceline_tier::Error;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{sync::watch, time::sleep};

use super::{Shared, decode};
use crate::service::Service;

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

impl Shared {
    /// With `claims`, it ends with an entry, with the fleet's lock on the key, or with its patience.
    pub fn look_up(&self, service: &Arc<Service>, key: &[u8], claims: bool) -> Option<Lookup> {
        let mut lookups = self.lookups[usize::from(claims)].lock();
        if lookups.len() >= MAX_LOOKUPS || lookups.contains_key(key) {
            return lookups.get(key).cloned();
        }
        let (end, lookup) = watch::channel(());
        lookups.insert(key.into(), Lookup(lookup.clone()));
        let (service, key) = (service.clone(), key.to_vec());
        tokio::spawn(async move {
            let shared = service.shared.as_ref().expect("it was there just now");
            shared.count_read(shared.search(&service, &key, claims).await.unwrap_or("failed"));
            shared.lookups[usize::from(claims)].lock().remove(&key[..]);
            drop(end);
        });
        Some(Lookup(lookup))
    }

    async fn search(&self, service: &Service, key: &[u8], claims: bool) -> Result<&'static str, Error> {
        let namespace = service.cache.namespaces.of(key);
        let take = |entry: Option<Vec<u8>>| {
            let Some(bytes) = entry else { return "miss" };
            let adopted = decode(service, key, namespace, &bytes)
                .and_then(|entry| service.cache.adopt(key, namespace, &entry, service.clock.both()));
            adopted.map_or_else(|rejected| rejected.name(), |()| "hit")
        };
        let mut outcome = take(self.tier.get(key).await?);
        // A sidecar that loads keeps its lock alive. Nothing shows whether a client is still loading.
        let patience = namespace.origin.as_ref().map_or(self.tier.settings().fill_lock, |origin| origin.timeout);
        let (until, mut poll) = (service.clock.now() + patience, FIRST_POLL);
        while claims && outcome != "hit" && service.clock.now() < until {
            let claim = self.tier.claim(key).await?;
            outcome = take(claim.entry);
            match (claim.is_ours, outcome) {
                (true, "hit") => self.offer(key, None, service.clock.both()),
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
