//! Gathers the tags of one batch: each tag once, and for a table with many changes only its prefix.

use fenceline_bus::batch_cost;
use fenceline_schemas::{Invalidation, tags};
use foldhash::{HashMap, HashSet};

/// Past this many changes of one table in a batch, its prefix costs the bus and the sidecars less than their tags.
pub const MAX_CHANGES: usize = 128;

/// The tags that wait to be published. Their order does not matter, since none has a version.
#[derive(Default)]
pub struct TagBatch {
    /// By the table's prefix.
    tables: HashMap<Vec<u8>, Pending>,
    bytes: usize,
}

#[derive(Default)]
struct Pending {
    changes: usize,
    tags: HashSet<Invalidation>,
}

impl TagBatch {
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    /// At least what it would add to a record.
    pub fn size_bytes(&self) -> usize {
        self.bytes
    }

    /// Keeps a tag or a table's prefix, and gives any other invalidation back.
    #[inline]
    pub fn add(&mut self, invalidation: Invalidation) -> Option<Invalidation> {
        let Some(length) = prefix_length(invalidation.target()) else { return Some(invalidation) };
        let (prefix, rest) = invalidation.target().split_at(length);
        let changes = match invalidation {
            Invalidation::Changed { version: None, .. } => usize::from(rest == b"*"),
            Invalidation::Prefix { .. } if rest.is_empty() => MAX_CHANGES + 1,
            _ => return Some(invalidation),
        };
        let pending = match self.tables.get_mut(prefix) {
            Some(pending) => pending,
            None => {
                self.bytes += batch_cost(&invalidation);
                self.tables.entry(prefix.to_vec()).or_default()
            }
        };
        pending.changes += changes;
        let cost = batch_cost(&invalidation);
        if pending.changes <= MAX_CHANGES && pending.tags.insert(invalidation) {
            self.bytes += cost;
        }
        None
    }

    /// Moves everything to `out`.
    pub fn drain_into(&mut self, out: &mut Vec<Invalidation>) {
        for (prefix, Pending { changes, tags }) in self.tables.drain() {
            if changes > MAX_CHANGES { out.push(Invalidation::Prefix { prefix }) } else { out.extend(tags) }
        }
        self.bytes = 0;
    }
}

/// The length of the table's prefix with which the text begins, if it does.
#[inline]
fn prefix_length(text: &[u8]) -> Option<usize> {
    let rest = text.strip_prefix(tags::PREFIX.as_bytes())?;
    let (at, _) = rest.iter().enumerate().filter(|(_, byte)| **byte == b':').nth(1)?;
    Some(tags::PREFIX.len() + at + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn published(changes: usize) -> Vec<String> {
        let (mut batch, mut out) = (TagBatch::default(), Vec::new());
        let busy = (0..changes).flat_map(|id| ["busy:*".to_owned(), format!("busy:id={}", id % 2)]);
        for tag in busy.chain(["calm:*".to_owned(), "calm:id=1".to_owned()]) {
            assert_eq!(batch.add(Invalidation::Changed { key: format!("fl:t:s:{tag}").into(), version: None }), None);
        }
        batch.drain_into(&mut out);
        assert!(batch.is_empty() && batch.size_bytes() == 0);
        let mut shown: Vec<_> =
            out.iter().map(|tag| String::from_utf8_lossy(&tag.target()[7..]).into_owned()).collect();
        shown.sort();
        shown
    }

    #[test]
    fn each_tag_goes_once_and_many_changes_of_a_table_become_its_prefix() {
        assert_eq!(published(MAX_CHANGES), ["busy:*", "busy:id=0", "busy:id=1", "calm:*", "calm:id=1"]);
        assert_eq!(published(MAX_CHANGES + 1), ["busy:", "calm:*", "calm:id=1"]);
    }

    #[test]
    fn other_keys_and_other_prefixes_are_given_back() {
        for text in ["ref:1:2:3", "fl:t:s:", "fl:t:s:t:id="] {
            let prefix = Invalidation::Prefix { prefix: text.into() };
            assert_eq!(TagBatch::default().add(prefix.clone()), Some(prefix));
        }
    }
}
