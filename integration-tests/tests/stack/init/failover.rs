//! A standby is promoted while the connector, the invalidator and a sidecar run.

use std::time::{Duration, Instant};

use super::*;

const SETTINGS: [&str; 2] = ["wal_level=logical", "max_slot_wal_keep_size=1GB"];
const APPLY: [&str; 3] = ["--table", "product", "--apply"];
const MAX_LAG: Duration = Duration::from_secs(8);

/// Before PostgreSQL 17, recovery needs another `init --apply`, and `init` says so.
#[test]
fn promoted_standby_is_served_again_with_no_read_past_the_bound() {
    let stack = Stack::shared();
    let primary = stack.add_postgres(&SETTINGS);
    let mut database = primary.create_empty_database("promoted");
    database
        .batch_execute("create table product (id int primary key, price int); insert into product values (1), (2)")
        .unwrap();
    let (standby, copies_slots) = (primary.add_standby(&SETTINGS), primary.version() >= 17);
    let url = format!("postgres://postgres@127.0.0.1:{},127.0.0.1:{}/promoted", primary.port, standby.port);
    let init = Init::new(&stack, &stack.connect, url);
    let printed = init.succeeds(&APPLY);
    if copies_slots {
        for missing in
            ["hot_standby_feedback", "synchronized_standby_slots", "sync_replication_slots", "no lasting copy"]
        {
            assert!(printed.contains(missing), "{printed}");
        }
        standby.set("hot_standby_feedback", "on");
        standby.set("sync_replication_slots", "on");
        primary.set("synchronized_standby_slots", "standby");
        eventually("check is content", || Some(init.problems()).filter(|all| !all.is_empty()).map_or(Ok(()), Err));
    } else {
        assert!(printed.contains("after a failover, run `fenceline init --apply`"), "{printed}");
    }
    let (_deployment, _invalidator, mut pod) = init.start(&[("FENCELINE_FRESHNESS_MAX_LAG", "8s")]);
    pod.cache_all(&["product:1", "product:2"], "old");

    primary.crash();
    let mut database = standby.connect("promoted");
    database.batch_execute("select pg_promote()").unwrap();
    database.batch_execute("update product set price = 1 where id = 1").unwrap();
    let changed = Instant::now();
    std::thread::scope(|scope| {
        if !copies_slots {
            scope.spawn(|| init.succeeds(&APPLY));
        }
        eventually("the key is invalidated, and reads are served", || {
            let (age, status) = (changed.elapsed(), pod.get("product:1").status);
            assert!(status != 200 || age < MAX_LAG);
            if status == 404 && age > MAX_LAG { Ok(()) } else { Err(status) }
        });
    });
    println!("served again within {:.0?}", changed.elapsed());
    assert_only(&mut pod, &["product:2"], &["product:1"], || {
        database.batch_execute("update product set price = 1 where id = 2").unwrap();
    });
    init.succeeds(&["--undo", "--apply"]);
}
