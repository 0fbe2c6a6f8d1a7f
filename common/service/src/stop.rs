//! A shutdown signal for threads.

use std::{sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};

/// Tells threads to finish, and cuts their pauses short.
#[derive(Clone, Default)]
pub struct Stop(Arc<(Mutex<bool>, Condvar)>);

impl Stop {
    pub fn request(&self) {
        *self.0.0.lock() = true;
        self.0.1.notify_all();
    }

    pub fn is_requested(&self) -> bool {
        *self.0.0.lock()
    }

    /// Sleeps for `time`, or until a stop is requested. Returns `false` if one has been.
    pub fn sleep(&self, time: Duration) -> bool {
        let mut requested = self.0.0.lock();
        self.0.1.wait_while_for(&mut requested, |requested| !*requested, time);
        !*requested
    }
}
