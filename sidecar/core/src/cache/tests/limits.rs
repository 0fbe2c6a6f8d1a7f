//! What happens when memory or a table is full.

use fenceline_schemas::stamp::Basis;

use super::*;

#[test]
fn store_keeps_to_its_budget_and_keeps_what_is_read() {
    let mut rig = Rig::new(LONG_TTL);
    rig.cache(KEY, "hot", None);
    for n in 0..5000 {
        rig.pass(1);
        rig.cache(&format!("ref:{n}"), &"x".repeat(n % 4000), None);
        assert!(matches!(rig.read(KEY), Read::Hit(_)));
        assert!(rig.cache.store_stats().bytes <= 1 << 20);
    }
    assert!(rig.cache.store_stats().bytes > 700 << 10);
    rig.invalidate(prefix(""));
    rig.cache.sweep(rig.now());
    assert_eq!((rig.cache.store_stats().entries, rig.cache.store_stats().bytes), (0, 0));
}

#[test]
fn value_larger_than_the_store_is_refused() {
    let rig = Rig::with_table_sizes("", |table_sizes| table_sizes.store = 1000);
    assert_eq!(rig.fill(KEY, &"x".repeat(1000), None, Some(1)), Err(Refusal::Full));
}

#[test]
fn evicted_tombstone_still_fences() {
    let mut rig = Rig::with_table_sizes("", |table_sizes| table_sizes.tombstones = 1024);
    let lease = rig.lease(KEY);
    rig.invalidate(changed(KEY, Some(2)));
    (0..1000).for_each(|n| _ = rig.invalidate(changed(&format!("ref:{n}"), Some(1))));
    assert_eq!(rig.fill(KEY, "v1", Some(lease), Some(1)), Err(Refusal::Invalidated));
    assert_eq!(rig.fill(KEY, "v1", None, Some(1)), Err(Refusal::Invalidated));
    assert_eq!(rig.fill(KEY, "v2", Some(rig.lease(KEY)), Some(2)), Ok(()));
}

#[test]
fn full_prefix_table_widens_and_spares_other_namespaces() {
    let rig = Rig::with_table_sizes("", |table_sizes| table_sizes.prefixes = 4096);
    let keys: Vec<_> = (0..500).map(|n| format!("ref:{n}/main")).collect();
    keys.iter().chain([&"cold:1".to_owned()]).for_each(|key| rig.cache(key, "old", None));
    for n in 0..500 {
        rig.cache.invalidate_now(&prefix(&format!("ref:{n}/")), rig.now());
        assert!(rig.cache.store_stats().prefixes <= 32);
    }
    assert!(keys.iter().all(|key| rig.held(key).is_none()));
    assert!(rig.held("cold:1").is_some());
}

#[test]
fn entries_give_way_to_the_rest_of_the_process_from_85_percent() {
    let rig = Rig::new("");
    (0..500).for_each(|n| rig.cache(&format!("ref:{n}"), &"x".repeat(1000), None));
    let held = rig.cache.store_stats().bytes;
    rig.cache.fit_memory(ProcessMemory { bound: 10_000_000, resident: held + 8_300_000, reserve: 0 });
    assert!((190_000..=200_000).contains(&rig.cache.store_stats().bytes));
    assert!(!rig.cache.store_stats().under_pressure);
    rig.cache(KEY, "room is made", None);
}

#[test]
fn at_95_percent_fills_are_refused_and_lives_are_halved() {
    let mut rig = Rig::new("[[namespace]]\nprefix = 'ref:'\npolicy = 'pinned'");
    rig.cache(KEY, "pinned", None);
    let fit = |rig: &Rig, resident| rig.cache.fit_memory(ProcessMemory { bound: 10_000_000, resident, reserve: 0 });
    fit(&rig, 9_500_000);
    assert_eq!(rig.fill("cold:1", "x", None, Some(1)), Err(Refusal::Full));
    for (wait_ms, is_held) in [(13_000, true), (2100, false)] {
        rig.pass(wait_ms);
        rig.cache.sweep(rig.now());
        assert_eq!(rig.held(KEY).is_some(), is_held);
    }
    fit(&rig, 5_000_000);
    assert_eq!(rig.fill("cold:1", "x", None, Some(1)), Ok(()));
}

