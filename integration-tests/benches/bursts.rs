//! What a burst costs a sidecar with a full cache: its memory at the peak, and its room for entries afterwards. The peer
//! is the same sidecar before the burst.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{
    sync::Mutex,
    thread,
    time::{Duration, Instant},
};

use fenceline_integration_tests::{Pressure, SCENARIOS};

/// Unanswered misses are kept for up to two `fill_window`s.
const LONGEST_RECOVERY: Duration = Duration::from_secs(65);

fn main() {
    println!("{:<52} {:>4} {:>8} {:>8} {:>9} {:>8}", "", "MiB", "peak", "heap", "capacity", "after");
    // The bursts come one at a time, and only the waits overlap.
    let turn = &Mutex::new(());
    thread::scope(|scope| {
        for ((name, scenario), memory_mib) in SCENARIOS.into_iter().flat_map(|it| [(it, 64), (it, 256)]) {
            scope.spawn(move || {
                let held = turn.lock();
                let mut pressure = Pressure::new(env!("CARGO_BIN_EXE_fenceline"), memory_mib);
                thread::sleep(Duration::from_secs(1));
                let (before, heap) = (pressure.capacity(), 100.0 * pressure.run(scenario));
                let (peak, ended) = (100.0 * pressure.peak_share(), Instant::now());
                drop(held);
                let room = |pressure: &mut Pressure| pressure.fleet.a.status()["max_store_bytes"].as_f64().unwrap();
                // The sidecar sets its limit five times a second.
                thread::sleep(Duration::from_secs(1));
                while room(&mut pressure) < 0.98 * before && ended.elapsed() < LONGEST_RECOVERY {
                    thread::sleep(Duration::from_millis(500));
                }
                let (after, ratio) = (ended.elapsed().as_secs_f64(), pressure.capacity() / before);
                println!("{name:<52} {memory_mib:>4} {peak:>7.0}% {heap:>+7.0}% {ratio:>9.2} {after:>6.0} s");
            });
        }
    });
}
