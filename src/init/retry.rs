//! Retries for requests that fail only while a server finishes something else.

use std::{thread, time::Duration};

/// Repeats `attempt` until it succeeds, for about ten seconds.
pub fn retry<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    for _ in 0..20 {
        match attempt() {
            Err(_) => thread::sleep(Duration::from_millis(500)),
            done => return done,
        }
    }
    attempt()
}
