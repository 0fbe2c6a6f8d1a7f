//! The last few keys of a kind, for the status.

use fenceline_schemas::database::untag;
use parking_lot::Mutex;

const MAX_KEYS: usize = 8;

/// Distinct keys, the newest first.
#[derive(Default)]
pub struct RecentKeys(Mutex<Vec<Vec<u8>>>);

impl RecentKeys {
    pub fn note(&self, key: &[u8]) {
        let keys = &mut *self.0.lock();
        keys.retain(|known| known != key);
        keys.truncate(MAX_KEYS - 1);
        keys.insert(0, key.to_vec());
    }

    pub fn keys(&self) -> Vec<String> {
        self.0.lock().iter().map(|key| String::from_utf8_lossy(untag(key).0).into_owned()).collect()
    }
}
