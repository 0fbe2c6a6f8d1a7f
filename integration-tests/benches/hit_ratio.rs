//! The store's hit ratio beside LRU, moka and quick_cache, with room for 2% and 10% of the distinct keys.
//!
//! Then a real sidecar's, for a client that reads the map and for one that does not.
//!
//! `FENCELINE_TRACES` may name a folder of traces, each a text file with one key a line. Synthetic traces are always
//! run.

use std::{
    collections::{HashMap, HashSet},
    num::NonZero,
};

use fenceline_client::{Client, Options, Row};
use fenceline_integration_tests::{Fleet, Zipf};

const REQUESTS: u64 = 300_000;
const KEYS: u64 = 30_000;
/// A trace is cut to this length for a real sidecar.
const LIVE_REQUESTS: usize = 300_000;

fn main() {
    let recorded = std::env::var_os("FENCELINE_TRACES").map(|folder| {
        let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
        paths.sort();
        paths.iter().map(|path| (path.file_stem().unwrap().display().to_string(), read(path))).collect()
    });
    let sets: Vec<Vec<_>> = recorded.into_iter().chain([synthetic_traces()]).collect();
    sets.iter().for_each(|traces| table(traces));
    println!("\n{:<18} {:>8} {:>8} {:>8} {:>13}", "in a sidecar", "entries", "socket", "map", "from the map");
    for (name, trace) in &sets[0] {
        let trace = &trace[..trace.len().min(LIVE_REQUESTS)];
        let distinct = trace.iter().collect::<HashSet<_>>().len();
        for entries in [distinct / 50, distinct / 10] {
            let [(socket, held, _), (map, _, share)] =
                [false, true].map(|uses_map| in_sidecar(trace, entries, uses_map));
            println!("{name:<18} {held:>8} {socket:>8.1} {map:>8.1} {share:>12.0}%");
        }
    }
}

/// Replays the trace with values sized so that about `entries` fill `memory`, which the map shares. Returns the hit
/// ratio, the number of entries at the end, and the share of hits that came from the map.
fn in_sidecar(trace: &[u64], entries: usize, uses_map: bool) -> (f64, u64, f64) {
    let config = "[sidecar]\nmemory = '96MiB'\norigin_budget = 10000000\nkey_budget = 1000000
        [[namespace]]\nprefix = 'idx:'\nmode = 'immutable'\nmax_value = '1MiB'\ncompression = 'none'";
    let mut fleet = Fleet::with_fetch_wait(env!("CARGO_BIN_EXE_fenceline"), config, 100);
    let value = vec![0; fleet.a.status()["max_store_bytes"].as_u64().unwrap() as usize / entries];
    let mut options = Options::at(fleet.a.resp_socket());
    if !uses_map {
        // Zero turns shared memory off.
        options.hot_entries = 0;
    }
    let (client, mut hits) = (Client::new(options), trace.len() as f64);
    for key in trace {
        client.get_or_load(format!("idx:{key:040}"), || Ok(Some((hits -= 1.0, Row::new(&value)).1))).unwrap();
    }
    let held = fleet.a.status()["entries"].as_u64().unwrap();
    (100.0 * hits / trace.len() as f64, held, 100.0 * client.stats().map_hits as f64 / hits)
}

fn read(path: &std::path::Path) -> Vec<u64> {
    let (text, mut numbers) = (std::fs::read_to_string(path).expect("a trace is plain text"), HashMap::new());
    let number = |key| {
        let next = numbers.len() as u64;
        *numbers.entry(key).or_insert(next)
    };
    text.lines().map(number).collect()
}

fn synthetic_traces() -> Vec<(String, Vec<u64>)> {
    let mut zipf = Zipf::new(KEYS as usize, 0.9);
    let mut trace = |name: &str, key: fn(u64, u64) -> u64| {
        (name.to_owned(), (0..REQUESTS).map(|n| key(n, zipf.sample() as u64)).collect())
    };
    vec![
        trace("zipf", |_, rank| rank),
        trace("zipf, new phases", |n, rank| rank + n / 50_000 * KEYS),
        trace("zipf and scans", |n, rank| if n % 20_000 < 6000 { KEYS + n % 60_000 } else { rank }),
        trace("zipf and a loop", |n, rank| if n % 2 == 0 { KEYS + n / 2 % 3000 } else { rank }),
        trace("newest first", |n, rank| KEYS + n / 10 - rank),
    ]
}

fn table(traces: &[(String, Vec<u64>)]) {
    println!(
        "\n{:<18} {:>8} {:>10} {:>7} {:>7} {:>12} {:>9}",
        "trace", "entries", "Fenceline", "LRU", "moka", "quick_cache", "vs best"
    );
    let mut rows = Vec::new();
    for (name, trace) in traces {
        let distinct = trace.iter().collect::<HashSet<_>>().len();
        for entries in [distinct / 50, distinct / 10] {
            let hits = [fenceline_core::replay::hits, lru, moka, quick_cache].map(|cache| cache(trace, entries));
            let [ours, lru, moka, quick] = hits.map(|hits| 100.0 * hits as f64 / trace.len() as f64);
            println!(
                "{name:<18} {entries:>8} {ours:>10.1} {lru:>7.1} {moka:>7.1} {quick:>12.1} {:>+9.1}",
                ours - lru.max(moka).max(quick)
            );
            rows.push([ours, lru, moka, quick]);
        }
    }
    let [ours, lru, moka, quick] =
        [0, 1, 2, 3].map(|column| rows.iter().map(|row| row[column]).sum::<f64>() / rows.len() as f64);
    println!("{:<27} {ours:>10.1} {lru:>7.1} {moka:>7.1} {quick:>12.1}", "average");
}

fn lru(trace: &[u64], entries: usize) -> usize {
    let mut cache = lru::LruCache::new(NonZero::new(entries).unwrap());
    trace.iter().filter(|&&key| cache.put(key, ()).is_some()).count()
}

fn moka(trace: &[u64], entries: usize) -> usize {
    let cache = moka::sync::Cache::new(entries as u64);
    let hit = |&(number, &key): &(usize, &u64)| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.insert(key, ());
        }
        // Otherwise moka would exceed its capacity by hundreds of entries between two clean-ups.
        if number % 16 == 0 {
            cache.run_pending_tasks();
        }
        hit
    };
    trace.iter().enumerate().filter(hit).count()
}

fn quick_cache(trace: &[u64], entries: usize) -> usize {
    let mut cache = quick_cache::unsync::Cache::new(entries);
    trace.iter().filter(|&&key| cache.get(&key).is_some() || (cache.insert(key, ()), false).1).count()
}
