//! Single flight: concurrent readers of a key share one load.

use std::{
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::{
    error::{Error, LoadError},
    row::Value,
};

/// A reader does not join a load that began more than this before it arrived, so a slow loader cannot stretch the bound.
const MAX_HEAD_START: Duration = Duration::from_secs(1);

pub type ReadResult = Result<Value, Error>;
/// A key's epoch in the map. A load from an earlier epoch is not joined, since it may have read the old row.
type Epoch = Option<u64>;

/// A load in progress.
pub struct Flight {
    began: Instant,
    epoch: Epoch,
    /// Set when the flight ends: to `None` if its leader gave up.
    result: OnceLock<Option<ReadResult>>,
    #[cfg(feature = "tokio")]
    ended: tokio::sync::Notify,
}

impl Flight {
    fn begin(epoch: Epoch) -> Arc<Flight> {
        Arc::new(Flight {
            began: Instant::now(),
            epoch,
            result: OnceLock::new(),
            #[cfg(feature = "tokio")]
            ended: tokio::sync::Notify::new(),
        })
    }

    fn is_joinable(&self, arrived: Instant, epoch: Epoch) -> bool {
        arrived < self.began + MAX_HEAD_START && epoch == self.epoch
    }

    pub fn wait(&self) {
        self.result.wait();
    }

    #[cfg(feature = "tokio")]
    pub async fn ended(&self) {
        let ended = self.ended.notified();
        if self.result.get().is_none() {
            ended.await;
        }
    }

    /// `None` if the flight has not ended, or its leader gave up.
    pub fn result(&self) -> Option<ReadResult> {
        self.result.get()?.clone()
    }
}

/// Held by the caller that runs the load. Dropping it ends the flight, even if the loader panics or the call is dropped.
pub struct Leader<'a> {
    flights: &'a Flights,
    key: &'a [u8],
    flight: Arc<Flight>,
}

impl Leader<'_> {
    pub fn finish(self, result: ReadResult) -> ReadResult {
        self.flight.result.get_or_init(|| Some(result.clone()));
        result
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        let Leader { flights, key, flight } = self;
        let mut flights = flights.0.lock();
        if flights.get(*key).is_some_and(|other| Arc::ptr_eq(other, flight)) {
            flights.remove(*key);
        }
        let panicked = || Err(Error::Load(LoadError::from("it panicked").into()));
        flight.result.get_or_init(|| thread::panicking().then(panicked));
        #[cfg(feature = "tokio")]
        flight.ended.notify_waiters();
    }
}

pub enum Role<'a> {
    Lead(Leader<'a>),
    Join(Arc<Flight>),
}

/// The loads in progress, by key.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Box<[u8]>, Arc<Flight>>>);

impl Flights {
    pub fn find(&self, key: &[u8], arrived: Instant, epoch: impl FnOnce() -> Epoch) -> Option<Arc<Flight>> {
        let flight = self.0.lock().get(key).cloned();
        flight.filter(|flight| flight.is_joinable(arrived, epoch()))
    }

    pub fn enter<'a>(&'a self, key: &'a [u8], arrived: Instant, epoch: Epoch) -> Role<'a> {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(key).filter(|flight| flight.is_joinable(arrived, epoch)) {
            return Role::Join(flight.clone());
        }
        let flight = Flight::begin(epoch);
        flights.insert(key.into(), flight.clone());
        Role::Lead(Leader { flights: self, key, flight })
    }

    /// A load that no other reader can join.
    pub fn lead_alone<'a>(&'a self, key: &'a [u8]) -> Leader<'a> {
        Leader { flights: self, key, flight: Flight::begin(None) }
    }

    /// Keeps later readers from joining any load in progress, since any of them may yet name the invalidated key as a
    /// dependency.
    pub fn forget_all(&self) {
        self.0.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lead(flights: &Flights) -> (Leader<'_>, Arc<Flight>) {
        match [(); 2].map(|()| flights.enter(b"k", Instant::now() - MAX_HEAD_START, Some(1))) {
            [Role::Lead(leader), Role::Join(flight)] => (leader, flight),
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
        let (leader, joined) = lead(&flights);
        thread::scope(|scope| {
            scope.spawn(|| joined.wait());
            assert!(leader.finish(Ok(Some([1].into()))).is_ok());
        });
        assert!(matches!(joined.result(), Some(Ok(Some(_)))));
    }

    #[test]
    fn loader_that_panics_leaves_no_reader_waiting() {
        let flights = Flights::default();
        let (leader, joined) = lead(&flights);
        let load = std::panic::AssertUnwindSafe(move || {
            let _leader = leader;
            std::panic::resume_unwind(Box::new(()))
        });
        assert!(std::panic::catch_unwind(load).is_err());
        assert!(matches!(joined.result(), Some(Err(Error::Load(_)))));
        assert!(flights.0.lock().is_empty());
    }
}
