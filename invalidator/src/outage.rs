//! Logging for operations that are retried in a loop.

use anyhow::Result;

/// Logs a failure once, however often it repeats, and logs the recovery.
pub struct Outage {
    what: &'static str,
    last: Option<String>,
}

impl Outage {
    pub fn new(what: &'static str) -> Outage {
        Outage { what, last: None }
    }

    pub fn note<T>(&mut self, result: &Result<T>) {
        let error = result.as_ref().err().map(|error| format!("{error:#}"));
        match (&self.last, &error) {
            (Some(_), None) => tracing::info!(was = self.what, "recovered"),
            (last, Some(error)) if last.as_ref() != Some(error) => tracing::warn!(error, "{}; retrying", self.what),
            _ => {}
        }
        self.last = error;
    }
}
