//! Confirms in the background that repositories still have their cached objects. Once one object needs that, the
//! repository's others are checked with the same listing, so that their readers need not each wait for one.

use std::{path::PathBuf, sync::Arc, time::Duration};

use fenceline_core::Cache;
use fenceline_service::Stop;
use foldhash::HashMap;

use super::{Git, Name, layout::Layout, packs::Packs};
use crate::clock::Clock;

const TICK: Duration = Duration::from_millis(50);
/// After each pass, the thread sleeps this many times as long as the pass took.
const IDLE_FACTOR: u32 = 10;

impl Git {
    pub fn run_rechecks(&self, cache: &Cache, clock: &Clock, stop: &Stop) {
        let mut pause = TICK;
        while stop.sleep(pause) {
            let (due, began) = (std::mem::take(&mut *self.due.lock()), clock.now());
            let packs_of = |repository: PathBuf| {
                let layout = Layout::list(self.root().ok()?, &repository).ok()??;
                self.packs(&repository, layout, began).ok().map(|packs| (repository, packs))
            };
            let repositories: HashMap<PathBuf, Arc<Packs>> = due.into_iter().filter_map(packs_of).collect();
            let mut cursor = (!repositories.is_empty()).then_some(0);
            while let Some(from) = cursor {
                let mut keys = Vec::new();
                cursor = cache.loads().due_for_recheck(from, began + self.recheck / 2, |key| keys.push(key.to_vec()));
                let is_there = |key: &&Vec<u8>| {
                    Name::parse(key)
                        .is_ok_and(|name| repositories.get(&name.repository).is_some_and(|packs| packs.has(&name)))
                };
                keys.iter()
                    .filter(is_there)
                    .for_each(|key| cache.loads().renew_git_object(key, began + self.recheck, clock.now()));
            }
            pause = TICK.max(IDLE_FACTOR * clock.now().since(began));
        }
    }
}
