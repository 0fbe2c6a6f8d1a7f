//! Rules that change while invalidators run, or while none does.

use fenceline_integration_tests::Signal;

use super::*;

const OTHER: &str = "create table other (id int primary key); create table t (id int primary key, v int); insert into t values (7, 0), (8, 0)";
const OTHER_RULE: &str = "[[rule]]\ntable = 'public.other'\nkey = 'other:{id}'\n";

#[test]
fn new_rule_holds_from_its_first_replica_on_and_costs_the_other_rules_nothing() {
    let stack = Stack::shared();
    let config = format!("{RULE}{OTHER_RULE}");
    let mut setup = Setup::new(&stack, BINARY, "rolling", SetupOptions { schema: OTHER, config: &config, ..OPTIONS });
    let config =
        std::fs::read_to_string(&setup.deployment.config).unwrap() + "[[rule]]\ntable = 'public.t'\nkey = 'new:{id}'";
    let next = Deployment::new(BINARY, &config, Some(stack.logs.join("rolling_next")));
    let (mut former, [mut pod]) = setup.deployment.start_all();
    pod.write_local_all(&["new:7", "other:1", "k:8"], "old");
    setup.sql("update t set v = 1 where id = 7");

    let replica = next.invalidator();
    pod.until_status("new:7", 404);
    // Each replica has a partition of the table, so the one that lacks the rule reads some of these changes.
    let keys: Vec<_> = (10..20).map(|id| format!("new:{id}")).collect();
    eventually("both have partitions", || {
        let shares = [&former, &replica].map(|node| node.metric("fenceline_invalidator_assigned_partitions", ""));
        if shares.contains(&0.0) || replica.widenings("replicas_differ") == 0.0 { Err(shares) } else { Ok(()) }
    });
    keys.iter().for_each(|key| pod.fill(key, "old"));
    let widenings = replica.widenings("replicas_differ");
    setup.sql("insert into t select generate_series(10, 19)");
    eventually("it widens again and again", || {
        Some(replica.widenings("replicas_differ")).filter(|&now| now > widenings + 1.0).ok_or(())
    });
    keys.iter().for_each(|key| pod.assert_miss(key));

    former.process.stop(Signal::TERM);
    pod.catch_up();
    assert_exact_in(&mut setup, &mut pod, "new:7", "update t set v = 2 where id = 7");
    pod.assert_hit("other:1", "old");
}

#[test]
fn change_that_no_invalidator_saw_is_covered_at_the_next_start_and_a_plain_restart_widens_nothing() {
    let stack = Stack::shared();
    let config = format!("{RULE}{OTHER_RULE}");
    // The rule's table has no topic yet, so only the heartbeat's checkpoint can tell.
    let mut setup =
        Setup::new(&stack, BINARY, "unseen", SetupOptions { schema: OTHER, config: &config, topics: &[], ..OPTIONS });
    let (mut invalidator, [mut pod]) = setup.deployment.start_all();
    pod.write_local_all(&["k:7", "other:1"], "old");
    for (change, widenings) in [("select 1", 0.0), ("alter table t alter v type int using v + 1", 1.0)] {
        pod.assert_hit("k:7", "old");
        invalidator.process.stop(Signal::TERM);
        setup.sql(change);
        invalidator = setup.deployment.invalidator();
        pod.catch_up();
        assert_eq!(invalidator.widenings("profile_changed"), widenings);
    }
    pod.assert_miss("k:7");
    pod.assert_hit("other:1", "old");
}

#[test]
fn widening_of_a_rule_with_no_fixed_start_spares_the_other_namespaces() {
    let stack = Stack::shared();
    let config = "[[rule]]\ntable = 'public.t'\nprefix = '{id}-'\n[[namespace]]\nprefix = 'page:'\nttl = '1h'";
    let mut setup = Setup::new(&stack, BINARY, "reach", SetupOptions { config, ..OPTIONS });
    let (_invalidator, [mut pod]) = setup.deployment.start_all();
    pod.write_local_all(&["7-main", "page:1-a", PACK_INDEX], "old");
    setup.sql("truncate t");
    pod.catch_up();
    pod.assert_miss("7-main");
    ["page:1-a", PACK_INDEX].into_iter().for_each(|key| pod.assert_hit(key, "old"));
}
