//! A stress test of the map: three processes read self-checking values while the sidecar fills, evicts, flushes
//! prefixes and replaces its map.
//!
//! A value holds its key's number, the time of its load, and filler derived from both. Groups of keys are invalidated
//! in turn. A file then gives each group's floor: the earliest load time that its values may have. `go/hammer` does
//! what `read` does here.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, SystemTime},
};

use fenceline_client::{Client, Options, Row};

use crate::{clients::load::fill_resp, fenceline::fleet::Fleet, shell::go_program};

const GROUPS: u64 = 64;
const KEYS: u64 = 4096;
const BATCH: u64 = 500;
/// One group is invalidated per this many reads of the first process, so that a slow build has the same hit ratio as a
/// fast one.
const READS_PER_ROUND: u64 = 2000;
const PROCESSES: u64 = 3;
const CONFIG: &str = "[sidecar]\nmemory = '80MiB'\norigin_budget = 10000000\nkey_budget = 1000000\nfill_wait = '1ms'
    [[namespace]]\nprefix = 'ref:'\nttl = '1h'\nsettle = '0s'\n[[namespace]]\nprefix = 'idx:'\nmode = 'immutable'\nmax_value = '1MiB'";

/// What happened during a run.
#[derive(Debug)]
pub struct HammerReport {
    pub reads: u64,
    pub map_hits: u64,
    pub fills: f64,
    pub evictions: f64,
    pub flushes: u64,
    pub maps: f64,
    /// The sidecar's peak resident memory, as a share of `memory`.
    pub peak: f64,
}

fn unix_us() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("it is past 1970").as_micros() as u64
}

fn value(number: u64, loaded_us: u64) -> Vec<u8> {
    let seed = (number ^ loaded_us << 12).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let filler = (0..(seed >> 32) % if number.is_multiple_of(64) { 4000 } else { 100 }).map(|n| seed.wrapping_add(n));
    [number, loaded_us].into_iter().chain(filler).map(u64::to_le_bytes).collect::<Vec<_>>().into_flattened()
}

/// Reads and checks values until `hits` of them came from the map. Returns the counts of reads and map hits.
fn read(socket: &Path, floors: &Path, hits: u64, reads: &AtomicU64) -> [u64; 2] {
    let client = Client::new(Options::at(socket));
    let keys: Vec<_> = (0..KEYS).map(|number| format!("ref:{}/{number}", number % GROUPS)).collect();
    while client.stats().map_hits < hits {
        let floors = fs::read(floors).expect("it is replaced whole");
        for number in (0..BATCH).map(|_| fastrand::u64(..KEYS) >> fastrand::u8(..4)) {
            let found = client.get_or_load(&keys[number as usize], || Ok(Some(Row::new(value(number, unix_us())))));
            let found = found.expect("nothing is shed").expect("there is a row");
            let loaded_us = u64::from_le_bytes(found.as_chunks().0[1]);
            assert!(*found == value(number, loaded_us), "key {number} has a torn value, or another's");
            let floor = u64::from_le_bytes(floors.as_chunks().0[(number % GROUPS) as usize]);
            assert!(loaded_us >= floor, "key {number} was loaded {} µs before its invalidation", floor - loaded_us);
        }
        reads.fetch_add(BATCH, Relaxed);
    }
    [reads.load(Relaxed), client.stats().map_hits]
}

/// Runs until the readers have had `map_hits` hits from the map. Panics on a wrong value.
pub fn hammer(binary: &str, map_hits: u64) -> HammerReport {
    let (program, mut fleet, is_done) = (go_program("hammer"), Fleet::new(binary, CONFIG), AtomicBool::new(false));
    let (socket, file) = (fleet.a.resp_socket(), fleet.deployment.config.with_file_name("floors"));
    let (mut floors, share, mut flushes) = ([[0; 8]; GROUPS as usize], map_hits.div_ceil(PROCESSES), 0);
    fs::write(&file, floors.as_flattened()).expect("the folder is writable");
    let (reads, has_read) = (AtomicU64::new(0), AtomicBool::new(false));
    let in_go = || {
        let mut command = Command::new(&program);
        let output = command.arg(&socket).arg(&file).arg(share.to_string()).stderr(Stdio::inherit()).output();
        let counts = String::from_utf8(output.expect("it was built").stdout).expect("it prints numbers");
        let counts: Vec<u64> = counts.split_whitespace().flat_map(str::parse).collect();
        counts.try_into().expect("a reader in Go has failed")
    };
    let counts = thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !is_done.load(Relaxed)) {
                let (group, since_us) = (round * 7 % GROUPS, unix_us());
                if round % 2 == 0 {
                    fleet.a.client.delete_prefix(format!("ref:{group}/")).expect("the sidecar answers");
                    flushes += 1;
                } else {
                    let keys = (group..KEYS).step_by(GROUPS as usize).map(|number| format!("ref:{group}/{number}"));
                    fleet.a.redis().call(&["DEL".to_owned()].into_iter().chain(keys).collect::<Vec<_>>());
                }
                floors[group as usize] = since_us.to_le_bytes();
                let next = file.with_extension("next");
                fs::write(&next, floors.as_flattened()).and_then(|()| fs::rename(next, &file)).expect("it is writable");
                // Overfill the store and then empty it, so that entries are evicted and the map shrinks and grows
                // again.
                if round % 200 == 20 {
                    fill_resp(&socket, 6000, |n| format!("idx:{round}/{n}"), 8000);
                    fleet.a.client.delete_prefix("idx:").expect("the sidecar answers");
                }
                thread::sleep(Duration::from_millis(1));
                while reads.load(Relaxed) < round * READS_PER_ROUND && !has_read.load(Relaxed) {
                    thread::sleep(Duration::from_millis(1));
                }
            }
        });
        let readers = [scope.spawn(|| read(&socket, &file, share, &reads)), scope.spawn(in_go), scope.spawn(in_go)];
        let counts = readers.map(|reader| (reader.join(), has_read.store(true, Relaxed)).0);
        is_done.store(true, Relaxed);
        counts.map(|counts| counts.expect("every reader passes"))
    });
    let metric = |name: &str, label| fleet.a.node.metric(&format!("fenceline_sidecar_{name}"), label);
    HammerReport {
        reads: counts.iter().map(|[reads, _]| reads).sum(),
        map_hits: counts.iter().map(|[_, hits]| hits).sum(),
        fills: metric("fills_total", "ref:*\",outcome=\"stored"),
        evictions: metric("evictions_total", ""),
        flushes,
        maps: metric("maps_total", ""),
        peak: fleet.a.node.process.memory_bytes("VmHWM") as f64 / metric("memory_bound_bytes", ""),
    }
}
