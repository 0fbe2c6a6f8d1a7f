//! How long a value lives, by what is known of when it was read.

use fenceline_schemas::stamp::Basis;

use super::*;

pub const HOUR: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\n[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n";
const UNRULED: &str = "note:1";

impl Rig {
    /// The entry's remaining life, to the nearest second.
    #[track_caller]
    pub fn life_s(&self, key: &str) -> u64 {
        let hit = self.cache.peek(key.as_bytes(), self.cache.namespaces.of(key.as_bytes()), self.now()).unwrap();
        hit.map_or(0, |hit| hit.found().ttl().unwrap().as_secs_f64().round() as u64)
    }

    pub fn edit(&self, key: &str, edit: Edit, lease: Option<Lease>) -> Result<Option<i64>, WriteRejection> {
        let write = Write { edit, ttl: Some(Duration::from_secs(3600)), lease, is_kept: false };
        self.cache
            .write(key.as_bytes(), self.cache.namespaces.of(key.as_bytes()), &write, self.now())
            .map(|wrote| wrote.result)
    }

    /// For `seconds`, a reader fills the key whenever it has ended. Returns the seconds at which it did.
    fn loads(&mut self, key: &str, has_leases: bool, seconds: u64) -> Vec<u64> {
        let load = |second: &u64| {
            self.pass(if *second == 0 { 10 } else { 1000 });
            let Read::Miss(lease) = self.read(key) else { return false };
            self.fill(key, "v", has_leases.then_some(lease), None).is_ok()
        };
        (0..seconds).filter(load).collect()
    }
}

#[test]
fn unproved_entry_ends_max_lag_after_its_lease_and_says_how_old_it_is() {
    let mut rig = Rig::new(HOUR);
    let leases = [UNRULED, KEY].map(|key| rig.lease(key));
    rig.pass(10_000);
    [UNRULED, KEY].into_iter().zip(leases).for_each(|(key, lease)| rig.fill(key, "v", Some(lease), None).unwrap());
    let claims =
        [UNRULED, KEY].map(|key| if let Read::Hit(got) = rig.read(key) { got.staleness.as_secs() } else { 99 });
    assert!(matches!(claims, [10..=12, 0]), "{claims:?}");
    rig.pass(20_001);
    assert_eq!([UNRULED, KEY].map(|key| rig.held(key).is_some()), [false, true]);
}

#[test]
fn stale_while_revalidate_does_not_carry_an_unproved_entry_past_the_bound() {
    for (ttl, key, lingers) in [("20s", KEY, true), ("20s", UNRULED, false), ("10s", UNRULED, true)] {
        let mut rig = Rig::new(&HOUR.replace("'1h'", &format!("'{ttl}'\nstale_while_revalidate = true")));
        rig.cache(key, "v", None);
        rig.pass(rig.life_s(key) * 1700);
        assert_eq!(rig.held(key).is_some(), lingers, "{key} with {ttl}");
    }
}

#[test]
fn fill_soon_after_an_invalidation_ends_half_of_max_lag_after_its_lease_unless_its_version_is_current() {
    for (wait_ms, version, expected) in
        [(2000, None, 12..=12), (14_900, None, 12..=12), (15_100, None, 3000..=3600), (2000, Some(5), 3000..=3600)]
    {
        let mut rig = Rig::new(HOUR);
        rig.invalidate(changed(KEY, Some(5)));
        rig.pass(wait_ms);
        let lease = rig.lease(KEY);
        rig.pass(3000);
        rig.fill(KEY, "v", Some(lease), version).unwrap();
        assert!(expected.contains(&rig.life_s(KEY)), "{} s after {wait_ms} ms", rig.life_s(KEY));
    }
}

#[test]
fn invalidation_still_counts_for_the_slowest_fill_whose_lease_came_within_the_allowance() {
    for invalidation in [deleted(KEY), prefix("ref:1/")] {
        let mut rig = Rig::with_table_sizes(HOUR, |table_sizes| table_sizes.tombstones = 16);
        rig.invalidate(invalidation);
        rig.pass(14_000);
        let lease = rig.lease(KEY);
        rig.pass(29_000);
        (0..8).for_each(|n| _ = rig.invalidate(deleted(&format!("ref:{n}"))));
        rig.cache.sweep(rig.now());
        assert!(rig.fill(KEY, "deleted row", Some(lease), Some(1)).is_err());
    }
}

#[test]
fn change_costs_a_busy_key_three_loads_with_leases_and_nine_with_bare_fills() {
    for invalidation in [changed(KEY, None), prefix("ref:1/")] {
        for (has_leases, expected) in [(true, &[0, 1, 17][..]), (false, &[0, 1, 17, 35, 71, 143, 287, 575, 1151])] {
            let mut rig = Rig::new(HOUR);
            rig.invalidate(invalidation.clone());
            let loads = rig.loads(KEY, has_leases, 2000);
            assert!(
                loads.len() == expected.len() && loads.iter().zip(expected).all(|(at, most)| at <= most),
                "{loads:?}"
            );
        }
    }
}

#[test]
fn bare_fill_whose_miss_is_forgotten_is_not_served_once_max_lag_has_passed_since_the_change() {
    for (config, took_ms) in [("", 29_500), ("", 34_000), ("", 500_000), ("[freshness]\nmax_lag = '4s'\n", 4500)] {
        let mut rig = Rig::new(&format!("{config}{HOUR}"));
        rig.lease(KEY);
        rig.invalidate(changed(KEY, None));
        rig.pass(took_ms);
        rig.offer(KEY, of("old"));
        rig.pass(30_001_u64.saturating_sub(took_ms) % 1000 * u64::from(config.is_empty()));
        assert_eq!(rig.held(KEY), None, "after {took_ms} ms");
    }
}

#[test]
fn bare_fill_that_follows_no_miss_lives_for_settle_for_ten_minutes_if_a_rule_prints_its_key() {
    for (key, wait_ms, expected) in [(KEY, 599_000, 1..=1), (KEY, 601_000, 3000..=3600), (UNRULED, 40_000, 27..=30)] {
        for invalidation in [deleted(key), prefix(&key[..5])] {
            let mut rig = Rig::with_table_sizes(HOUR, |table_sizes| table_sizes.tombstones = 16);
            rig.invalidate(invalidation);
            // These take its tombstone's place.
            (0..8).for_each(|n| _ = rig.invalidate(deleted(&format!("other:{n}"))));
            rig.pass(wait_ms);
            rig.cache.sweep(rig.now());
            rig.offer(key, of("v")).stored.unwrap();
            assert!(expected.contains(&rig.life_s(key)), "{key} lives {} s after {wait_ms} ms", rig.life_s(key));
        }
    }
}

#[test]
fn new_sidecar_takes_the_start_of_what_it_has_read_for_every_keys_last_invalidation() {
    let rig = Rig::new(HOUR);
    rig.cache.set_position(Some(Position { bus: BusId(1), offset: 9 }), rig.now());
    rig.offer(KEY, of("v")).stored.unwrap();
    assert_eq!(rig.life_s(KEY), 45);
}

#[test]
fn no_touch_count_or_write_with_a_lease_outlives_the_doubt_or_the_bound() {
    let count = Edit::Count { by: 1, must_exist: true };
    for (key, wait_ms, life_s) in [(KEY, 100, 1), (KEY, 2000, 15), (UNRULED, 20_000, 30)] {
        for is_write in [false, true] {
            let mut rig = Rig::new(HOUR);
            rig.invalidate(changed(key, None));
            rig.pass(wait_ms);
            let lease = Some(rig.lease(key));
            match is_write {
                true => assert_eq!(rig.edit(key, Edit::Set(b"7".into()), lease), Ok(Some(1))),
                false => rig.fill(key, "7", lease, None).unwrap(),
            }
            let done = [Edit::Touch, count.clone(), Edit::Touch].map(|edit| rig.edit(key, edit, None));
            assert!(rig.cache.expire_at(key.as_bytes(), Moment::FOREVER, rig.now()));
            assert_eq!((done, rig.life_s(key)), ([Ok(Some(1)), Ok(Some(8)), Ok(Some(1))], life_s), "{key}");
        }
    }
}

#[test]
fn terms_for_the_tier_carry_the_latest_moment_of_a_fill_and_none_for_a_plain_write() {
    let mut rig = Rig::new(&format!("[shared_tier]\nnodes = ['redis://redis']\n{HOUR}"));
    rig.invalidate(changed(KEY, None));
    rig.pass(2000);
    let lease = Some(rig.cache.lease_for_any(rig.now()));
    rig.fill(KEY, "7", lease, None).unwrap();
    let reading = |edit, lease| {
        let (write, namespace) =
            (Write { edit, ttl: None, lease, is_kept: false }, rig.cache.namespaces.of(KEY.as_bytes()));
        let reading = rig
            .cache
            .tier()
            .plan_write(KEY.as_bytes(), namespace, &write, true, rig.clocks())
            .unwrap()
            .edit_plan
            .reading;
        reading.map(|reading| (reading.basis, reading.latest_ms - rig.unix_ms()))
    };
    for (edit, lease) in
        [(Edit::Touch, None), (Edit::Count { by: 1, must_exist: true }, None), (Edit::Set(b"8".into()), lease)]
    {
        assert_eq!(reading(edit, lease), Some((Basis::Doubted, 15_000)));
    }
    assert_eq!(reading(Edit::Set(b"8".into()), None), None);
}

#[test]
fn invalidation_that_races_with_a_leased_write_or_a_count_is_never_lost() {
    let rig = Rig::new(&HOUR.replace("ttl", "mode = 'unbounded'\nsettle = '0s'\nttl"));
    let barrier = std::sync::Barrier::new(2);
    for round in 0..4000 {
        let key = &format!("ref:{round}");
        let (edit, lease) = match round % 2 {
            0 => (Edit::Set(b"1".into()), Some(rig.lease(key))),
            _ => (rig.cache(key, "1", None), (Edit::Count { by: 1, must_exist: true }, None)).1,
        };
        std::thread::scope(|scope| {
            scope.spawn(|| (barrier.wait(), rig.cache.invalidate_now(&deleted(key), rig.now())));
            (barrier.wait(), rig.edit(key, edit, lease).ok())
        });
        assert_eq!(rig.held(key), None);
    }
}

#[test]
fn written_value_and_unbounded_entry_keep_their_ttl_and_only_the_second_passes_a_closed_gate() {
    let mut rig = Rig::new(&format!("{HOUR}[[namespace]]\nprefix = 'free:'\nmode = 'unbounded'\nttl = '1h'"));
    rig.invalidate(prefix(""));
    rig.pass(2000);
    rig.edit(UNRULED, Edit::Set(b"v".into()), None).unwrap();
    rig.cache("free:1", "v", None);
    rig.pass(3_000_000);
    assert!(rig.held(UNRULED).is_some());
    rig.pipeline_runs = false;
    rig.pass(31_000);
    assert!(matches!((rig.read(UNRULED), rig.read("free:1")), (Read::Stale(_), Read::Hit(_))));
    rig.invalidate(deleted("free:1"));
    assert_eq!(rig.held("free:1"), None);
}

#[test]
fn only_keys_of_gits_form_are_immutable_unless_the_file_says_so() {
    let mode = |config, key: &str| Rig::new(config).cache.namespaces.of(key.as_bytes()).mode;
    let (git, declared) = ("[git]\nroot = '/'", "[[namespace]]\nprefix = 'idx:'\nmode = 'immutable'");
    for (config, key) in [("", OBJECT), ("", PACK_INDEX), (git, "obj:r/short"), (declared, "idx:users")] {
        assert_eq!(mode(config, key), config::Mode::Immutable, "{key}");
    }
    let tuned = "[[namespace]]\nprefix = 'idx:'\nquota = '1MiB'";
    for (config, key) in
        [("", "idx:users"), ("", "obj:1/2"), ("", &OBJECT[..43]), (git, "obj:42"), (tuned, "idx:users")]
    {
        assert_eq!(mode(config, key), config::Mode::Fenced, "{key}");
    }
}
