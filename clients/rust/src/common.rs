//! What the blocking and the async client have in common: all but the waiting.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use crate::{Error, Options, Stats, Value, answer, flights::Flights, limiter::Limiter, map::Map, tracker::Tracker};

pub struct Common {
    pub map: Map,
    /// It stands in for the map where the sidecar has none to give.
    tracker: Tracker,
    pub flights: Flights,
    pub limiter: Limiter,
    pub unreachable: AtomicU64,
}

impl Common {
    pub fn new(options: &Options) -> Common {
        Common {
            map: Map::new(options),
            tracker: Tracker::new(options),
            flights: Flights::default(),
            limiter: Limiter::new(options.fall_through_per_s),
            unreachable: AtomicU64::new(0),
        }
    }

    /// A hit that takes no word to the sidecar.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Value> {
        if self.map.is_refused() { self.tracker.get(key, Instant::now()).map(Some) } else { self.map.get(key) }
    }

    pub fn note_hit(&self, key: &[u8], value: &[u8], at: Instant) {
        if self.map.is_refused() {
            self.tracker.note_hit(key, value, at);
        }
    }

    /// Takes the reply to FL.DEL.
    pub fn invalidated(&self, key: &[u8], reply: Option<Vec<redis::Value>>) -> Result<Option<String>, Error> {
        self.flights.forget_all();
        self.tracker.forget(key);
        match reply.and_then(|mut replies| replies.pop()) {
            Some(redis::Value::ServerError(error)) => Err(Error::Refused(answer::text_of(&error))),
            Some(redis::Value::BulkString(position)) => Ok(Some(String::from_utf8_lossy(&position).into_owned())),
            Some(_) => Ok(None),
            None => {
                // A sidecar that has just died still vouches for the old value.
                self.map.detach();
                Err(Error::Unreachable)
            }
        }
    }

    pub fn stats(&self) -> Stats {
        let (tracked, (map_hits, ended)) = (self.tracker.stats(), self.map.counts());
        Stats {
            hot_hits: tracked.hot_hits + map_hits,
            map_hits,
            notices: tracked.notices + ended,
            unreachable: self.unreachable.load(Relaxed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_is_not_joined_after_another_key_is_invalidated() {
        let (common, arrived) = (Common::new(&Options::at("/nowhere/resp.sock")), Instant::now());
        let _led = common.flights.enter(b"list", arrived, None);
        assert!(common.flights.find(b"list", arrived, || None).is_some());
        common.invalidated(b"row", Some(vec![redis::Value::Nil])).unwrap();
        assert!(common.flights.find(b"list", arrived, || None).is_none());
    }
}
