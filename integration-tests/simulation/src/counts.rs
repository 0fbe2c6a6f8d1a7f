//! The statistics of a run, which show that it has exercised each path.

use std::collections::BTreeMap;

/// How often each thing happened.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Counts(pub BTreeMap<&'static str, u64>);

impl Counts {
    pub fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }
}
