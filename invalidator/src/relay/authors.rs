//! Tells the invalidations that rules produced on another bus from those that its sidecars published.
//!
//! Only a rule may remove a `shared` key, which can be the only copy of its data. A record does not say which kind it
//! holds, but it names its publisher, and only an invalidator reports on sources, which it does every second.

use std::collections::VecDeque;

use fenceline_schemas::{Invalidation, PublisherId, Record};

/// Past these caps the oldest entry is dropped. A dropped invalidator is recognised again by its next report.
const MAX_INVALIDATORS: usize = 64;
const MAX_UNDECIDED: usize = 4096;

/// Which publishers on the other bus are known to be invalidators.
#[derive(Default)]
pub struct Authors {
    invalidators: VecDeque<PublisherId>,
    /// Invalidations from publishers that have not reported yet. Sidecars never do.
    undecided: VecDeque<(PublisherId, Invalidation)>,
}

impl Authors {
    /// The invalidations of `shared` keys, in this record or an earlier one, that are now known to come from rules.
    pub fn by_rules(&mut self, record: &Record, is_shared: impl Fn(&[u8]) -> bool) -> Vec<Invalidation> {
        let (publisher, mut found) = (record.publisher, Vec::new());
        if !record.reports.is_empty() && !self.invalidators.contains(&publisher) {
            self.invalidators.truncate(MAX_INVALIDATORS - 1);
            self.invalidators.push_front(publisher);
            found
                .extend(self.undecided.iter().filter(|(author, _)| *author == publisher).map(|(_, held)| held.clone()));
            self.undecided.retain(|(author, _)| *author != publisher);
        }
        let is_shared_key = |invalidation: &&Invalidation| {
            !matches!(invalidation, Invalidation::Prefix { .. }) && is_shared(invalidation.target())
        };
        let shared = record.invalidations.iter().filter(is_shared_key).cloned();
        if self.invalidators.contains(&publisher) {
            found.extend(shared);
        } else {
            self.undecided.extend(shared.map(|invalidation| (publisher, invalidation)));
            self.undecided.drain(..self.undecided.len().saturating_sub(MAX_UNDECIDED));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use fenceline_schemas::{Cause, Report};

    use super::*;

    #[test]
    fn key_counts_as_a_rules_once_its_publisher_has_reported_and_a_sidecars_never_does() {
        let deleted = |key: &str| Invalidation::Deleted { key: key.into() };
        let report = Report { source: "vcs".into(), watermark: None, cause: Cause::None, provenance: None };
        let mut authors = Authors::default();
        let mut read = |publisher, keys: &[&str], reports: &[Report]| {
            let invalidations = keys.iter().copied().map(deleted).collect();
            let record = Record {
                publisher: PublisherId(publisher),
                invalidations,
                reports: reports.into(),
                ..Record::default()
            };
            authors.by_rules(&record, |key| key.starts_with(b"s:"))
        };
        assert_eq!([read(1, &["s:early", "ref:1"], &[]), read(2, &["s:explicit"], &[])], [[], []]);
        assert_eq!(read(1, &[], &[report]), [deleted("s:early")]);
        assert_eq!([read(1, &["s:late"], &[]), read(2, &["s:explicit"], &[])], [vec![deleted("s:late")], vec![]]);
    }
}
