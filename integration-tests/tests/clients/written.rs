//! The native commands for written values, locks and counters, where no database is involved.

use std::time::Duration;

use fenceline_integration_tests::{RedisTier, Signal, throughout};

use super::{
    in_front::{assert_replies, until},
    *,
};

fn fleet_on(tier: &RedisTier, more: &str) -> Fleet {
    Fleet::new(BINARY, &format!("{}timeout = '5s'\n{more}", tier.config))
}

const STEPS: &[(&str, &str)] = &[
    ("FL.COUNT n 1 XX", "nil"),
    ("FL.COUNT n 9007199254740993", "9007199254740993"),
    ("FL.COUNT n 9223372036854775807", "-ERR"),
    ("FL.COUNT n -2 XX", "9007199254740991"),
    ("FL.WRITE n 1 NX", "nil"),
    ("FL.WRITE n text", "OK"),
    ("FL.COUNT n 1", "-ERR value is not an integer"),
    ("FL.TOUCH n PX 20000", "1"),
    ("FL.TOUCH n", "1"),
    ("FL.READ n none", "[text nil]"),
    ("FL.REMOVE n", "1"),
    ("FL.REMOVE n", "0"),
    ("FL.TOUCH n", "0"),
    ("FL.WRITE n 5 NX PX 20000", "OK"),
    ("FL.CLEAR other*", "OK"),
    ("FL.COUNT n 1", "6"),
    ("FL.CLEAR [m-o]", "OK"),
    ("FL.READ n", "[nil]"),
    ("FL.WRITE n 1 PX 0", "-ERR invalid expire time"),
    ("FL.WRITE n 1 XX", "-ERR syntax"),
];

#[test]
fn commands_answer_alike_with_no_tier_on_every_topology_and_on_shared_keys() {
    assert_replies(&mut Fleet::new(BINARY, "").a.redis(), STEPS);
    let shared = "[[namespace]]\nprefix = ''\nmode = 'shared'";
    for tier in [RedisTier::plain(3), RedisTier::cluster()] {
        [shared, ""].into_iter().for_each(|more| assert_replies(&mut fleet_on(&tier, more).a.redis(), STEPS));
    }
}

#[test]
fn written_value_outlives_its_pods_invalidations_of_other_keys_while_the_bus_is_slow_to_return_them() {
    let tier = RedisTier::plain(1);
    let config = format!("{}timeout = '5s'\n[[namespace]]\nprefix = ''\nttl = '1h'", tier.config);
    let fleet = Fleet::with_fetch_wait(BINARY, &config, 500);
    let steps = [
        ("FL.CLEAR app:*", "OK"),
        ("FL.WRITE app:old:1 a", "OK"),
        ("FL.WRITE app:kept b", "OK"),
        ("FL.CLEAR app:old:*", "OK"),
        ("FL.READ app:old:1 app:kept", "[nil b]"),
    ];
    (0..5).for_each(|_| assert_replies(&mut fleet.a.redis(), &steps));
}

#[test]
fn lock_outlives_the_ceiling_a_flush_a_closed_gate_and_the_pod_that_took_it() {
    let tier = RedisTier::plain(1);
    let mut fleet = fleet_on(&tier, "[freshness]\nmax_lag = '4s'\n[[namespace]]\nprefix = ''\nttl = '1s'");
    let steps = [("FL.WRITE lock a NX PX 600000", "OK"), ("FL.WRITE value a PX 600000", "OK"), ("FLUSHDB", "OK")];
    assert_replies(&mut fleet.a.redis(), &steps);
    fleet.a.node.process.stop(Signal::KILL);
    fleet.invalidator.process.stop(Signal::KILL);
    fleet.b.until_status("value", 503);
    let steps = [
        ("FL.WRITE lock b NX", "nil"),
        ("FL.READ lock value", "[a []]"),
        ("FL.TOUCH lock PX 700000", "1"),
        ("FL.COUNT n 1", "1"),
    ];
    assert_replies(&mut fleet.b.redis(), &steps);
    assert_replies(&mut fleet.deployment.pod().redis(), &[("FL.REMOVE lock", "1")]);
    assert_replies(&mut fleet.b.redis(), &[("FL.WRITE lock b NX", "OK")]);
    // The invalidation from releasing the lock arrives after the lock was taken again, and must not drop it.
    throughout(Duration::from_millis(500), || assert_eq!(fleet.b.redis().ask("FL.WRITE lock c NX"), "nil"));
}

