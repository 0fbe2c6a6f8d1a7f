//! The coverage's stored format, and the sample rules that the header's tests share.

use std::collections::BTreeMap;

use super::{
    encoding::{Contents, Coverage, CoverageError, CoverageId, MAX_PIECE_BYTES},
    rule::{CoveredRule, Target, WriteKind},
    spelling::Spelling,
};
use crate::rule_state::RuleState;

const GOLDEN: &str = include_str!("../../golden/coverage.v1.json").trim_ascii_end();

pub fn golden_rules() -> Vec<CoveredRule> {
    let columns = [("id", Spelling::Integer), ("größe", Spelling::Decimal(2)), ("name", Spelling::Text)];
    let local = CoveredRule {
        table: "public.branch".into(),
        template: "{id}-{größe}-{name}".into(),
        target: Target::Key,
        on: WriteKind::ALL.into(),
        state: RuleState::Verified,
        columns: columns.map(|(name, spelling)| (name.to_owned(), spelling)).into(),
        widens_to: Some(vec![b"1".into(), b"\xff".into()]),
        source: None,
        digest: None,
    };
    let other = CoveredRule {
        target: Target::Prefix,
        on: vec![WriteKind::Delete],
        state: RuleState::Unverified,
        columns: BTreeMap::new(),
        widens_to: None,
        source: Some("ci".into()),
        ..local.clone()
    };
    vec![local, other]
}

#[test]
fn golden_coverage_of_format_1_opens_whole_and_is_what_we_write() {
    assert_eq!(Coverage::decode(CoverageId::of(GOLDEN), GOLDEN), Ok(Contents { rules: golden_rules(), schema: None }));
    assert_eq!(Coverage::new(&golden_rules(), None).unwrap().text, GOLDEN);
}

#[test]
fn pieces_of_any_size_add_up_to_the_text() {
    let coverage = Coverage::new(&golden_rules(), None).unwrap();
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
        assert!(matches!(Coverage::decode(id, text), Err(CoverageError::Damaged(_))));
    }
    assert_eq!(Coverage::decode(CoverageId::of(later), later), Err(CoverageError::Format));
    let many: Vec<_> = golden_rules().into_iter().cycle().take(20_000).collect();
    assert!(matches!(Coverage::new(&many, None), Err(CoverageError::TooLarge(_))));
}
