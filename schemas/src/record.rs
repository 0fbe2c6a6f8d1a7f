//! A record of the bus, and its parts. `wire` and `coverage_header` encode it.

use crate::{
    cause::Cause,
    coverage::{Piece, Provenance},
    database,
    position::BusId,
    rule_state::RuleReport,
    tags::TagHash,
};

/// The longest key that a sidecar stores.
pub const MAX_KEY_BYTES: usize = 1024;

/// The source of the watermark that an invalidator publishes when it has no source configured.
pub const BUS_SOURCE: &str = "bus";

/// A row's version. It must rise with every write of the row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub i64);

/// Every change committed before this time, on the database's clock, is already on the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Watermark {
    pub unix_ms: i64,
}

/// Identifies one process for as long as it runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct PublisherId(pub u64);

/// Ends the cached value of one key, or of every key under a prefix.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Invalidation {
    Changed { key: Vec<u8>, version: Option<Version> },
    Deleted { key: Vec<u8> },
    Prefix { prefix: Vec<u8> },
}

impl Invalidation {
    /// The key or the prefix.
    pub fn target(&self) -> &[u8] {
        match self {
            Invalidation::Changed { key, .. } | Invalidation::Deleted { key } => key,
            Invalidation::Prefix { prefix } => prefix,
        }
    }

    /// The invalidation without its key's database tag, as the bus carries it: there a key stands for every database.
    pub fn untagged(&self) -> Invalidation {
        let mut untagged = self.clone();
        if let Invalidation::Changed { key, .. } | Invalidation::Deleted { key } = &mut untagged {
            key.truncate(database::untag(key).0.len());
        }
        untagged
    }
}

/// How far the proof for one source has come, and what holds it up.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Report {
    pub source: String,
    pub watermark: Option<Watermark>,
    pub cause: Cause,
    /// Travels in a Kafka header. If it is `None`, the watermark proves no key.
    pub provenance: Option<Provenance>,
}

/// One record of the bus. `bus-record.v2.avsc` describes the fields.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Record {
    pub publisher: PublisherId,
    pub bus: BusId,
    pub published_ms: i64,
    pub jitter_ms: u32,
    pub invalidations: Vec<Invalidation>,
    pub reports: Vec<Report>,
    /// These are invalidated too, before the reports count.
    pub tags: Vec<TagHash>,
    /// This field and the next two are not in the Avro form: they travel in Kafka headers.
    pub rules: Vec<RuleReport>,
    pub pieces: Vec<Piece>,
    /// The sources for which a relay may have lost records. Every rule of their coverage is widened.
    pub relay_gaps: Vec<String>,
}

impl Record {
    /// How many keys, prefixes and tags it invalidates.
    pub fn invalidation_count(&self) -> usize {
        self.invalidations.len() + self.tags.len()
    }
}
