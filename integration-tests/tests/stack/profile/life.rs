//! Routine writes and maintenance cause no widening.

use std::time::{Duration, Instant};

use fenceline_integration_tests::throughout;

use super::*;

#[test]
fn ordinary_life_causes_no_widening_and_no_stale() {
    let (life, lock_s) = if is_long() { (Duration::from_secs(300), 40) } else { (Duration::from_secs(25), 12) };
    let stack = Stack::shared();
    let schema = "create table t (id int primary key, v int) with (autovacuum_vacuum_threshold = 1, autovacuum_analyze_threshold = 1);
        insert into t select n, 0 from generate_series(1, 1000) n; create table other (id int primary key)";
    let mut setup = Setup::new(&stack, BINARY, "life", SetupOptions { schema, ..OPTIONS });
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    pod.write_local("k:8", "old");
    let (widenings, start) = (invalidator.widenings(""), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut database = stack.postgres.connect("life");
            let lock = format!("begin; lock table other; select pg_sleep({lock_s}); commit");
            let chores = [
                "create index concurrently by_v on t (v)",
                "analyze t",
                &lock,
                "vacuum t",
                "alter table other add column note text; create table another (id int); create temporary table scratch (id int)",
                "reindex table concurrently t",
                "drop index concurrently by_v",
                "vacuum (freeze, analyze)",
            ];
            chores.into_iter().for_each(|chore| database.batch_execute(chore).unwrap());
        });
        throughout(life, || {
            setup.sql(&format!("update t set v = v + 1 where id = {}", fastrand::u32(9..1000)));
            pod.assert_hit("k:8", "old");
        });
    });
    assert_exact_in(&mut setup, &mut pod, "k:7", "update t set v = 1 where id = 7");
    let autovacuums =
        setup.sql("select autovacuum_count + autoanalyze_count from pg_stat_user_tables where relname = 't'").remove(0);
    println!("{:.0?} with {autovacuums} runs of autovacuum on the table", start.elapsed());
    assert!(autovacuums != "0" || !is_long());
    assert_eq!(
        (invalidator.widenings(""), invalidator.rule_state("k:{id}").unwrap().as_str()),
        (widenings, "verified")
    );
    assert_eq!(pod.node.metric("fenceline_sidecar_reads_total", "stale"), 0.0);
}
