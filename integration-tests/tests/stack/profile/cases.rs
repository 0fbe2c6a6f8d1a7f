//! Set-ups of PostgreSQL and Debezium in which a change does not arrive as its rule expects.

use super::*;

#[derive(PartialEq)]
enum Expected {
    /// The key misses, and the bystander still hits.
    Exact,
    /// The key misses, and keys stay cached at other times.
    Widened,
    /// No key of the rule lives past `max_lag`, and the reported cure contains this text.
    Blind(&'static str),
}
use Expected::*;

struct Case {
    schema: &'static str,
    connector: &'static [(&'static str, &'static str)],
    table: &'static str,
    template: &'static str,
    /// Added to the rule.
    rule: &'static str,
    topics: &'static [&'static str],
    change: &'static str,
    key: &'static str,
    bystander: &'static str,
    expected: Expected,
}

const CASE: Case = Case {
    schema: TABLE,
    connector: &[],
    table: "public.t",
    template: "k:{id}",
    rule: "",
    topics: &["public.t"],
    change: "update t set v = 1 where id = 7",
    key: "k:7",
    bystander: "k:8",
    expected: Exact,
};

const BY_LOGIN: Case = Case {
    schema: "create table t (id int primary key, login text not null, v int); insert into t values (7, 'ann', 0), (8, 'bo', 0)",
    template: "k:{login}",
    key: "k:ann",
    bystander: "k:bo",
    expected: Widened,
    ..CASE
};
const FULL_LOGINS: &str =
    "create table t (id int primary key, login text not null, v int); alter table t replica identity full;
    insert into t values (7, 'ann', 0), (8, 'bo', 0)";
const BY_SLUG: &str =
    "create table t (id int primary key, slug text not null, v int); create unique index by_slug on t (slug);
    alter table t replica identity using index by_slug; insert into t values (7, 'a', 0), (8, 'b', 0)";
const PARTITIONED: &str = "create table t (id int primary key, v int) partition by list (id);
    create table t_7 partition of t for values in (7); create table t_rest partition of t default; insert into t values (7, 0), (8, 0)";

fn run(name: &str, case: Case) {
    let stack = Stack::shared();
    // The second rule shows that only the first is widened.
    let config = format!(
        "[[rule]]\ntable = '{}'\nkey = '{}'\n{}\n[[rule]]\ntable = 'public.other'\nkey = 'other:{{id}}'",
        case.table, case.template, case.rule
    );
    let schema = format!("create table other (id int primary key); {}", case.schema);
    let options =
        SetupOptions { schema: &schema, connector: case.connector, config: &config, topics: case.topics, ..OPTIONS };
    let mut setup = Setup::new(&stack, BINARY, &format!("case_{}", &name[..name.len().min(50)]), options);
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    pod.write_local("other:1", "old");
    if let Blind(cure) = case.expected {
        assert_eq!(invalidator.rule_state(case.template).as_deref(), Some("blind"), "{}", invalidator.process.log());
        let reported = eventually("the sidecar hears of it", || {
            Some(pod.status()["rules"][0].take()).filter(|rules| rules["blind"] == 1).ok_or(())
        });
        assert!(reported["rules"][0]["cure"].as_str().unwrap().contains(cure), "{reported}");
        // Nothing will invalidate it, so neither a fill nor a written value keeps its hour.
        pod.fill(case.key, "old");
        assert_eq!(pod.status()["cut_short"][0]["reason"], "blind");
        assert_eq!(pod.redis().call(&["FL.WRITE", case.key, "old"]).text(), "OK");
    } else {
        assert_eq!(invalidator.rule_state(case.template).as_deref(), Some("verified"), "{}", invalidator.process.log());
        pod.write_local_all(&[case.key, case.bystander], "old");
    }
    setup.sql(case.change);
    pod.catch_up();
    let response = pod.get(case.key);
    let ends_in_time = matches!(case.expected, Blind(_)) && ttl_ms(&response).is_some_and(|ms| ms < 30_000);
    assert!(response.status == 404 || ends_in_time, "{} for {:?} ms", response.status, ttl_ms(&response));
    pod.assert_hit("other:1", "old");
    if case.expected == Exact {
        pod.assert_hit(case.bystander, "old");
    }
}

macro_rules! cases {
    ($($name:ident: $case:expr;)*) => {$(
        #[test]
        fn $name() {
            run(stringify!($name), $case);
        }
    )*};
}

