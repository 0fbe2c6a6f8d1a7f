//! Compression, absent rows, early refresh, expiry, hot keys and scans.

use super::*;

const NATIVE: ReadConditions = ReadConditions {
    scope: Scope::NONE,
    min_version: None,
    after: None,
    tracked: false,
    native: true,
    skips_tier: false,
    will_not_fill: false,
};
const SWR: &str = "[[namespace]]\nprefix = 'ref:'\nttl = '10s'\nstale_while_revalidate = true\nearly_refresh = 0";

fn hit(rig: &Rig) -> Option<Got> {
    match rig.read_if(KEY, NATIVE, 0) {
        Read::Hit(got) => Some(got),
        _ => None,
    }
}

#[test]
fn value_is_compressed_only_above_1_kib_and_where_it_pays() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = (0..5000).map(|_| random.u8(..)).collect();
    for codec in ["lz4", "zstd"] {
        for (value, shrinks) in [(&[7; 5000][..], true), (&[7; 1024], false), (&noise, false)] {
            let rig = Rig::new(&format!("[[namespace]]\nprefix = 'ref:'\ncompression = '{codec}'"));
            rig.offer(KEY, Fill::bare(Content::Value(value))).stored.unwrap();
            assert_eq!(hit(&rig).unwrap().value, value);
            assert_eq!(rig.cache.store_stats().bytes < value.len(), shrinks, "{codec}");
        }
    }
}

#[test]
fn absent_row_is_fenced_like_any_value_and_is_a_miss_to_stock_clients() {
    let mut rig = Rig::new("");
    let absent = Fill { lease: Some(rig.lease(KEY)), ..Fill::bare(Content::Absent) };
    rig.offer(KEY, absent).stored.unwrap();
    assert!(hit(&rig).unwrap().absent);
    rig.lease(KEY);
    rig.invalidate(changed(KEY, Some(1)));
    assert_eq!(hit(&rig), None);
    assert_eq!(rig.offer(KEY, absent).stored, Err(NotStored::Refused(Refusal::Invalidated)));
}

#[test]
fn oversized_write_stores_nothing_and_still_removes_the_old_value() {
    let rig = Rig::new("");
    rig.cache(KEY, "old", None);
    let filled = rig.offer(KEY, of(&"x".repeat(70_000)));
    assert_eq!(
        (filled.stored, filled.is_write, rig.held(KEY)),
        (Err(NotStored::Refused(Refusal::TooLarge)), true, None)
    );
}

/// Fills a value that took 200 ms to load, and reads it every 10 ms until it is gone.
fn refreshes(rig: &mut Rig) -> Vec<(Duration, Lease)> {
    let lease = rig.lease(KEY);
    rig.pass(200);
    rig.fill(KEY, "v", Some(lease), None).unwrap();
    let hits = std::iter::from_fn(|| (rig.pass(10), hit(rig)).1);
    hits.filter_map(|got| Some((got.ttl?, got.refresh?))).collect()
}

#[test]
fn one_reader_gets_a_lease_with_its_hit_shortly_before_the_expiry() {
    let unsampled = "[[namespace]]\nprefix = 'ref:'\nverify_one_in = 0";
    let mut rig = Rig::new(unsampled);
    let early = refreshes(&mut rig);
    assert!(matches!(early[..], [(left, _)] if left < Duration::from_secs(3)), "{early:?}");
    assert_eq!(rig.fill(KEY, "again", Some(early[0].1), None), Ok(()));
    assert_eq!(refreshes(&mut Rig::new(&format!("{unsampled}\nearly_refresh = 0"))), []);
}

#[test]
fn refresh_undoes_neither_an_invalidation_nor_a_write() {
    for write in [false, true] {
        let mut rig = Rig::new(SWR);
        rig.cache(KEY, "old", None);
        rig.pass(10_001);
        let lease = hit(&rig).unwrap().refresh;
        if write {
            assert!(rig.offer(KEY, of("new")).is_write)
        } else {
            _ = rig.invalidate(changed(KEY, None))
        }
        assert_eq!(rig.fill(KEY, "old", lease, None), Err(Refusal::Invalidated));
    }
}

