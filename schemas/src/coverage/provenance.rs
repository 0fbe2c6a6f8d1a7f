//! Which installation a report on the bus comes from.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::encoding::CoverageId;

/// Which installation made a report, and under which coverage its watermark was proved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    /// Tells apart two installations whose sources have the same name.
    pub topic_prefix: String,
    pub coverage: Option<CoverageId>,
}

/// A source that reports on the bus, and is not one of this configuration's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ForeignSource {
    pub source: String,
    pub topic_prefix: String,
    /// The `topic_prefix` of this configuration's source of the same name, if it has one.
    pub our_topic_prefix: Option<String>,
}

impl ForeignSource {
    pub fn cure(&self) -> &'static str {
        "give each installation a `bus` of its own in [kafka]; if there is only one, give all its processes the same \
         [[source]] sections, and a relayed source its `topic_prefix`"
    }
}

impl fmt::Display for ForeignSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "an invalidator on this bus reports on the source {:?} with topic_prefix {:?}, ",
            self.source, self.topic_prefix
        )?;
        match &self.our_topic_prefix {
            Some(ours) => write!(f, "and ours has {ours:?}"),
            None => write!(f, "which this configuration does not have"),
        }
    }
}
