//! The entries' copies in the map.

use std::sync::atomic::AtomicU64;

use fenceline_map::Reader;

use super::*;

const QUIET: &str = "[[namespace]]\nprefix = 'ref:'\nttl = '1h'\nsettle = '0s'\nverify_one_in = 0\n";

/// A rig with a client of its map.
struct Mapped {
    rig: Rig,
    reader: Reader<MapMemory>,
}

impl Mapped {
    fn new(rig: Rig, bytes: usize) -> Mapped {
        let memory: MapMemory = Arc::new(Vec::from_iter((0..bytes / 8).map(|_| AtomicU64::new(0))));
        rig.cache.map().open(memory.clone(), rig.now());
        Mapped { rig, reader: Reader::open(memory).unwrap() }
    }

    fn pass(&mut self, ms: u64) -> bool {
        self.rig.pass(ms);
        self.rig.cache.map().renew(self.rig.now())
    }

    fn copy(&self, key: &str) {
        self.rig.cache.map().copy(key.as_bytes(), true, self.rig.now());
    }

    fn cache(&self, key: &str, value: &str) {
        self.rig.cache(key, value, None);
        self.copy(key);
    }

    fn get(&self, key: &str) -> Option<String> {
        let hit = self.reader.get(key.as_bytes(), || self.rig.now().0)?;
        Some(hit.value.map_or("absent".to_owned(), |value| String::from_utf8_lossy(&value).into()))
    }

    /// Reads the key from the map, and reports that as `hits` hits.
    fn report(&self, key: &str, hits: u32) {
        let hit = self.reader.get(key.as_bytes(), || self.rig.now().0);
        self.rig.cache.map().note_reads(hits, hit.map(|hit| hit.hash).into_iter(), self.rig.now(), |_, _| ());
    }
}

#[test]
fn map_answers_only_what_the_socket_would_in_any_history() {
    let config = format!("[freshness]\nmax_lag = '4s'\n{QUIET}compression = 'lz4'\nquota = '6KiB'");
    let (mut hits, native) = (0, ReadConditions { native: true, ..ReadConditions::default() });
    for seed in 0..30 {
        let (mut random, mut map) = (fastrand::Rng::with_seed(seed), Mapped::new(Rig::new(&config), 64 << 10));
        map.rig.jitter_ms = 300;
        let keys: Vec<_> = (0..24).map(|n| format!("{}{}/{n:040}", ["ref:", "idx:"][n % 2], n % 3)).collect();
        for step in 0..1500 {
            let (key, now) = (random.choice(&keys).unwrap().as_str(), map.rig.now());
            let value = step.to_string().repeat(random.usize(..600));
            match random.u8(..100) {
                0..3 => _ = map.rig.invalidate(changed(key, Some(random.i64(0..3)))),
                3 => _ = map.rig.invalidate(prefix(&key[..random.usize(3..7)])),
                4 => map.rig.cache.invalidate_now(&deleted(key), now),
                5 => map.rig.cache.invalidate_now(&prefix(&key[..6]), now),
                6..9 => _ = map.rig.offer(key, of(&value)),
                9..12 => {
                    _ = map.rig.cache.expire_at(key.as_bytes(), now + Duration::from_millis(random.u64(..500)), now)
                }
                12..16 => map.rig.cache.sweep(now),
                16 => map.rig.pipeline_runs = random.bool(),
                17 if random.u8(..9) == 0 => map.rig.report(BUS_SOURCE, Some(map.rig.unix_ms() + 60_000), Cause::None),
                18 if random.u8(..9) == 0 => map.rig.cache.forget_everything(now),
                19..35 => _ = map.pass(random.u64(..200)),
                _ => {
                    if let Read::Miss(lease) = map.rig.read(key) {
                        let content = if step % 9 == 0 { Content::Absent } else { Content::Value(value.as_bytes()) };
                        let version = (step % 9 > 5).then(|| Version(random.i64(0..3)));
                        map.rig.offer(key, Fill { lease: Some(lease), version, ..Fill::bare(content) });
                    }
                    map.copy(key);
                }
            }
            for (key, value) in keys.iter().filter_map(|key| Some((key, map.get(key)?))) {
                let Read::Hit(got) = map.rig.read_if(key, native, 0) else { panic!("seed {seed}, step {step}: {key}") };
                assert_eq!(value.as_bytes(), if got.absent { b"absent" } else { &got.value[..] }, "seed {seed}");
                hits += 1;
            }
        }
    }
    assert!(hits > 100_000, "{hits}");
}

#[test]
fn invalidated_copy_is_served_until_the_jitter_slot_and_no_longer() {
    let mut map = Mapped::new(Rig::new(QUIET), 64 << 10);
    map.cache(KEY, "old");
    map.rig.jitter_ms = 100;
    map.rig.invalidate(changed(KEY, None));
    assert_eq!((map.get(KEY).as_deref(), map.reader.invalidated_count()), (Some("old"), 1));
    map.pass((map.rig.cache.jitter_slot * 100.0).ceil() as u64);
    assert_eq!(map.get(KEY), None);
}

