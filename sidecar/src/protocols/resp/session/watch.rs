//! The state of a WATCH on `shared` keys.

use std::sync::Arc;

use fenceline_tier::{Exchange, Route};
use parking_lot::Mutex;

/// A connection to Redis with a WATCH on it. Dropping it closes that connection, which ends the WATCH.
pub struct Watch {
    pub route: Route,
    pub database: u8,
    /// `None` if the connection has been lost, and then the transaction must not run.
    pub connection: Arc<Mutex<Option<Exchange>>>,
}
