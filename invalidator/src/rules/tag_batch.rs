//! Gathers the tags of one batch: each tag's hash once, and for a table with many changes only its prefix.

use fenceline_bus::batch_cost;
use fenceline_schemas::{
    Invalidation, Record,
    tags::{self, TagHash},
};
use foldhash::{HashMap, HashSet};

/// Past this many changes of one table in a batch, its prefix costs the bus and the sidecars less than their tags.
pub const MAX_CHANGES: usize = 256;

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
    tags: HashSet<TagHash>,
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
        let target = invalidation.target();
        let Some(((prefix, rest), hash)) = tags::split(target).zip(TagHash::of(target)) else {
            return Some(invalidation);
        };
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
        if pending.changes <= MAX_CHANGES && pending.tags.insert(hash) {
            self.bytes += size_of::<TagHash>();
        }
        None
    }

    /// Moves everything to the record.
    pub fn drain_into(&mut self, record: &mut Record) {
        for (prefix, Pending { changes, tags }) in self.tables.drain() {
            if changes > MAX_CHANGES {
                record.invalidations.push(Invalidation::Prefix { prefix });
            } else {
                record.tags.extend(tags);
            }
        }
        self.bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn published(changes: usize) -> (Vec<Invalidation>, HashSet<TagHash>) {
        let (mut batch, mut record) = (TagBatch::default(), Record::default());
        let busy = (0..changes).flat_map(|id| ["busy:*".to_owned(), format!("busy:id={}", id % 2)]);
        for tag in busy.chain(["calm:*".to_owned(), "calm:id=1".to_owned()]) {
            assert_eq!(batch.add(Invalidation::Changed { key: format!("fl:t:s:{tag}").into(), version: None }), None);
        }
        batch.drain_into(&mut record);
        let tags = HashSet::from_iter(record.tags.iter().copied());
        assert!(batch.is_empty() && batch.size_bytes() == 0 && tags.len() == record.tags.len());
        (record.invalidations, tags)
    }

    #[test]
    fn each_tag_goes_once_and_many_changes_of_a_table_become_its_prefix() {
        let hashes =
            |tags: &str| tags.split(' ').flat_map(|tag| TagHash::of(format!("fl:t:s:{tag}").as_bytes())).collect();
        assert_eq!(published(MAX_CHANGES), (Vec::new(), hashes("busy:* busy:id=0 busy:id=1 calm:* calm:id=1")));
        let prefix = Invalidation::Prefix { prefix: "fl:t:s:busy:".into() };
        assert_eq!(published(MAX_CHANGES + 1), (vec![prefix], hashes("calm:* calm:id=1")));
    }

    #[test]
    fn other_keys_and_other_prefixes_are_given_back() {
        for text in ["ref:1:2:3", "fl:t:s:", "fl:t:s:t:id="] {
            let prefix = Invalidation::Prefix { prefix: text.into() };
            assert_eq!(TagBatch::default().add(prefix.clone()), Some(prefix));
        }
    }
}
