//! Fills that race with invalidations.

use super::*;

#[test]
fn late_fill_after_delete_is_refused() {
    let mut rig = Rig::new("");
    let lease = rig.lease(KEY);
    rig.invalidate(deleted(KEY));
    assert_eq!(rig.fill(KEY, "v2", Some(lease), Some(2)), Err(Refusal::Invalidated));
    rig.invalidate(changed(KEY, Some(1)));
    assert_eq!(rig.fill(KEY, "v2", Some(lease), Some(2)), Err(Refusal::Invalidated));
    assert_eq!(rig.fill(KEY, "v2", None, Some(2)), Err(Refusal::Invalidated));
    assert_eq!(rig.fill(KEY, "v1", Some(rig.lease(KEY)), Some(1)), Ok(()));
}

#[test]
fn version_makes_up_for_an_old_lease_and_outlives_its_own_invalidation() {
    let mut rig = Rig::new("");
    let lease = rig.lease(KEY);
    rig.invalidate(changed(KEY, Some(2)));
    assert_eq!(rig.fill(KEY, "v1", Some(lease), Some(1)), Err(Refusal::OldVersion));
    assert_eq!(rig.fill(KEY, "v3", Some(lease), Some(3)), Ok(()));
    assert_eq!(rig.fill(KEY, "v2", None, Some(2)), Err(Refusal::OldVersion));
    rig.invalidate(changed(KEY, Some(3)));
    rig.pass(5000);
    assert_eq!(rig.held(KEY).as_deref(), Some("v3"));
    rig.invalidate(changed(KEY, Some(4)));
    assert_eq!(rig.held(KEY), None);
}

#[test]
fn lagging_replica_cannot_fill_below_the_known_version_even_after_a_break() {
    let mut rig = Rig::new("");
    rig.invalidate(prefix("ref:"));
    rig.invalidate(changed(KEY, Some(5)));
    rig.pass(5000);
    assert_eq!(rig.fill(KEY, "v4", Some(rig.lease(KEY)), Some(4)), Err(Refusal::OldVersion));
}

#[test]
fn versions_of_a_truncated_table_do_not_hold_back_its_new_rows() {
    let mut rig = Rig::new("");
    rig.invalidate(changed(KEY, Some(7)));
    rig.invalidate(prefix("ref:"));
    for version in 1..=3 {
        rig.invalidate(changed(KEY, Some(version)));
        rig.pass(20_000);
        rig.cache.sweep(rig.now());
    }
    assert_eq!(rig.fill(KEY, "v3", None, Some(3)), Ok(()));
}

#[test]
fn fill_on_a_lease_from_the_settle_time_lives_only_until_that_ends() {
    let mut rig = Rig::new("");
    rig.invalidate(changed(KEY, None));
    rig.pass(400);
    let (quick, slow) = (rig.lease(KEY), rig.lease(KEY));
    assert_eq!(rig.fill(KEY, "maybe old", Some(quick), None), Ok(()));
    rig.pass(599);
    assert!(rig.held(KEY).is_some());
    rig.pass(2);
    assert_eq!(rig.held(KEY), None);
    assert_eq!(rig.fill(KEY, "maybe old", Some(slow), None), Err(Refusal::Unsettled));
    rig.cache(KEY, "settled", None);
    rig.pass(14_000);
    assert!(rig.held(KEY).is_some());
}

#[test]
fn forged_foreign_and_expired_leases_store_nothing() {
    let mut rig = Rig::new(LONG_TTL);
    let lease = rig.lease(KEY);
    assert_eq!(rig.fill("ref:1/other", "x", Some(lease), Some(1)), Err(Refusal::ForgedLease));
    let text = lease.to_string();
    for at in 0..text.len() {
        let forged = format!("{}{}{}", &text[..at], if &text[at..=at] == "A" { "B" } else { "A" }, &text[at + 1..]);
        let refusal = rig.fill(KEY, "x", Some(forged.parse().unwrap()), None).unwrap_err();
        assert!(matches!(refusal, Refusal::ForgedLease | Refusal::ForeignLease), "{refusal:?}");
    }
    rig.pass(30_001);
    assert_eq!(rig.fill(KEY, "x", Some(lease), Some(1)), Err(Refusal::ExpiredLease));
    assert_eq!(rig.cache.store_stats().entries, 0);
}

#[test]
fn ttl_counts_from_the_lease_is_capped_and_only_ever_shortened() {
    let mut rig = Rig::new("");
    let keys: Vec<_> = (0..200).map(|n| format!("ref:{n}")).collect();
    let leases: Vec<_> = keys.iter().map(|key| rig.lease(key)).collect();
    rig.pass(10_000);
    for (key, lease) in keys.iter().zip(leases) {
        rig.offer(key, Fill { lease: Some(lease), ttl: Some(Duration::MAX), ..of("x") }).stored.unwrap();
    }
    let mut held_after = |ms| {
        rig.pass(ms);
        keys.iter().filter(|key| rig.held(key).is_some()).count()
    };
    assert_eq!(held_after(16_999), 200);
    assert!((50..150).contains(&held_after(1500)));
    assert_eq!(held_after(1502), 0);
}

