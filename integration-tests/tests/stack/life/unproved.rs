//! Keys whose changes nothing would announce.

use super::*;

#[test]
fn key_that_no_rule_prints_ends_at_the_bound_and_the_status_says_why() {
    let (stack, tables) = (Stack::shared(), &["branch", "tag", "repository"]);
    let mut example = Example::new(
        &stack,
        BINARY,
        "misspelt",
        ExampleOptions { config: SHORT_LAG, tables, ..ExampleOptions::default() },
    );
    let (_invalidator, [mut pod]) = example.start();
    let misspelt = ["cold:1/main", "repo:01", "repo:1:settings"];
    pod.cache("repo:2", "kept");
    misspelt.iter().for_each(|key| pod.fill(key, "old"));
    eventually("the page is stored", || {
        let lease = pod.lease("page:1");
        let stored = pod.put("page:1", "old", &[("Fenceline-Lease", &lease), ("Fenceline-Depends", "repo:1/")]);
        (stored.status == 204).then_some(()).ok_or(stored.text())
    });
    example.sql(INSERT_MAIN);
    example.sql("update repository set name = 'new', lock_version = 1");
    let all = [&misspelt[..], &["page:1"]].concat();
    assert_eq!(served_at(Instant::now() + SHORT_BOUND, &mut pod, &all), NONE);
    pod.until_status("repo:2", 200);

    assert!(pod.node.metric("fenceline_sidecar_cut_short_total", "no_rule") >= 4.0);
    let printed = printed_status(&pod);
    for part in [&misspelt[..], &["page:1, which depends on repo:1/", "got 8.0 s at most", "add a [[rule]]"]].concat() {
        assert!(printed.contains(part), "{part} is not in {printed}");
    }
}

#[test]
fn applications_own_key_under_idx_is_no_git_object() {
    let stack = Stack::shared();
    let setup =
        Setup::new(&stack, BINARY, "own_idx", SetupOptions { config: &format!("{RULE}{SHORT_LAG}"), ..OPTIONS });
    let (_invalidator, [mut first, mut second]) = setup.deployment.start_all();
    first.fill("idx:users", "first");
    second.fill("idx:users", "second");
    assert_eq!(served_at(Instant::now() + SHORT_BOUND, &mut first, &["idx:users"]), NONE);
}

#[test]
fn rule_that_the_invalidators_lose_takes_its_keys_with_it() {
    const OTHER: &str = "[[rule]]\ntable = 'public.t'\nkey = 'other:{id}'\n";
    let stack = Stack::shared();
    let mut setup = Setup::new(
        &stack,
        BINARY,
        "rollback",
        SetupOptions { config: &format!("{RULE}{OTHER}{SHORT_LAG}"), ..OPTIONS },
    );
    let (mut invalidator, [mut pod]) = setup.deployment.start_all();
    pod.cache("k:1", "old");
    invalidator.process.stop(Signal::TERM);
    let rolled_back = variant(&stack, &setup, "rolled_back", |text| text.replace(RULE, ""));
    let _invalidator = rolled_back.invalidator();
    pod.catch_up();
    pod.fill("k:2", "old");
    setup.sql("update t set v = 'new'");
    assert_eq!(served_at(Instant::now() + SHORT_BOUND, &mut pod, &["k:1", "k:2"]), NONE);
    assert_eq!(pod.status()["cut_short"][0]["reason"], "rule_missing");
}

#[test]
fn row_that_is_rewritten_while_the_invalidator_cannot_log_in_is_not_served_past_the_bound() {
    let stack = Stack::shared();
    let source = format!("database_url = '{}'", stack.postgres.url("no_login").replace("postgres@", "locked_out@"));
    let schema = format!("{}; create role locked_out login; grant select on heartbeat to locked_out", OPTIONS.schema);
    let options = SetupOptions { schema: &schema, source: &source, config: &format!("{RULE}{SHORT_LAG}"), ..OPTIONS };
    let mut setup = Setup::new(&stack, BINARY, "no_login", options);
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    invalidator.until_rule_is("k:{id}", "verified");
    setup.sql(
        "alter role locked_out nologin;
         select pg_terminate_backend(pid) from pg_stat_activity where usename = 'locked_out'",
    );
    invalidator.until_rule_is("k:{id}", "unverified");
    pod.catch_up();
    pod.cache("k:1", "old");
    setup.sql("alter table t alter v type varchar using 'new'");
    assert_eq!(served_at(Instant::now() + SHORT_BOUND, &mut pod, &["k:1"]), NONE);
    let printed = printed_status(&pod);
    assert!(printed.contains("k:1, by the rule k:{id}") && printed.contains("(unverified)"), "{printed}");
}
