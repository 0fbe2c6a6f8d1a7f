//! The table against a model, and its eviction policies on typical loads.

use std::{cell::RefCell, collections::HashMap};

use proptest::prelude::*;

use super::*;

#[derive(Default)]
struct Recorder {
    hot: Vec<u64>,
    evicted: RefCell<Vec<Vec<u8>>>,
}

impl EvictionObserver for Recorder {
    fn is_hot(&self, hash: u64) -> bool {
        self.hot.contains(&hash)
    }

    fn evicted(&self, key: &[u8]) {
        self.evicted.borrow_mut().push(key.to_vec());
    }
}

struct Rig(Table, Recorder);

const SHARED: PoolSettings = (Policy::TinyLfu, None);

impl Rig {
    fn new(namespaces: &[PoolSettings], limit: usize) -> Rig {
        Rig(Table::new(namespaces.iter().copied(), KeyHasher::new(1), limit), Recorder::default())
    }

    fn put(&mut self, namespace: u8, key: &str, version: Option<i64>, value: &[u8]) -> bool {
        let mut entry = Entry::default();
        entry.namespace = namespace;
        let new =
            NewEntry { depends: Default::default(), key: key.as_bytes(), version: version.map(Version), value, entry };
        self.0.insert(new, self.0.hasher.hash(key.as_bytes()), &self.1)
    }

    fn find(&self, key: &str) -> Option<Id> {
        let (key, hash) = (key.as_bytes(), self.0.hasher.hash(key.as_bytes()));
        assert_eq!(self.0.find_to_read(key, hash), self.0.find(key, hash));
        self.0.find(key, hash)
    }

    /// Reads, and fills on a miss. Returns whether it hit.
    fn request(&mut self, namespace: u8, key: &str, bytes: usize) -> bool {
        let found = self.find(key);
        match found {
            Some(id) => self.0.touch(id, self.0.hasher.hash(key.as_bytes())),
            None => _ = self.put(namespace, key, None, &vec![0; bytes]),
        }
        found.is_some()
    }

    fn held(&self, prefix: &str, count: usize) -> usize {
        (0..count).filter(|n| self.find(&format!("{prefix}{n}")).is_some()).count()
    }
}

proptest! {
    #[test]
    fn store_holds_exactly_what_was_put_and_not_evicted(steps in prop::collection::vec((0..3_u8, 0..60_u8, any::<Option<i64>>(), prop_oneof![0..40_usize, 0..9000_usize]), 0..300)) {
        let mut rig = Rig::new(&[SHARED, (Policy::Lru, Some(9000)), (Policy::Lfu, None), (Policy::Pinned, Some(9000))], 30_000);
        let mut model = HashMap::new();
        for (number, (action, key, version, length)) in steps.into_iter().enumerate() {
            let (namespace, key, value) = (key % 4, format!("k{key}"), vec![number as u8; length]);
            match (action, rig.find(&key)) {
                (0, Some(id)) => (rig.0.remove(id), model.remove(&key)).0,
                (1, Some(_)) => _ = rig.request(namespace, &key, 0),
                _ if rig.put(namespace, &key, version, &value) => _ = model.insert(key, (version.map(Version), value)),
                _ => _ = model.remove(&key),
            }
            for evicted in rig.1.evicted.take() {
                prop_assert!(model.remove(std::str::from_utf8(&evicted).unwrap()).is_some());
            }
            if number % 50 == 0 {
                rig.0.prefetch(&(0..16).map(|key| rig.0.hasher.hash(format!("k{key}").as_bytes())).collect::<Vec<_>>());
            }
            prop_assert_eq!(rig.0.len(), model.len());
            prop_assert!(rig.0.bytes() <= 30_000 && rig.0.pools.iter().all(|pool| pool.bytes() <= pool.quota_bytes));
            prop_assert_eq!(rig.0.bytes(), rig.0.pools.iter().map(Pool::bytes).sum::<usize>());
        }
        for (key, (version, value)) in &model {
            prop_assert_eq!(rig.0.contents(rig.find(key).unwrap()), (*version, value.as_slice()));
        }
    }
}

#[test]
fn memory_of_small_entries_is_given_back_for_large_ones() {
    let mut rig = Rig::new(&[(Policy::Lru, None)], 4 << 20);
    (0..30_000).for_each(|n| _ = rig.request(0, &format!("small{n}"), 100));
    for n in 0..300 {
        (0..30_000).step_by(100).for_each(|survivor| _ = rig.request(0, &format!("small{survivor}"), 100));
        rig.request(0, &format!("large{n}"), 50_000);
    }
    assert!(rig.0.records.touched_bytes() < (4 << 20) + (512 << 10), "{}", rig.0.records.touched_bytes());
}

