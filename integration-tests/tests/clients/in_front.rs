//! Two pods in front of Redis, with `app:` cached: no command answers as if it had worked when it has not.

use fenceline_integration_tests::{Redis, RedisNode, RedisTier, Reply, eventually};

use super::*;

const NAMESPACES: &str = "[[namespace]]\nprefix = ''\nmode = 'shared'\n[[namespace]]\nprefix = 'app:'\nttl = '1h'\n";

fn fleet_on(tier: &RedisTier, more: &str) -> Fleet {
    Fleet::new(BINARY, &format!("{}timeout = '5s'\n{more}\n{NAMESPACES}", tier.config))
}

#[track_caller]
pub fn until(redis: &mut Redis, command: &str, expected: &str) {
    eventually(&format!("{command} gives {expected}"), || {
        Some(redis.ask(command)).filter(|reply| reply == expected).ok_or_else(|| redis.ask(command))
    });
}

/// Sends each command and checks its reply. An expected error, which begins with `-`, is matched as a prefix.
#[track_caller]
pub fn assert_replies(redis: &mut Redis, steps: &[(&str, &str)]) {
    for (command, expected) in steps {
        let reply = redis.ask(command);
        let is_right = if expected.starts_with('-') { reply.starts_with(expected) } else { reply == *expected };
        assert!(is_right, "{command} gave {reply}, not {expected}");
    }
}

fn scan(redis: &mut Redis, options: &str) -> Vec<String> {
    let (mut cursor, mut all) = ("0".to_owned(), Vec::new());
    loop {
        let reply = redis.call(&format!("SCAN {cursor} {options}").split(' ').collect::<Vec<_>>());
        let Reply::Array(parts) = reply else { panic!("{reply:?}") };
        let [next, Reply::Array(keys)] = &parts[..] else { panic!("{parts:?}") };
        all.extend(keys.iter().map(Reply::text));
        cursor = next.text();
        if cursor == "0" {
            all.sort();
            all.dedup();
            return all;
        }
    }
}

#[test]
fn scan_finds_the_keys_of_every_pod_and_shard_and_none_of_our_names() {
    for tier in [RedisTier::plain(1), RedisTier::plain(3), RedisTier::cluster()] {
        let fleet = fleet_on(&tier, "");
        let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
        assert_replies(&mut a, &[("SET app:s 1", "OK"), ("SCAN 0 MATCH app:* COUNT 100", "[0 [app:s]]")]);
        assert_replies(&mut b, &[("SET app:written 1", "OK"), ("GET app:filled", "nil"), ("SET app:filled 1", "OK")]);
        let jobs: Vec<_> = (10..60).map(|n| format!("job:{n}")).collect();
        jobs.iter().for_each(|job| _ = b.ask(&format!("RPUSH {job} x")));
        until(&mut a, "KEYS app:*", "[app:filled app:s app:written]");
        assert_eq!(scan(&mut a, "COUNT 3")[3..], jobs);
        assert_eq!((scan(&mut a, "MATCH job:*"), scan(&mut a, "TYPE list")), (jobs.clone(), jobs));
        assert_eq!([a.ask("DBSIZE"), b.ask("DBSIZE")], ["51", "52"]);

        let found = scan(&mut a, "MATCH app:*").join(" ");
        assert_replies(&mut a, &[(&format!("DEL {found}"), "1"), ("KEYS app:*", "[]")]);
        until(&mut b, "MGET app:written app:filled", "[nil nil]");
    }
}

