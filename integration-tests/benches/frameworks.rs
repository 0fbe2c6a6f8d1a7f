//! A hit through Django's and Rails' cache, on our store and on their own for Redis, both over a unix socket.
//! And what it costs a page to have its statements watched.

use fenceline_integration_tests::{Fleet, Peer, Stack, extension, ruby, run};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const HERE: &str = "integration-tests/tests/frameworks";

fn main() {
    let (fleet, peer) = (
        Fleet::with_fetch_wait(BINARY, "[[namespace]]\nprefix = ''\nttl = '1h'\n[freshness]\nmax_lag = '1h'", 500),
        Peer::redis(),
    );
    let sockets = format!("{} {}", fleet.a.resp_socket().display(), peer.socket.display());
    println!("{:<22} {:>9} {:>9} {:>7}", "µs a hit of 1 KiB", "Fenceline", "Redis", "ratio");
    let python = format!("PYTHONPATH=clients/python/src:{} python -B {HERE}/python/bench.py", extension("python"));
    for program in [python, format!("{} -I {} {HERE}/ruby/bench.rb", ruby(6), extension("ruby"))] {
        for line in run(&format!("{program} {sockets}"), "").lines() {
            let [name, ours, theirs] = line.split(',').collect::<Vec<_>>()[..] else { panic!("{line}") };
            let [ours, theirs] = [ours, theirs].map(|time| time.parse::<f64>().unwrap() * 1e6);
            println!("{name:<22} {ours:>9.1} {theirs:>9.1} {:>7.2}", ours / theirs);
        }
    }
    let stack = Stack::shared();
    let watching = format!("PYTHONPATH=clients/python/src python -B {HERE}/python/bench_watching.py");
    print!("\n{}", run(&format!("{watching} {}", stack.postgres.port), ""));
    let watching = format!("{} {HERE}/ruby/watching.rb {}", ruby(6), stack.postgres.url("postgres"));
    print!("Rails page of 50 queries: {}", run(&watching, ""));
}