#[test]
fn frequent_keys_survive_a_scan_except_under_lru() {
    for (policy, survives) in [(Policy::TinyLfu, true), (Policy::Lfu, true), (Policy::Lru, false)] {
        let mut rig = Rig::new(&[(policy, None)], 100_000);
        (0..3000).for_each(|n| {
            _ = (rig.request(0, &format!("cold{n}"), 100), rig.request(0, &format!("hot{}", n % 100), 100))
        });
        (0..2000).for_each(|n| _ = rig.request(0, &format!("scan{n}"), 100));
        assert_eq!(rig.held("hot", 100) > 90, survives, "{policy:?} kept {}", rig.held("hot", 100));
    }
}

#[test]
fn large_values_do_not_displace_small_ones_that_are_read_as_often() {
    let (mut rig, mut random) = (Rig::new(&[SHARED], 1_000_000), fastrand::Rng::with_seed(1));
    for _ in 0..80_000 {
        match random.usize(..4000) {
            n @ ..3000 => rig.request(0, &format!("small{n}"), 100),
            n => rig.request(0, &format!("large{n}"), 4000),
        };
    }
    // A contest on frequency alone keeps about 2,100.
    assert!(rig.held("small", 3000) > 2600, "{} with {}", rig.held("small", 3000), rig.0.window_share());
}

#[test]
fn window_grows_for_bursts_and_shrinks_for_a_stable_skew() {
    let (mut rig, mut random) = (Rig::new(&[SHARED], 100_000), fastrand::Rng::with_seed(1));
    (0..40_000).for_each(|n| _ = rig.request(0, &format!("row{}", n / 2 + random.usize(..400)), 100));
    assert!(rig.0.window_share() > 0.5, "{}", rig.0.window_share());
    (0..150_000).for_each(|_| _ = rig.request(0, &format!("key{}", 20_000_f64.powf(random.f64()) as u32), 100));
    assert!(rig.0.window_share() < 0.2, "{}", rig.0.window_share());
}

#[test]
fn quota_keeps_blobs_from_pushing_out_refs() {
    let mut rig = Rig::new(&[SHARED, (Policy::TinyLfu, Some(100_000))], 200_000);
    (0..400).for_each(|n| _ = rig.request(0, &format!("ref{n}"), 100));
    (0..5000).for_each(|n| _ = rig.request(1, &format!("blob{}", n % 50), 10_000));
    assert_eq!((rig.held("ref", 400), rig.held("blob", 50)), (400, 9));
}

#[test]
fn pinned_and_hot_entries_stay_and_a_full_pinned_namespace_refuses() {
    let mut rig = Rig::new(&[(Policy::Lru, None), (Policy::Pinned, Some(10_000))], 50_000);
    let stored = (0..100).filter(|n| rig.put(1, &format!("pin{n}"), None, &[0; 100])).count();
    rig.request(0, "hot0", 100);
    rig.1.hot.push(rig.0.hasher.hash(b"hot0"));
    (0..2000).for_each(|n| _ = rig.request(0, &format!("scan{n}"), 100));
    assert!((40..60).contains(&stored));
    assert_eq!((rig.held("pin", 100), rig.held("hot", 1)), (stored, 1));
}

#[test]
fn large_value_that_is_read_often_stays_among_small_ones_that_are_not() {
    let mut rig = Rig::new(&[SHARED], 200_000);
    let hits = (0..20_000)
        .filter(|n| (rig.request(0, &format!("once{n}"), 100), n % 20 == 0 && rig.request(0, "large", 20_000)).1);
    assert!(hits.count() > 950);
}

#[test]
fn one_survivor_does_not_keep_the_nodes_of_all_the_others() {
    let mut rig = Rig::new(&[SHARED], usize::MAX);
    (0..50_000).for_each(|n| assert!(rig.put(0, &n.to_string(), None, b"v")));
    (0..49_999).for_each(|id| rig.0.remove(id));
    assert!(rig.0.is_sparse());
    while rig.0.compact(512) {}
    assert!(rig.0.nodes.touched_bytes() < 64 << 10 && !rig.0.is_sparse());
    assert_eq!(rig.0.find(b"49999", rig.0.hasher.hash(b"49999")), Some(0));
    assert!(rig.0.evict(0, &rig.1) && rig.0.len() == 0);
}

