//! Reads from a pod's map, by the real reader. It may be paused between any two of its steps while all else goes on.

use std::rc::Rc;

use fastrand::Rng;
use fenceline_map::{Hit, paused::Steps};

use crate::{
    database::Database,
    keys::Key,
    parameters::Ms,
    pod::{Map, Pod},
};

/// Somewhat longer than the sign of life lasts.
const LONGEST_PAUSE: Ms = 260;

pub struct MapRead {
    map: Rc<Map>,
    key: Key,
    began: Ms,
    /// The key's last value whose invalidation this pod had made when the read began.
    own_write: usize,
    taken: Steps,
    pub resumes: Ms,
}

impl MapRead {
    /// `None` if the map has no record of the key.
    pub fn begin(pod: &Pod, key: Key, random: &mut Rng, now: Ms) -> Option<MapRead> {
        // A client may not have noticed yet that its sidecar has died.
        let map = pod.former_map.clone().filter(|_| random.bool()).unwrap_or_else(|| pod.map.clone());
        let mut has_record = false;
        let (_, mut taken) = map.reader.resume(&key.name(), Steps(Vec::new()), || {
            has_record = true;
            map.clock(now)
        });
        let resumes = now + if random.bool() { random.i64(0..LONGEST_PAUSE) } else { 0 };
        taken.0.truncate(random.usize(..=taken.0.len()));
        has_record.then_some(MapRead { map, key, began: now, own_write: pod.own_writes[key.0], taken, resumes })
    }

    /// Returns the hit, if any, or the violation. Staleness is measured at the start of the read.
    pub fn finish(self, database: &Database, now: Ms) -> Result<Option<Hit>, String> {
        let MapRead { map, key, began, own_write, taken, .. } = self;
        let Some(hit) = map.reader.resume(&key.name(), taken, || map.clock(now)).0 else { return Ok(None) };
        let name = format!("in the map, {}", String::from_utf8_lossy(&key.name()));
        let value = match &hit.value {
            None => database.last_absence(key),
            Some(bytes) => key.value_in(bytes).ok_or_else(|| format!("{name} has the bytes {bytes:?}"))?,
        };
        match began.saturating_sub(database.replaced(key, value)) {
            age if age > database.history[key.0][value].grace => {
                Err(format!("{name} has value {value}, replaced {age} ms before the read"))
            }
            _ if value < own_write => Err(format!("{name} has value {value} in the pod that invalidated it")),
            _ => Ok(Some(hit)),
        }
    }
}
