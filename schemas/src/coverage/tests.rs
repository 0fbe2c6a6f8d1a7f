//! The coverage's stored format, and the sample rules that the header's tests share.

use std::collections::BTreeMap;

use super::{
    encoding::{Contents, Coverage, CoverageError, CoverageId, MAX_PIECE_BYTES},
    rule::{CoveredRule, Target, WriteKind},
    schema::{Changes, Relation, Schema, TagColumn, TagKind, TrackedTable, Tracking},
    spelling::Spelling,
};
use crate::{engine::Engine, rule_state::RuleState};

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
fn golden_coverage_with_a_schema_opens_whole_and_is_what_we_write() {
    let golden = include_str!("../../golden/coverage.v1.schema.json").trim_ascii_end();
    let rules = vec![CoveredRule {
        template: "fl:t:vcs:public.branch:id={id}".into(),
        columns: [("id".to_owned(), Spelling::Integer)].into(),
        widens_to: None,
        digest: Some(u64::MAX),
        ..golden_rules().remove(0)
    }];
    let tag_columns = [("id", TagKind::Integer), ("code", TagKind::Uuid)];
    let tracked = Tracking::Tracked(TrackedTable {
        table: "public.branch".into(),
        columns: ["id", "code", "day", "hour"].map(str::to_owned).into(),
        tag_columns: tag_columns.map(|(name, kind)| TagColumn { name: name.into(), kind }).into(),
        dates: vec!["day".into()],
        times: vec!["hour".into()],
    });
    let relation =
        |name: &str, tracking, changes| Relation { schema: "public".into(), name: name.into(), tracking, changes };
    let others =
        [Tracking::Untracked, Tracking::Unverified, Tracking::View, Tracking::RowSecurity, Tracking::VolatileColumn];
    let others = ["a", "b", "c", "d", "e"].into_iter().zip(others).map(|(name, it)| relation(name, it, Changes::Any));
    let schema = Schema {
        engine: Engine::MySql,
        database: "vcs".into(),
        database_id: "00ff".into(),
        names_ignore_case: true,
        relations: [relation("branch", tracked, Changes::Tables(vec!["a".into()]))].into_iter().chain(others).collect(),
        user_functions: vec!["slug".into()],
        user_operators: vec!["<#>".into()],
        user_casts: vec!["int4".into()],
    };
    assert_eq!(Coverage::new(&rules, Some(&schema)).unwrap().text, golden);
    assert_eq!(Coverage::decode(CoverageId::of(golden), golden), Ok(Contents { rules, schema: Some(schema.into()) }));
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
