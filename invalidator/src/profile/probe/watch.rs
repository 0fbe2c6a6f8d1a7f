//! One part of the profile over time, and when it counts as lost.
//!
//! A failed read holds the watermark back, since the next may succeed and then nothing need be widened. The part is
//! given up only once heartbeats have gone on arriving for a while. Without them no watermark would move anyway, and a
//! widening would only add misses to an outage.

use std::{sync::Arc, time::Duration};

use super::reading::Reading;
use crate::{AccessError, profile::Part};

/// The last successful read of one part, and the failures since.
pub struct Watch<T> {
    known: Option<Arc<T>>,
    covers_ms: Option<i64>,
    error: Option<AccessError>,
    /// A read has begun since the last successful one.
    is_trying: bool,
    /// When the first heartbeat came after that read began.
    waiting_since: Option<Duration>,
    is_lost: bool,
    /// Rises whenever the result of `part` changes.
    pub revision: u64,
}

impl<T> Default for Watch<T> {
    fn default() -> Self {
        Watch {
            known: None,
            covers_ms: None,
            error: None,
            is_trying: false,
            waiting_since: None,
            is_lost: false,
            revision: 0,
        }
    }
}

impl<T: PartialEq> Watch<T> {
    pub fn begin(&mut self) {
        self.is_trying = true;
    }

    pub fn end(&mut self, reading: Result<Reading<T>, AccessError>) {
        match reading {
            Ok(Reading { found, covers_ms }) => {
                let is_same = self.known.as_ref().is_some_and(|known| Arc::ptr_eq(known, &found) || *known == found);
                let revision = self.revision + u64::from(self.is_lost || !is_same);
                *self = Watch { known: Some(found), covers_ms, revision, ..Watch::default() };
            }
            Err(error) => {
                let is_lost = self.is_lost || error.is_refusal;
                self.revision += u64::from(is_lost != self.is_lost || (is_lost && self.error.as_ref() != Some(&error)));
                (self.error, self.is_lost) = (Some(error), is_lost);
            }
        }
    }

    /// Notes a heartbeat at `now`, and gives the part up if reads have not succeeded through `max_wait` of heartbeats.
    pub fn note_heartbeat(&mut self, now: Duration, max_wait: Duration) {
        if self.is_trying && now - *self.waiting_since.get_or_insert(now) >= max_wait {
            self.give_up();
        }
    }

    pub fn give_up(&mut self) {
        self.revision += u64::from(!std::mem::replace(&mut self.is_lost, true));
    }

    /// Whether the part has been read or given up.
    pub fn is_decided(&self) -> bool {
        self.known.is_some() || self.is_lost
    }

    /// No watermark may pass this.
    pub fn cap_ms(&self) -> i64 {
        if self.is_lost { i64::MAX } else { self.covers_ms.unwrap_or(i64::MIN) }
    }

    /// The part as it stands. `no_answer` gives the error if it was given up during a read that has not ended.
    pub fn part(&self, no_answer: impl FnOnce() -> AccessError) -> Part<T>
    where
        T: Clone,
    {
        Part {
            known: self.known.as_deref().cloned(),
            lost: self.is_lost.then(|| self.error.clone().unwrap_or_else(no_answer)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX_WAIT: Duration = Duration::from_secs(7);

    fn read(watch: &mut Watch<u8>, found: u8, covers_ms: i64) {
        watch.begin();
        watch.end(Ok(Reading { found: Arc::new(found), covers_ms: Some(covers_ms) }));
    }

    #[test]
    fn failing_read_holds_the_watermark_until_heartbeats_have_outlasted_the_wait() {
        let mut watch = Watch::default();
        assert_eq!(watch.cap_ms(), i64::MIN);
        read(&mut watch, 1, 1000);
        watch.note_heartbeat(Duration::from_secs(1), MAX_WAIT);
        watch.begin();
        watch.end(Err(AccessError::transient("away", "wait")));
        // An outage of the whole pipeline lies between.
        (60..67).for_each(|second| watch.note_heartbeat(Duration::from_secs(second), MAX_WAIT));
        assert_eq!((watch.cap_ms(), watch.revision), (1000, 1));
        watch.note_heartbeat(Duration::from_secs(67), MAX_WAIT);
        assert_eq!((watch.cap_ms(), watch.revision), (i64::MAX, 2));
        assert_eq!(
            watch.part(|| unreachable!()),
            Part { known: Some(1), lost: Some(AccessError::transient("away", "wait")) }
        );
        read(&mut watch, 1, 68_000);
        assert_eq!((watch.cap_ms(), watch.revision), (68_000, 3));
    }

    #[test]
    fn refusal_is_a_loss_at_once_and_a_passing_failure_is_no_change() {
        let mut watch = Watch::default();
        read(&mut watch, 1, 1000);
        watch.end(Err(AccessError::transient("away", "wait")));
        read(&mut watch, 1, 2000);
        assert_eq!(watch.revision, 1);
        watch.end(Err(AccessError::refusal("password", "mend it")));
        assert_eq!((watch.cap_ms(), watch.revision), (i64::MAX, 2));
    }
}
