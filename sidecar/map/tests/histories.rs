//! The writer and the reader on one thread, against a plain table.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicU64},
};

use fenceline_map::{Age, Header, Item, Reader, Room, SIGN_OF_LIFE_NS, Trace, Words, Writer};

type Memory = Arc<Vec<AtomicU64>>;

const NOW: u64 = 1_000_000_000;
const MAX_LAG: u64 = 1000;
const ANY: Room = Room { spare_bytes: usize::MAX, displaces: true };

fn map(bytes: usize) -> (Writer<Memory>, Reader<Memory>, Memory) {
    let memory: Memory = Arc::new((0..bytes / 8).map(|_| AtomicU64::new(0)).collect());
    let mut writer = Writer::new(memory.clone(), Header { seed: 7, issuer: 9, max_lag_ns: MAX_LAG });
    writer.set_deadlines([u64::MAX, NOW + 50].into_iter(), NOW + 30);
    writer.renew_sign_of_life(NOW);
    (writer, Reader::open(memory.clone()).unwrap(), memory)
}

fn item<'a>(key: &'a str, value: &'a [u8]) -> Item<'a> {
    Item { key: key.as_bytes(), value: Some(value), until: u64::MAX, ..Item::default() }
}

fn get(reader: &Reader<Memory>, key: &str, now: u64) -> Option<Vec<u8>> {
    reader.get(key.as_bytes(), || now).map(|hit| hit.value.expect("no test reads an absent row").to_vec())
}

#[test]
fn random_history_shows_the_last_value_or_nothing_and_stays_within_its_room() {
    for seed in 0..20 {
        let (mut random, (mut writer, reader, _)) = (fastrand::Rng::with_seed(seed), map(64 << 10));
        let (mut model, limit, mut hits) = (HashMap::<String, Vec<u8>>::new(), random.usize(16 << 10..80 << 10), 0);
        for step in 0..5000 {
            let key = format!("k{}/{}", random.u8(..10), random.u8(..60));
            // Keys that end in the same digit have the same dependencies: from none to nine.
            let names = |key: &str| Vec::from_iter((b'0'..key.as_bytes()[key.len() - 1]).map(|n| [b'd', n, b':', n]));
            match random.u8(..101) {
                100.. => {
                    let Some(name) = random.choice(names(&key)) else { continue };
                    let target = &name[..random.usize(2..=4)];
                    if target == name {
                        writer.end_dependents(target)
                    } else {
                        writer.end_dependents_under(target)
                    }
                    model.retain(|other, _| !names(other).contains(&name));
                }
                0 => {
                    writer.end_prefix(&key.as_bytes()[..3]);
                    model.retain(|other, _| !other.starts_with(&key[..3]));
                }
                1..10 => {
                    writer.remove(key.as_bytes());
                    model.remove(&key);
                }
                10..20 => {
                    _ = writer.note_read(reader.get(key.as_bytes(), || NOW).map_or(1, |hit| hit.hash), &mut vec![])
                }
                20..60 => {
                    let value = vec![step as u8; random.usize(..[20, 3000, 200][step / 500 % 3])];
                    let room = Room { spare_bytes: limit.saturating_sub(writer.bytes()), displaces: random.bool() };
                    let (names, trace) = (names(&key), random.bool().then_some(([1, 2], Age::Since(3))));
                    let dependencies = &Vec::from_iter(names.iter().map(|name| &name[..]));
                    let is_there = writer.put(Item { dependencies, trace, ..item(&key, &value) }, room);
                    assert_eq!(get(&reader, &key, NOW), is_there.then(|| value.clone()));
                    model.insert(key, value);
                }
                _ => {
                    if model.contains_key(&key) {
                        _ = writer.confirm(key.as_bytes(), true) || writer.confirm(key.as_bytes(), false);
                    }
                    if let Some(value) = get(&reader, &key, NOW) {
                        assert_eq!(Some(&value), model.get(&key), "seed {seed}, step {step}");
                        hits += 1;
                    }
                }
            }
            // The index may grow past it, by its own eighth at most.
            assert!(writer.bytes() <= limit + (8 << 10));
        }
        assert!(hits > 100, "{hits}");
    }
}

#[test]
fn index_grows_to_hold_every_key_and_churn_does_not_grow_the_map() {
    let (mut writer, reader, _) = map(8 << 20);
    let keys: Vec<_> = (0..20_000).map(|n| format!("ref:{n}/main")).collect();
    keys.iter().for_each(|key| assert!(writer.put(item(key, &[1; 100]), ANY)));
    assert_eq!(keys.iter().filter(|key| get(&reader, key, NOW).is_none()).count(), 0);
    let (bytes, mut random) = (writer.bytes(), fastrand::Rng::with_seed(1));
    (0..100_000).for_each(|_| assert!(writer.put(item(random.choice(&keys).unwrap(), &[2; 100]), ANY)));
    assert!(writer.bytes() < bytes + bytes / 4, "{} after {bytes}", writer.bytes());
}