#[test]
fn flush_that_leaves_shared_keys_is_an_error_that_names_the_setting() {
    let tier = RedisTier::plain(2);
    for (setting, left, kept) in [("", "[1 nil]", 2.0), ("forward_flush = true", "[nil nil]", 0.0)] {
        let fleet = fleet_on(&tier, setting);
        let (mut a, mut other) = (fleet.a.redis(), fleet.a.redis());
        assert_replies(&mut other, &[("SELECT 1", "OK"), ("SET job 1", "OK")]);
        for flush in ["FLUSHDB", "FL.CLEAR *"] {
            assert_replies(&mut a, &[("SET job 1", "OK"), ("FL.WRITE app:k 1", "OK")]);
            let reply = a.ask(flush);
            let is_error = reply.starts_with("-ERR") && reply.contains("forward_flush");
            assert!(if kept > 0.0 { is_error } else { reply == "OK" }, "{flush} gave {reply}");
            assert_eq!([a.ask("FL.READ job app:k"), other.ask("GET job")], [left, "1"]);
        }
        assert_eq!(fleet.a.node.metric("fenceline_sidecar_kept_flushes_total", ""), kept);

        // With no shared key in this database, nothing is left.
        a.ask("DEL job");
        assert_replies(&mut a, &[("FL.WRITE app:k 1", "OK"), ("FLUSHDB", "OK"), ("GET app:k", "nil")]);
    }
}

#[test]
fn set_after_a_miss_that_replaces_another_value_reaches_the_other_pod() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    let announced = || fleet.b.node.metric("fenceline_sidecar_invalidations_total", "explicit");
    for (key, value, count) in [("app:same", "old", 0.0), ("app:m", "new", 1.0)] {
        assert_eq!([a.ask(&format!("GET {key}")), b.ask(&format!("GET {key}"))], ["nil", "nil"]);
        assert_eq!([a.ask(&format!("SET {key} old")), b.ask(&format!("SET {key} {value}"))], ["OK", "OK"]);
        assert_eq!(announced(), count);
        until(&mut a, &format!("GET {key}"), value);
        assert_eq!(b.ask(&format!("GET {key}")), value);
    }
}

#[test]
fn shorter_expiry_also_ends_the_copies_in_the_tier_and_in_other_pods() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "");
    let (mut a, mut b) = (fleet.a.redis(), fleet.b.redis());
    assert_replies(&mut a, &[("GET app:k", "nil"), ("SET app:k v", "OK")]);
    assert_eq!([b.ask("GET app:k"), a.ask("PEXPIRE app:k 200")], ["v", "1"]);
    [&mut a, &mut b].into_iter().for_each(|pod| until(pod, "GET app:k", "nil"));

    let steps = [("SET app:p v EX 9", "OK"), ("PERSIST app:p", "1"), ("PERSIST app:none", "0")];
    assert_replies(&mut a, &steps);
    // No rule prints the key, so it lives for `max_lag` at most.
    assert!((10..=30).contains(&a.ask("TTL app:p").parse::<u32>().unwrap()));
}

#[test]
fn nothing_lands_in_another_database() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "");
    let (mut one, mut zero, mut other) = (fleet.a.redis(), fleet.a.redis(), fleet.b.redis());
    assert_replies(&mut one, &[("SELECT 1", "OK"), ("SET job one", "OK"), ("SET app:k one", "OK")]);
    assert_replies(&mut zero, &[("MGET job app:k", "[nil nil]"), ("KEYS *", "[]"), ("DBSIZE", "0")]);
    assert_replies(&mut one, &[("MGET job app:k", "[one one]"), ("KEYS *", "[app:k job]"), ("DBSIZE", "2")]);
    assert_replies(&mut tier.nodes[0].client(), &[("GET job", "nil"), ("SELECT 1", "OK"), ("GET job", "one")]);

    // An invalidation reaches every database, and a tracking client gets the key without the database's tag.
    other.ask("SELECT 1");
    until(&mut other, "KEYS app:*", "[app:k]");
    other.ask("HELLO 3");
    assert_replies(&mut other, &[("GET app:k", "one"), ("CLIENT TRACKING ON", "OK"), ("GET app:k", "one")]);
    zero.ask("DEL app:k");
    assert_eq!([one.ask("GET app:k"), other.receive().unwrap().text()], ["nil", ">invalidate [app:k]"]);
    assert_eq!(other.ask("GET app:k"), "nil");

    let refused = "-ERR the last SELECT was refused";
    let steps = [("SELECT 99", "-ERR DB index"), ("SET job x", refused), ("GET app:k", refused), ("FLUSHDB", refused)];
    assert_replies(&mut one, &steps);
    // Redis has only 16 databases.
    assert_replies(&mut one, &[("SELECT 20", "OK"), ("SET job x", "-ERR the shared tier cannot be reached")]);
    let steps =
        [("MULTI", "OK"), ("SELECT 1", "-ERR a transaction stays"), ("SET job x", "QUEUED"), ("EXEC", "-EXECABORT")];
    assert_replies(&mut zero, &steps);
    assert_eq!(tier.nodes[0].ask("GET job"), "nil");
}

