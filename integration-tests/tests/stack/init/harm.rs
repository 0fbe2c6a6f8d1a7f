//! No write of the application may fail because its table is published.

use super::*;

const APPLY: [&str; 3] = ["--table", "product", "--apply"];

#[test]
fn generated_column_beside_a_rule_by_another_column_leaves_updates_working_and_keys_fresh() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_empty_database("generated");
    database
        .batch_execute(
            "create table product (id int primary key, sku text unique, price int, gross int generated always as (price * 2) stored);
             insert into product values (1, 'a', 5), (2, 'b', 5)",
        )
        .unwrap();
    let init = Init::new(&stack, &stack.connect, stack.postgres.url("generated"));
    let init = init.with_rules("product", &[("public.product", "product:by_sku:{sku}")]);
    let printed = init.succeeds(&APPLY);
    // PostgreSQL before 18 cannot publish the column, so after an upgrade a full replica identity would make updates
    // fail.
    let has_old_rows = stack.postgres.version() >= 18;
    assert_eq!(printed.contains("will invalidate all keys made from `sku`"), !has_old_rows, "{printed}");
    assert_eq!(catalog_state(&mut database).contains("(product,f)"), has_old_rows);

    let (_deployment, invalidator, mut pod) = init.start(&[]);
    let kept = if has_old_rows { "product:by_sku:b" } else { "product:2" };
    assert_only(&mut pod, &["product:1", "product:by_sku:a"], &[kept], || {
        database.batch_execute("update product set sku = 'c' where id = 1").unwrap();
    });
    let kind = if has_old_rows { "virtual" } else { "stored" };
    database.batch_execute(&format!("alter table product add net int generated always as (price - 1) {kind}")).unwrap();
    assert_only(&mut pod, &["product:by_sku:c"], &["product:2"], || {
        database.batch_execute("delete from product where id = 1").unwrap();
    });
    assert_eq!(invalidator.metric("fenceline_invalidator_writes_at_risk", ""), 0.0);
    init.succeeds(&["--undo", "--apply"]);
}

#[test]
fn new_partition_of_a_table_with_no_key_takes_writes_and_the_profile_watches_for_the_rest() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_empty_database("monthly");
    database
        .batch_execute(
            "create role monthly login replication; alter database monthly owner to monthly; set role monthly;
             create table product (id int primary key); create table event (id int, month int) partition by list (month);
             create table event_1 partition of event for values in (1); insert into event values (1, 1)",
        )
        .unwrap();
    let url = stack.postgres.url("monthly");
    let init = Init::new(&stack, &stack.connect, url.replace("postgres@", "monthly@"));
    let mut init = init.with_rules("product", &[("public.event", "event:{id}")]);
    if stack.postgres.version() >= 18 {
        init.refuses(&APPLY[..2], &["public.event_1 cannot be published", "as a superuser"]);
        init.url = url;
    }
    assert!(init.succeeds(&APPLY).contains("only today's partitions are published"));
    let (_deployment, invalidator, mut pod) = init.start(&[]);
    assert_only(&mut pod, &["event:1"], &["event:2"], || database.batch_execute("delete from event").unwrap());

    database
        .batch_execute("create table event_2 partition of event for values in (2); insert into event values (2, 2)")
        .unwrap();
    database.batch_execute("update event set id = 3").unwrap();
    invalidator.until_rule_is("event:{id}", "blind");
    init.succeeds(&APPLY);
    invalidator.until_rule_is("event:{id}", "verified");
    assert_only(&mut pod, &["event:3"], &["event:2"], || database.batch_execute("update event set id = 4").unwrap());

    database.batch_execute("reset role; drop event trigger if exists fenceline_monthly; alter table product drop constraint product_pkey").unwrap();
    let at_risk = || invalidator.metric("fenceline_invalidator_writes_at_risk", "");
    eventually("the risk is told", || Some(at_risk()).filter(|count| *count > 0.0).ok_or(()));
    assert!(invalidator.process.log().contains("has no replica identity, so its updates fail"));
    assert!(
        init.problems().iter().any(|problem| problem.starts_with("fail: writes: give public.product a primary key"))
    );
    init.succeeds(&["--undo", "--apply"]);
}

#[test]
fn alter_gives_up_on_a_lock_even_when_setup_sql_is_run_by_hand() {
    let stack = Stack::shared();
    let (mut database, url) = (stack.postgres.create_empty_database("locked"), stack.postgres.url("locked"));
    database.batch_execute("create table product (id int primary key); create table keyless (id int)").unwrap();
    let init = Init::new(&stack, &stack.connect, url.clone()).with_rules("product", &[("public.keyless", "k:{id}")]);
    init.succeeds(&["--table", "product", "--strimzi", "any"]);
    database.batch_execute("begin; table keyless").unwrap();
    let mut psql = Process::command("timeout");
    psql.arg("60").arg(stack.postgres.bin.join("psql")).args([&url, "-f"]).arg(init.dir.path().join("setup.sql"));
    let said = String::from_utf8(psql.output().unwrap().stderr).unwrap();
    assert!(said.contains("lock timeout"), "{said}");
    database.batch_execute("commit; insert into keyless values (1); update keyless set id = 2").unwrap();
}
