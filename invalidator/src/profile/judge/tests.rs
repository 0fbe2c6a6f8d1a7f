//! Tests of `judge`. Each starts from a profile that was saved from a real, correct set-up, and breaks one thing.

use fenceline_config::{Config, ParseContext};

use super::*;
use crate::{
    AccessError,
    profile::{
        self, Part, TopicFacts,
        catalog::{Column, HIDDEN_BINLOG_FILTERS, TableKind, UNLOGGED_REPLICATION, XA_COMMITS},
    },
};

const UNWRAP: (&str, &str) = ("transforms.x.type", "io.debezium.transforms.ExtractNewRecordState");
const FILTER: (&str, &str) = ("transforms.x.type", "org.apache.kafka.connect.transforms.Filter");
const BY_TOPIC: [(&str, &str); 2] = [
    ("transforms.x.predicate", "p"),
    ("predicates.p.type", "org.apache.kafka.connect.transforms.predicates.TopicNameMatches"),
];

fn golden_profile() -> Profile {
    profile::saved::open(include_str!("../../../golden/profile.v1.json")).unwrap().remove("vcs").unwrap()
}

fn judged(change: impl FnOnce(&mut Profile)) -> Judgement {
    let mut config = Config::parse(include_str!("../../../../compose/fenceline.toml"), ParseContext::EMPTY).unwrap();
    // One rule for each table.
    config.rules.dedup_by_key(|rule| rule.table.clone());
    let mut profile = golden_profile();
    change(&mut profile);
    judge(&SourcePlan::all(&config)[0], &profile, &config.freshness)
}

/// The first letter of the state of each rule: `branch`, `tag` and `repository`. Then the cure of the worst.
fn states(change: impl FnOnce(&mut Profile)) -> String {
    let plan = judged(change).plan;
    let letters: String = plan.rules.iter().map(|planned| &planned.status.state.name()[..1]).collect();
    format!("{letters} {}", plan.report().rules[0].cure.clone().unwrap_or_default())
}

fn set(profile: &mut Profile, settings: &[(&str, &str)]) {
    let all = &mut profile.connector.known.as_mut().unwrap().settings;
    all.extend(settings.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())));
    all.extend(all.contains_key("transforms.x.type").then(|| ("transforms".to_owned(), "x".to_owned())));
}

fn catalog(profile: &mut Profile) -> &mut Catalog {
    profile.database.known.as_mut().unwrap()
}

fn tag(profile: &mut Profile) -> &mut Table {
    catalog(profile).tables.get_mut("public.tag").unwrap()
}

#[track_caller]
fn assert_starts(found: String, expected: &str) {
    assert!(found.starts_with(expected), "{found:?} does not begin with {expected:?}");
}

#[test]
fn example_is_verified_with_no_complaint() {
    assert_eq!(states(|_| ()), "vvv ");
    let Findings(findings) = judged(|_| ()).findings;
    assert!(findings.iter().all(|finding| finding.status == Status::Pass), "{findings:#?}");
}

