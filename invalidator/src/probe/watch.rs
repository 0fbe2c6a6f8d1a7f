//! One part of the profile over time, and when it counts as lost.
//!
//! A look that fails holds the watermark, since the next may succeed and then nothing need be widened. The part is
//! given up only once heartbeats have gone on arriving for a while. Without them no watermark would move anyway, and
//! a widening would only add misses to an outage.

use std::{sync::Arc, time::Duration};

use super::Look;
use crate::profile::{Part, Trouble};

pub struct Watch<T> {
    known: Option<Arc<T>>,
    covers_ms: Option<i64>,
    trouble: Option<Trouble>,
    /// A look has begun since the last that succeeded.
    is_trying: bool,
    /// When the first heartbeat came after that.
    wanted_at: Option<Duration>,
    is_lost: bool,
    /// Rises whenever `part` would give something else.
    pub revision: u64,
}

impl<T> Default for Watch<T> {
    fn default() -> Self {
        Watch {
            known: None,
            covers_ms: None,
            trouble: None,
            is_trying: false,
            wanted_at: None,
            is_lost: false,
            revision: 0,
        }
    }
}

impl<T: PartialEq> Watch<T> {
    pub fn begin(&mut self) {
        self.is_trying = true;
    }

    pub fn end(&mut self, look: Result<Look<T>, Trouble>) {
        match look {
            Ok(Look { found, covers_ms }) => {
                let is_same = self.known.as_ref().is_some_and(|known| Arc::ptr_eq(known, &found) || *known == found);
                let revision = self.revision + u64::from(self.is_lost || !is_same);
                *self = Watch { known: Some(found), covers_ms, revision, ..Watch::default() };
            }
            Err(trouble) => {
                let is_lost = self.is_lost || trouble.is_refusal;
                self.revision +=
                    u64::from(is_lost != self.is_lost || (is_lost && self.trouble.as_ref() != Some(&trouble)));
                (self.trouble, self.is_lost) = (Some(trouble), is_lost);
            }
        }
    }

    /// A heartbeat has come at this time.
    pub fn beat(&mut self, now: Duration, patience: Duration) {
        if self.is_trying && now - *self.wanted_at.get_or_insert(now) >= patience {
            self.give_up();
        }
    }

    pub fn give_up(&mut self) {
        self.revision += u64::from(!std::mem::replace(&mut self.is_lost, true));
    }

    /// Whether it has been read or given up.
    pub fn is_decided(&self) -> bool {
        self.known.is_some() || self.is_lost
    }

    /// No watermark may pass this.
    pub fn cap_ms(&self) -> i64 {
        if self.is_lost { i64::MAX } else { self.covers_ms.unwrap_or(i64::MIN) }
    }

    /// `silence` is the trouble of a look that has not ended.
    pub fn part(&self, silence: impl FnOnce() -> Trouble) -> Part<T>
    where
        T: Clone,
    {
        Part {
            known: self.known.as_deref().cloned(),
            lost: self.is_lost.then(|| self.trouble.clone().unwrap_or_else(silence)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_secs(7);

    fn read(watch: &mut Watch<u8>, found: u8, covers_ms: i64) {
        watch.begin();
        watch.end(Ok(Look { found: Arc::new(found), covers_ms: Some(covers_ms) }));
    }

    #[test]
    fn failing_look_holds_the_watermark_until_heartbeats_have_outlasted_its_patience() {
        let mut watch = Watch::default();
        assert_eq!(watch.cap_ms(), i64::MIN);
        read(&mut watch, 1, 1000);
        watch.beat(Duration::from_secs(1), PATIENCE);
        watch.begin();
        watch.end(Err(Trouble::passing("away", "wait")));
        // An outage of the whole pipeline lies between.
        (60..67).for_each(|second| watch.beat(Duration::from_secs(second), PATIENCE));
        assert_eq!((watch.cap_ms(), watch.revision), (1000, 1));
        watch.beat(Duration::from_secs(67), PATIENCE);
        assert_eq!((watch.cap_ms(), watch.revision), (i64::MAX, 2));
        assert_eq!(
            watch.part(|| unreachable!()),
            Part { known: Some(1), lost: Some(Trouble::passing("away", "wait")) }
        );
        read(&mut watch, 1, 68_000);
        assert_eq!((watch.cap_ms(), watch.revision), (68_000, 3));
    }

    #[test]
    fn refusal_is_a_loss_at_once_and_a_passing_failure_is_no_change() {
        let mut watch = Watch::default();
        read(&mut watch, 1, 1000);
        watch.end(Err(Trouble::passing("away", "wait")));
        read(&mut watch, 1, 2000);
        assert_eq!(watch.revision, 1);
        watch.end(Err(Trouble::refusal("password", "mend it")));
        assert_eq!((watch.cap_ms(), watch.revision), (i64::MAX, 2));
    }
}
