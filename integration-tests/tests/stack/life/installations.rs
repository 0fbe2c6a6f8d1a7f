//! Staging and production on one Kafka, with one bus and one name for their sources.

use super::*;

#[test]
fn watermarks_of_staging_do_not_keep_the_gate_of_production_open_and_are_named() {
    let stack = Stack::shared();
    let options = SetupOptions { config: &format!("{RULE}{SHORT_LAG}"), ..OPTIONS };
    let [mut production, staging] = ["production", "staging"].map(|name| Setup::new(&stack, BINARY, name, options));
    let staging = variant(&stack, &staging, "staging_on_our_bus", |text| {
        text.replace("staging.bus", "production.bus")
            .replace("name = 'staging'", "name = 'production'\nconnector = 'staging'")
    });
    let (_invalidator, [mut pod]) = production.deployment.start_all();
    let (_staging_invalidator, [mut staging_pod]) = staging.start_all();
    pod.cache("k:1", "old");

    stack.connect.control("production", "stop");
    let is_streaming = "select 1 from pg_replication_slots where slot_name = 'production' and active";
    eventually("the connector has stopped", || production.sql(is_streaming).pop().map_or(Ok(()), Err));
    production.sql("update t set v = 'new'");
    std::thread::sleep(SHORT_BOUND);
    staging_pod.catch_up();
    assert_eq!(pod.get("k:1").status, 503);

    let named = "with topic_prefix \"staging\", and ours has \"production\"";
    assert!(pod.node.process.log().replace('\\', "").contains(named), "{}", pod.node.process.log());
    assert!(printed_status(&pod).contains(named));
    let found = problems(&production.deployment, None);
    assert!(
        found.iter().any(|problem| problem.starts_with("fail: installations") && problem.contains(named)),
        "{found:#?}"
    );
}
