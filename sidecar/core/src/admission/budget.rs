//! How many readers may go on to the origin, after a miss or a STALE answer.

use std::time::Duration;

use fenceline_config::Config;

use super::brownout::{Brownout, BrownoutLevel};
use crate::{hash::bucket_of, time::Moment};

/// Keys that hash to one bucket share a budget, which only makes it stricter.
const KEY_BUCKETS: usize = 16 << 10;
/// A second's budget may be spent at once.
const BURST: Duration = Duration::from_secs(1);

/// Why a reader may not go to the origin.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shed {
    Pod,
    Key,
    Brownout,
}

impl Shed {
    pub const ALL: [Shed; 3] = [Shed::Pod, Shed::Key, Shed::Brownout];

    pub fn name(self) -> &'static str {
        ["pod_budget", "key_budget", "brownout"][self as usize]
    }
}

/// Rate limits for the pod and for each key, as in the generic cell rate algorithm.
pub struct Budget {
    /// The time that one reader uses up. `None` if the budget is zero.
    pod_interval: Option<Duration>,
    key_interval: Option<Duration>,
    pod_spent_until: Moment,
    keys_spent_until: Vec<Moment>,
    pub brownout: Brownout,
}

impl Budget {
    pub fn new(config: &Config) -> Budget {
        Budget {
            pod_interval: BURST.checked_div(config.sidecar.origin_budget_per_s),
            key_interval: BURST.checked_div(config.sidecar.key_budget_per_s),
            pod_spent_until: Moment::NEVER,
            keys_spent_until: vec![Moment::NEVER; KEY_BUCKETS],
            brownout: Brownout::new(config.brownout),
        }
    }

    /// A reader that is refused spends nothing, so one hot key cannot use up the pod's budget.
    pub fn take(&mut self, hash: u64, critical: bool, now: Moment) -> Result<(), Shed> {
        let level = self.brownout.level();
        if level > BrownoutLevel::Off && !critical {
            self.brownout.note_shed();
            return Err(Shed::Brownout);
        }
        let spend =
            |until: Moment, cost: Option<Duration>| Some(until.max(now) + cost?).filter(|&next| next <= now + BURST);
        let key = &mut self.keys_spent_until[bucket_of(hash, KEY_BUCKETS)];
        let key_until = spend(*key, self.key_interval).ok_or(Shed::Key)?;
        let cost = self.pod_interval.map(|cost| if level == BrownoutLevel::All { (2 * cost).min(BURST) } else { cost });
        self.pod_spent_until = spend(self.pod_spent_until, cost).ok_or(Shed::Pod)?;
        *key = key_until;
        Ok(())
    }
}
