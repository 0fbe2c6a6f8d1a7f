//! Random command sequences must get the same replies from a sidecar as from Redis. They stay clear
//! of the differences that docs/redis.md lists, in the ways noted here.

use std::collections::HashSet;

use fenceline_integration_tests::{Fleet, Peer, Redis, RedisTier, Reply};

use super::{BINARY, in_front::until};

/// No TTL reaches the ceiling or ends during the run, and a fill that is stored for `settle` lasts.
const CACHED: &str = "[[namespace]]\nprefix = 'k'\nmode = 'unbounded'\nttl = '30days'\nsettle = '30days'\n";
const IN_FRONT: &str =
    "timeout = '5s'\nforward_flush = true\n[freshness]\njitter = '0s'\n[[namespace]]\nprefix = ''\nmode = 'shared'\n";
/// In front of Redis, the other pod takes over after this many commands.
const TURN: usize = 40;
const SEQUENCES: u64 = 40;
const COMMANDS: usize = 500;

/// K stands for a key, V a value, S seconds, M milliseconds, P a pattern and O an option of SET.
#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "GET K", "GET K", "GET K", "get K", "MGET K K K", "EXISTS K K", "TYPE K", "TTL K", "PTTL K",
    "SET K V", "SET K V", "SET K V O", "SET K V O", "SET K V O O", "SET K V O O O", "SETEX K S V", "PSETEX K M V", "SETNX K V", "MSET K V K V",
    "DEL K", "DEL K K", "UNLINK K", "EXPIRE K S", "PEXPIRE K M", "EXPIRE K 0", "EXPIRE K x", "EXPIRE K S bogus",
    "EXPIRE K S NX XX", "EXPIRE K S GT LT", "EXPIRE K 9223372036854775807", "PEXPIRE K 9223372036854775807", "EXPIREAT K 1", "KEYS P",
    "MULTI", "MULTI", "EXEC", "EXEC", "EXEC", "DISCARD",
    "PING", "PING V", "PING V V", "ECHO V", "SELECT 0", "SELECT x", "CLIENT SETNAME me", "CLIENT GETNAME", "DBSIZE", "FLUSHDB",
    "SCAN 0 COUNT 4000", "SCAN 0 COUNT 4000 MATCH P", "SCAN 0 COUNT 4000 MATCH P", "SCAN 0 COUNT 4000 TYPE list", "SCAN x", "SCAN 0 COUNT 0",
    "GET", "GET K K", "SET K", "SET K V EX", "SET K V EX 0", "SETEX K -1 V", "MSET K V K", "SET K V PX 1.5", "HELLO 4",
];
/// Only for `shared` keys, which behave exactly as in Redis.
const SHARED_TEMPLATES: &[&str] = &["PERSIST K", "EXPIRE K S NX", "EXPIRE K S XX", "INCR K", "APPEND K V", "GETDEL K"];

struct Script {
    random: fastrand::Rng,
    keys: [String; 5],
    /// A key that was deleted after a miss refuses bare fills on purpose, so it is not used again.
    missed: HashSet<String>,
    retired: usize,
    /// The last two keys are `shared`.
    in_front: bool,
    /// During a transaction, whether its keys are `shared`.
    transaction: Option<bool>,
}

impl Script {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    /// Picks a command, and the range of `keys` that it may use. A transaction or an MSET never mixes cached and `shared`
    /// keys. A transaction on `shared` keys has no keyless commands, nor any that Redis would refuse to queue.
    fn template(&mut self) -> (&'static str, std::ops::Range<usize>) {
        let is_shared = self.transaction.unwrap_or(self.in_front && self.random.bool());
        let templates = if is_shared && self.random.u8(..8) == 0 { SHARED_TEMPLATES } else { TEMPLATES };
        let template = self.pick(templates);
        let is_plain = template.contains(" K") && !["GET K K", "SET K"].contains(&template);
        let is_listing = ["SCAN", "KEYS", "DBSIZE", "FLUSHDB"].iter().any(|name| template.starts_with(name));
        match (template, self.transaction) {
            ("MULTI", None) => self.transaction = Some(is_shared),
            ("EXEC" | "DISCARD", _) => self.transaction = None,
            (_, Some(true)) if !is_plain => return self.template(),
            (_, Some(false)) if self.in_front && (is_listing || template == "GET" || template.starts_with("MGET")) => {
                return self.template();
            }
            _ => {}
        }
        let mixes =
            self.transaction.is_none() && ["MGET", "EXISTS", "DEL"].iter().any(|name| template.starts_with(name));
        let keys = if mixes || !self.in_front {
            0..5
        } else if is_shared {
            3..5
        } else {
            0..3
        };
        (template, keys)
    }

    fn key(&mut self, index: usize) -> String {
        self.retired += 1;
        format!("{}{index}-{}", if self.in_front && index >= 3 { 's' } else { 'k' }, self.retired)
    }

    /// Replaces each cached key that has missed, and for which `is_ended` holds, with a new one.
    fn retire(&mut self, is_ended: impl Fn(&String) -> bool) {
        let is_due = |key: &String| key.starts_with('k') && is_ended(key) && self.missed.contains(key);
        let due: Vec<_> = (0..5).filter(|&index| is_due(&self.keys[index])).collect();
        due.into_iter().for_each(|index| self.keys[index] = self.key(index));
    }