#[test]
fn each_setting_of_the_connector_gives_its_state_and_its_cure() {
    let router = [
        ("transforms.x.type", "org.apache.kafka.connect.transforms.RegexRouter"),
        ("transforms.x.regex", r"vcs\.public\.(tag)"),
    ];
    let cases: [(&[(&str, &str)], &str); 20] = [
        (&[("skipped.operations", "t")], "vvv"),
        (&[("skipped.operations", "d")], "bbb set skipped.operations=none"),
        (&[("errors.tolerance", "all")], "uuu set errors.tolerance=none"),
        (&[("event.processing.failure.handling.mode", "skip")], "uuu set event.processing"),
        (&[("producer.override.acks", "1")], "uuu set producer.override.acks=all"),
        (&[("extended.headers.enabled", "false")], "uuu run Debezium 3.4 or later"),
        (&[("topic.prefix", "git")], "uuu set topic_prefix = \"git\""),
        (&[("database.dbname", "other")], "uuu make `database_url` end in /other"),
        (&[("table.exclude.list", "PUBLIC.T.*")], "vbv mend the connector's table.exclude.list"),
        (&[("schema.include.list", "other")], "bbb mend the connector's schema.include.list"),
        (&[("table.include.list", "(?!x).*")], "uuu write it without look-around"),
        (&[("table.include.list", "${file:/a:b}")], "uuu write the value itself"),
        (&[("skip.messages.without.change", "true")], "vvv"),
        (
            &[("skip.messages.without.change", "true"), ("column.mask.with.0.chars", "public.tag.commit_id")],
            "vbv set skip",
        ),
        (&[("converters", "own")], "uuu run a second connector"),
        (&[("transforms.x.type", "com.example.Seal")], "uuu keep x from public.branch"),
        (&[FILTER, BY_TOPIC[0], BY_TOPIC[1], ("predicates.p.pattern", ".*tag")], "vbv give x a predicate"),
        (
            &[("transforms.x.type", "com.example.Seal"), BY_TOPIC[0], BY_TOPIC[1], ("predicates.p.pattern", ".*tag")],
            "vuv",
        ),
        (&[router[0], router[1], ("transforms.x.replacement", "all.$1s")], "vbv set topic = \"all.tags\""),
        (&[UNWRAP, ("transforms.x.delete.tombstone.handling.mode", "drop")], "bbb set transforms.x.delete"),
    ];
    for (settings, expected) in cases {
        assert_starts(states(|profile| set(profile, settings)), expected);
    }
}

#[test]
fn debeziums_version_decides_what_its_defaults_drop() {
    let of = |version, settings: &[(&str, &str)], has_catalog: bool| {
        let judged = judged(|profile| {
            set(profile, settings);
            profile.connector.known.as_mut().unwrap().version = version;
            profile.database.known.take_if(|_| !has_catalog);
        });
        let complaints = judged.findings.0.into_iter().filter(|finding| finding.status >= Status::Warn);
        let complaints = complaints.filter(|finding| finding.check != "restarts");
        complaints
            .map(|finding| format!("{:?} {}", finding.best_state, finding.fix.unwrap()))
            .next()
            .unwrap_or_default()
    };
    for version in [None, Some((3, 3))] {
        assert_starts(
            states(|profile| profile.connector.known.as_mut().unwrap().version = version),
            "uuu run Debezium",
        );
    }
    assert_eq!(of(Some((3, 2)), &[UNWRAP], true), "");
    assert_starts(of(Some((3, 1)), &[UNWRAP], true), "Blind set transforms.x.delete");
    assert_starts(of(None, &[UNWRAP], true), "Unverified set transforms.x.delete");
    assert_eq!(of(Some((3, 1)), &[UNWRAP, ("transforms.x.delete.handling.mode", "rewrite")], true), "");
    assert_starts(of(Some((3, 2)), &[UNWRAP], false), "Unverified remove x from transforms");
    assert_starts(of(Some((1, 9)), &[], false), "Unverified set truncate.handling.mode=include");
    assert_eq!(of(Some((1, 9)), &[("truncate.handling.mode", "include")], false), "");
}

#[test]
fn each_fault_of_the_catalog_or_the_topics_gives_its_state_and_its_cure() {
    let publication = |profile: &mut Profile, change: &dyn Fn(&mut profile::catalog::Publication)| {
        change(catalog(profile).publications.get_mut("dbz_publication").unwrap());
    };
    assert_starts(states(|profile| tag(profile).kind = TableKind::View), "vbv write rules for the tables");
    assert_starts(states(|profile| tag(profile).kind = TableKind::Unlogged), "vbv ALTER TABLE public.tag SET LOGGED;");
    assert_starts(states(|profile| drop(catalog(profile).tables.remove("public.tag"))), "vbv mend the rule's `table`");
    assert_starts(states(|profile| drop(catalog(profile).tables.remove("public.heartbeat"))), "uuu CREATE TABLE");
    assert_starts(states(|profile| tag(profile).columns.retain(|column| column.name != "name")), "vuv its columns are");
    assert_starts(
        states(|profile| publication(profile, &|publication| publication.all_tables = false)),
        "bbb ALTER PUBLICATION dbz_publication ADD",
    );
    assert_starts(
        states(|profile| publication(profile, &|publication| publication.writes.truncate(2))),
        "bbb ALTER PUBLICATION dbz_publication SET",
    );
    assert_starts(states(|profile| profile.topics.known.as_mut().unwrap().brokers = 3), "uuu raise it to 3");
    assert_starts(states(|profile| profile.database = Part::default()), "uuu set `database_url`");
}

