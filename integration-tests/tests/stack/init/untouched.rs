//! `init` beside another connector, on a worker with Kafka's default settings as far as one broker allows.

use std::time::{Duration, Instant};

use fenceline_integration_tests::{Topics, throughout};

use super::*;

const DEFAULTS: &str = "offset.flush.interval.ms=60000\nscheduled.rebalance.max.delay.ms=300000\nsession.timeout.ms=10000\nheartbeat.interval.ms=3000";
const PASSWORD: &str = "p%40ss-w0rd";

#[test]
fn untouched_worker_gives_exact_invalidation_on_both_databases() {
    let stack = Stack::shared();
    let connect = stack.add_connect("untouched", DEFAULTS);
    std::thread::scope(|scope| {
        scope.spawn(|| postgres(&stack, &connect));
        scope.spawn(|| mariadb(&stack, &connect));
    });
}

/// Runs `init`, and checks that no read is STALE. The short form lowers `max_lag`, so that a proof by stored offsets
/// would exceed it within the test.
fn start_and_stay_fresh(init: &Init, arguments: &[&str], exact: impl FnOnce(&mut Pod)) -> (Deployment, Node, Pod) {
    let began = Instant::now();
    let printed = init.succeeds(arguments);
    assert!(printed.contains("0 warn, 0 fail") && !printed.contains("unverified"), "{printed}");
    let (deployment, invalidator, mut pod) =
        init.start(if is_long() { &[] } else { &[("FENCELINE_FRESHNESS_MAX_LAG", "15s")] });
    exact(&mut pod);
    println!("from init to an exact invalidation: {:.0?}", began.elapsed());
    let mut reads = 0;
    throughout(Duration::from_secs(if is_long() { 300 } else { 18 }), || {
        assert_ne!(pod.get("quiet").status, 503);
        reads += 1;
    });
    println!("then {reads} reads, and none was STALE");
    for file in fs::read_dir(init.dir.path()).unwrap() {
        assert!(!fs::read_to_string(file.unwrap().path()).unwrap().contains("ss-w0rd") && !printed.contains("ss-w0rd"));
    }
    (deployment, invalidator, pod)
}