#[test]
fn prefix_that_arrives_late_is_not_forgotten_before_it_is_swept() {
    let rig = Rig::new(LONG_TTL);
    rig.cache(KEY, "old", None);
    let applied = rig.cache.prefixes.latest();
    rig.cache.invalidate_now(&prefix("ref:"), rig.now());
    rig.cache.prefixes.forget(applied, Moment::FOREVER);
    assert_eq!(rig.held(KEY), None);
}

/// The tables of a sidecar with the default `memory`.
fn default_rig(config: &str) -> Rig {
    Rig::with_table_sizes(config, |sizes| *sizes = TableSizes::of(256 << 20))
}

#[test]
fn hundred_thousand_prefixes_at_any_pace_spare_other_entries_stamps_and_fills() {
    let config = format!("[shared_tier]\nnodes = ['redis://redis']\n{LONG_TTL}");
    for ms_per_thousand in [0, 1000] {
        let (mut rig, keys) =
            (default_rig(&config), Vec::from_iter((0..300).map(|n| format!("ref:{:06}/main", 600 * n + 1))));
        let (stamped, ended) =
            (Vec::from_iter(keys.iter().map(|key| rig.stamped(key))), rig.stamped("ref:000000/main"));
        rig.jitter_ms = 50;
        for thousand in 0..100 {
            let invalidations = (0..1000).map(|n| prefix(&format!("ref:{:06}/", 2 * (thousand * 1000 + n)))).collect();
            rig.apply(Record { invalidations, ..Record::default() });
            rig.pass(ms_per_thousand);
            (ms_per_thousand > 0 && thousand % 2 == 0).then(|| rig.cache.sweep(rig.now()));
        }
        assert!(keys.iter().all(|key| rig.held(key).is_some()) && rig.held("ref:000000/main").is_none());
        assert!(keys.iter().zip(&stamped).filter(|(key, entry)| rig.adopt(key, entry).is_ok()).count() >= 297);
        assert_eq!(rig.adopt("ref:000000/main", &ended), Err(StampRejection::Invalidated));
        let is_sure = |key: &&String| rig.stamped(&format!("{key}2")).stamp.basis == Basis::Proved;
        assert!(keys.iter().filter(is_sure).count() >= if ms_per_thousand > 0 { 297 } else { 200 });
    }
}

#[test]
fn unrelated_writes_during_a_load_refuse_no_fill_and_a_related_one_does() {
    let rig = default_rig(LONG_TTL);
    for page in 0..100 {
        let (key, depends) =
            (format!("page:{page}"), Vec::from_iter((0..100).map(|n| format!("ref:{page}/{n}").into())));
        let lease = Some(rig.lease(&key));
        (0..50).for_each(|n| rig.cache.end_dependents(format!("note:{page}/{n}").as_bytes(), rig.now()));
        (page == 99).then(|| rig.cache.end_dependents(b"ref:99/0", rig.now()));
        assert_eq!(rig.offer(&key, Fill { lease, depends: &depends, ..of("x") }).stored.is_ok(), page < 99);
    }
}

#[test]
fn dependencies_count_towards_a_quota() {
    let rig = default_rig("[[namespace]]\nprefix = 'page:'\nquota = '1MiB'");
    for page in 0..2000 {
        let (key, depends) =
            (format!("page:{page}"), Vec::from_iter((0..20).map(|n| format!("ref:{page}/{n}").into())));
        rig.offer(&key, Fill { lease: Some(rig.lease(&key)), depends: &depends, ..of("x") }).stored.unwrap();
    }
    assert!((900 << 10..=1 << 20).contains(&rig.cache.store_stats().bytes), "{}", rig.cache.store_stats().bytes);
}

#[test]
fn key_that_is_too_long_to_store_is_never_hot() {
    let (rig, key) = (Rig::new(""), "x".repeat(2000));
    (0..1000).for_each(|_| _ = (rig.read(&key), rig.read(KEY)));
    rig.cache.tick(0, 0);
    assert_eq!(Vec::from_iter(rig.cache.hot_keys().into_iter().map(|hot| hot.key)), [KEY]);
}
