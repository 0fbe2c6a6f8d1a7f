//! How long one command blocks the other clients, with 1.6 million entries. The peer is Redis.

use fenceline_integration_tests::{Fleet, Peer, fill_resp, longest_pause};

const ENTRIES: usize = 1_600_000;
const RUNS: usize = 3;
const CONFIG: &str = "[[namespace]]\nprefix = 'idx:'\nmode = 'immutable'\nmax_value = '16MiB'";

fn main() {
    let key = |n: usize| format!("idx:{n:040}");
    let on_keys =
        |name: &str, count: usize| vec![[name.to_owned()].into_iter().chain((0..count).map(|n| key(n * 23))).collect()];
    let words = |text: &str| text.split(' ').map(str::to_owned).collect::<Vec<_>>();
    let sets = (0..10_000).map(|n| words(&format!("SET {} v", key(n * 23))));
    let cases: [(&str, Vec<Vec<String>>); 10] = [
        ("nothing but PING", vec![words("PING"); 1000]),
        ("MGET of 65,000 keys", on_keys("MGET", 65_000)),
        ("EXISTS of 65,000 keys", on_keys("EXISTS", 65_000)),
        ("SCAN with COUNT 1,000,000", vec![words("SCAN 0 COUNT 1000000")]),
        (
            "SET and GET of 1 MB",
            vec![words(&format!("SET idx:large {}", "x".repeat(1_000_000))), words("GET idx:large")],
        ),
        (
            "SET and GET of 12 MB",
            vec![words(&format!("SET idx:large {}", "x".repeat(12_000_000))), words("GET idx:large")],
        ),
        ("MSET of 10,000 keys", on_keys("MSET", 20_000)),
        ("EXEC of 10,000 SETs", [words("MULTI")].into_iter().chain(sets).chain([words("EXEC")]).collect()),
        ("DEL of 50,000 keys", on_keys("DEL", 50_000)),
        ("FLUSHDB", vec![words("FLUSHDB")]),
    ];
    let (fleet, redis) = (Fleet::with_fetch_wait(env!("CARGO_BIN_EXE_fenceline"), CONFIG, 500), Peer::redis());
    let pauses = [fleet.a.resp_socket(), redis.socket.clone()].map(|socket| {
        let runs = [(); RUNS].map(|()| {
            fill_resp(&socket, ENTRIES, key, 1);
            cases.each_ref().map(|(_, commands)| longest_pause(&socket, commands))
        });
        std::array::from_fn::<_, 10, _>(|case| {
            let mut pauses = runs.map(|run| run[case]);
            pauses.sort();
            pauses[RUNS / 2].as_secs_f64() * 1000.0
        })
    });
    println!("{:<30} {:>10} {:>8}", "longest wait of a PING, ms", "Fenceline", "Redis");
    for (case, (name, _)) in cases.iter().enumerate() {
        println!("{name:<30} {:>10.1} {:>8.1}", pauses[0][case], pauses[1][case]);
    }
}
