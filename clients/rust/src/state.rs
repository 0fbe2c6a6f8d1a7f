//! The state that the blocking and the async client both have: everything but their connection pools.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fenceline_map::MapClient;

use crate::{connection::Request, error::Error, flights::Flights, limiter::Limiter, options::Options, stats::Stats};

pub struct ClientState {
    pub map: MapClient,
    uses_map: bool,
    pub flights: Flights,
    pub limiter: Limiter,
    /// Reads that found no sidecar.
    pub unreachable: AtomicU64,
}

impl ClientState {
    pub fn new(options: &Options) -> ClientState {
        ClientState {
            map: MapClient::new(options.socket.clone(), options.timeout),
            uses_map: options.hot_entries != 0,
            flights: Flights::default(),
            limiter: Limiter::new(options.fall_through_per_s),
            unreachable: AtomicU64::new(0),
        }
    }

    /// Has the map fetched in the background, unless shared memory is off.
    pub fn request_map(&self) {
        if self.uses_map {
            self.map.request();
        }
    }

    /// A report of this thread's reads from the map, or an empty request.
    pub fn report_local_reads(&self) -> Request {
        self.map.take_local_report().map(|report| Request::of(&report.command())).unwrap_or_default()
    }

    /// Takes the reply to `FL.DEL`, or `None` if the sidecar did not answer. Returns the position on the bus.
    pub fn finish_invalidation(&self, reply: Option<Vec<redis::Value>>) -> Result<Option<String>, Error> {
        self.flights.forget_all();
        match reply.and_then(|mut replies| replies.pop()) {
            Some(redis::Value::ServerError(error)) => Err(Error::refused(&error)),
            Some(redis::Value::BulkString(position)) => Ok(Some(String::from_utf8_lossy(&position).into_owned())),
            Some(_) => Ok(None),
            None => {
                // The map of a sidecar that has just died would serve the old value for up to 200 ms more.
                self.map.detach();
                Err(Error::Unreachable)
            }
        }
    }

    pub fn stats(&self) -> Stats {
        Stats { map_hits: self.map.hits(), notices: self.map.ended(), unreachable: self.unreachable.load(Relaxed) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn load_is_not_joined_after_another_key_is_invalidated() {
        let (state, arrived) = (ClientState::new(&Options::at("/nowhere/resp.sock")), Instant::now());
        let _led = state.flights.enter(b"list", arrived, None);
        assert!(state.flights.find(b"list", arrived, || None).is_some());
        state.finish_invalidation(Some(vec![redis::Value::Nil])).unwrap();
        assert!(state.flights.find(b"list", arrived, || None).is_none());
    }
}
