//! Tells a rule's invalidations on another bus from the explicit ones of its sidecars.
//!
//! Only a rule may remove a `shared` key, which can be the only copy of its data. A record does not say which kind it
//! holds, but it names its publisher, and only an invalidator reports on sources, which it does every second.

use std::collections::VecDeque;

use fenceline_schemas::{Invalidation, PublisherId, Record};

/// Past these the oldest is forgotten. An invalidator is known again by its next report.
const MAX_INVALIDATORS: usize = 64;
const MAX_UNDECIDED: usize = 4096;

#[derive(Default)]
pub struct Authors {
    invalidators: VecDeque<PublisherId>,
    /// Of publishers that have not reported yet, and that never will if they are sidecars.
    undecided: VecDeque<(PublisherId, Invalidation)>,
}

impl Authors {
    /// The invalidations of `shared` keys, in this record or an earlier one, that are now known to come from rules.
    pub fn by_rules(&mut self, record: &Record, is_shared: impl Fn(&[u8]) -> bool) -> Vec<Invalidation> {
        let (publisher, mut found) = (record.publisher, Vec::new());
        if !record.reports.is_empty() && !self.invalidators.contains(&publisher) {
            self.invalidators.truncate(MAX_INVALIDATORS - 1);
            self.invalidators.push_front(publisher);
            found.extend(self.undecided.iter().filter(|(own, _)| *own == publisher).map(|(_, own)| own.clone()));
            self.undecided.retain(|(own, _)| *own != publisher);
        }
        let is_shared_key =
            |own: &&Invalidation| !matches!(own, Invalidation::Prefix { .. }) && is_shared(own.target());
        let own = record.invalidations.iter().filter(is_shared_key).cloned();
        if self.invalidators.contains(&publisher) {
            found.extend(own);
        } else {
            self.undecided.extend(own.map(|own| (publisher, own)));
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
        let mut hear = |publisher, keys: &[&str], reports: &[Report]| {
            let invalidations = keys.iter().copied().map(deleted).collect();
            let record = Record {
                publisher: PublisherId(publisher),
                invalidations,
                reports: reports.into(),
                ..Record::default()
            };
            authors.by_rules(&record, |key| key.starts_with(b"s:"))
        };
        assert_eq!([hear(1, &["s:early", "ref:1"], &[]), hear(2, &["s:explicit"], &[])], [[], []]);
        assert_eq!(hear(1, &[], &[report]), [deleted("s:early")]);
        assert_eq!([hear(1, &["s:late"], &[]), hear(2, &["s:explicit"], &[])], [vec![deleted("s:late")], vec![]]);
    }
}
