//! Coverage: the rules that a source's invalidators follow, as they tell the sidecars.
//!
//! A sidecar keeps a value for longer than `max_lag` only if verified rules print its key. The coverage is JSON, named
//! by its own hash, and travels in `Piece`s. Each watermark names the coverage that it was proved under.

mod spelling;

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
pub use spelling::{Fit, Spelling};

use crate::RuleState;

const FORMAT: u32 = 1;
/// Enough for about 10,000 rules.
pub const MAX_BYTES: usize = 2 << 20;
pub const MAX_PIECE_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CoveredRule {
    pub table: String,
    pub template: String,
    pub target: Target,
    pub on: Vec<Write>,
    pub state: RuleState,
    /// A column that is missing here has `Spelling::Unknown`.
    pub columns: BTreeMap<String, Spelling>,
    /// The prefixes that a widening of the rule invalidates, where that is not simply the template's fixed start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub widens_to: Option<Vec<Vec<u8>>>,
    /// Given for a rule of another source that may print the same keys. It proves nothing here, and tells a sidecar
    /// to expect that rule in that source's coverage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
}

/// A kind of write to a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Write {
    Insert,
    Update,
    Delete,
}

impl Write {
    pub const ALL: [Write; 3] = [Write::Insert, Write::Update, Write::Delete];
}

/// What a rule's template names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    Key,
    Prefix,
}

/// The hash of a coverage's text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoverageId(u64);

impl CoverageId {
    fn of(text: &str) -> CoverageId {
        CoverageId(xxhash_rust::xxh3::xxh3_64(text.as_bytes()))
    }
}

/// Who made a report, and under which coverage its watermark was proved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    /// It tells two installations apart whose sources have the same name.
    pub topic_prefix: String,
    pub coverage: Option<CoverageId>,
}

/// A source that reports on the bus, and is not one of this configuration's.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stranger {
    pub source: String,
    pub topic_prefix: String,
    /// That of our source with the same name, if there is one.
    pub our_topic_prefix: Option<String>,
}

impl Stranger {
    pub fn cure(&self) -> &'static str {
        "give each installation a `bus` of its own in [kafka]; if there is only one, give all its processes the same \
         [[source]] sections, and a relayed source its `topic_prefix`"
    }
}

impl fmt::Display for Stranger {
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

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("the coverage has {0} bytes, where {MAX_BYTES} are allowed; spread the rules over several sources")]
    TooLarge(usize),
    #[error("the coverage is damaged: {0}")]
    Damaged(String),
    #[error("the coverage is of a later release; upgrade sidecars before invalidators")]
    Format,
}

#[derive(Serialize, Deserialize)]
struct Wire<Rules> {
    format: u32,
    rules: Rules,
}

/// A coverage in the form in which it is sent.
#[derive(Debug)]
pub struct Coverage {
    pub id: CoverageId,
    text: String,
}

impl Coverage {
    pub fn new(rules: &[CoveredRule]) -> Result<Coverage, Unusable> {
        let text = serde_json::to_string(&Wire { format: FORMAT, rules }).expect("a rule has string keys");
        if text.len() > MAX_BYTES {
            return Err(Unusable::TooLarge(text.len()));
        }
        Ok(Coverage { id: CoverageId::of(&text), text })
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    /// In order, each of at most `piece_bytes`, which must hold one character.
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

    /// From the text of all the pieces with this id.
    pub fn read(id: CoverageId, text: &str) -> Result<Vec<CoveredRule>, Unusable> {
        let damaged = |error: serde_json::Error| Unusable::Damaged(error.to_string());
        if CoverageId::of(text) != id {
            return Err(Unusable::Damaged("its text does not have its hash".to_owned()));
        }
        let wire: Wire<&serde_json::value::RawValue> = serde_json::from_str(text).map_err(damaged)?;
        if wire.format == FORMAT {
            serde_json::from_str(wire.rules.get()).map_err(damaged)
        } else {
            Err(Unusable::Format)
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    const GOLDEN: &str = include_str!("../../golden/coverage.v1.json").trim_ascii_end();

    pub fn golden_rules() -> Vec<CoveredRule> {
        let columns = [("id", Spelling::Integer), ("größe", Spelling::Decimal(2)), ("name", Spelling::Text)];
        let own = CoveredRule {
            table: "public.branch".into(),
            template: "{id}-{größe}-{name}".into(),
            target: Target::Key,
            on: Write::ALL.into(),
            state: RuleState::Verified,
            columns: columns.map(|(name, spelling)| (name.to_owned(), spelling)).into(),
            widens_to: Some(vec![b"1".into(), b"\xff".into()]),
            source: None,
        };
        let other = CoveredRule {
            target: Target::Prefix,
            on: vec![Write::Delete],
            state: RuleState::Unverified,
            columns: BTreeMap::new(),
            widens_to: None,
            source: Some("ci".into()),
            ..own.clone()
        };
        vec![own, other]
    }

    #[test]
    fn golden_coverage_of_format_1_opens_whole_and_is_what_we_write() {
        assert_eq!(Coverage::read(CoverageId::of(GOLDEN), GOLDEN), Ok(golden_rules()));
        assert_eq!(Coverage::new(&golden_rules()).unwrap().text, GOLDEN);
    }

    #[test]
    fn pieces_of_any_size_add_up_to_the_text() {
        let coverage = Coverage::new(&golden_rules()).unwrap();
        for size in [4, 5, 7, 100, MAX_PIECE_BYTES] {
            let mut text = String::new();
            for piece in coverage.pieces("vcs", "vcs", size) {
                assert!(piece.offset == text.len() && piece.text.len() <= size);
                text += &piece.text;
            }
            assert_eq!(text, GOLDEN);
        }
    }

    #[test]
    fn cut_changed_later_or_huge_coverage_is_unusable() {
        let (id, later) = (CoverageId::of(GOLDEN), r#"{"format":2,"rules":"of another shape"}"#);
        for text in [&GOLDEN[..GOLDEN.len() - 1], &GOLDEN.replace("unverified", "verified")] {
            assert!(matches!(Coverage::read(id, text), Err(Unusable::Damaged(_))));
        }
        assert_eq!(Coverage::read(CoverageId::of(later), later), Err(Unusable::Format));
        let many: Vec<_> = golden_rules().into_iter().cycle().take(20_000).collect();
        assert!(matches!(Coverage::new(&many), Err(Unusable::TooLarge(_))));
    }
}
