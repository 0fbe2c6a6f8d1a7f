//! The writer and the reader on one thread, against a plain table.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicU64},
};

use fenceline_map::{Item, Reader, Room, SIGN_OF_LIFE_NS, Words, Writer};

type Memory = Arc<Vec<AtomicU64>>;

const NOW: u64 = 1_000_000_000;
const ANY: Room = Room { spare_bytes: usize::MAX, displaces: true };

fn map(bytes: usize) -> (Writer<Memory>, Reader<Memory>, Memory) {
    let memory: Memory = Arc::new((0..bytes / 8).map(|_| AtomicU64::new(0)).collect());
    let mut writer = Writer::new(memory.clone(), 7);
    writer.set_deadlines([u64::MAX, NOW + 50].into_iter());
    writer.renew_sign_of_life(NOW);
    (writer, Reader::open(memory.clone()).unwrap(), memory)
}

fn item<'a>(key: &'a str, value: &'a [u8]) -> Item<'a> {
    Item { key: key.as_bytes(), value: Some(value), namespace: 0, until: u64::MAX }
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
            match random.u8(..100) {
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
                    let is_there = writer.put(item(&key, &value), room);
                    assert_eq!(get(&reader, &key, NOW), is_there.then(|| value.clone()));
                    model.insert(key, value);
                }
                _ => {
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
    for (key, end) in [("own", NOW + 9), ("gate", NOW + 50), ("life", NOW + SIGN_OF_LIFE_NS)] {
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

/// The Go client reads the same file. If this fails, the layout has changed, and needs a new version.
#[test]
fn sample_of_this_layout_is_what_we_write() {
    let (mut writer, _, memory) = map(4 << 10);
    for n in 0..9 {
        writer.put(item(&format!("ref:{n}/main"), format!("value {n}").repeat(n).as_bytes()), ANY);
    }
    writer.put(Item { value: None, ..item("ref:absent", b"") }, ANY);
    writer.put(Item { until: NOW + 9, ..item("ref:brief", b"v") }, ANY);
    writer.put(Item { namespace: 1, ..item("gated", b"v") }, ANY);
    writer.end_prefix(b"ref:8/");
    let mut bytes = vec![0; 4 << 10];
    memory.read(0, &mut bytes).unwrap();
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../clients/map.v1.bin");
    assert!(std::fs::read(path).unwrap() == bytes);
}
