//! The sidecar's monotonic clock, in the core's `Moment`s.

use fenceline_core::{Clocks, Moment};

#[derive(Clone)]
pub struct Clock {
    monotonic: quanta::Clock,
    start: quanta::Instant,
}

#[expect(clippy::disallowed_methods, reason = "the sidecar's one clock")]
impl Clock {
    pub fn new() -> Clock {
        let monotonic = quanta::Clock::new();
        Clock { start: monotonic.now(), monotonic }
    }

    pub fn now(&self) -> Moment {
        Moment::START + self.monotonic.now().saturating_duration_since(self.start)
    }

    /// Reads the monotonic clock and the wall clock.
    pub fn clocks(&self) -> Clocks {
        let now = self.now();
        Clocks { now, unix_ms: fenceline_service::unix_ms() }
    }
}