#[test]
fn shared_key_of_a_rule_is_refused_in_a_database_that_the_rule_does_not_reach() {
    let tier = RedisTier::plain(1);
    let rule = "[[source]]\nname = 'v'\ntopic_prefix = 'v'\nheartbeat_table = 'public.h'\nproof = 'heartbeat'\n\
                [[rule]]\ntable = 'public.t'\nkey = 'row:{id}'";
    let deployment = fenceline_integration_tests::Deployment::new(
        BINARY,
        &format!(
            "[kafka]\nbrokers = '127.0.0.1:{}'\n{}{rule}\n{NAMESPACES}",
            fenceline_integration_tests::free_port(),
            tier.config
        ),
        None,
    );
    let pod = deployment.pod();
    let steps = [("SET row:1 v", "OK"), ("SELECT 2", "OK"), ("SET job v", "OK"), ("SET row:1 v", "-ERR a rule names")];
    assert_replies(&mut pod.redis(), &steps);
}

#[test]
fn streams_and_subscriptions_get_the_same_replies_as_from_redis() {
    let (tier, control) = (RedisTier::plain(1), RedisNode::start(""));
    let fleet = fleet_on(&tier, "");
    let transcript = |mut subscriber: Redis, mut publisher: Redis, hello: &str| {
        subscriber.ask(hello);
        let streams = "XADD s 1-1 a 1,XGROUP CREATE s streams 0,XREADGROUP GROUP streams c STREAMS s >,XACK s streams 1-1,\
                       XREAD BLOCK 10 STREAMS s $,XREVRANGE s + -,XINFO GROUPS s,DEL s,UNSUBSCRIBE";
        let mut lines: Vec<_> = streams.split(',').map(|command| subscriber.ask(command)).collect();
        lines.extend([
            subscriber.ask("SUBSCRIBE x y"),
            subscriber.receive().unwrap().text(),
            subscriber.ask("PSUBSCRIBE n*"),
        ]);
        lines.extend(["PUBLISH x one", "PUBLISH news two", "PUBSUB NUMSUB y"].map(|command| publisher.ask(command)));
        lines.extend([(); 2].map(|()| subscriber.receive().unwrap().text()));
        lines.extend(
            ["PING", "GET k", "UNSUBSCRIBE x", "UNSUBSCRIBE", "PUNSUBSCRIBE", "GET k"]
                .map(|command| subscriber.ask(command)),
        );
        lines
    };
    for hello in ["HELLO 2", "HELLO 3"] {
        let expected = transcript(control.client(), control.client(), hello);
        assert_eq!(transcript(fleet.a.redis(), fleet.b.redis(), hello), expected);
    }
}

#[test]
fn subscriber_is_disconnected_when_it_would_lose_messages() {
    let tier = RedisTier::plain(1);
    let fleet = fleet_on(&tier, "[sidecar]\nmemory = '48MiB'");
    let (mut lost, mut slow, node) = (fleet.a.redis(), fleet.a.redis(), &tier.nodes[0]);
    assert_eq!(lost.ask("SUBSCRIBE x"), "[subscribe x 1]");
    assert_eq!(node.ask("CLIENT KILL TYPE pubsub"), "1");
    assert_eq!(lost.receive().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);

    slow.ask("SUBSCRIBE x");
    let filler = "x".repeat(20_000);
    node.client().pipeline((0..1000).map(|n| ["PUBLISH".to_owned(), "x".to_owned(), format!("{n} {filler}")]), drop);
    let received = std::iter::from_fn(|| slow.receive().ok()).enumerate();
    assert!(
        received.inspect(|(n, message)| assert!(message.text().starts_with(&format!("[message x {n} ")))).count()
            < 1000
    );
    node.until("PUBSUB NUMSUB x", "[x 0]");
}
