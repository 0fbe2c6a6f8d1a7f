//! The Redis protocol, on cached keys.

use super::*;

/// Checks each command's reply. An expected text of more than three bytes need only be part of it.
#[track_caller]
fn assert_answers(redis: &mut Redis, script: &[(&str, &str)]) {
    for (command, expected) in script {
        let answer = redis.ask(command);
        assert!(
            if expected.len() > 3 { answer.contains(expected) } else { answer == *expected },
            "{command} gave {answer}, not {expected}"
        );
    }
}

#[test]
fn closed_gate_refuses_reads_and_swallows_fills() {
    let deployment = without_kafka();
    let pod = deployment.pod();
    assert_answers(
        &mut pod.redis(),
        &[
            ("GET a", "-STALE reason=bus_unreachable source=bus lag_ms=unknown origin=go"),
            ("SET a 1", "OK"),
            ("SET a 1 XX", "OK"),
            ("SET a 1 NX", "nil"),
            ("SETNX a 1", "0"),
            ("SET a 1 GET", "-STALE"),
            ("FL.SET a 1", "-STALE"),
            ("FL.GET a", "-STALE"),
            ("EXISTS a", "-STALE"),
            ("PTTL a", "-STALE"),
            ("DEL a", "0"),
            (&format!("SET {PACK_INDEX} blob"), "OK"),
            (&format!("GET {PACK_INDEX}"), "blob"),
            (&format!("TTL {PACK_INDEX}"), "-1"),
            (&format!("MGET {PACK_INDEX} a"), "-STALE"),
            (&format!("FL.DEL {PACK_INDEX}"), "nil"),
            ("INFO freshness", "state=stale"),
        ],
    );
}

#[test]
fn stock_clients_late_fill_answers_ok_and_stores_nothing() {
    let fleet = fleet("[[namespace]]\nprefix = ''\nsettle = '20s'");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    assert_eq!(a.ask("GET k"), "nil");
    let position = b.ask("FL.DEL k");
    eventually("the invalidation arrives", || {
        let applied = fleet.a.node.metric("fenceline_sidecar_invalidations_total", "bus");
        if applied > 0.0 { Ok(()) } else { Err(position.clone()) }
    });
    assert_answers(&mut a, &[("SET k old", "OK"), ("EXISTS k", "0")]);
}

#[test]
fn writes_reach_other_pods_and_a_lock_stays_in_its_own() {
    let mut fleet = fleet("");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    assert_answers(&mut b, &[("SET lock b NX", "OK")]);
    assert_answers(&mut a, &[("SET lock a NX", "OK"), ("SET lock again NX", "nil")]);
    for (key, command) in [("w", "SET w new"), ("x", "SET x new XX"), ("d", "UNLINK d"), ("e", "EXPIRE e 0")] {
        fleet.b.cache(key, "old");
        a.ask(command);
        fleet.b.until_status(key, 404);
    }
    assert_eq!(b.ask("GET lock"), "b");
    a.ask("FLUSHDB");
    fleet.b.until_status("lock", 404);
}

#[test]
fn native_commands_show_leases_versions_and_the_real_outcome() {
    let fleet = fleet("");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    let lease = a.call(&["FL.GET", KEY]).field("lease");
    assert_answers(
        &mut a,
        &[
            (&format!("FL.SET other v LEASE {lease}"), "-INVALID reason=forged_lease"),
            (&format!("FL.SET {KEY} v2 LEASE {lease} VERSION 2 EX 9"), "OK"),
            (&format!("FL.GET {KEY}"), "[status hit value v2 version 2 lease nil staleness_ms"),
            (&format!("FL.GET {KEY} MINVERSION 3"), "[status miss value nil"),
            (&format!("FL.SET {KEY} v1 VERSION 1"), "-FENCED reason=old_version"),
            (&format!("FL.SET {KEY} {} VERSION 3", "x".repeat(65_537)), "-TOO_LARGE"),
        ],
    );
    let miss = a.call(&["FL.GET", KEY, "AFTER", &b.ask(&format!("FL.DEL {KEY}"))]);
    assert_eq!(miss.field("status"), "miss");
    let lease = a.call(&["FL.GET", "none"]).field("lease");
    assert_answers(
        &mut a,
        &[
            (&format!("FL.SET none  ABSENT LEASE {lease}"), "OK"),
            ("FL.GET none", "[status absent value nil"),
            ("GET none", "nil"),
        ],
    );
}

#[test]
fn other_commands_name_their_alternative_and_tools_get_their_answers() {
    let fleet = fleet("");
    assert_answers(
        &mut fleet.a.redis(),
        &[
            ("RANDOMKEY", "use SCAN"),
            ("INCR n", "and a shared tier"),
            ("WATCH k", "use FL.GET and FL.SET"),
            ("PSUBSCRIBE *", "a `shared` namespace"),
            ("CONFIG SET save 1", "configuration file"),
            ("CLIENT TRACKING ON", "send HELLO 3"),
            ("AUTH user any", "OK"),
            ("CONFIG GET maxmemory", "[maxmemory 268435456]"),
            ("COMMAND INFO mset nope", "[[mset -3 [write] 1 -1 2 [] [] [] []] nil]"),
            ("SLOWLOG RESET", "OK"),
            ("SET k v EX 9999", "OK"),
            ("EXPIRE k 9999", "1"),
            ("INFO keyspace", "db0:keys=1"),
            ("HELLO 3 SETNAME me", "proto 3"),
            ("CLIENT GETNAME", "me"),
        ],
    );
    assert!((1..=30).contains(&fleet.a.redis().ask("TTL k").parse().unwrap()));
}

#[test]
fn keepttl_does_not_wear_the_ttl_down() {
    let fleet = fleet("[[namespace]]\nprefix = ''\nmode = 'unbounded'\nttl = '30days'");
    let mut redis = fleet.a.redis();
    redis.ask("SET kept v EX 1000000");
    let ttl = |redis: &mut Redis| redis.ask("TTL kept").parse::<u32>().unwrap();
    let first = ttl(&mut redis);
    (0..20).for_each(|_| assert_eq!(redis.ask("SET kept v KEEPTTL"), "OK"));
    assert!((first - 1000..=first).contains(&ttl(&mut redis)));
}