#[test]
fn record_ends_with_the_first_of_its_own_end_its_deadline_and_the_sign_of_life() {
    let (mut writer, reader, _) = map(8 << 10);
    writer.put(item("life", b"v"), ANY);
    writer.put(Item { until: NOW + 9, ..item("own", b"v") }, ANY);
    writer.put(Item { namespace: 1, ..item("gate", b"v") }, ANY);
    writer.put(Item { needs_all_sources: true, ..item("all", b"v") }, ANY);
    for (key, end) in [("own", NOW + 9), ("all", NOW + 30), ("gate", NOW + 50), ("life", NOW + SIGN_OF_LIFE_NS)] {
        assert_eq!([NOW - 1, end - 1, end].map(|now| get(&reader, key, now).is_some()), [false, true, false], "{key}");
    }
    writer.close();
    assert_eq!(get(&reader, "life", NOW), None);
}

#[test]
fn prefix_hides_what_it_covers_and_outlasts_a_sweep_that_began_before_it() {
    let (mut writer, reader, _) = map(1 << 20);
    let long = "x".repeat(70);
    ["a/1", "b/1", &long].iter().for_each(|key| assert!(writer.put(item(key, b"v"), ANY)));
    writer.begin_sweep();
    writer.end_prefix(b"a/");
    writer.end_prefix(&long.as_bytes()[..68]);
    writer.end_sweep();
    assert_eq!(["a/1", "b/1", &long].map(|key| get(&reader, key, NOW).is_some()), [false, true, false]);
    writer.put(item("a/1", b"new"), ANY);
    assert_eq!(get(&reader, "a/1", NOW), Some(b"new".to_vec()));
}

#[test]
fn every_prefix_of_a_dependency_hides_the_record_until_it_is_confirmed_and_other_tables_do_not() {
    let (mut writer, reader, _) = map(1 << 20);
    let (long, tag) = (format!("{}:1", "x".repeat(70)), "fl:t:shop:public.product:id=7");
    for name in [tag, "plain", "a/b/c/d/e/f/g/h/i:j", &long].map(str::as_bytes) {
        writer.put(Item { dependencies: &[b"other:1", name], ..item("page", b"v") }, ANY);
        for length in 0..=name.len() {
            writer.end_dependents_under(b"fl:t:shop:public.basket:");
            writer.end_dependents(b"fl:t:shop:public.product:id=8");
            assert!(get(&reader, "page", NOW).is_some());
            writer.end_dependents_under(&name[..length]);
            assert!(!writer.confirm(b"page", true));
            assert_eq!(get(&reader, "page", NOW), None, "{length}");
            assert!(writer.confirm(b"page", false));
        }
    }
}

#[test]
fn age_counts_from_the_records_moment_or_the_watermark_and_stops_at_max_lag() {
    let (mut writer, reader, _) = map(8 << 10);
    let (lag, [recent, old]) = (MAX_LAG - 50, [NOW - 5, NOW - MAX_LAG + 5]);
    for (age, age_ns) in [
        (Age::Since(recent), 5),
        (Age::Since(0), MAX_LAG),
        (Age::Since(u64::MAX), 0),
        (Age::SinceLater(recent), 5),
        (Age::SinceLater(old), lag),
        (Age::SinceEarlier(recent), lag),
        (Age::SinceEarlier(old), MAX_LAG - 5),
    ] {
        writer.put(Item { namespace: 1, trace: Some(([1, 2], age)), ..item("k", b"v") }, ANY);
        assert_eq!(reader.get(b"k", || NOW).unwrap().trace, Some(Trace { receipt: [9, 1, 2], age_ns }), "{age:?}");
    }
}

/// The Go client reads the same file. If this fails, the layout has changed, and needs a new version.
/// `FENCELINE_REGENERATE=1` writes the file.
#[test]
fn sample_of_this_layout_is_what_we_write() {
    let (mut writer, _, memory) = map(8 << 10);
    for n in 0..9 {
        writer.put(item(&format!("ref:{n}/main"), format!("value {n}").repeat(n).as_bytes()), ANY);
    }
    writer.put(Item { value: None, ..item("ref:absent", b"") }, ANY);
    writer.put(Item { until: NOW + 9, ..item("ref:brief", b"v") }, ANY);
    writer.put(Item { namespace: 1, ..item("gated", b"v") }, ANY);
    writer.put(Item { trace: Some(([1, 2], Age::SinceLater(3))), ..item("traced", b"v") }, ANY);
    for name in ["kept", "changed", "emptied", "confirmed", "all"] {
        let (key, row) = (format!("page:{name}"), format!("t:{name}:1"));
        let dependencies = &[b"a/b/c", row.as_bytes()];
        writer.put(Item { dependencies, needs_all_sources: name == "all", ..item(&key, b"page") }, ANY);
    }
    writer.end_prefix(b"ref:8/");
    writer.end_dependents(b"t:changed:1");
    writer.end_dependents(b"t:confirmed:1");
    writer.end_dependents_under(b"t:emptied:");
    writer.confirm(b"page:confirmed", false);
    let mut bytes = vec![0; 8 << 10];
    memory.read(0, &mut bytes).unwrap();
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../clients/map.v2.bin");
    if std::env::var_os("FENCELINE_REGENERATE").is_some() {
        std::fs::write(path, &bytes).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == bytes);
}
