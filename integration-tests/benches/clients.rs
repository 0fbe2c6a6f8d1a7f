//! A read through each client, of 100 hot keys: from its in-process cache, and from the sidecar alone.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{hint::black_box, path::Path, process::Command, time::Instant};

use fenceline_client::{Client, Options, Row};
use fenceline_integration_tests::{Fleet, repository};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const TURNS: usize = 5;

/// The nanoseconds of a read, and the share that the process answered itself.
type Timing = (f64, f64);

fn main() {
    let fleet = Fleet::new(BINARY, "[[namespace]]\nprefix = 'ref:'\nttl = '1h'");
    println!("{:<6} {:>12} {:>12} {:>14} {:>7}", "", "ns a read", "in-process", "ns without it", "ratio");
    for (name, time) in [("Rust", rust as fn(&Path, bool, usize) -> Timing), ("Go", go)] {
        let [(hot, share), (plain, _)] = [(true, 10_000_000), (false, 20_000)].map(|(hot, reads)| {
            let mut turns = [(); TURNS].map(|()| time(&fleet.a.resp_socket(), hot, reads));
            turns.sort_by(|a, b| a.0.total_cmp(&b.0));
            turns[TURNS / 2]
        });
        println!("{name:<6} {hot:>12.0} {:>11.2}% {plain:>14.0} {:>7.0}", share * 100.0, plain / hot);
    }
}

fn rust(socket: &Path, hot: bool, reads: usize) -> Timing {
    let mut options = Options::at(socket);
    options.hot_entries *= usize::from(hot);
    let (client, keys) = (Client::new(options), (0..100).map(|n| format!("ref:{n}/main")).collect::<Vec<_>>());
    let start = Instant::now();
    for key in keys.iter().cycle().take(reads) {
        black_box(client.get_or_load(key, || Ok(Some(Row::new([0; 40])))).unwrap());
    }
    (start.elapsed().as_nanos() as f64 / reads as f64, client.stats().hot_hits as f64 / reads as f64)
}

fn go(socket: &Path, hot: bool, reads: usize) -> Timing {
    let mut command = Command::new("go");
    command.args(["run", "./own", "-bench", &reads.to_string(), "-hot", if hot { "0" } else { "-1" }]).arg(socket);
    let output = command.current_dir(repository("integration-tests/tests/clients/go")).output().unwrap();
    let figures: Vec<f64> = String::from_utf8_lossy(&output.stdout).split_whitespace().flat_map(str::parse).collect();
    assert_eq!(figures.len(), 2, "{output:?}");
    (figures[0], figures[1])
}
