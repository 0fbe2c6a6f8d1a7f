//! Tracked tables on PostgreSQL. Each test has a server of its own, since roles are shared by a server's databases.

use super::*;

const SETTINGS: [&str; 2] = ["wal_level=logical", "max_slot_wal_keep_size=1GB"];
const UUID: &str = "0a1b2c3d-0000-4000-8000-00000000abcd";
const SHOP: &str = "
    create domain count as int; create role clerk; create role staff; create schema tenant;
    create table shop (id bigint primary key); insert into shop values (1), (2);
    create table product (id int primary key, shop_id bigint references shop on delete cascade, code uuid unique, rank count, note text, price int, about_id int,
        reset_token uuid unique);
    create index on product (rank, price); create index on product (note, about_id);
    create table session (key text primary key, data text); create table log (line text);
    create table event (id int, month int, primary key (id, month)) partition by list (month);
    create table event_1 partition of event for values in (1);
    create table animal (id int primary key); create table dog () inherits (animal)";

#[test]
fn changes_give_exactly_their_tags_and_no_other_column_reaches_kafka() {
    let stack = Stack::shared();
    let server = stack.add_postgres(&SETTINGS);
    let mut database = server.create_empty_database("tagged");
    database.batch_execute(SHOP).unwrap();
    // A session keeps its temporary schema.
    database.batch_execute("create temp table first (); drop table first").unwrap();
    let (before, init) = (catalog_state(&mut database), Init::new(&stack, &stack.connect, server.url("tagged")));
    let printed = init.succeeds(&APPLY);
    assert!(printed.contains("3 tables get REPLICA IDENTITY FULL"), "{printed}");
    assert!(printed.contains("TABLE verified          7 tracked tables"), "{printed}");
    let mut bus = Watched::start(&init, "public");
    assert_eq!(
        ["product", "session", "event_1"].map(|name| bus.tracking(name)),
        ["id shop_id code rank about_id", "", "Untracked"]
    );
    let id: String = database.query_one("table fenceline_tagged.heartbeat_id", &[]).unwrap().get(0);
    assert_eq!(bus.schema.as_ref().unwrap().database_id, id);
    database
        .batch_execute("set local role clerk; table fenceline_tagged.heartbeat_id; table fenceline_tagged.heartbeat")
        .unwrap();

    let mut expect = |tags: &str, sql: &str| bus.expect(tags, || database.batch_execute(sql).unwrap());
    // A row of zeros and NULLs looks like the old row that Debezium makes up.
    expect(
        "product:* product:id=0 product:rank=0",
        "insert into product values (0, null, null, 0, 'secret'); update product set price = 1; delete from product",
    );
    expect(
        &format!(
            "product:* product:id=-7 product:shop_id=1 product:code={UUID} event:* event:id=3 event:month=1 dog:* animal:* animal:id=4"
        ),
        &format!(
            "insert into product values (-7, 1, '{}'); insert into event_1 values (3, 1); insert into dog values (4)",
            UUID.to_uppercase()
        ),
    );
    expect(
        &format!("product:* product:id=-7 product:shop_id=1 product:shop_id=2 product:code={UUID}"),
        "update product set shop_id = 2, code = null",
    );
    expect("shop:* shop:id=2 product:* product:id=-7 product:shop_id=2", "delete from shop where id = 2");
    expect("session:* log:*", "insert into session values ('secret', 'secret'); insert into log values ('secret')");
    expect("session:* log:*", "update session set key = 'secret too'; update log set line = 'secret too'");
    expect("session:* log:*", "delete from session; delete from log");

    expect(
        "",
        "create temp table product (id int primary key); create sequence counter; create table later (id int primary key); create role guest",
    );
    expect("", "discard temp");
    expect("", "vacuum analyze");
    expect("product:...", "create table tenant.product ()");
    expect("shop:...", "grant select on shop to clerk");
    let all = "animal:... dog:... event:... log:... product:... session:... shop:...";
    for sql in [
        "create function lower(int) returns int language sql as 'select 1'",
        "grant staff to clerk",
        "update fenceline_tagged.heartbeat_id set id = 'of a clone'",
    ] {
        expect(all, sql);
    }
    expect(
        "session:... product:...",
        "alter table session enable row level security; alter table product replica identity default",
    );
    expect("product:* product:id=9", "insert into product values (9, 1); update product set shop_id = null");
    assert_eq!(["product", "session", "later"].map(|name| bus.tracking(name)), ["id", "RowSecurity", "Untracked"]);
    assert_eq!(bus.invalidator.widenings("unknown_column"), 0.0);

    database.batch_execute("insert into shop select generate_series(10, 20000)").unwrap();
    assert!(bus.catch_up().contains("shop:..."));
    let sent = everything_in(&stack, "fenceline_tagged.changes");
    assert!(sent.contains(UUID) && !sent.contains("secret") && !sent.contains("price"));

    drop(bus);
    init.succeeds(&["--undo", "--apply"]);
    database.batch_execute("drop table later, tenant.product").unwrap();
    assert_eq!(catalog_state(&mut database), before);
}

