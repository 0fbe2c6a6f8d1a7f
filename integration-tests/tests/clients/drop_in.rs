//! `shared` namespaces: a sidecar in front of an application's own Redis.

use fenceline_integration_tests::{RedisNode, RedisTier, Signal, eventually};

use super::*;

const EVERYTHING: &str = "[[namespace]]\nprefix = ''\nmode = 'shared'\n";

fn transcript(socket: &std::path::Path) -> String {
    let output = Command::new("go").args(["run", "./dropin"]).arg(socket).current_dir(here("go")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn giteas_and_gitlabs_commands_get_the_same_answers_as_from_redis() {
    let expected = transcript(&RedisNode::start("").socket());
    assert!(
        expected.lines().count() > 150 && expected.contains("transaction failed") && expected.contains("WRONGTYPE")
    );
    let preset = std::fs::read_to_string(repository("presets/gitea.toml")).unwrap();
    let namespaces: String = preset
        .split("\n\n")
        .filter(|block| block.contains("[[namespace]]"))
        .map(|block| format!("{block}\n"))
        .collect();
    for tier in [RedisTier::plain(1), RedisTier::plain(3), RedisTier::cluster()] {
        let fleet = Fleet::new(BINARY, &format!("{}timeout = '5s'\n{namespaces}", tier.config));
        let found = transcript(&fleet.a.resp_socket());
        found
            .lines()
            .zip(expected.lines())
            .for_each(|(found, expected)| assert_eq!(found, expected, "{}", tier.config));
        assert_eq!(found.len(), expected.len());
        assert!(fleet.a.node.metric("fenceline_sidecar_reads_total", "outcome=\"hit") >= 6.0);
    }
}

#[test]
fn command_that_cannot_be_forwarded_says_why() {
    let without = Fleet::new(BINARY, "[[namespace]]\nprefix = 's:'\nmode = 'shared'");
    for (command, words) in [
        ("GET s:1", "there is no shared tier"),
        ("HSET s:1 a 1", "there is no shared tier"),
        ("HSET ref:1 a 1", "and a shared tier"),
    ] {
        assert!(without.a.redis().ask(command).contains(words), "{command}");
    }
    let mut tier = RedisTier::plain(2);
    let fleet = Fleet::new(
        BINARY,
        &format!("{}command_timeout = '1s'\n{EVERYTHING}[[namespace]]\nprefix = 'ref:'", tier.config),
    );
    let mut redis = fleet.a.redis();
    let spread = (0..30).map(|n| format!(" {n}")).collect::<String>();
    for (command, words) in [
        ("MSET a 1 ref:1 2", "both `shared` keys and others"),
        (&format!("SUNION{spread}"), "CROSSSLOT"),
        ("FL.GET a", "`shared` namespace"),
        ("MULTI", "OK"),
        ("INCR a", "QUEUED"),
        ("GET ref:1", "QUEUED"),
        ("EXEC", "both `shared` keys and others"),
        ("INCR a", "1"),
    ] {
        assert!(redis.ask(command).contains(words), "{command}");
    }
    for (signal, words) in [(Signal::STOP, "may have carried this out"), (Signal::KILL, "nothing was done")] {
        tier.nodes.iter_mut().for_each(|node| node.process.signal(signal));
        eventually(words, || Some(redis.ask("INCR a")).filter(|reply| reply.contains(words)).ok_or(words));
        redis.ask("INCR a");
    }
}

#[test]
fn shared_key_keeps_to_its_ttl_ceiling_is_never_tracked_and_a_blocked_client_that_leaves_takes_nothing() {
    let tier = RedisTier::plain(1);
    let fleet = Fleet::new(BINARY, &format!("{}{EVERYTHING}ttl = '100s'", tier.config));
    let (mut redis, node) = (fleet.a.redis(), &tier.nodes[0]);
    let replies = ["SADD a x", "SET b x EX 10", "MULTI", "SET c x EX 1000", "EXEC"].map(|command| redis.ask(command));
    assert_eq!(replies, ["1", "OK", "OK", "QUEUED", "[OK]"]);
    assert_eq!(
        ["a", "b", "c"].map(|key| node.ask(&format!("TTL {key}")).parse::<u32>().map(|ttl| ttl > 10 && ttl <= 100)),
        [Ok(true), Ok(false), Ok(true)]
    );
    assert_eq!(redis.ask("KEYS c"), "[c]");
    let large = "x".repeat(3 << 20);
    assert_eq!([redis.call(&["SET", "large", &large]).text(), redis.ask("STRLEN large")], ["OK", "3145728"]);

    redis.ask("HELLO 3");
    assert_eq!(
        [redis.ask("CLIENT TRACKING ON"), redis.ask("GET c"), redis.receive().unwrap().text()],
        ["OK", "x", ">invalidate [c]"]
    );

    let mut blocked = fleet.a.redis();
    blocked.write(b"BLPOP jobs 0\r\n").unwrap();
    node.until("INFO clients", "blocked_clients:1");
    drop(blocked);
    node.until("INFO clients", "blocked_clients:0");
    assert_eq!([node.ask("RPUSH jobs one"), node.ask("LLEN jobs")], ["1", "1"]);
}

#[test]
fn transaction_whose_watch_was_lost_does_not_run() {
    let tier = RedisTier::plain(1);
    let fleet = Fleet::new(BINARY, &format!("{}{EVERYTHING}", tier.config));
    let mut redis = fleet.a.redis();
    assert_eq!(redis.ask("WATCH a"), "OK");
    tier.nodes[0].ask("CLIENT KILL TYPE normal");
    assert_ne!(["MULTI", "SET a 1", "EXEC"].map(|command| redis.ask(command))[2], "[OK]");
    assert_eq!(redis.ask("GET a"), "nil");
}