fn postgres(stack: &Stack, connect: &Connect) {
    let (mut database, topics) = (stack.postgres.create_database("shop"), Topics::new(&stack.kafka.address));
    database
        .batch_execute(
            "create role shopkeeper login replication; alter database shop owner to shopkeeper;
             create table maker (id int primary key);
             create table product (id int primary key, sku text unique, maker_id int references maker, price int);
             alter table product owner to shopkeeper;
             insert into maker values (1), (2); insert into product values (1, 'a', 1, 5), (2, 'b', 2, 5);",
        )
        .unwrap();
    let filtered =
        [("publication.autocreate.mode", "filtered"), ("table.include.list", "public.(product|maker|heartbeat)")];
    connect.add_postgres("shop", stack.postgres.port, &filtered);
    eventually("the other connector streams", || {
        topics.cluster().describe_one("shop.public.heartbeat").unwrap().ok_or(())
    });
    let others = || connect.request("GET", "/connectors/shop/config", &Value::Null).unwrap();
    let (untouched, other) = (catalog_state(&mut database), others());

    let url = stack.postgres.url("shop").replace("postgres@", &format!("shopkeeper:{PASSWORD}@"));
    let init = Init::new(stack, connect, url);
    let printed = init.succeeds(&["--table", "product", "--helm"]);
    assert!(printed.contains("to do  run setup.sql"), "{printed}");
    assert!(
        catalog_state(&mut database) == untouched
            && connect.request("GET", "/connectors/fenceline-shop", &Value::Null).is_err()
    );

    let (apply, mut writes) = (["--table", "product", "--apply"], 0);
    let mut write = |sql: &str| {
        writes += 1;
        stack.postgres.connect("shop").batch_execute(sql).unwrap();
    };
    let (_deployment, invalidator, mut pod) = start_and_stay_fresh(&init, &apply, |pod| {
        assert_only(pod, &["product:1"], &["product:2"], || write("update product set price = 6 where id = 1"));
    });
    assert!(
        invalidator.metrics().contains(r#"slot_retained_bytes{slot="fenceline_shop""#),
        "{}",
        invalidator.metrics()
    );

    let made = catalog_state(&mut database);
    assert_only(&mut pod, &[], &["product:1"], || {
        let printed = init.succeeds(&apply);
        assert!(!printed.contains("run setup.sql") && !printed.contains("as in connector.json"), "{printed}");
    });
    assert_eq!(catalog_state(&mut database), made);
    drop((invalidator, pod));

    let edited = ["[[rule]]", "table =", "key ="]
        .iter()
        .fold(init.read("fenceline.toml"), |text, start| text.replace(&format!("# {start}"), start));
    init.write("fenceline.toml", &edited);
    assert!(init.succeeds(&apply).contains("kept "));
    assert_eq!(init.read("fenceline.toml"), edited);
    let (_deployment, invalidator, mut pod) = init.start(&[]);
    let gone = ["product:1", "product:by_sku:a", "product:by_sku:c", "product:of_maker_id:1"];
    // From PostgreSQL 18 on, whole old rows take a superuser.
    let kept =
        if stack.postgres.version() < 18 { &["product:by_sku:b", "product:of_maker_id:2"][..] } else { &["product:2"] };
    assert_only(&mut pod, &gone, kept, || {
        write("update product set sku = 'c' where id = 1");
    });
    drop((invalidator, pod));

    init.succeeds(&["--undo"]);
    assert_ne!(catalog_state(&mut database), untouched);
    init.succeeds(&["--undo", "--apply"]);
    assert_eq!((catalog_state(&mut database), others()), (untouched, other));
    eventually("the topic is gone", || {
        topics.cluster().describe_one("fenceline_shop.changes").unwrap().map_or(Ok(()), Err)
    });
    assert!(init.succeeds(&["--undo", "--apply"]).contains("Nothing called"));
    write("update product set price = 7 where id = 2");
    eventually("the other connector has every write", || {
        Some(topics.end_offsets("shop.public.product")).filter(|ends| *ends != [writes]).map_or(Ok(()), Err)
    });
    init.succeeds(&apply);
}

fn mariadb(stack: &Stack, connect: &Connect) {
    let (server, topics) = (stack.add_mariadb(), Topics::new(&stack.kafka.address));
    let mut database = server.create_empty_database("store");
    database
        .query_drop(
            "create table maker (id int primary key);
             create table product (id int primary key, maker_id int, price int, foreign key (maker_id) references maker (id) on delete cascade);
             create table `Größe, \"x\"` (`Nr` int primary key);
             insert into maker values (1), (2); insert into product values (1, 1, 5), (2, 2, 5);
             create user keeper identified by 'p@ss-w0rd'; grant select on store.* to keeper",
        )
        .unwrap();
    let port = server.port.to_string();
    let overrides = [
        server.connector_class(),
        ("database.port", &*port),
        ("database.include.list", "store"),
        ("schema.history.internal.kafka.bootstrap.servers", &stack.kafka.address),
        ("schema.history.internal.kafka.topic", "store-history"),
    ];
    connect.add("store", "compose/connector-mariadb.json", &overrides);
    eventually("the other connector streams", || {
        database.query_drop("insert into maker values (3); delete from maker where id = 3").unwrap();
        topics.cluster().describe_one("store.store.maker").unwrap().ok_or(())
    });
    let init = Init::new(stack, connect, server.url("store").replace("root@", &format!("keeper:{PASSWORD}@")));
    let cures =
        ["GRANT REPLICATION SLAVE ON *.*", "GRANT REPLICATION CLIENT", "GRANT PROCESS", "GRANT CREATE ON store.*"];
    init.refuses(&["--table", "product"], &cures);
    database
        .query_drop("grant replication slave, replication client, process on *.* to keeper; grant all on store.* to keeper; set global binlog_row_image = minimal")
        .unwrap();
    init.refuses(&["--table", "product"], &["SET GLOBAL binlog_row_image = FULL"]);
    database.query_drop("set global binlog_row_image = full").unwrap();

    let apply = ["--table", "product", "Größe, \"x\"", "--apply"];
    let (_deployment, invalidator, mut pod) = start_and_stay_fresh(&init, &apply, |pod| {
        assert_only(pod, &["product:1"], &["product:2"], || {
            database.query_drop("update product set price = 6 where id = 1").unwrap()
        });
    });
    assert_only(&mut pod, &["Größe, \"x\":1"], &["Größe, \"x\":2"], || {
        database.query_drop("insert into `Größe, \"x\"` values (1)").unwrap();
    });
    assert_only(&mut pod, &["product:2"], &[], || database.query_drop("delete from maker where id = 2").unwrap());
    assert!(!init.succeeds(&apply).contains("as in connector.json"));
    drop((invalidator, pod));
    init.succeeds(&["--undo", "--apply"]);
    assert_eq!(database.query::<String, _>("show tables like 'fenceline%'").unwrap(), [""; 0]);
    database.query_drop("update product set price = 7").unwrap();
    // A delete is followed by its tombstone.
    let records = if server.logs_cascades() { 4 } else { 2 };
    eventually("the other connector has every write", || {
        Some(topics.end_offsets("store.store.product")).filter(|ends| *ends != [records]).map_or(Ok(()), Err)
    });
    connect.request("DELETE", "/connectors/store", &Value::Null).unwrap();
}
