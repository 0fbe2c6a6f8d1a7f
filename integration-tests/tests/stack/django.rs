//! Ordinary Django code in two pods, beside a writer in SQL.

use fenceline_integration_tests::{RedisTier, Setup, SetupOptions, run};

use super::*;

const SCHEMA: &str = "create table item (id bigint primary key, version bigint not null);
    insert into item select id, 1 from generate_series(0, 999) id";
/// The namespace of docs/frameworks.md, but without the sampled reloads that would spoil a count of hits. Keys with
/// another prefix have the default settings.
const CONFIG: &str = "[[namespace]]\nprefix = ':1:'\nttl = '1h'\nmax_value = '1MiB'\nverify_one_in = 0
[[rule]]\ntable = 'public.item'\nkey = ':1:item:{id}'\n";

/// Runs a file of tests, or those classes of it that follow its name.
fn assert_passes(name: &str, has_tier: bool, tests: &str) {
    let (stack, tier) = (Stack::shared(), has_tier.then(|| RedisTier::plain(1)));
    let tier_config = tier.as_ref().map_or(String::new(), |tier| format!("{}timeout = '5s'", tier.config));
    let config = format!("{SHORT_LAG}\n{tier_config}\n{CONFIG}");
    let options = SetupOptions { schema: SCHEMA, config: &config, topics: &["public.item"], ..SetupOptions::default() };
    let setup = Setup::new(&stack, BINARY, name, options);
    let (_invalidator, pods) = setup.deployment.start_all::<2>();
    let [a, b] = pods.each_ref().map(|pod| pod.resp_socket().display().to_string());
    let environment = format!(
        "SOCKETS='{a} {b}' DATABASE={name} DATABASE_PORT={} PYTHONPATH=clients/python/src",
        stack.postgres.port
    );
    let python = "${FENCELINE_TEST_PYTHON:+$FENCELINE_TEST_PYTHON/bin/}python -B";
    let printed = run(&format!("{environment} {python} integration-tests/tests/frameworks/python/{tests} 2>&1"), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
    println!("{printed}");
}

#[test]
fn ordinary_code_is_safe_with_a_tier_and_users_see_their_own_writes() {
    assert_passes("django_tier", true, "cases.py Anywhere OwnWrites WithTier");
}

#[test]
fn ordinary_code_is_safe_without_a_tier() {
    assert_passes("django_pods", false, "cases.py Anywhere");
}

#[test]
fn random_programs_get_no_uncommitted_or_old_value_and_still_hit() {
    assert_passes("django_programs", true, "programs.py");
}
