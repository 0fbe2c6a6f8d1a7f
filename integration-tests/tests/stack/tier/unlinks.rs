//! The invalidator's deletes in the tier.

use super::*;

const SHARED: &str =
    "[[namespace]]\nprefix = ''\nmode = 'shared'\n[[namespace]]\nprefix = 'ref:1/set'\nmode = 'shared'";

#[test]
fn only_a_rules_exact_key_deletes_a_shared_key_and_a_node_that_was_down_is_caught_up() {
    let (stack, mut tier) = (Stack::shared(), RedisTier::plain(2));
    let before = ["session", "ref:1/set-kept", "obj:of-the-application"];
    tier.nodes.iter().for_each(|node| before.iter().for_each(|key| _ = node.ask(&format!("SET {key} only-copy"))));
    let cell = Cell::new(&stack, "unlinks", &format!("{}command_timeout = '1s'", tier.config), "", SHARED);
    let mut pods = [cell.pod()];
    let names: Vec<_> = (0..20).map(|n| format!("set{n}")).collect();
    names.iter().for_each(|name| assert_eq!(pods[0].redis().ask(&format!("SADD ref:1/{name} a")), "1"));

    cell.source.topics.produce(&cell.source.branch_topic, 0, "{}", b"undecodable");
    assert!(pods[0].redis().ask("FLUSHDB").contains("forward_flush"));
    assert_eq!(
        [pods[0].client.delete_prefix("").unwrap().status, pods[0].client.delete("session").unwrap().status],
        [204, 400]
    );
    pods[0].catch_up();
    assert!(cell.invalidator.widenings("undecodable") > 0.0 && cell.invalidator.widenings("first_heartbeat") > 0.0);
    let sets = |node: &RedisNode| node.keys("ref:1/set[0-9]*").len();
    assert_eq!(tier.nodes.iter().map(sets).sum::<usize>(), 20);

    tier.nodes[0].ask("SAVE");
    tier.nodes[0].process.stop(Signal::KILL);
    cell.change(&names, &mut pods);
    eventually("the node that is up has its unlinks", || (sets(&tier.nodes[1]) == 0).then_some(()).ok_or(""));
    assert!(cell.invalidator.metric("fenceline_invalidator_tier_queued_unlinks", "") > 0.0);
    tier.nodes[0].restart();
    eventually("the other is caught up", || (sets(&tier.nodes[0]) == 0).then_some(()).ok_or(""));
    before.iter().for_each(|key| until_held(&tier.nodes, key, 2));
}

#[test]
fn late_unlink_leaves_an_entry_that_was_filled_after_its_invalidation() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let link = fenceline_integration_tests::Proxy::to(tier.nodes[0].port);
    let mut cell = Cell::new(&stack, "late", &format!("{}{LONG_TIMEOUT}", tier.config), "", "");
    let mut pods = [cell.pod()];
    // Only the invalidator connects through the proxy.
    let far = Deployment::new(
        BINARY,
        &std::fs::read_to_string(&cell.source.deployment.config)
            .unwrap()
            .replace(&format!(":{}", tier.nodes[0].port), &format!(":{}", link.port)),
        None,
    );
    cell.invalidator.process.stop(Signal::TERM);
    cell.invalidator = far.invalidator();
    pods[0].catch_up();
    pods[0].cache_all(&[MAIN, "ref:1/other"], "old");
    until_held(&tier.nodes, &cell.entry("ref:1/other"), 1);
    link.cut(true);
    cell.change(&["main", "other"], &mut pods);
    pods[0].cache(MAIN, "new");
    tier.nodes[0].until(&format!("GET {}", cell.entry(MAIN)), "new");
    link.cut(false);
    until_held(&tier.nodes, &cell.entry("ref:1/other"), 0);
    until_held(&tier.nodes, &cell.entry(MAIN), 1);
}
