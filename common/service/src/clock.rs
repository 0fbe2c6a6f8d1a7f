use std::time::{SystemTime, UNIX_EPOCH};

/// The wall clock, which watermarks are compared with.
#[expect(clippy::disallowed_methods, reason = "the one reading of the wall clock")]
pub fn unix_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}
