//! What a loader returns, and what a read returns.

use std::{collections::BTreeSet, sync::Arc};

/// A key's value, or `None` if there is no such row.
pub type Value = Option<Arc<[u8]>>;

/// What a loader read.
pub struct Row {
    pub(crate) value: Value,
    pub(crate) version: Option<i64>,
    /// A set, since duplicates would count towards the sidecar's limit.
    pub(crate) dependencies: BTreeSet<Vec<u8>>,
}

impl Row {
    /// A row with no version and no dependencies.
    pub fn new(value: impl AsRef<[u8]>) -> Row {
        Row { value: Some(value.as_ref().into()), ..Row::absent() }
    }

    /// Says that there is no such row, as a loader's `None` does, but can have dependencies.
    pub fn absent() -> Row {
        Row { value: None, version: None, dependencies: BTreeSet::new() }
    }

    /// Sets the value of the column that the key's rule names as its `version`.
    pub fn version(self, version: i64) -> Row {
        Row { version: Some(version), ..self }
    }

    /// Names the keys of the rows that the loader read, so that the value is dropped when any of them is invalidated.
    /// Calls add up. With more than 256 keys the value is returned and not cached.
    pub fn depends_on(mut self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Row {
        self.dependencies.extend(keys.into_iter().map(|key| key.as_ref().to_vec()));
        self
    }
}
