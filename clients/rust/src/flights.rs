//! One load at a time for each key.

use std::{
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::{Error, LoadError, Value};

/// A reader joins no load that began longer before it, so a slow loader cannot stretch the bound.
const MAX_HEAD_START: Duration = Duration::from_secs(1);

pub type Outcome = Result<Value, Error>;
/// A key's, from the map. A load is not joined once that has changed, since it may have read the old row.
type Epoch = Option<u64>;

pub struct Flight {
    began: Instant,
    epoch: Epoch,
    /// Nothing if its caller gave it up.
    outcome: OnceLock<Option<Outcome>>,
    #[cfg(feature = "tokio")]
    ended: tokio::sync::Notify,
}

impl Flight {
    fn admits(&self, arrived: Instant, epoch: Epoch) -> bool {
        arrived < self.began + MAX_HEAD_START && epoch == self.epoch
    }

    pub fn wait(&self) {
        self.outcome.wait();
    }

    #[cfg(feature = "tokio")]
    pub async fn ended(&self) {
        let ended = self.ended.notified();
        if self.outcome.get().is_none() {
            ended.await;
        }
    }

    pub fn outcome(&self) -> Option<Outcome> {
        self.outcome.get()?.clone()
    }
}

/// Ends a flight, also if its loader panics or its caller leaves.
pub struct Landing<'a>(&'a Flights, &'a [u8], Arc<Flight>);

impl Landing<'_> {
    pub fn land(self, outcome: Outcome) -> Outcome {
        self.2.outcome.get_or_init(|| Some(outcome.clone()));
        outcome
    }
}

impl Drop for Landing<'_> {
    fn drop(&mut self) {
        let Landing(flights, key, flight) = self;
        let mut flights = flights.0.lock();
        if flights.get(*key).is_some_and(|other| Arc::ptr_eq(other, flight)) {
            flights.remove(*key);
        }
        let panicked = || Err(Error::Load(LoadError::from("it panicked").into()));
        flight.outcome.get_or_init(|| thread::panicking().then(panicked));
        #[cfg(feature = "tokio")]
        flight.ended.notify_waiters();
    }
}

pub enum Role<'a> {
    Lead(Landing<'a>),
    Join(Arc<Flight>),
}

#[derive(Default)]
pub struct Flights(Mutex<HashMap<Box<[u8]>, Arc<Flight>>>);

impl Flights {
    pub fn find(&self, key: &[u8], arrived: Instant, epoch: impl FnOnce() -> Epoch) -> Option<Arc<Flight>> {
        let flight = self.0.lock().get(key).cloned();
        flight.filter(|flight| flight.admits(arrived, epoch()))
    }

    pub fn enter<'a>(&'a self, key: &'a [u8], arrived: Instant, epoch: Epoch) -> Role<'a> {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(key).filter(|flight| flight.admits(arrived, epoch)) {
            return Role::Join(flight.clone());
        }
        let flight = Arc::new(Flight {
            began: Instant::now(),
            epoch,
            outcome: OnceLock::new(),
            #[cfg(feature = "tokio")]
            ended: tokio::sync::Notify::new(),
        });
        flights.insert(key.into(), flight.clone());
        Role::Lead(Landing(self, key, flight))
    }

    /// Later readers do not join what is under way. Any load may yet name an invalidated key as a dependency.
    pub fn forget_all(&self) {
        self.0.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lead(flights: &Flights) -> (Landing<'_>, Arc<Flight>) {
        match [(); 2].map(|()| flights.enter(b"k", Instant::now() - MAX_HEAD_START, Some(1))) {
            [Role::Lead(landing), Role::Join(flight)] => (landing, flight),
            _ => panic!("the first leads, and the second joins"),
        }
    }

    #[test]
    fn load_is_not_joined_by_a_reader_that_came_much_later_or_after_an_invalidation() {
        let (flights, arrived) = (Flights::default(), Instant::now());
        let _led = lead(&flights);
        assert!(flights.find(b"k", arrived, || Some(1)).is_some());
        assert!(flights.find(b"k", arrived, || Some(2)).is_none());
        assert!(flights.find(b"k", Instant::now() + MAX_HEAD_START, || Some(1)).is_none());
        flights.forget_all();
        assert!(flights.0.lock().is_empty());
    }

    #[test]
    fn reader_that_comes_during_a_load_gets_its_value_and_does_not_load() {
        let flights = Flights::default();
        let (landing, joined) = lead(&flights);
        thread::scope(|scope| {
            scope.spawn(|| joined.wait());
            assert!(landing.land(Ok(Some([1].into()))).is_ok());
        });
        assert!(matches!(joined.outcome(), Some(Ok(Some(_)))));
    }

    #[test]
    fn loader_that_panics_leaves_no_reader_waiting() {
        let flights = Flights::default();
        let (landing, joined) = lead(&flights);
        let load = std::panic::AssertUnwindSafe(move || {
            let _landing = landing;
            std::panic::resume_unwind(Box::new(()))
        });
        assert!(std::panic::catch_unwind(load).is_err());
        assert!(matches!(joined.outcome(), Some(Err(Error::Load(_)))));
        assert!(flights.0.lock().is_empty());
    }
}
