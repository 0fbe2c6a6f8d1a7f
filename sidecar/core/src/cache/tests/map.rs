//! The entries' copies in the map.

use std::{collections::BTreeSet, sync::atomic::AtomicU64};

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

    fn trace(&self, key: &str) -> Option<Trace> {
        let trace = self.reader.get(key.as_bytes(), || self.rig.now().0).expect("it is in the map").trace?;
        let [issuer, key_hash, stored] = trace.receipt;
        let receipt = Receipt { issuer, key_hash, stored: Moment(stored) };
        Some(Trace { receipt, age: Duration::from_nanos(trace.age_ns) })
    }

    fn depend(&self, key: &str, names: &[String]) {
        let depends = Vec::from_iter(names.iter().map(|name| name.clone().into_bytes()));
        let fill = Fill { lease: Some(self.rig.lease(key)), depends: &depends, ..of("page") };
        self.rig.offer(key, fill).stored.unwrap();
        self.copy(key);
    }

    fn write(&self, key: &str, value: &str) {
        let write = Write { edit: Edit::Set(value.into()), ttl: None, lease: None, is_kept: false };
        let _ =
            self.rig.cache.write(key.as_bytes(), self.rig.cache.namespaces.of(key.as_bytes()), &write, self.rig.now());
        self.copy(key);
    }

    /// Reads the key from the map, and reports that as `hits` hits.
    fn report(&self, key: &str, hits: u32) {
        let hit = self.reader.get(key.as_bytes(), || self.rig.now().0);
        self.rig.cache.map().note_reads(hits, hit.map(|hit| hit.hash).into_iter(), self.rig.now(), |_, _| ());
    }
}

#[test]
fn map_answers_only_what_the_socket_would_with_its_receipt_and_no_lower_age_in_any_history() {
    const STARTS: [&str; 5] = ["ref:", "idx:", "ref:", "own:", "lax:"];
    let others =
        "[[namespace]]\nprefix = 'lax:'\nmode = 'unbounded'\n[[namespace]]\nprefix = 'own:'\nverify_one_in = 0";
    let config = format!("[freshness]\nmax_lag = '4s'\n{QUIET}compression = 'lz4'\nquota = '6KiB'\n{others}");
    let scope = Scope { wants_trace: true, ..Scope::NONE };
    let conditions = ReadConditions { native: true, scope, ..ReadConditions::default() };
    let (mut hits, mut dependent, mut same_age, mut kinds) = (0, 0, 0, BTreeSet::new());
    for seed in 0..12 {
        let (mut random, mut map) = (fastrand::Rng::with_seed(seed), Mapped::new(Rig::new(&config), 64 << 10));
        map.rig.jitter_ms = 300;
        let keys: Vec<_> = (0..25).map(|n| format!("{}{}/{n:040}", STARTS[n % 5], n % 3)).collect();
        for step in 0..1500 {
            let (key, now) = (random.choice(&keys).unwrap().as_str(), map.rig.now());
            let value = step.to_string().repeat(random.usize(..600));
            match random.u8(..100) {
                0..3 => _ = map.rig.invalidate(changed(key, Some(random.i64(0..3)))),
                3 => _ = map.rig.invalidate(prefix(&key[..random.usize(3..7)])),
                4 => map.rig.cache.invalidate_now(&deleted(key), now),
                5 => map.rig.cache.invalidate_now(&prefix(&key[..6]), now),
                6..9 => _ = map.rig.offer(key, Fill { version: random.bool().then_some(Version(3)), ..of(&value) }),
                9..12 => {
                    _ = map.rig.cache.expire_at(key.as_bytes(), now + Duration::from_millis(random.u64(..500)), now)
                }
                12..16 => map.rig.cache.sweep(now),
                16 => map.rig.pipeline_runs = random.u8(..4) > 0,
                17 if random.u8(..9) == 0 => map.rig.report(BUS_SOURCE, Some(map.rig.unix_ms() + 60_000), Cause::None),
                18 if random.u8(..9) == 0 => map.rig.cache.forget_everything(now),
                19..35 => _ = map.pass(random.u64(..200)),
                35..38 => map.write(key, &value),
                38 => map.rig.cache.end_dependents(key.as_bytes(), now),
                39 => {
                    let state = if random.bool() { RuleState::Verified } else { RuleState::Unverified };
                    let extra = random.bool().then(|| CoveredRule { state, ..rule("own:{name}") });
                    map.rig.coverage[0] = Some(extra.into_iter().chain([rule("ref:{name}")]).collect());
                }
                _ => {
                    if let Read::Miss(lease) = map.rig.read(key) {
                        let content = if step % 9 == 0 { Content::Absent } else { Content::Value(value.as_bytes()) };
                        let version = (step % 9 > 5).then(|| Version(random.i64(0..3)));
                        let count = if key.starts_with("idx:") { 0 } else { random.usize(..3) };
                        let depends =
                            Vec::from_iter((0..count).map(|_| keys[5 * random.usize(..5)].clone().into_bytes()));
                        map.rig
                            .offer(key, Fill { lease: Some(lease), version, depends: &depends, ..Fill::bare(content) });
                    }
                    map.copy(key);
                }
            }
            for (key, value) in keys.iter().filter_map(|key| Some((key, map.get(key)?))) {
                let (cache, at) = (&map.rig.cache, format!("seed {seed}, step {step}: {key}"));
                let read = cache.read(
                    key.as_bytes(),
                    cache.namespaces.of(key.as_bytes()),
                    conditions,
                    Moment::NEVER,
                    map.rig.now(),
                );
                let Ok(Answer::Hit(hit)) = read else { panic!("{at}") };
                let (found, trace) = (hit.found(), map.trace(key));
                assert_eq!(value.as_bytes(), found.value.map_or(b"absent".to_vec(), Value::to_vec), "{at}");
                assert_eq!(trace.map(|trace| trace.receipt), found.trace.map(|trace| trace.receipt), "{at}");
                assert!(trace.map(|trace| trace.age) >= found.trace.map(|trace| trace.age), "{at}");
                (hits, dependent) = (hits + 1, dependent + usize::from(found.is_dependent));
                same_age += usize::from(trace.is_some() && trace == found.trace);
                kinds.insert((hit.entry().basis() as u8, hit.read_at().is_some(), trace.is_some()));
            }
        }
    }
    assert!(hits > 60_000 && dependent > 5000 && same_age > 15_000, "{hits} {dependent} {same_age}");
    assert!(kinds.len() >= 8, "{kinds:?}");
}

