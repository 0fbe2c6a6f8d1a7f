//! What the query cache needs of the core: each source's schema, and the header of a cached result.
//!
//! A result is an ordinary value under `fl:q:`, whose dependencies are its statement's tags.

use std::sync::Arc;

use fenceline_schemas::{TableSet, coverage::Schema};

use super::state::Cache;
use crate::{store::Value, time::Moment};

/// The start of every cached result. An adapter gets it with the miss, and reads the tables from it on each hit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ResultHeader {
    /// The tables that the statement reads.
    pub tables: TableSet,
    /// The id of the statement's shape, under which hits are counted.
    pub shape: u64,
}

impl ResultHeader {
    pub fn encode(self) -> Vec<u8> {
        [&self.tables.0[..], &self.shape.to_be_bytes()].concat()
    }

    /// `None` if the value is too short to be a result.
    pub fn of(value: Value<'_>) -> Option<ResultHeader> {
        let bytes = value.unpack();
        let (tables, rest) = bytes.split_first_chunk()?;
        Some(ResultHeader { tables: TableSet(*tables), shape: u64::from_be_bytes(*rest.first_chunk()?) })
    }
}

impl Cache {
    /// The schema in force for the source with this index. A change of it invalidates the tags that it concerns, so
    /// tags that are worked out from it are safe for any lease that was issued before this call.
    pub fn schema(&self, source: usize) -> Option<Arc<Schema>> {
        self.sources.lock().schema(source)
    }

    /// The header of the result that is stored under the key.
    pub fn result_header(&self, key: &[u8], now: Moment) -> Option<ResultHeader> {
        ResultHeader::of(self.peek(key, self.namespaces.of(key), now).ok()??.found().value?)
    }
}