#[test]
fn table_that_a_publication_of_all_tables_excepts_is_blind_and_so_are_its_partitions() {
    let except = |profile: &mut Profile, name: &str| {
        catalog(profile).publications.get_mut("dbz_publication").unwrap().excepted.insert(name.to_owned());
    };
    assert_starts(states(|profile| except(profile, "public.tag")), "vbv take it off the EXCEPT list");
    let below_an_excepted_root = states(|profile| {
        let root = Table { name: "root".into(), kind: TableKind::Partitioned, ..tag(profile).clone() };
        catalog(profile).tables.insert(root.full_name(), root);
        tag(profile).parents.push("public.root".into());
        except(profile, "public.root");
    });
    assert_starts(below_an_excepted_root, "vbv");
}

#[test]
fn each_way_to_thin_the_log_gives_its_state_and_its_cure() {
    for (setting, value, expected) in [
        ("binlog_row_value_options", "PARTIAL_JSON", "bbb SET GLOBAL binlog_row_value_options = '';"),
        ("log_bin_compress", "1", "bbb SET GLOBAL log_bin_compress = 0;"),
        (UNLOGGED_REPLICATION, "true", "bbb put log_replica_updates"),
        (XA_COMMITS, "1/0", "vvv"),
    ] {
        assert_starts(states(|profile| catalog(profile).settings.extend([(setting.into(), value.into())])), expected);
    }
    assert_starts(states(|profile| set(profile, &[("slot.stream.params", "origin=none")])), "uuu remove `origin`");
    assert_starts(states(|profile| tag(profile).doubt = Some("is system-versioned".into())), "vuv keep its rows");
}

#[test]
fn generated_column_in_whole_old_rows_is_told_before_an_upgrade_and_no_cure_leads_to_it() {
    let told = |version, identity: Option<Vec<String>>| {
        let Findings(findings) = judged(|profile| {
            catalog(profile).version = version;
            tag(profile).columns.push(Column { name: "twice".into(), is_unlogged: true, ..Column::default() });
            (tag(profile).replica_identity, tag(profile).primary_key) = (identity, vec!["commit_id".into()]);
        })
        .findings;
        let complaints = findings.into_iter().filter(|finding| finding.status != Status::Pass);
        complaints
            .map(|finding| format!("{:?} {}: {}", finding.status, finding.check, finding.fix.unwrap()))
            .collect::<String>()
    };
    assert_starts(told(15, None), "Warn writes: ALTER TABLE public.tag REPLICA IDENTITY DEFAULT");
    assert_starts(told(18, None), "Fail writes: ALTER TABLE public.tag REPLICA IDENTITY DEFAULT");
    assert!(told(18, Some(vec!["commit_id".into()])).contains("old_row: make the key from the primary key"));
}

#[test]
fn set_up_that_could_lose_a_change_unseen_leaves_rules_unverified() {
    let facts = |replicas, settings: &[(&str, &str)]| TopicFacts {
        partitions: 1,
        replicas,
        settings: settings.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect(),
    };
    let with_bus = |facts: TopicFacts| {
        states(|profile| profile.topics.known.as_mut().unwrap().bus = Some(("bus".to_owned(), facts)))
    };
    assert_eq!(with_bus(facts(3, &[("min.insync.replicas", "2")])), "vvv ");
    assert_starts(with_bus(facts(3, &[("min.insync.replicas", "1")])), "uuu kafka-configs.sh --alter --topic bus");
    assert_starts(with_bus(facts(1, &[("unclean.leader.election.enable", "true")])), "uuu kafka-configs.sh");
    assert_starts(with_bus(facts(1, &[])), "uuu allow DescribeConfigs");

    for (lag_ms, expected) in [("0", "vuv kafka-configs.sh"), ("10000", "vvv")] {
        let compacted = facts(1, &[("cleanup.policy", "compact"), ("min.compaction.lag.ms", lag_ms)]);
        let topic = ("vcs.public.tag".to_owned(), compacted);
        assert_starts(states(|profile| profile.topics.known.as_mut().unwrap().topics.extend([topic])), expected);
    }
    let hidden = (HIDDEN_BINLOG_FILTERS.to_owned(), "true".to_owned());
    assert_starts(states(|profile| catalog(profile).settings.extend([hidden])), "uuu GRANT PROCESS, REPLICATION");
}