    fn next(&mut self) -> Vec<String> {
        let (mut words, (template, keys)) = (Vec::new(), self.template());
        for word in template.split(' ') {
            match word {
                "K" => words.push(self.keys[self.random.usize(keys.clone())].clone()),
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
        // A value set with NX stays in its pod, so its key is retired like one that missed.
        if name.ends_with("GET") || (self.in_front && words.iter().any(|word| word.ends_with("NX"))) {
            self.missed.extend(words[1..].iter().cloned());
        }
        let deletes = ["DEL", "UNLINK", "EXPIRE", "EXPIREAT"].contains(&&*name);
        self.retire(|key| name == "FLUSHDB" || (deletes && words.contains(key)));
        words
    }
}

/// TTLs are jittered and every key has one, so only their order of magnitude counts. SCAN's order is free.
/// With two pods a longer TTL applies only in the pod that got the command, so a cached key's TTL is not compared.
fn comparable(command: &[String], reply: Reply, in_front: bool) -> Reply {
    match (command[0].as_str(), reply) {
        ("TTL" | "PTTL", Reply::Integer(-1..)) if in_front && command[1].starts_with('k') => Reply::Integer(-1),
        ("KEYS", Reply::Array(mut keys)) => {
            keys.sort();
            Reply::Array(keys)
        }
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

/// The other pod takes over. Once it has caught up with the bus, it must have every value that Redis has.
fn change_pods(script: &mut Script, [ours, theirs, next]: [&mut Redis; 3]) {
    script.retire(|_| true);
    for key in script.missed.drain().filter(|key| key.starts_with('k')) {
        [&mut *ours, theirs].into_iter().for_each(|client| _ = client.call(&["DEL", &key]));
    }
    next.until_applied(&ours.ask("FL.DEL k"));
    let Reply::Array(mut keys) = theirs.call(&["KEYS", "k*"]) else { panic!("KEYS gave no list") };
    keys.sort();
    until(next, "KEYS k*", &Reply::Array(keys.clone()).text());
    for key in keys.iter().map(Reply::text) {
        // FL.READ leaves no miss behind, and takes what the tier has.
        until(next, &format!("FL.READ {key}"), &format!("[{}]", theirs.call(&["GET", &key]).text()));
    }
    std::mem::swap(ours, next);
}

fn compare(fleet: &Fleet, in_front: bool, sequences: u64) {
    let (peer, mut values) = (Peer::redis(), 0);
    for seed in 0..sequences {
        let [mut next, ours, theirs] = [fleet.b.redis(), fleet.a.redis(), Redis::connect(&peer.socket).unwrap()];
        let mut clients = [ours, theirs];
        for client in clients.iter_mut().chain([&mut next]) {
            client.ask(if seed % 2 == 0 { "HELLO 2" } else { "HELLO 3" });
            client.ask(&format!("SELECT {}", seed / 2 % 2));
            client.ask("FLUSHDB");
            client.ask("CLIENT SETNAME me");
        }
        clients[0].until_applied(&next.ask("FL.DEL k"));
        let (random, retired) = (fastrand::Rng::with_seed(seed), seed as usize * COMMANDS * 5);
        let (keys, missed) = Default::default();
        let mut script = Script { random, keys, missed, retired, in_front, transaction: None };
        script.keys = [0, 1, 2, 3, 4].map(|index| script.key(index));
        let (mut history, mut queued) = (Vec::new(), Vec::<Vec<String>>::new());
        for step in 1..=COMMANDS {
            if in_front && step % TURN == 0 && script.transaction.is_none() {
                let [ours, theirs] = &mut clients;
                change_pods(&mut script, [ours, theirs, &mut next]);
                history.push("the other pod".to_owned());
            }
            let mut command = script.next();
            if command == ["SELECT", "0"] {
                command[1] = (seed / 2 % 2).to_string();
            }
            let [ours, theirs] = clients.each_mut().map(|client| match client.call(&command) {
                Reply::Array(replies) if command[0] == "EXEC" => Reply::Array(
                    queued.iter().zip(replies).map(|(command, reply)| comparable(command, reply, in_front)).collect(),
                ),
                reply => comparable(&command, reply, in_front),
            });
            history.push(command.join(" "));
            assert_eq!(ours, theirs, "seed {seed}, after {:#?}", &history[history.len().saturating_sub(25)..]);
            values += u64::from(matches!(ours, Reply::Bulk(_)) && command[0] == "GET");
            if ours.text() == "QUEUED" {
                queued.push(command);
            } else if ["EXEC", "DISCARD"].contains(&&*command[0]) {
                queued.clear();
            }
        }
        clients[0].ask("DISCARD");
        next.until_applied(&clients[0].ask("FL.DEL k"));
    }
    assert!(values > 4 * sequences, "only {values} reads hit");
}

#[test]
fn random_commands_get_the_same_replies_as_from_redis() {
    compare(&Fleet::new(BINARY, CACHED), false, SEQUENCES);
}

#[test]
fn random_commands_to_two_pods_in_front_of_redis_get_the_same_replies_as_from_redis() {
    let tier = RedisTier::plain(1);
    compare(&Fleet::new(BINARY, &format!("{}{IN_FRONT}{CACHED}", tier.config)), true, SEQUENCES);
}
