//! Nothing stops the connector for good, and its slot cannot fill the disk.

use fenceline_integration_tests::{Topics, free_port};

use super::*;

const APPLY: [&str; 3] = ["--table", "product", "--apply"];
const PRODUCT: &str = "create table product (id int primary key, price int, note text, raw bytea, tags text[]); insert into product values (1, 5, 'w', 'w'), (2, 5, 'w', 'w');";

fn until_task_is(stack: &Stack, connector: &str, state: &str) {
    eventually(state, || {
        let status = stack.connect.request("GET", &format!("/connectors/{connector}/status"), &Value::Null).unwrap();
        if status["tasks"][0]["state"] == state || status["connector"]["state"] == state { Ok(()) } else { Err(status) }
    });
}

#[test]
fn messages_and_large_values_pass_and_a_failed_task_comes_back_with_init() {
    let (stack, name) = (Stack::shared(), "fenceline-bulky");
    let mut database = stack.postgres.create_empty_database("bulky");
    database.batch_execute(&format!("{PRODUCT} create role bulky")).unwrap();
    let rules = ["note:{note}", "raw:{raw}", "tags:{tags}"].map(|key| ("public.product", key));
    let init = Init::new(&stack, &stack.connect, stack.postgres.url("bulky")).with_rules("product", &rules);
    init.succeeds(&APPLY);
    let (_deployment, _invalidator, mut pod) = init.start(&[]);
    let mut sql = |sql: &str| database.batch_execute(sql).unwrap();
    assert_only(&mut pod, &[], &["product:1", "note:x"], || {
        sql(
            "set role bulky; select pg_logical_emit_message(true, 'outbox', 'hello'), pg_logical_emit_message(false, E'a\\nb', repeat('x', 1100000)); reset role",
        );
    });
    assert_only(&mut pod, &["product:1", "note:x", "raw:0a"], &["product:2", "note:y", "raw:0b"], || {
        sql("update product set note = 'x', raw = '\\x0a' where id = 1");
    });
    // 2 MB that do not shrink when the connector compresses them.
    let large = "update product set note = text, raw = reverse(text)::bytea, tags = array[upper(text)]
                 from (select string_agg(md5(n::text), '') from generate_series(1, 62500) n) noise (text) where id = 1";
    assert_only(&mut pod, &["product:1", "note:x"], &["product:2"], || sql(large));

    // This task fails on the same record at each restart.
    Topics::new(&stack.kafka.address).configure("fenceline_bulky.changes", "max.message.bytes", "4000");
    assert_only(&mut pod, &["product:1"], &[], || {
        sql("update product set price = 1 where id = 1");
        until_task_is(&stack, name, "FAILED");
        assert!(init.succeeds(&APPLY).contains("start the connector afresh"));
    });
    assert_only(&mut pod, &["product:2"], &["product:1"], || sql("update product set price = 1 where id = 2"));
    init.succeeds(&["--undo", "--apply"]);
}

#[test]
fn slot_is_limited_and_one_that_is_lost_costs_a_widening() {
    let (stack, name) = (Stack::shared(), "fenceline-limited");
    let server = stack.add_postgres(&["wal_level=logical"]);
    let mut database = server.create_empty_database("limited");
    let owner = "create role owner login replication; alter database limited owner to owner; set role owner;";
    database.batch_execute(&format!("{owner} {PRODUCT} reset role")).unwrap();
    let (init, limit) =
        (Init::new(&stack, &stack.connect, server.url("limited")), || server.show("max_slot_wal_keep_size"));
    let as_owner = Init::new(&stack, &stack.connect, init.url.replace("postgres@", "owner@"));
    as_owner
        .refuses(&APPLY[..2], &["until the disk is full", "set max_slot_wal_keep_size = '4GB'", "--slot-limit none"]);
    as_owner.refuses(&["--table", "product", "--slot-limit", "lots"], &["such as 8GB"]);
    as_owner.succeeds(&["--table", "product", "--slot-limit", "none"]);
    database.batch_execute("select pg_create_physical_replication_slot('theirs')").unwrap();
    init.refuses(&APPLY[..2], &["also hold for the slots theirs", "--slot-limit 4GB"]);
    assert_eq!(limit(), "-1");
    database.batch_execute("select pg_drop_replication_slot('theirs')").unwrap();
    init.succeeds(&APPLY);
    assert_eq!(limit(), "4GB");

    init.succeeds(&[&APPLY[..], &["--slot-limit", "32 MiB"]].concat());
    let (_deployment, _invalidator, mut pod) = init.start(&[]);
    assert_only(&mut pod, &["product:1"], &[], || {
        stack.connect.control(name, "stop");
        until_task_is(&stack, name, "STOPPED");
        eventually("the slot is given up", || {
            database.batch_execute("update product set price = 1; select pg_switch_wal(); checkpoint").unwrap();
            database.query_one("select from pg_replication_slots where wal_status = 'lost'", &[])
        });
        stack.connect.control(name, "resume");
        assert!(init.problems().iter().any(|problem| problem.starts_with("fail: slot: run `fenceline init --apply`")));
        init.succeeds(&APPLY);
    });

    // The connector still runs, and holds its slot.
    let config = init.read("fenceline.toml");
    init.write("fenceline.toml", &config.replace(&stack.connect.url, &format!("http://127.0.0.1:{}", free_port())));
    assert!(init.succeeds(&["--undo", "--apply"]).contains(&format!("leave the connector {name}")));
    assert!(!catalog_state(&mut database).contains("fenceline"));
    eventually("the limit is taken back", || (limit() == "-1").then_some(()).ok_or(()));
    stack.connect.request("DELETE", &format!("/connectors/{name}"), &Value::Null).unwrap();
}
