use std::time::Duration;

use super::Moment;

/// How many readers a second may go to the database while the gate is closed, with a burst of as many.
pub struct Budget {
    /// Absent if none may.
    interval: Option<Duration>,
    spent_until: Moment,
}

impl Budget {
    pub fn new(per_s: u32) -> Budget {
        Budget { interval: Duration::from_secs(1).checked_div(per_s), spent_until: Moment::NEVER }
    }

    pub fn take(&mut self, now: Moment) -> bool {
        let Some(interval) = self.interval else { return false };
        let next = self.spent_until.max(now) + interval;
        let within = next <= now + Duration::from_secs(1);
        if within {
            self.spent_until = next;
        }
        within
    }
}
