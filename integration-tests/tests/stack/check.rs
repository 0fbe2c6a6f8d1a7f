use super::*;

fn url(stack: &Stack, name: &str) -> String {
    format!("postgres://postgres@127.0.0.1:{}/{name}", stack.postgres.port)
}

#[track_caller]
fn assert_complaints(found: &[String], expected: &[&str]) {
    for start in expected {
        assert!(found.iter().any(|complaint| complaint.starts_with(start)), "{start} is not among {found:#?}");
    }
    for complaint in found {
        assert!(expected.iter().any(|start| complaint.starts_with(start)), "unexpected: {complaint}");
    }
}

#[test]
fn example_passes() {
    let stack = Stack::shared();
    let mut scene = Scene::new(
        &stack,
        BINARY,
        "sound",
        Settings { tables: &["branch", "tag", "repository"], ..Settings::default() },
    );
    scene.sql(INSERT_MAIN);
    let (_invalidator, [_pod]) = scene.start();
    assert_complaints(&complaints(&scene.deployment, Some(&url(&stack, "sound"))), &[]);
}

#[test]
fn each_fault_of_a_careless_set_up_is_found_and_its_sql_mends_it() {
    let stack = Stack::shared();
    let connector = &[("skipped.operations", "t"), ("errors.tolerance", "all"), ("poll.interval.ms", "500")];
    let config = "[[rule]]\ntable = 'public.price'\nkey = 'p:{amount}/{day}/{colour}'\nversion = 'at'\n[[rule]]\ntable = 'public.brnach'\nkey = 'b:{id}'";
    let tables = &["branch", "tag", "repository"];
    let mut scene =
        Scene::new(&stack, BINARY, "careless", Settings { connector, config, tables, ..Settings::default() });
    scene.sql("alter table tag replica identity default; create table price (amount numeric(12,2) primary key, day date, at timestamp)");
    scene.topics.create("careless.bus", 2);
    scene.topics.configure("careless.bus", "retention.ms", "1000");
    let database = url(&stack, "careless");
    let found = complaints(&scene.deployment, Some(&database));
    assert_complaints(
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
        found.iter().find_map(|complaint| complaint.strip_prefix("fail: old_row: ")?.split(": ").next()).unwrap();
    scene.sql(statement);
    assert!(
        !complaints(&scene.deployment, Some(&database)).iter().any(|complaint| complaint.starts_with("fail: old_row"))
    );
}

#[test]
fn default_offset_flush_and_a_missing_heartbeat_are_found() {
    let stack = Stack::shared();
    let connect = stack.add_connect("slow", "offset.flush.interval.ms=60000");
    let tables = &["branch", "tag", "repository"];
    let scene =
        Scene::new(&stack, BINARY, "slow_flush", Settings { connect: Some(&connect), tables, ..Settings::default() });
    fenceline_integration_tests::eventually("heartbeats stream", || {
        Some(scene.topics.end_offsets(&scene.topic("heartbeat"))[0]).filter(|&end| end > 2).ok_or(())
    });
    assert_complaints(
        &complaints(&scene.deployment, None),
        &["fail: stored_offset: set offset.flush.interval.ms=1000"],
    );

    let config = std::fs::read_to_string(&scene.deployment.config).unwrap().replace("public.heartbeat", "public.pulse");
    let found = complaints(&Deployment::new(BINARY, &config, None), Some(&url(&stack, "slow_flush")));
    assert_complaints(
        &found,
        &["fail: heartbeat: write the row every second", "fail: heartbeat: CREATE TABLE public.pulse"],
    );
}