#[test]
fn rerun_follows_migrations_beside_written_rules_and_unsafe_tables_are_left_out() {
    let stack = Stack::shared();
    let server = stack.add_postgres(&SETTINGS);
    let mut database = server.create_empty_database("migrated");
    database
        .batch_execute(
            "create table account (login text primary key, team int); create index on account (team);
             create table audit_a (id int primary key, account int unique); create table gone (id int primary key);
             create unlogged table scratch (id int primary key); create table named (id int primary key, what regclass[]);
             create table derived (a int, b int generated always as (a) stored); create publication theirs;
             create table empty (); create table twins (a int, \"A\" int); create view everyone as table account",
        )
        .unwrap();
    let init = Init::new(&stack, &stack.connect, server.url("migrated"));
    init.refuses(&["--queries", "--exclude", "audti_*"], &["--exclude audti_* matches no table"]);
    init.refuses(&["--queries", "--table", "acount"], &["there is no table acount"]);
    init.refuses(&["--queries", "--table", "everyone"], &["is a view", "no table to track"]);
    init.succeeds(&["--queries"]);
    init.write(
        "fenceline.toml",
        &(init.read("fenceline.toml") + "\n[[rule]]\ntable = 'public.account'\nkey = 'account:{login}'\n"),
    );
    let printed = init.succeeds(&APPLY);
    for table in ["scratch", "named", "derived", "empty", "twins"] {
        assert!(printed.contains(&format!("left   public.{table} is not tracked")), "{printed}");
    }
    let id = |database: &mut postgres::Client| {
        database.query_one("table fenceline_migrated.heartbeat_id", &[]).unwrap().get::<_, String>(0)
    };
    let first_id = id(&mut database);
    assert!(!init.succeeds(&APPLY).contains("run setup.sql"));

    database
        .batch_execute(
            "insert into derived values (1); update derived set a = 2; drop table gone; create table added (id uuid primary key);
             update fenceline_migrated.heartbeat_id set id = 'restored from another database'",
        )
        .unwrap();
    assert_eq!(init.problems().len(), 1, "only the dropped table is worth a warning: {:?}", init.problems());
    init.succeeds(&["--queries", "--exclude", "audit_*", "--apply"]);
    assert_eq!(id(&mut database), first_id);
    let state = catalog_state(&mut database);
    assert!(state.contains("(audit_a,d)") && state.matches("audit_a").count() == 1, "{state}");
    let mut bus = Watched::start(&init, "public");
    assert_eq!(["added", "audit_a", "everyone"].map(|name| bus.tracking(name)), ["id", "Untracked", "View"]);
    bus.expect(&format!("account:ann account:* account:team=5 added:* added:id={UUID}"), || {
        let sql = format!(
            "insert into account values ('ann', 5); insert into added values ('{UUID}'); insert into audit_a values (1)"
        );
        database.batch_execute(&sql).unwrap();
    });

    // What changes while no invalidator runs is found by the marks.
    drop(bus.invalidator);
    database.batch_execute("create schema tenant; create table tenant.added ()").unwrap();
    let restarted = Watched::start(&init, "public");
    assert!(restarted.invalidator.process.log().contains("fl:t:fenceline_migrated:public.added:\""));
    drop(restarted);
    init.succeeds(&["--undo", "--apply"]);
}
