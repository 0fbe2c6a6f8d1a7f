//! Random command sequences must get the same replies from a sidecar as from Redis. They stay clear
//! of the differences that docs/redis.md lists, in the ways noted here.

use std::collections::HashSet;

use fenceline_integration_tests::{Fleet, Peer, Redis, Reply};

use super::BINARY;

/// No TTL reaches the ceiling or ends during the run, and a fill that is stored for `settle` lasts.
const CONFIG: &str = "[[namespace]]\nprefix = ''\nttl = '30days'\nsettle = '30days'";
const SEQUENCES: u64 = 40;
const COMMANDS: usize = 500;

#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "GET K", "GET K", "GET K", "get K", "MGET K K K", "EXISTS K K", "TYPE K", "TTL K", "PTTL K",
    "SET K V", "SET K V", "SET K V O", "SET K V O", "SET K V O O", "SET K V O O O", "SETEX K S V", "PSETEX K M V", "SETNX K V", "MSET K V K V",
    "DEL K", "DEL K K", "UNLINK K", "EXPIRE K S", "PEXPIRE K M", "EXPIRE K 0", "EXPIRE K x", "EXPIRE K S bogus",
    "MULTI", "MULTI", "EXEC", "EXEC", "EXEC", "DISCARD",
    "PING", "PING V", "PING V V", "ECHO V", "SELECT 0", "SELECT x", "CLIENT SETNAME me", "CLIENT GETNAME", "DBSIZE", "FLUSHDB",
    "SCAN 0 COUNT 4000", "SCAN 0 COUNT 4000 MATCH P", "SCAN 0 COUNT 4000 MATCH P", "SCAN 0 COUNT 4000 TYPE list", "SCAN x", "SCAN 0 COUNT 0",
    "GET", "GET K K", "SET K", "SET K V EX", "SET K V EX 0", "SETEX K -1 V", "MSET K V K", "SET K V PX 1.5", "HELLO 4",
];

struct Script {
    random: fastrand::Rng,
    keys: [String; 5],
    /// A key that was deleted after a miss refuses bare fills on purpose, so it is not used again.
    missed: HashSet<String>,
    retired: usize,
}

impl Script {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn next(&mut self) -> Vec<String> {
        let mut words = Vec::new();
        for word in self.pick(TEMPLATES).split(' ') {
            match word {
                "K" => words.push(self.keys[self.random.usize(..5)].clone()),
                "V" => words.push(self.pick(&["", "a", "größe\r\n", "$3\r\n", "0"]).repeat(self.random.usize(1..3))),
                "S" => words.push(self.pick(&["1000", "100000"]).into()),
                "M" => words.push(self.pick(&["1000000", "100000000"]).into()),
                "P" => words
                    .push(self.pick(&["*", "k1*", "?[0-2]*", "*[^0-4]", "k*-?", "\\k3-*", "*1*1*", "k[3-1]-0"]).into()),
                "O" => words.extend(
                    self.pick(&["NX", "xx", "GET", "KEEPTTL", "EX 1000", "PX 100000000", "bogus"])
                        .split(' ')
                        .map(String::from),
                ),
                word => words.push(word.into()),
            }
        }
        let name = words[0].to_uppercase();
        if name.ends_with("GET") {
            self.missed.extend(words[1..].iter().cloned());
        }
        let deletes =
            |key: &String| name == "FLUSHDB" || (["DEL", "UNLINK", "EXPIRE"].contains(&&*name) && words.contains(key));
        for (index, key) in
            self.keys.iter_mut().enumerate().filter(|(_, key)| deletes(key) && self.missed.contains(*key))
        {
            self.retired += 1;
            *key = format!("k{index}-{}", self.retired);
        }
        words
    }
}

/// TTLs are jittered and every key has one, so only their order of magnitude counts. SCAN's order is free.
fn comparable(command: &[String], reply: Reply) -> Reply {
    match (command[0].as_str(), reply) {
        (name @ ("TTL" | "PTTL"), Reply::Integer(left)) => {
            Reply::Integer(match left / if name == "PTTL" && left > 0 { 1000 } else { 1 } {
                -2 => -2,
                800..=1000 => 1000,
                80_000..=100_000 => 100_000,
                -1 | 2_000_000.. => -1,
                other => other,
            })
        }
        ("SCAN", Reply::Array(mut parts)) => {
            if let Reply::Array(keys) = &mut parts[1] {
                keys.sort();
            }
            Reply::Array(parts)
        }
        (_, reply) => reply,
    }
}

#[test]
fn random_commands_get_the_same_replies_as_from_redis() {
    let (fleet, peer) = (Fleet::new(BINARY, CONFIG), Peer::redis());
    let mut values = 0;
    for seed in 0..SEQUENCES {
        let mut clients = [fleet.a.redis(), Redis::connect(&peer.socket).unwrap()];
        for client in &mut clients {
            client.ask("FLUSHDB");
            client.ask(if seed % 2 == 0 { "HELLO 2" } else { "HELLO 3" });
        }
        let retired = seed as usize * COMMANDS * 5;
        let keys = [0, 1, 2, 3, 4].map(|index| format!("k{index}-{retired}"));
        let mut script = Script { random: fastrand::Rng::with_seed(seed), keys, missed: HashSet::new(), retired };
        let (mut history, mut queued) = (Vec::new(), Vec::<Vec<String>>::new());
        for _ in 0..COMMANDS {
            let command = script.next();
            let [ours, theirs] = clients.each_mut().map(|client| match client.call(&command) {
                Reply::Array(replies) if command[0] == "EXEC" => Reply::Array(
                    queued.iter().zip(replies).map(|(command, reply)| comparable(command, reply)).collect(),
                ),
                reply => comparable(&command, reply),
            });
            history.push(command.join(" "));
            assert_eq!(ours, theirs, "seed {seed}, after {:#?}", &history[history.len().saturating_sub(25)..]);
            values += usize::from(matches!(ours, Reply::Bulk(_)) && command[0] == "GET");
            if ours.text() == "QUEUED" {
                queued.push(command);
            } else if ["EXEC", "DISCARD"].contains(&&*command[0]) {
                queued.clear();
            }
        }
    }
    assert!(values > 200, "only {values} reads hit");
}