cases! {
    ordinary: CASE;
    replica_identity_is_an_index: Case { schema: BY_SLUG, change: "delete from t where id = 7", expected: Widened, ..CASE };
    primary_key_changes_outside_the_replica_identity: Case { schema: BY_SLUG, change: "update t set id = 9 where id = 7", expected: Widened, ..CASE };
    key_is_made_of_the_replica_identity: Case {
        schema: BY_SLUG, template: "k:{slug}", change: "update t set slug = 'c' where id = 7", key: "k:a", bystander: "k:b", ..CASE
    };
    record_key_is_not_the_primary_key: Case {
        connector: &[("message.key.columns", "public.t:login")], change: "update t set login = 'anna' where id = 7", ..BY_LOGIN
    };
    full_old_row_needs_no_word_in_the_rule: Case { schema: FULL_LOGINS, change: "update t set login = 'anna' where id = 7", expected: Exact, ..BY_LOGIN };
    masked_column: Case { schema: FULL_LOGINS, connector: &[("column.mask.with.4.chars", "public.t.login")], rule: "old_row = 'full'", ..BY_LOGIN };
    cut_column: Case { schema: FULL_LOGINS, connector: &[("column.truncate.to.2.chars", "public.t.login")], ..BY_LOGIN };
    generated_column: Case {
        schema: "create table t (id int primary key, v int, twice int generated always as (id * 2) stored);
            alter table t replica identity full; insert into t values (7, 0), (8, 0);
            do $$ begin execute 'create publication dbz_publication for all tables with (publish_generated_columns = stored)';
            exception when syntax_error then null; end $$",
        template: "k:{twice}", key: "k:14", bystander: "k:16", expected: Widened, ..CASE
    };
    bytes_as_base64_text: Case {
        schema: r"create table t (id bytea primary key, v int); insert into t values ('\x00ff10', 0), ('\x01', 0)",
        connector: &[("binary.handling.mode", "base64")],
        change: r"update t set v = 1 where id = '\x00ff10'", key: "k:00ff10", bystander: "k:01", ..CASE
    };
    decimal_with_no_schema: Case {
        schema: "create table t (id numeric(12,0) primary key, v int); insert into t values (1032, 0), (8, 0)",
        change: "update t set v = 1 where id = 1032", key: "k:1032", ..CASE
    };
    microseconds_cut_to_milliseconds: Case {
        schema: "create table t (id timestamp primary key, v int); insert into t values ('2026-03-04 05:06:07.000089', 0), ('2026-01-01', 0)",
        connector: &[("time.precision.mode", "connect")],
        change: "update t set v = 1 where id > '2026-03-01'",
        key: "k:2026-03-04T05:06:07.000089Z", bystander: "k:2026-01-01T00:00:00Z", expected: Widened, ..CASE
    };
    table_is_not_captured: Case {
        connector: &[("table.include.list", "public.heartbeat,public.other")], expected: Blind("table.include.list"), ..CASE
    };
    change_is_in_an_excluded_column: Case {
        schema: "create table t (id int primary key, v int, body text); alter table t replica identity full; insert into t values (7, 0), (8, 0)",
        connector: &[("column.exclude.list", "public.t.body"), ("skip.messages.without.change", "true")],
        change: "update t set body = 'new' where id = 7", expected: Blind("skip.messages.without.change=false"), ..CASE
    };
    publication_has_a_row_filter: Case {
        schema: "create table t (id int primary key, v int); insert into t values (7, 0), (8, 0);
            create publication dbz_publication for table heartbeat, other, t where (id > 7)",
        expected: Blind("ALTER PUBLICATION dbz_publication DROP TABLE public.t;"), ..CASE
    };
    truncates_are_skipped_by_default: Case { connector: &[("skipped.operations", "t")], change: "truncate t", expected: Widened, ..CASE };
    partition_is_dropped: Case {
        schema: PARTITIONED, table: "public.t_*", topics: &["public.t_7", "public.t_rest"], change: "drop table t_7", expected: Widened, ..CASE
    };
    rule_names_a_root_whose_partitions_have_their_own_topics: Case { schema: PARTITIONED, expected: Blind("public.t_*"), ..CASE };
    partitions_are_published_via_their_root: Case {
        schema: "create table t (id int primary key, v int) partition by list (id); create table t_all partition of t default;
            insert into t values (7, 0), (8, 0); create publication dbz_publication for all tables with (publish_via_partition_root)",
        ..CASE
    };
    rule_has_the_logical_name_of_routed_shards: Case {
        schema: "create table shard_a (id int primary key, v int); create table shard_b (like shard_a including all); insert into shard_b values (7, 0)",
        connector: &[
            ("transforms", "route"),
            ("transforms.route.type", "io.debezium.transforms.ByLogicalTableRouter"),
            ("transforms.route.topic.regex", r"(.*)\.public\.shard_.*"),
            ("transforms.route.topic.replacement", "$1.shards"),
        ],
        rule: "topic = '$name.shards'", topics: &["shards"], change: "update shard_b set v = 1", ..CASE
    };
    change_is_undone_between_two_looks: Case {
        schema: "create table t (id int primary key, v int); insert into t values (7, 0), (8, 0);
            create publication dbz_publication for table heartbeat, other, t",
        change: "alter publication dbz_publication drop table t; update t set v = 1; alter publication dbz_publication add table t",
        expected: Widened, ..CASE
    };
}