#[test]
fn redis_that_goes_back_in_time_brings_no_written_value_back() {
    let mut tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "[[namespace]]\nprefix = ''\nttl = '1h'");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    ["replaced", "removed", "deleted", "kept"].iter().for_each(|key| _ = a.ask(&format!("FL.WRITE {key} old")));
    tier.nodes[0].ask("SAVE");
    assert_replies(&mut a, &[("FL.WRITE replaced new", "OK"), ("FL.REMOVE removed", "1")]);
    b.until_applied(&a.ask("FL.DEL deleted"));
    tier.nodes[0].restart();
    for pod in [&mut a, &mut b] {
        until(pod, "FL.READ kept", "[old]");
        assert_replies(pod, &[("FL.READ replaced removed deleted", "[nil nil nil]"), ("FL.TOUCH deleted", "0")]);
    }
}

#[test]
fn write_without_the_tier_says_so_and_still_ends_the_other_pods_copy() {
    let mut tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "[[namespace]]\nprefix = ''\nmode = 'unbounded'\nttl = '1h'\nsettle = '0s'");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    a.ask("FL.WRITE k old");
    b.until_applied(&a.ask("FL.DEL other"));
    // A pod keeps no copy of this written value, only of one that it fills.
    assert_replies(&mut b, &[("FL.READ k", "[old]"), ("EXISTS k", "0")]);
    let lease = b.ask("FL.LEASE");
    assert_replies(&mut b, &[(&format!("FL.FILL k old {lease}"), "OK"), ("EXISTS k", "1")]);
    tier.nodes[0].process.stop(Signal::KILL);
    let steps = [("FL.WRITE k new", "-UNAVAILABLE"), ("FL.READ k", "[new]"), ("FL.WRITE lock 1 NX", "-UNAVAILABLE")];
    assert_replies(&mut a, &steps);
    until(&mut b, "FL.READ k", "[nil]");
}

/// A lagging pod has touched its copy of a removed value. The value is pending in Redis until that pod confirms it.
#[test]
fn touch_does_not_confirm_another_pods_pending_value() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "");
    let (old_stamp, now) = ("0".repeat(36), fenceline_service::unix_ms());
    let fields =
        format!("format 1 value removed firm 0 at {old_stamp} written_ms {now} id 7 pending {}", now + 600_000);
    tier.nodes[0].ask(&format!("HSET fenceline.bus:{{:k}}:written {fields}"));
    assert_replies(&mut fleet.a.redis(), &[("FL.TOUCH k PX 600000", "1"), ("FL.READ k", "[nil]")]);
}

#[test]
fn golden_written_value_that_was_made_from_a_read_opens_and_ends_at_its_latest_moment() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "[[namespace]]\nprefix = ''\nmode = 'unbounded'\nttl = '1h'");
    let golden = std::fs::read_to_string(repository("common/tier/golden/written.v1.basis.txt")).unwrap();
    assert_eq!(tier.nodes[0].ask(golden.trim()), "9");
    let set = |field: &str, ms: i64| tier.nodes[0].ask(&format!("HSET fenceline.bus:{{:stock}}:written {field} {ms}"));
    set("written_ms", fenceline_service::unix_ms());
    assert_replies(&mut fleet.a.redis(), &[("FL.READ stock", "[41]"), ("FL.COUNT stock 1 XX", "42")]);
    set("latest_ms", fenceline_service::unix_ms());
    assert_replies(&mut fleet.a.redis(), &[("FL.READ stock", "[nil]"), ("FL.TOUCH stock", "0")]);
}

#[test]
fn golden_written_value_of_format_1_opens_whole() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "");
    let golden = std::fs::read_to_string(repository("common/tier/golden/written.v1.txt")).unwrap();
    assert_eq!(tier.nodes[0].ask(golden.trim()), "7");
    let steps = [("FL.READ visits", "[41]"), ("FL.WRITE visits 0 NX", "nil"), ("FL.COUNT visits 1 XX", "42")];
    assert_replies(&mut fleet.a.redis(), &steps);
    fleet.a.redis().ask("FL.WRITE new 1");
    let fields = |key: &str| {
        let names = tier.nodes[0].ask(&format!("HKEYS fenceline.bus:{{:{key}}}:written"));
        names.trim_matches(['[', ']']).split(' ').map(str::to_owned).collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(fields("new"), fields("visits"));
}