#[test]
fn large_value_displaces_small_ones_only_if_they_are_unread_or_it_is_hot() {
    let large = vec![0; 60_000];
    for (are_read, is_hot, is_kept) in [(true, false, false), (false, false, true), (true, true, true)] {
        let mut rig = Rig::new(&[SHARED], usize::MAX);
        (0..8000).for_each(|n| assert!(rig.put(0, &n.to_string(), None, b"small")));
        (0..8000).filter(|_| are_read).for_each(|id| rig.0.touch(id, rig.0.hasher.hash(id.to_string().as_bytes())));
        rig.0.soft_limit = rig.0.bytes();
        let hash = rig.0.hasher.hash(b"large");
        rig.1.hot.extend(is_hot.then_some(hash));
        assert!(rig.put(0, "large", None, &large));
        assert_eq!((rig.0.find(b"large", hash).is_some(), rig.0.len() < 8000), (is_kept, is_kept));
    }
}

impl Rig {
    fn put_dependent(&mut self, key: &str, keys: &[Vec<u8>]) {
        let depends = Depends { keys, other_sources: 0 };
        let new = NewEntry { depends, key: key.as_bytes(), version: None, value: b"v", entry: Entry::default() };
        assert!(self.0.insert(new, self.0.hash(key.as_bytes()), &self.1));
    }
}

#[test]
fn few_survivors_do_not_keep_the_dependencies_of_all_the_others() {
    let mut rig = Rig::new(&[SHARED], usize::MAX);
    (0..5000)
        .for_each(|n| rig.put_dependent(&n.to_string(), &Vec::from_iter((0..10).map(|at| format!("{n}/{at}").into()))));
    let before = rig.0.dependencies.touched_bytes();
    (0..5000).filter(|id| id % 100 != 99).for_each(|id| rig.0.remove(id));
    assert!(rig.0.dependencies.begin_compaction());
    (0..5000).for_each(|id| rig.0.lower_dependencies(id));
    rig.0.dependencies.end_compaction();
    assert!(rig.0.dependencies.touched_bytes() < before / 30 && !rig.0.dependencies.begin_compaction());
}

/// Entries come and go during each compaction, so some keep the number of a slot that has moved, or moved twice.
#[test]
fn every_dependent_sees_its_keys_and_their_marks_through_compactions() {
    let (mut rig, mut random) = (Rig::new(&[SHARED], usize::MAX), fastrand::Rng::with_seed(1));
    let (mut model, mut marks, mut clock) = (HashMap::<String, (Vec<Vec<u8>>, Moment)>::new(), HashMap::new(), 0);
    let mut step = |rig: &mut Rig, random: &mut fastrand::Rng| {
        let (key, row) = (format!("page{}", random.u8(..30)), format!("row{}", random.u8(..60)).into_bytes());
        clock += 1;
        match (random.u8(..3), rig.find(&key)) {
            (0, _) => {
                rig.0.mark_dependents(rig.0.hash(&row), Mark::new(Moment(clock), Moment(clock)));
                marks.insert(row, Moment(clock));
            }
            (1, Some(id)) => (rig.0.remove(id), model.remove(&key)).0,
            _ => {
                let rows = vec![row, format!("row{}", random.u8(..60)).into_bytes()];
                rig.put_dependent(&key, &rows);
                model.insert(key, (rows, Moment(clock)));
            }
        }
        for (key, (rows, stored)) in &model {
            let dependencies = &rig.0.dependencies;
            for (slot, row) in rig.0.depends(rig.find(key).unwrap()).unwrap().slots().zip(rows) {
                let is_ended = dependencies.is_marked(slot) && dependencies.mark_of(slot).at > *stored;
                assert_eq!((dependencies.key(slot), is_ended), (&row[..], marks.get(row) > Some(stored)));
            }
        }
    };
    for _ in 0..150 {
        rig.put_dependent("burst", &Vec::from_iter((0..1200).map(|n| format!("burst{n}").into())));
        (0..30).for_each(|_| step(&mut rig, &mut random));
        rig.0.remove(rig.find("burst").unwrap());
        assert!(rig.0.dependencies.begin_compaction());
        for id in 0..rig.0.id_limit() {
            rig.0.lower_dependencies(id);
            random.bool().then(|| step(&mut rig, &mut random));
        }
        rig.0.dependencies.end_compaction();
    }
    (0..rig.0.id_limit()).for_each(|id| _ = rig.0.holds(id).then(|| rig.0.remove(id)));
    assert_eq!((rig.0.bytes(), rig.0.pools[0].dependency_bytes), (0, 0));
}