#[test]
fn prefix_covers_its_keys_only_and_stays_in_force_after_the_sweep_forgets_it() {
    let mut rig = Rig::new(LONG_TTL);
    for key in [KEY, "ref:10/main", "ref:"] {
        rig.cache(key, "old", None);
    }
    let lease = rig.lease("ref:1/dev");
    rig.invalidate(prefix("ref:1/"));
    assert_eq!(rig.fill("ref:1/dev", "old", Some(lease), Some(9)), Err(Refusal::Invalidated));
    rig.pass(46_000);
    rig.cache.sweep(rig.now());
    assert_eq!((rig.cache.store_stats().prefixes, rig.cache.store_stats().entries, rig.held(KEY)), (0, 2, None));
}

#[test]
fn fence_is_immediate_and_only_the_eviction_waits_for_the_slot() {
    for invalidation in [changed(KEY, None), prefix("ref:")] {
        let mut rig = Rig::new("");
        rig.jitter_ms = 1000;
        let slot_ms = (rig.cache.jitter_slot * 1000.0) as u64;
        let lease = rig.lease(KEY);
        rig.cache(KEY, "old", None);
        let after = Some(rig.invalidate(invalidation.clone()));
        assert_eq!(rig.fill(KEY, "old", Some(lease), None), Err(Refusal::Invalidated));
        assert!(matches!(rig.read_if(KEY, ReadConditions { after, ..ReadConditions::default() }, 0), Read::Miss(_)));
        rig.pass(slot_ms - 1);
        assert!(matches!(rig.read(KEY), Read::Hit(_)));
        rig.pass(2);
        assert_eq!(rig.held(KEY), None);
        rig.invalidate(invalidation);
        assert_eq!(rig.held(KEY), None, "a second invalidation revived the entry");
    }
}

#[test]
fn each_eviction_comes_one_slot_after_its_own_invalidation_however_many_are_waiting() {
    let mut rig = Rig::new("");
    rig.jitter_ms = 50;
    let slot_ms = (rig.cache.jitter_slot * 50.0).ceil() as usize;
    let keys: Vec<_> = (0..200).map(|n| format!("ref:{n}")).collect();
    keys.iter().for_each(|key| rig.cache(key, "old", None));
    for (ms, key) in keys.iter().enumerate() {
        rig.invalidate(changed(key, None));
        let first_held = keys.iter().position(|key| rig.held(key).is_some());
        assert_eq!(first_held, Some((ms + 1).saturating_sub(slot_ms)), "at {ms} ms");
        rig.pass(1);
    }
}

#[test]
fn explicit_invalidation_fences_before_its_echo_and_the_echo_spares_later_fills() {
    let mut rig = Rig::new("");
    let lease = rig.lease(KEY);
    rig.cache(KEY, "old", None);
    rig.cache.invalidate_now(&deleted(KEY), rig.now());
    assert_eq!(rig.fill(KEY, "old", Some(lease), None), Err(Refusal::Invalidated));
    rig.cache(KEY, "new", None);
    rig.apply(Record { publisher: PublisherId(7), invalidations: vec![deleted(KEY)], ..Record::default() });
    assert_eq!(rig.held(KEY).as_deref(), Some("new"));
}

#[test]
fn read_waits_and_then_misses_rather_than_answer_with_less() {
    let mut rig = Rig::new("");
    rig.cache(KEY, "v1", Some(1));
    let next = Position { bus: BusId(1), offset: rig.offset + 1 };
    let (after, at_least) = (
        |position| ReadConditions { after: Some(position), ..ReadConditions::default() },
        |version| ReadConditions { min_version: Some(Version(version)), ..ReadConditions::default() },
    );
    for conditions in [after(next), after(Position { bus: BusId(2), offset: 0 }), at_least(2)] {
        assert!(matches!(rig.read_if(KEY, conditions, 5), Read::Wait(_)));
        assert!(matches!(rig.read_if(KEY, conditions, 0), Read::Miss(_)));
    }
    rig.invalidate(deleted("ref:other"));
    for conditions in [after(next), at_least(1)] {
        assert!(matches!(rig.read_if(KEY, conditions, 0), Read::Hit(_)));
    }
}

#[test]
fn miss_waits_for_the_first_fill_unless_that_is_late_or_fenced() {
    let mut rig = Rig::new("");
    let waits = |rig: &Rig| matches!(rig.read_if(KEY, ReadConditions::default(), 50), Read::Wait(_));
    assert!(!waits(&rig));
    assert!(waits(&rig));
    rig.invalidate(changed(KEY, None));
    assert!(!waits(&rig));
    assert!(waits(&rig));
    rig.pass(51);
    assert!(!waits(&rig));
}

#[test]
fn strong_key_is_never_held() {
    let rig = Rig::new("");
    assert_eq!(rig.fill("strong:1", "x", Some(rig.lease("strong:1")), Some(1)), Err(Refusal::Strong));
    assert_eq!(rig.held("strong:1"), None);
}
