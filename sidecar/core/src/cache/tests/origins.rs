//! The budget, brownouts and `when_stale = "bounded"`.

use super::*;

const BOUNDED: &str = "[[namespace]]\nprefix = 'ref:'\nttl = '1h'\nwhen_stale = 'bounded'\nearly_refresh = 0";

fn may_load(rig: &Rig, key: &str) -> Result<(), Shed> {
    let namespace = rig.cache.namespaces.of(key.as_bytes());
    match rig.cache.read(key.as_bytes(), namespace, ReadConditions::default(), Moment::NEVER, rig.now()) {
        Ok(Answer::Miss(Miss { may_load, .. }) | Answer::Stale(Stale { may_load, .. })) => may_load,
        _ => panic!("{key} is cached"),
    }
}

#[test]
fn misses_and_stale_answers_share_one_budget_and_one_key_cannot_use_it_up() {
    let mut rig = Rig::new("[sidecar]\norigin_budget = 20\nkey_budget = 5");
    let allowed =
        |rig: &Rig, key: &dyn Fn(usize) -> String| (0..100).filter(|&n| may_load(rig, &key(n)).is_ok()).count();
    for runs in [true, false] {
        rig.pipeline_runs = runs;
        rig.pass(40_000);
        assert_eq!((allowed(&rig, &|_| KEY.into()), may_load(&rig, KEY)), (5, Err(Shed::Key)));
        assert_eq!((allowed(&rig, &|n| format!("ref:{n}")), may_load(&rig, "ref:new")), (15, Err(Shed::Pod)));
        rig.pass(500);
        assert_eq!(allowed(&rig, &|n| format!("cold:{n}")), 10);
    }
}

#[test]
fn reader_that_is_shed_is_not_waited_for() {
    let rig = Rig::new("[sidecar]\norigin_budget = 0");
    rig.lease(KEY);
    assert!(matches!(rig.read_if(KEY, ReadConditions::default(), 50), Read::Miss(_)));
}

/// A second of 1,000 reads, of which `misses` miss and have 100 loads, `slow` of them over 10 ms.
fn second(rig: &mut Rig, totals: &mut (u64, u64), misses: u64, slow: u64) -> BrownoutLevel {
    rig.pass(1000);
    (0..100).for_each(|n| rig.cache.loads().note_failure(Duration::from_millis(10 + u64::from(n < slow))));
    *totals = (totals.0 + 1000 - misses, totals.1 + misses);
    rig.cache.tick(totals.0, totals.1);
    rig.cache.stats(rig.now()).brownout
}

#[test]
fn brownout_needs_both_many_misses_and_a_slow_origin() {
    for (config, misses, slow, expected) in [
        ("", 300, 100, BrownoutLevel::Off),
        ("", 1000, 1, BrownoutLevel::Off),
        ("", 301, 2, BrownoutLevel::NonCritical),
        ("[brownout]\nmiss_ratio = 0.5", 500, 100, BrownoutLevel::Off),
        ("[brownout]\norigin_p99 = '11ms'", 1000, 100, BrownoutLevel::Off),
    ] {
        assert_eq!(second(&mut Rig::new(config), &mut (0, 0), misses, slow), expected, "{config} {misses} {slow}");
    }
}

#[test]
fn brownout_sheds_the_non_critical_first_then_halves_the_budget_and_ends_by_itself() {
    let (mut rig, totals) = (Rig::new("[sidecar]\norigin_budget = 20"), &mut (0, 0));
    let critical = |rig: &Rig| (0..100).filter(|n| may_load(rig, &format!("ref:{n}")).is_ok()).count();
    second(&mut rig, totals, 900, 50);
    assert_eq!((may_load(&rig, "cold:1"), critical(&rig)), (Err(Shed::Brownout), 20));
    assert_eq!(
        (0..5).map(|_| second(&mut rig, totals, 900, 50)).collect::<Vec<_>>()[3..],
        [BrownoutLevel::NonCritical, BrownoutLevel::All]
    );
    assert_eq!(critical(&rig), 10);
    // The origin stays slow, and every miss is now one that the brownout itself has shed.
    let levels = (0..5).map(|_| {
        (0..900).for_each(|n| _ = may_load(&rig, &format!("cold:{n}")));
        second(&mut rig, totals, 900, 50)
    });
    assert_eq!(levels.collect::<Vec<_>>().last(), Some(&BrownoutLevel::Off));
}

#[test]
fn bounded_entry_is_served_behind_a_closed_gate_until_max_lag_after_its_lease() {
    let mut rig = Rig::cold(BOUNDED, |_| {});
    let lease = rig.lease(KEY);
    rig.pass(800);
    rig.fill(KEY, "a", Some(lease), None).unwrap();
    rig.pass(27_000);
    let Read::Hit(got) = rig.read(KEY) else { panic!("no hit") };
    assert!(
        got.staleness >= Duration::from_millis(28_800) && got.staleness + got.ttl.unwrap() <= Duration::from_secs(30)
    );
    // `settle` is taken off, since its reader may have been that far behind.
    rig.pass(1200);
    rig.cache(KEY, "b", None);
    assert!(matches!(rig.read("other"), Read::Stale(_)));
    // Once there is a coverage, what is filled behind a closed gate lasts if that opens again.
    rig.pipeline_runs = true;
    rig.pass(0);
    rig.pipeline_runs = false;
    rig.pass(31_000);
    rig.cache(KEY, "c", None);
    rig.pipeline_runs = true;
    rig.pass(600_000);
    assert!(matches!(rig.read(KEY), Read::Hit(got) if got.value == b"c"));
}

#[test]
fn bounded_entry_with_no_lease_is_not_served_behind_a_closed_gate() {
    let mut rig = Rig::cold(BOUNDED, |_| {});
    rig.fill(KEY, "a", None, Some(1)).unwrap();
    rig.lease(KEY);
    rig.pipeline_runs = true;
    rig.pass(1);
    assert!(matches!(rig.read(KEY), Read::Hit(_)));
}

#[test]
fn load_that_outlasts_max_lag_has_a_bound_only_if_the_gate_proves_it() {
    let mut rig = Rig::new(LONG_TTL);
    let staleness = |rig: &Rig, lease| {
        rig.cache
            .loads()
            .bounds(KEY.as_bytes(), rig.cache.namespaces.of(b"ref:"), lease, false, rig.now())
            .map(|bounds| bounds.staleness)
    };
    let lease = rig.lease(KEY);
    rig.pass(29_500);
    assert!(staleness(&rig, lease).unwrap() < Duration::from_secs(1));
    rig.invalidate(changed(KEY, None));
    assert_eq!(staleness(&rig, lease), None);
}

#[test]
fn no_such_object_is_not_kept_for_good() {
    let mut rig = Rig::new("");
    let fill = Fill { lease: Some(rig.lease(OBJECT)), ..Fill::bare(Content::Absent) };
    rig.offer(OBJECT, fill).stored.unwrap();
    assert!(rig.held(OBJECT).is_some());
    rig.pass(1001);
    assert_eq!(rig.held(OBJECT), None);
}
