//! One load at a time for each key.

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::{Error, Value};

/// A reader joins no load that began longer before it, so a slow loader cannot stretch the bound.
const MAX_HEAD_START: Duration = Duration::from_secs(1);

type Outcome = Result<Value, Error>;

struct Flight {
    began: Instant,
    outcome: OnceLock<Outcome>,
}

#[derive(Default)]
pub struct Flights(Mutex<HashMap<Box<[u8]>, Arc<Flight>>>);

/// Ends a flight, also if its loader panics.
struct Landing<'a>(&'a Flights, &'a [u8], Arc<Flight>);

impl Drop for Landing<'_> {
    fn drop(&mut self) {
        let Landing(flights, key, flight) = self;
        let mut flights = flights.0.lock();
        if flights.get(*key).is_some_and(|other| Arc::ptr_eq(other, flight)) {
            flights.remove(*key);
        }
        flight.outcome.get_or_init(|| Err(Error::Load(crate::LoadError::from("it panicked").into())));
    }
}

fn joinable(flights: &HashMap<Box<[u8]>, Arc<Flight>>, key: &[u8], arrived: Instant) -> Option<Arc<Flight>> {
    flights.get(key).filter(|flight| arrived < flight.began + MAX_HEAD_START).cloned()
}

impl Flights {
    pub fn join(&self, key: &[u8], arrived: Instant) -> Option<Outcome> {
        let flight = joinable(&self.0.lock(), key, arrived)?;
        Some(flight.outcome.wait().clone())
    }

    pub fn lead_or_join(&self, key: &[u8], arrived: Instant, load: impl FnOnce() -> Outcome) -> Outcome {
        let mut flights = self.0.lock();
        if let Some(flight) = joinable(&flights, key, arrived) {
            drop(flights);
            return flight.outcome.wait().clone();
        }
        let flight = Arc::new(Flight { began: Instant::now(), outcome: OnceLock::new() });
        flights.insert(key.into(), flight.clone());
        drop(flights);
        let landing = Landing(self, key, flight);
        let outcome = load();
        landing.2.outcome.get_or_init(|| outcome).clone()
    }

    /// Later readers do not join what is under way.
    pub fn forget(&self, key: &[u8]) {
        self.0.lock().remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_is_not_joined_by_a_reader_that_came_much_later_or_after_an_invalidation() {
        let flights = Flights::default();
        let outcome = flights.lead_or_join(b"k", Instant::now(), || {
            assert!(joinable(&flights.0.lock(), b"k", Instant::now() + MAX_HEAD_START).is_none());
            flights.forget(b"k");
            assert!(flights.0.lock().is_empty());
            Ok(None)
        });
        assert!(matches!(outcome, Ok(None)));
    }

    #[test]
    fn reader_that_comes_during_a_load_gets_its_value_and_does_not_load() {
        let (flights, arrived) = (Flights::default(), Instant::now());
        std::thread::scope(|scope| {
            let led = flights.lead_or_join(b"k", arrived, || {
                let other = || flights.lead_or_join(b"k", arrived, || Ok(None));
                let other = scope.spawn(move || assert!(matches!(other(), Ok(Some(_)))));
                while Arc::strong_count(&flights.0.lock()[&b"k"[..]]) < 3 && !other.is_finished() {
                    std::thread::yield_now();
                }
                Ok(Some([1].into()))
            });
            assert!(led.is_ok());
        });
    }

    #[test]
    fn loader_that_panics_leaves_no_reader_waiting() {
        let (flights, arrived, joined) = (Flights::default(), Instant::now(), OnceLock::new());
        let load = || {
            joined.get_or_init(|| joinable(&flights.0.lock(), b"k", arrived).unwrap());
            std::panic::resume_unwind(Box::new(()))
        };
        assert!(
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| flights.lead_or_join(b"k", arrived, load)))
                .is_err()
        );
        assert!(matches!(joined.get().unwrap().outcome.get(), Some(Err(Error::Load(_)))));
        assert!(flights.join(b"k", arrived).is_none());
    }
}
