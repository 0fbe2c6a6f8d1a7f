//! A coverage as JSON: its hash, and its division into pieces that fit a Kafka header.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{rule::CoveredRule, schema::Schema};

const FORMAT: u32 = 1;
/// Enough for about 10,000 rules.
pub const MAX_BYTES: usize = 2 << 20;
pub const MAX_PIECE_BYTES: usize = 64 << 10;

/// The hash of a coverage's text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoverageId(u64);

impl CoverageId {
    pub(super) fn of(text: &str) -> CoverageId {
        CoverageId(xxhash_rust::xxh3::xxh3_64(text.as_bytes()))
    }
}

/// A part of a coverage's text.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub source: String,
    pub topic_prefix: String,
    pub coverage: CoverageId,
    /// Where `text` begins in the whole.
    pub offset: usize,
    pub total_bytes: usize,
    pub text: String,
}

/// Why a coverage cannot be sent or read.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CoverageError {
    #[error("the coverage has {0} bytes, where {MAX_BYTES} are allowed; spread the rules over several sources")]
    TooLarge(usize),
    #[error("the coverage is damaged: {0}")]
    Damaged(String),
    #[error("the coverage is of a later release; upgrade sidecars before invalidators")]
    Format,
}

#[derive(Serialize, Deserialize)]
struct Wire<Rules, Tables> {
    format: u32,
    rules: Rules,
    #[serde(skip_serializing_if = "Option::is_none")]
    schema: Option<Tables>,
}

/// A decoded coverage.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents {
    pub rules: Vec<CoveredRule>,
    /// Present if the source has tracked tables, and its catalog has been read.
    pub schema: Option<Arc<Schema>>,
}

/// A coverage in the form in which it is sent.
#[derive(Debug)]
pub struct Coverage {
    pub id: CoverageId,
    pub(super) text: String,
}

impl Coverage {
    pub fn new(rules: &[CoveredRule], schema: Option<&Schema>) -> Result<Coverage, CoverageError> {
        let text = serde_json::to_string(&Wire { format: FORMAT, rules, schema }).expect("a rule has string keys");
        if text.len() > MAX_BYTES {
            return Err(CoverageError::TooLarge(text.len()));
        }
        Ok(Coverage { id: CoverageId::of(&text), text })
    }

    pub fn size_bytes(&self) -> usize {
        self.text.len()
    }

    /// Splits the text, in order, into pieces of at most `piece_bytes`. That size must hold any one character.
    pub fn pieces(&self, source: &str, topic_prefix: &str, piece_bytes: usize) -> Vec<Piece> {
        let (mut pieces, mut offset) = (Vec::new(), 0);
        while offset < self.text.len() {
            let mut ends = (offset + 1..=self.text.len().min(offset + piece_bytes)).rev();
            let end = ends.find(|&end| self.text.is_char_boundary(end)).expect("a piece holds a character");
            pieces.push(Piece {
                source: source.to_owned(),
                topic_prefix: topic_prefix.to_owned(),
                coverage: self.id,
                offset,
                total_bytes: self.text.len(),
                text: self.text[offset..end].to_owned(),
            });
            offset = end;
        }
        pieces
    }

    /// Decodes the joined text of all the pieces with this id.
    pub fn decode(id: CoverageId, text: &str) -> Result<Contents, CoverageError> {
        let damaged = |error: serde_json::Error| CoverageError::Damaged(error.to_string());
        if CoverageId::of(text) != id {
            return Err(CoverageError::Damaged("its text does not have its hash".to_owned()));
        }
        let wire: Wire<&RawValue, &RawValue> = serde_json::from_str(text).map_err(damaged)?;
        if wire.format != FORMAT {
            return Err(CoverageError::Format);
        }
        let schema = wire.schema.map(|schema| serde_json::from_str(schema.get()).map(Arc::new));
        Ok(Contents {
            rules: serde_json::from_str(wire.rules.get()).map_err(damaged)?,
            schema: schema.transpose().map_err(damaged)?,
        })
    }
}
