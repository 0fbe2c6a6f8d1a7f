//! Every kind of command, loader and reader at once. `FENCELINE_SEED` picks another order.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use fastrand::Rng;

use super::{
    bursts,
    load::{Load, VALUE_BYTES},
};
use crate::clients::resp::{Redis, Reply};

const CLIENTS: usize = 12;
const SLOW_READERS: usize = 4;
const TURNS: usize = 40;

type Command = Vec<String>;

fn words(text: &str) -> Command {
    text.split(' ').map(str::to_owned).collect()
}

impl Load {
    fn any_key(&self, random: &mut Rng) -> String {
        match random.u8(..40) {
            0 => format!("large:{}", random.u8(..8)),
            1 => "slow:1".to_owned(),
            2 => "shared:large".to_owned(),
            3..6 => "shared:value".to_owned(),
            6..10 => format!("wide:{}", random.u8(..8)),
            10..16 => self.blobs[random.usize(..self.blobs.len())].clone(),
            16..24 => format!("idx:{:040}", random.u16(..2000)),
            _ => format!("v:{}", random.u8(..64)),
        }
    }

    fn unshared_key(&self, random: &mut Rng) -> String {
        loop {
            let key = self.any_key(random);
            if !key.starts_with("shared:") {
                return key;
            }
        }
    }

    fn any_commands(&self, random: &mut Rng) -> Vec<Command> {
        let (key, local_key) = (self.any_key(random), self.unshared_key(random));
        let with_value = |start: &str, bytes: usize| [words(start), vec!["x".repeat(bytes)]].concat();
        let many = |name: &str, count: usize, word: &mut dyn FnMut(usize) -> String| {
            [name.to_owned()].into_iter().chain((0..count).map(word)).collect::<Command>()
        };
        vec![match random.u8(..16) {
            0..3 => many("MGET", random.usize(1..40), &mut |_| self.any_key(random)),
            3 => words(&format!("FL.GET {local_key}")),
            4 => words(&format!("FL.PEEK {local_key}")),
            5 => with_value(&format!("SET wide:{}", random.u8(..8)), random.usize(..self.scaled(4_000_000))),
            6 => with_value("SET shared:written", random.usize(..self.scaled(2_000_000))),
            7 => many("MSET", 2 * random.usize(1..500), &mut |n| format!("note:{n}")),
            8 => many(["DEL", "EXISTS"][random.usize(..2)], random.usize(1..3000), &mut |n| format!("note:{n}")),
            9 => words("SCAN 0 COUNT 4096"),
            10 => {
                let reads = (0..20).map(|_| words(&format!("GET {}", self.unshared_key(random))));
                return [words("MULTI")].into_iter().chain(reads).chain([words("EXEC")]).collect();
            }
            11 => return (0..30).map(|_| with_value(&format!("SET idx:{}", random.u32(..)), VALUE_BYTES)).collect(),
            12 => return ["HELLO 3", "CLIENT TRACKING ON", "INFO", "BLPOP shared:list 0.01"].map(words).into(),
            13 => return (0..30).map(|_| words(&format!("GET {}", self.any_key(random)))).collect(),
            _ => words(&format!("GET {key}")),
        }]
    }
}

fn send(redis: &mut Redis, commands: &[Command]) -> io::Result<()> {
    let mut bytes = Vec::new();
    commands.iter().for_each(|command| Redis::encode(command, &mut bytes));
    redis.write(&bytes)
}

fn converse(redis: &mut Redis, commands: &[Command]) -> io::Result<()> {
    send(redis, commands)?;
    let mut left = commands.len();
    while left > 0 {
        left -= usize::from(!matches!(redis.receive()?, Reply::Push(_)));
    }
    Ok(())
}

pub fn run(load: &Load) {
    let seed = std::env::var("FENCELINE_SEED").map_or(1, |seed| seed.parse().expect("it is a number"));
    let (mut seeds, cut_off) = (Rng::with_seed(seed), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| (bursts::messages(load, 100), bursts::pops(load, 100)));
        scope.spawn(|| bursts::dependents(load, load.scaled(10_000)));
        scope.spawn(|| bursts::bookkeeping(load, load.scaled(20_000)));
        for client in 0..CLIENTS + SLOW_READERS {
            let (mut random, cut_off) = (seeds.fork(), &cut_off);
            scope.spawn(move || {
                let mut redis = load.connect();
                let mut http = load.http();
                for _ in 0..if client < CLIENTS { TURNS } else { TURNS / 10 } {
                    let commands = load.any_commands(&mut random);
                    if client >= CLIENTS {
                        // A slow reader asks for a lot, reads none of it, and disconnects.
                        let reads = (0..10).map(|_| words(&format!("GET {}", load.any_key(&mut random))));
                        let _ = send(&mut redis, &reads.chain(commands).collect::<Vec<_>>());
                        thread::sleep(Duration::from_millis(random.u64(..3000)));
                        redis = load.connect();
                    } else if random.u8(..8) == 0 {
                        cut_off.fetch_add(http.get(&load.unshared_key(&mut random), &[]).is_err().into(), Relaxed);
                    } else if converse(&mut redis, &commands).is_err() {
                        cut_off.fetch_add(1, Relaxed);
                        redis = load.connect();
                    }
                }
            });
        }
    });
    // Large requests that arrive together can exceed the buffer budget, so a few disconnects are allowed.
    assert!(cut_off.into_inner() <= CLIENTS * TURNS / 20);
    load.flush_cached();
}