#[test]
fn written_value_has_a_receipt_only_while_a_rule_can_produce_its_key() {
    let mut map = Mapped::new(Rig::new(""), 64 << 10);
    map.write("own:1", "v");
    assert_eq!(map.trace("own:1"), None);
    let unverified = CoveredRule { state: RuleState::Unverified, ..rule("own:{name}") };
    map.rig.coverage[0] = Some(vec![rule("ref:{name}"), unverified]);
    map.pass(1);
    assert_eq!(map.get("own:1"), None);
    map.write("own:1", "v");
    assert!(map.trace("own:1").is_some());
}

#[test]
fn any_number_of_dependents_have_copies_and_a_change_hides_only_its_own() {
    let rig = Rig::with_table_sizes(QUIET, |table_sizes| table_sizes.store = 64 << 20);
    let (mut map, page) = (Mapped::new(rig, 16 << 20), |n: usize| format!("ref:page/{n}"));
    map.pass(60_000);
    for n in 0..2000 {
        map.depend(&page(n), &Vec::from_iter((0..10).map(|row| format!("ref:t{}:{}", n % 2, n + 2 * row))));
    }
    let hidden = |map: &Mapped| (0..2000).filter(|&n| map.get(&page(n)).is_none()).count();
    assert_eq!(hidden(&map), 0);
    map.rig.invalidate(changed("ref:t0:100", None));
    // Another dependency may be in the same class, until its dependents are confirmed.
    assert!((10..=30).contains(&hidden(&map)), "{}", hidden(&map));
    map.rig.invalidate(prefix("ref:t1:"));
    (0..2000).for_each(|n| map.copy(&page(n)));
    assert_eq!(hidden(&map), 1010);
    // This prefix is cut back to `ref:t0:`, and ends no entry.
    map.rig.invalidate(prefix("ref:t0:x"));
    assert_eq!(hidden(&map), 2000);
    (0..2000).for_each(|n| map.copy(&page(n)));
    assert_eq!(hidden(&map), 1010);
}

#[test]
fn copy_that_depends_on_another_source_ages_and_closes_with_that_source() {
    let source = |name: &str| {
        let source = format!(
            "[[source]]\nname = '{name}'\ntopic_prefix = '{name}'\nheartbeat_table = 'p.h'\nproof = 'heartbeat'\n"
        );
        let rule = format!("[[rule]]\nsource = '{name}'\ntable = 'p.t'\nkey = '{name}:{{id}}'\n");
        format!("{source}{rule}[[namespace]]\nprefix = '{name}:'\nttl = '1h'\n")
    };
    let mut map = Mapped::new(Rig::new(&[source("page"), source("job")].concat()), 64 << 10);
    map.pass(60_000);
    map.depend("page:1", &["job:1".to_owned()]);
    map.cache("page:2", "plain");
    map.rig.pipeline_runs = false;
    let pass_without_jobs = |map: &mut Mapped, ms| {
        map.pass(ms);
        map.rig.report("page", Some(map.rig.unix_ms()), Cause::None);
        map.pass(0);
    };
    pass_without_jobs(&mut map, 10_000);
    assert_eq!(["page:1", "page:2"].map(|key| map.trace(key).unwrap().age.as_secs() >= 10), [true, false]);
    pass_without_jobs(&mut map, 21_000);
    assert_eq!(["page:1", "page:2"].map(|key| map.get(key).is_some()), [false, true]);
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