#[test]
fn version_that_looks_like_a_time_needs_whole_old_rows() {
    let state = |replica_identity: Option<Vec<String>>| {
        let rule = "[[rule]]\ntable = 'public.tag'\nkey = 'tagged:{name}'\nversion = 'updated_unix'";
        let text = format!("{}\n{rule}", include_str!("../../../../compose/fenceline.toml"));
        let config = Config::parse(&text, ParseContext::EMPTY).unwrap();
        let mut profile = golden_profile();
        let column = Column { name: "updated_unix".into(), kind: "int8".into(), ..Column::default() };
        tag(&mut profile).columns.push(column);
        tag(&mut profile).replica_identity = replica_identity;
        judge(&SourcePlan::all(&config)[0], &profile, &config.freshness).plan.rules.last().unwrap().status.state
    };
    assert_eq!([state(None), state(Some(vec!["name".into()]))], [RuleState::Verified, RuleState::Unverified]);
}

#[test]
fn blind_rule_stays_blind_when_the_profile_is_lost_or_has_no_catalog() {
    let excluded = |change: fn(&mut Profile)| {
        states(|profile| {
            set(profile, &[("table.exclude.list", "public.tag")]);
            change(profile);
        })
    };
    assert_starts(excluded(|profile| profile.connector.lost = Some(AccessError::transient("away", "wait"))), "ubu");
    assert_starts(excluded(|profile| profile.database = Part::default()), "ubu");
}

#[test]
fn digest_moves_only_for_the_rules_concerned_and_is_the_same_however_a_part_was_lost() {
    let digests = |change: &dyn Fn(&mut Profile)| {
        judged(change).plan.rules.iter().map(|planned| planned.digest).collect::<Vec<_>>()
    };
    let moved = |change: &dyn Fn(&mut Profile)| {
        digests(change).iter().zip(digests(&|_| ())).map(|(now, then)| *now != then).collect::<Vec<_>>()
    };
    assert_eq!(moved(&|profile| tag(profile).identity = Some("new".into())), [false, true, false]);
    assert_eq!(moved(&|profile| tag(profile).columns.push(Column::default())), [false, true, false]);
    assert_eq!(moved(&|profile| set(profile, &[("decimal.handling.mode", "string")])), [true; 3]);
    assert_eq!(
        moved(&|profile| drop(profile.topics.known.as_mut().unwrap().topics.remove("vcs.public.branch"))),
        [false; 3]
    );
    let lost = Some(AccessError::transient("away", "wait"));
    assert_eq!(moved(&|profile| profile.database.lost = lost.clone()), [true; 3]);
    assert_eq!(
        digests(&|profile| (profile.database.lost, profile.connector.lost) = (lost.clone(), lost.clone())),
        digests(&|profile| (profile.database, profile.connector) = Default::default())
    );
}

/// The mark is the start of the SHA-256 of the SHA-256 of the JSON array `[text, null, null, null]`, where `text` is:
///
/// ```text
/// ("public.t", "vcs.public.t", false, [Insert, Update, Delete], Key, "k:{id}", None, false, [], [("id", Uuid)]) Auto [120] false
/// ```
#[test]
fn mark_that_checkpoints_store_keeps_its_value() {
    let text = "
        [kafka]
        brokers = '127.0.0.1:9092'
        [[source]]
        name = 'vcs'
        topic_prefix = 'vcs'
        heartbeat_table = 'public.heartbeat'
        connect_url = 'http://127.0.0.1:8083'
        connector = 'vcs'
        unavailable_value_placeholder = 'x'
        [[rule]]
        table = 'public.t'
        key = 'k:{id}'
        types = { id = 'uuid' }";
    let config = Config::parse(text, ParseContext::EMPTY).unwrap();
    let plan = judge(&SourcePlan::all(&config)[0], &Profile::default(), &config.freshness).plan;
    assert_eq!(plan.marks("vcs.public.t").texts(), ["9ee36072fb26"]);
}