#[test]
fn expired_entry_is_served_flagged_with_one_lease_up_to_twice_its_ttl() {
    let mut rig = Rig::new(SWR);
    rig.cache(KEY, "v", None);
    rig.pass(10_001);
    assert_eq!(
        [(); 2].map(|()| hit(&rig).map(|got| (got.expired, got.refresh.is_some()))),
        [Some((true, true)), Some((true, false))]
    );
    assert!(matches!(rig.read(KEY), Read::Miss(_)), "a stock client could not see the flag");
    rig.pass(7000);
    rig.cache.sweep(rig.now());
    assert!(hit(&rig).is_some());
    rig.pass(3000);
    assert_eq!(hit(&rig), None);
}

#[test]
fn expired_entry_is_not_served_if_invalidated_or_unsettled_or_while_the_watermark_lags() {
    let doubts: [fn(&mut Rig); 4] = [
        |rig| _ = (rig.pass(8000), rig.invalidate(changed(KEY, None))),
        |rig| _ = (rig.pass(8000), rig.invalidate(prefix("ref:"))),
        |rig| rig.pipeline_runs = false,
        |rig| {
            rig.pass(8900);
            rig.invalidate(changed(KEY, None));
            rig.cache(KEY, "for settle only", None);
        },
    ];
    for (number, doubt) in doubts.iter().enumerate() {
        let mut rig = Rig::new(SWR);
        rig.jitter_ms = if number < 2 { 100 } else { 0 };
        rig.cache(KEY, "v", None);
        doubt(&mut rig);
        rig.pass(10_050 - rig.elapsed_ms);
        assert_eq!(hit(&rig), None, "doubt {number}");
    }
}

#[test]
fn expiry_moves_either_way_but_never_past_the_ceiling_or_settle() {
    let mut rig = Rig::new("");
    rig.offer(KEY, Fill { ttl: Some(Duration::from_secs(5)), ..of("v") }).stored.unwrap();
    let ttl_after = |rig: &Rig, s| {
        rig.cache
            .expire_at(KEY.as_bytes(), rig.now() + Duration::from_secs(s), rig.now())
            .then(|| hit(rig).unwrap().ttl.unwrap().as_secs())
    };
    rig.pass(1500);
    assert_eq!([1, 20, 999].map(|s| ttl_after(&rig, s)), [Some(1), Some(20), Some(28)]);
    rig.invalidate(changed(KEY, None));
    assert_eq!(ttl_after(&rig, 20), None);
    rig.pass(100);
    rig.cache(KEY, "unsettled", None);
    assert_eq!(ttl_after(&rig, 20), Some(0));
}

#[test]
fn hot_key_is_listed_pinned_and_released_only_well_below_the_line() {
    let rig = Rig::new("[sidecar]\nhot_rate = 2000");
    rig.cache(KEY, "v", None);
    let pinned_at = |reads_per_s: u32| {
        for _ in 0..6 {
            (0..reads_per_s).for_each(|_| _ = rig.read(KEY));
            (0..1000).for_each(|n| _ = rig.read(&format!("ref:{n}")));
            rig.cache.tick(0, 0);
        }
        let top = rig.cache.hot_keys().remove(0);
        assert!(top.key == KEY && top.reads_per_s.abs_diff(reads_per_s) < reads_per_s / 3, "{top:?}");
        top.pinned
    };
    assert_eq!([1400, 4000, 1400, 500].map(pinned_at), [false, true, true, false]);
}

#[test]
fn scan_and_snapshot_miss_no_entry_that_a_sweep_moves_meanwhile() {
    let mut rig = Rig::with_table_sizes(LONG_TTL, |table_sizes| table_sizes.store = 8 << 20);
    let key = |n: u32| format!("{}:{n}", if n.is_multiple_of(7) { "ref" } else { "brief" });
    (0..7000).for_each(|n| _ = rig.offer(&key(n), of("v")));
    rig.invalidate(prefix("brief:"));
    let mut scanned = std::collections::BTreeSet::new();
    let cursor = rig.cache.scan(0, 3000, rig.now(), |key| _ = scanned.insert(key.to_vec()));
    let (mut saved, mut next) = rig.cache.snapshot().save(0, rig.now());
    rig.cache.sweep(rig.now());
    assert_eq!(
        rig.cache.scan(cursor, 1000, rig.now(), |key| _ = scanned.insert(key.to_vec())),
        0,
        "no node stays free"
    );
    while let Some(cursor) = next {
        let more;
        (more, next) = rig.cache.snapshot().save(cursor, rig.now());
        saved.extend(more);
    }
    assert_eq!(scanned.len(), 1000);
    assert_eq!(scanned, saved.into_iter().map(|saved| saved.key).collect());
    assert!((0..7000).step_by(7).all(|n| rig.held(&key(n)).is_some()));
}
