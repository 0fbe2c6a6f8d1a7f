//! Tests of tracked tables, from a profile to the invalidations and the coverage.

use fenceline_config::{Config, ParseContext};
use fenceline_schemas::{
    Invalidation,
    coverage::{Coverage, Tracking},
};
use serde_json::{Value, json};

use super::*;
use crate::{
    decode::Message,
    profile::{
        self,
        overview::{Overview, RelationFacts},
    },
    registry::SchemaFile,
    rules::widening::Widening,
    stream::Stream,
};

const TRACKED: &str =
    "[source.tracked]\n'public.branch' = ['id', 'repo_id']\n'public.repository' = ['id', 'lock_version']\n";

fn overview(profile: &mut Profile) -> &mut Overview {
    profile.database.known.as_mut().unwrap().overview.get_or_insert_default()
}

/// The plan under the golden profile, in which `branch` has whole old rows and `repository` has not. The first rule is
/// a written one.
fn plan_of(tracked: &str, change: impl FnOnce(&mut Profile)) -> Arc<SourcePlan> {
    let text = format!(
        "[[source]]\nname = 'vcs'\ntopic_prefix = 'vcs'\nheartbeat_table = 'public.heartbeat'\nconnect_url = 'http://connect'\n\
         database_url = 'postgres://vcs'\n{tracked}[[rule]]\ntable = 'public.tag'\nkey = 'tag:{{id}}'"
    );
    let config = Config::parse(&text, ParseContext::EMPTY).unwrap();
    let mut profile =
        profile::saved::open(include_str!("../../../golden/profile.v1.json")).unwrap().remove("vcs").unwrap();
    let relations = ["branch", "repository", "tag"].map(|name| RelationFacts::new("public".into(), name.into())).into();
    *overview(&mut profile) = Overview { database_id: Some("7".into()), relations, ..Overview::default() };
    change(&mut profile);
    judge(&SourcePlan::all(&config)[0], &profile, &config.freshness).plan
}

/// The invalidations of one change, without the table's prefix. The prefix itself is shown as `all`.
fn tags_of(table: &str, op: &str, before: Value, after: Value) -> String {
    let mut stream = Stream::new(plan_of(TRACKED, |_| ()), &format!("vcs.public.{table}"), None);
    let (value, mut out) = (json!({"op": op, "before": before, "after": after}).to_string(), Vec::new());
    let message = Message { key: Some(b"{}"), value: Some(value.as_bytes()), headers: &|_| None };
    stream.process(message, &mut SchemaFile::parse("{}").unwrap(), &mut out);
    let shown = out.iter().map(|output| match &output.invalidation {
        Invalidation::Prefix { prefix } => String::from_utf8_lossy(prefix) + "all",
        tag => String::from_utf8_lossy(tag.target()),
    });
    Vec::from_iter(shown).join(" ").replace(&format!("fl:t:vcs:public.{table}:"), "")
}

#[test]
fn record_that_belies_the_catalog_invalidates_the_whole_table() {
    let row = |repo_id: Value| json!({"id": 0, "repo_id": repo_id});
    assert_eq!(tags_of("branch", "u", row(json!(0)), row(json!(5))), "* id=0 repo_id=0 repo_id=5");
    assert_eq!(tags_of("branch", "u", Value::Null, row(json!(5))), "all");
    assert_eq!(tags_of("branch", "t", Value::Null, Value::Null), "all");
    for wrong in [row(Value::Null), row(json!("5")), row(json!(true)), json!({"id": 0})] {
        assert_eq!(tags_of("branch", "d", wrong, Value::Null), "all");
    }
}

#[test]
fn table_without_whole_old_rows_has_tags_for_its_primary_key_only() {
    assert_eq!(tags_of("repository", "u", Value::Null, json!({"id": 1, "lock_version": 2})), "* id=1");
    let states = plan_of(TRACKED, |_| ()).rules[2].covered().into_iter().map(|rule| rule.state);
    assert_eq!(Vec::from_iter(states), [RuleState::Verified, RuleState::Verified, RuleState::Unverified]);
}