#[test]
fn restored_entry_gets_no_copy_before_the_bus_is_replayed_and_the_coverage_is_known() {
    let old = Rig::new(QUIET);
    old.cache(KEY, "saved", None);
    for replays_first in [true, false] {
        let mut map = Mapped::new(saved::restart(&old, QUIET), 64 << 10);
        for step in [replays_first, !replays_first] {
            map.copy(KEY);
            assert_eq!(map.get(KEY), None);
            if step { map.rig.cache.snapshot().end_replay() } else { _ = map.pass(1) }
        }
        map.copy(KEY);
        assert_eq!(map.get(KEY).as_deref(), Some("saved"));
    }
}

#[test]
fn reads_go_to_the_socket_from_when_a_refresh_may_be_due_until_one_is_under_way() {
    let mut map = Mapped::new(Rig::new(""), 64 << 10);
    let lease = map.rig.lease(KEY);
    map.pass(100);
    map.rig.fill(KEY, "v", Some(lease), None).unwrap();
    map.copy(KEY);
    let Read::Hit(Got { ttl: Some(ttl), .. }) = map.rig.read(KEY) else { panic!("it is cached") };
    map.pass(ttl.as_millis() as u64 - 2000);
    assert!(map.get(KEY).is_some());
    map.pass(1700);
    assert_eq!(map.get(KEY), None);
    let native = ReadConditions { native: true, ..ReadConditions::default() };
    assert!((0..1000).any(|_| matches!(map.rig.read_if(KEY, native, 0), Read::Hit(Got { refresh: Some(_), .. }))));
    assert!(map.get(KEY).is_some());
}

#[test]
fn detector_samples_a_key_that_is_read_only_from_the_map_and_the_hot_keys_list_it() {
    let mut map = Mapped::new(Rig::new(LONG_TTL), 64 << 10);
    map.cache(KEY, "v");
    map.pass(3000);
    map.report(KEY, 16_000);
    assert_eq!(map.get(KEY), None);
    let native = ReadConditions { native: true, ..ReadConditions::default() };
    assert!(matches!(map.rig.read_if(KEY, native, 0), Read::Hit(Got { refresh: Some(_), .. })));
    map.rig.cache.tick(0, 0);
    assert!(map.rig.cache.hot_keys().iter().any(|hot| hot.key == KEY && hot.pinned));
}

#[test]
fn key_that_is_read_only_from_the_map_outlives_those_that_are_not_read() {
    let map = Mapped::new(Rig::new(&format!("{QUIET}policy = 'lru'\nquota = '8KiB'")), 256 << 10);
    ["ref:read", "ref:unread"].iter().for_each(|key| map.cache(key, "v"));
    for n in 0..500 {
        map.report("ref:read", 1);
        map.rig.cache(&format!("ref:{n}"), "v", None);
    }
    assert_eq!(["ref:read", "ref:unread"].map(|key| map.get(key).is_some()), [true, false]);
}

#[test]
fn map_is_charged_until_it_is_released_and_gives_way_once_it_costs_hits() {
    const BUDGET: usize = 16 << 20;
    let mut map = Mapped::new(Rig::with_table_sizes(QUIET, |table_sizes| table_sizes.store = BUDGET), 6 << 20);
    let (value, key) = ("x".repeat(16 << 10), |n: usize| format!("ref:{n}"));
    (0..600).for_each(|n| map.cache(&key(n), &value));
    let sizes = map.rig.cache.store_stats();
    assert!(sizes.map_bytes > 5 << 20 && sizes.map_bytes + sizes.max_bytes == BUDGET);
    // These hits make up for the fills that find the store full.
    for n in 600..800 {
        map.report(&key(599), 200);
        map.cache(&key(n), &value);
        assert!(map.pass(1));
    }
    let crowded = (800..1500).take_while(|&n| (map.cache(&key(n), &value), map.pass(1)).1).count();
    assert!(crowded < 200, "{crowded}");
    let bytes = map.rig.cache.map().close();
    assert_eq!((map.get(&key(599)), map.rig.cache.store_stats().max_bytes), (None, BUDGET - bytes));
    map.rig.cache.map().release(bytes);

    let mut map = Mapped::new(map.rig, 6 << 20);
    let size_after_reads = |map: &mut Mapped| {
        assert!(map.pass(1));
        (0..800).for_each(|n| map.copy(&key(n)));
        map.rig.cache.store_stats().map_bytes
    };
    assert!((BUDGET / 40..=BUDGET / 31).contains(&size_after_reads(&mut map)));
    map.report("", 1_000_000);
    assert!(size_after_reads(&mut map) > BUDGET / 20);
}

#[test]
fn epoch_changes_with_an_invalidation_or_a_write_in_this_pod() {
    let map = Mapped::new(Rig::new(QUIET), 1 << 20);
    let mut epochs = vec![map.reader.epoch(KEY.as_bytes())];
    map.rig.fill(KEY, "written", None, None).unwrap();
    for invalidation in [deleted(KEY), prefix("ref:"), deleted("ref:other")] {
        epochs.push(map.reader.epoch(KEY.as_bytes()));
        map.rig.cache.invalidate_now(&invalidation, map.rig.now());
    }
    epochs.push(map.reader.epoch(KEY.as_bytes()));
    assert_eq!(Vec::from_iter(epochs.windows(2).map(|pair| pair[0] != pair[1])), [true, true, true, false]);
}
