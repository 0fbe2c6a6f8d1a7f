//! Polling with a deadline.

use std::{
    fmt::Debug,
    thread::sleep,
    time::{Duration, Instant},
};

/// The longest wait for anything. Only a failing test reaches it.
pub const WAIT_LIMIT: Duration = Duration::from_secs(120);
const STEP: Duration = Duration::from_millis(20);

/// Polls until `attempt` succeeds, and panics with its last error if it never does.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(start.elapsed() < WAIT_LIMIT, "gave up waiting until {what}: {error:?}"),
        }
        sleep(STEP);
    }
}

/// Runs `check`, which asserts, repeatedly for `time`.
pub fn throughout(time: Duration, mut check: impl FnMut()) {
    let start = Instant::now();
    while start.elapsed() < time {
        check();
        sleep(STEP);
    }
}
