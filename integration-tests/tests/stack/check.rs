//! `fenceline check`, on sound and faulty set-ups.

use super::*;

fn url(stack: &Stack, name: &str) -> String {
    format!("postgres://postgres@127.0.0.1:{}/{name}", stack.postgres.port)
}

#[track_caller]
fn assert_problems(found: &[String], expected: &[&str]) {
    for start in expected {
        assert!(found.iter().any(|problem| problem.starts_with(start)), "{start} is not among {found:#?}");
    }
    for problem in found {
        assert!(expected.iter().any(|start| problem.starts_with(start)), "unexpected: {problem}");
    }
}

#[test]
fn example_passes() {
    let stack = Stack::shared();
    let mut example = Example::new(
        &stack,
        BINARY,
        "sound",
        ExampleOptions { tables: &["branch", "tag", "repository"], ..ExampleOptions::default() },
    );
    example.sql(INSERT_MAIN);
    let (_invalidator, [_pod]) = example.start();
    assert_problems(&problems(&example.deployment, Some(&url(&stack, "sound"))), &[]);
}

#[test]
fn each_fault_of_a_careless_set_up_is_found_and_its_sql_mends_it() {
    let stack = Stack::shared();
    let connector = &[("skipped.operations", "t"), ("errors.tolerance", "all"), ("poll.interval.ms", "500")];
    let config = "[[rule]]\ntable = 'public.price'\nkey = 'p:{amount}/{day}/{colour}'\nversion = 'at'\n[[rule]]\ntable = 'public.brnach'\nkey = 'b:{id}'";
    let tables = &["branch", "tag", "repository"];
    let mut example = Example::new(
        &stack,
        BINARY,
        "careless",
        ExampleOptions { connector, config, tables, ..ExampleOptions::default() },
    );
    example.sql("alter table tag replica identity default; create table price (amount numeric(12,2) primary key, day date, at timestamp)");
    example.topics.create("careless.bus", 2);
    example.topics.configure("careless.bus", "retention.ms", "1000");
    let database = url(&stack, "careless");
    let found = problems(&example.deployment, Some(&database));
    assert_problems(
        &found,
        &[
            "fail: bus: kafka-topics.sh --delete",
            "fail: bus: kafka-configs.sh --alter --topic careless.bus --add-config retention.ms=3600000",
            "fail: errors.tolerance: set errors.tolerance=none",
            "warn: poll_interval: set poll.interval.ms=5",
            "fail: old_row: ALTER TABLE public.tag REPLICA IDENTITY FULL;",
            "warn: old_row: ALTER TABLE public.price REPLICA IDENTITY FULL;",
            "fail: columns: its columns are amount, day, at",
            "fail: version: remove `version`: times tie and run backwards, and leases",
            "fail: table: mend the rule's `table`: public.brnach",
            "fail: topic: ",
        ],
    );
    let statement =
        found.iter().find_map(|problem| problem.strip_prefix("fail: old_row: ")?.split(": ").next()).unwrap();
    example.sql(statement);
    assert!(!problems(&example.deployment, Some(&database)).iter().any(|problem| problem.starts_with("fail: old_row")));
}

#[test]
fn default_offset_flush_and_a_missing_heartbeat_are_found() {
    let stack = Stack::shared();
    let connect = stack.add_connect("slow", "offset.flush.interval.ms=60000");
    let tables = &["branch", "tag", "repository"];
    let example = Example::new(
        &stack,
        BINARY,
        "slow_flush",
        ExampleOptions { connect: Some(&connect), tables, ..ExampleOptions::default() },
    );
    fenceline_integration_tests::eventually("heartbeats stream", || {
        Some(example.topics.end_offsets(&example.topic("heartbeat"))[0]).filter(|&end| end > 2).ok_or(())
    });
    assert_problems(&problems(&example.deployment, None), &["fail: stored_offset: set offset.flush.interval.ms=1000"]);

    let config =
        std::fs::read_to_string(&example.deployment.config).unwrap().replace("public.heartbeat", "public.pulse");
    let found = problems(&Deployment::new(BINARY, &config, None), Some(&url(&stack, "slow_flush")));
    assert_problems(
        &found,
        &["fail: heartbeat: write the row every second", "fail: heartbeat: CREATE TABLE public.pulse"],
    );
}
