use std::{thread, time::Duration};

/// For what fails only while a server finishes something else. It tries for about ten seconds.
pub fn retry<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    for _ in 0..20 {
        match attempt() {
            Err(_) => thread::sleep(Duration::from_millis(500)),
            done => return done,
        }
    }
    attempt()
}
