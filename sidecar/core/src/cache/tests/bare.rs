//! Fills with neither lease nor version.

use super::*;

#[derive(Debug, PartialEq)]
struct BareFill {
    is_stored: bool,
    is_write: bool,
}

const STORED: BareFill = BareFill { is_stored: true, is_write: false };
const REFUSED: BareFill = BareFill { is_stored: false, is_write: false };
const WRITTEN: BareFill = BareFill { is_stored: true, is_write: true };

fn bare(rig: &Rig, key: &str, value: &str) -> BareFill {
    let filled = rig.offer(key, of(value));
    BareFill { is_stored: filled.stored.is_ok(), is_write: filled.is_write }
}

fn outlives_settle(rig: &mut Rig) -> bool {
    assert!(rig.held(KEY).is_some());
    rig.pass(1001);
    rig.held(KEY).is_some()
}

#[test]
fn bare_fill_after_a_clean_miss_is_stored_for_its_ttl() {
    let mut rig = Rig::new("");
    rig.lease(KEY);
    assert_eq!(bare(&rig, KEY, "a"), STORED);
    assert!(outlives_settle(&mut rig));
}

#[test]
fn no_bare_fill_is_stored_while_a_miss_from_before_the_invalidation_is_unanswered() {
    let mut rig = Rig::new("");
    rig.lease(KEY);
    rig.invalidate(changed(KEY, None));
    (0..20).for_each(|_| _ = rig.lease(KEY));
    for _ in 0..21 {
        assert_eq!(bare(&rig, KEY, "old or new"), REFUSED);
    }
    rig.pass(1001);
    rig.lease(KEY);
    assert_eq!(bare(&rig, KEY, "new"), STORED);
    assert!(outlives_settle(&mut rig));
}

#[test]
fn miss_that_is_never_answered_allows_short_lives_after_settle_and_expires() {
    let mut rig = Rig::new("");
    rig.lease(KEY);
    rig.invalidate(changed(KEY, None));
    for (wait_ms, lasts) in [(1001, false), (30_000, true)] {
        rig.pass(wait_ms);
        rig.lease(KEY);
        assert_eq!(bare(&rig, KEY, "new"), STORED);
        assert_eq!(outlives_settle(&mut rig), lasts);
    }
}

#[test]
fn bare_fill_after_no_miss_is_a_write_and_is_short_lived_beside_a_tombstone() {
    let mut rig = Rig::new("");
    for _ in 0..2 {
        assert_eq!(bare(&rig, KEY, "a"), WRITTEN);
        assert!(outlives_settle(&mut rig));
    }
    rig.invalidate(changed(KEY, None));
    rig.pass(5000);
    assert_eq!(bare(&rig, KEY, "b"), WRITTEN);
    assert!(!outlives_settle(&mut rig));
    assert_eq!(bare(&rig, OBJECT, "a"), STORED);
}

#[test]
fn write_behind_a_closed_gate_still_removes_the_old_value_and_a_fill_is_no_write() {
    let mut rig = Rig::new(LONG_TTL);
    rig.cache(KEY, "old", None);
    rig.pipeline_runs = false;
    rig.pass(31_000);
    assert_eq!(bare(&rig, KEY, "new"), BareFill { is_stored: false, is_write: true });
    assert_eq!(rig.held(KEY), None);
    assert!(matches!(rig.read(KEY), Read::Stale(_)));
    assert_eq!(bare(&rig, KEY, "new"), REFUSED);
}

#[test]
fn forgotten_miss_never_lets_a_bare_fill_last() {
    let mut rig = Rig::with_table_sizes("", |table_sizes| table_sizes.misses = 1024);
    rig.lease(KEY);
    rig.invalidate(changed(KEY, None));
    (0..20).for_each(|n| _ = rig.lease(&format!("ref:{n}")));
    rig.pass(2000);
    rig.lease(KEY);
    assert_eq!(bare(&rig, KEY, "old"), STORED);
    assert!(!outlives_settle(&mut rig));
}