#[test]
fn what_changes_a_statements_meaning_changes_the_digests_and_the_coverage_of_the_affected_tables_alone() {
    let before = plan_of(TRACKED, |_| ());
    let changed = |change: &dyn Fn(&mut Overview)| {
        let after = plan_of(TRACKED, |profile| change(overview(profile)));
        let pairs = before.rules.iter().zip(&after.rules);
        assert!(pairs.clone().all(|(a, b)| (a.digest == b.digest) == (a.covered() == b.covered())));
        Vec::from_iter(pairs.map(|(before, after)| before.digest != after.digest))
    };
    let add = |name: &'static str| {
        move |it: &mut Overview| it.relations.push(RelationFacts::new("tenant".into(), name.into()))
    };
    assert_eq!(changed(&add("other")), [false; 3]);
    assert_eq!(changed(&add("branch")), [false, true, false]);
    assert_eq!(changed(&|it| it.relations[1].has_row_security = true), [false, false, true]);
    assert_eq!(changed(&|it| _ = it.user_operators.insert("=".into())), [false, true, true]);
    assert_eq!(changed(&|it| _ = it.user_casts.insert("text".into())), [false, true, true]);
    assert_eq!(changed(&|it| it.identity.push('x')), [false, true, true]);
}

#[test]
fn without_the_databases_id_no_table_is_verified_and_the_written_rules_are() {
    let plan = plan_of(TRACKED, |profile| overview(profile).database_id = None);
    let report = plan.report();
    assert_eq!((report.verified, report.unverified, plan.schema.is_none()), (1, 2, true));
}

#[test]
fn second_partition_leaves_no_table_tracked() {
    let is_tracked = |is_unordered| {
        let coverage = plan_of(TRACKED, |_| ()).coverage(is_unordered).unwrap().unwrap().coverage;
        let text = &coverage.pieces("vcs", "vcs", 1 << 20)[0].text;
        let schema = Coverage::decode(coverage.id, text).unwrap().schema.unwrap();
        schema.relations.iter().any(|relation| matches!(relation.tracking, Tracking::Tracked(_)))
    };
    assert_eq!([false, true].map(is_tracked), [true, false]);
}

#[test]
fn schema_that_is_too_large_leaves_the_written_rules_covered() {
    let plan = plan_of(TRACKED, |profile| overview(profile).user_functions = ["f".repeat(3 << 20)].into());
    let planned = plan.coverage(false).unwrap().unwrap();
    assert!(planned.left_out.is_some());
    assert_eq!(
        planned.coverage.id,
        plan_of("", |it| it.database.known.as_mut().unwrap().overview = None)
            .coverage(false)
            .unwrap()
            .unwrap()
            .coverage
            .id
    );
}

#[test]
fn thousand_tables_widen_with_one_prefix_and_have_a_short_report() {
    let lines: String = (0..1000).map(|number| format!("'public.t{number}' = ['id']\n")).collect();
    let (plan, mut out) = (plan_of(&format!("[source.tracked]\n{lines}"), |_| ()), Vec::new());
    plan.widen_source(Widening::NewBus, "", &mut out);
    assert_eq!(Vec::from_iter(out.iter().map(|output| output.invalidation.target())), [&b"fl:t:vcs:"[..], b"tag:"]);
    let report = plan.report();
    assert!(report.unverified == 1000 && report.rules.len() < 20, "{report:?}");
}

#[test]
fn dropped_keys_are_harmless_to_tags_unless_the_heartbeat_loses_its_headers() {
    let states = |spared: &str| {
        let plan = plan_of(TRACKED, |profile| {
            let settings = [
                ("transforms", "x"),
                ("transforms.x.type", "org.apache.kafka.connect.transforms.DropHeaders"),
                ("transforms.x.predicate", "p"),
                ("transforms.x.negate", "true"),
                ("predicates.p.type", "org.apache.kafka.connect.transforms.predicates.TopicNameMatches"),
                ("predicates.p.pattern", spared),
            ];
            profile
                .connector
                .known
                .as_mut()
                .unwrap()
                .settings
                .extend(settings.map(|(key, value)| (key.into(), value.into())));
        });
        String::from_iter(plan.rules.iter().map(|planned| &planned.status.state.name()[..1]))
    };
    assert_eq!([".*(heartbeat|tag)", ".*heartbeat", ".*tag"].map(states), ["vvv", "uvv", "vuu"]);
}
