//! Time as the cache sees it. The caller reads the clocks, and passes their values in.

use std::{
    ops::Add,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

/// A time on this process's monotonic clock, in nanoseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
// Four-byte alignment saves as much padding in every entry.
#[repr(C, packed(4))]
pub struct Moment(pub u64);

impl Moment {
    /// Further back than any window reaches.
    pub const NEVER: Moment = Moment(0);
    /// Where the clock starts: about 18 years after `NEVER`.
    pub const START: Moment = Moment(1 << 59);
    pub const FOREVER: Moment = Moment(u64::MAX);

    /// The time since `earlier`, or zero if that is later.
    pub fn since(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// This moment minus `time`, but no earlier than `NEVER`.
    pub fn back(self, time: Duration) -> Moment {
        Moment(self.0.saturating_sub(nanos(time)))
    }
}

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, time: Duration) -> Moment {
        Moment(self.0.saturating_add(nanos(time)))
    }
}

fn nanos(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

#[derive(Default)]
pub struct AtomicMoment(AtomicU64);

impl AtomicMoment {
    pub fn get(&self) -> Moment {
        Moment(self.0.load(Ordering::Acquire))
    }

    pub fn set(&self, moment: Moment) {
        self.0.store(moment.0, Ordering::Release);
    }

    pub fn raise(&self, moment: Moment) {
        self.0.fetch_max(moment.0, Ordering::AcqRel);
    }
}

/// One reading of both clocks. The monotonic one is read first, so a pause between the two can only
/// make a watermark look older.
#[derive(Debug, Clone, Copy)]
pub struct Clocks {
    pub now: Moment,
    pub unix_ms: i64,
}

impl Clocks {
    /// That time of the wall clock as a moment, rounded toward the future. Zero or less is `NEVER`.
    pub fn moment_at(self, unix_ms: i64) -> Moment {
        let ahead_ms = unix_ms.saturating_sub(self.unix_ms).saturating_add(1);
        let distance = Duration::from_millis(ahead_ms.unsigned_abs());
        match ahead_ms {
            _ if unix_ms <= 0 => Moment::NEVER,
            ..0 => self.now.back(distance),
            0.. => self.now + distance,
        }
    }

    /// That moment on the wall clock, rounded toward the past.
    pub fn unix_ms_at(self, moment: Moment) -> i64 {
        let ahead_ms = (i128::from(moment.0) - i128::from(self.now.0)).div_euclid(1_000_000);
        self.unix_ms.saturating_add(ahead_ms as i64)
    }
}
