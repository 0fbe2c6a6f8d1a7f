//! Saving entries and restoring them.

use super::*;

fn save(rig: &Rig) -> Vec<SavedEntry> {
    let (saved, next) = rig.cache.snapshot().save(0, rig.now());
    assert_eq!(next, None);
    saved
}

/// Restores `old`'s entries on the same clock, so that times carry over. The first watermark comes with the next
/// `pass`.
pub(super) fn restart(old: &Rig, config: &str) -> Rig {
    let rig = Rig { elapsed_ms: old.elapsed_ms, pipeline_runs: true, ..Rig::cold(config, |_| {}) };
    rig.cache.snapshot().begin_replay(rig.now());
    save(old).iter().for_each(|saved| _ = rig.cache.snapshot().restore(saved, rig.now()));
    rig
}

#[test]
fn entry_that_is_fenced_but_not_yet_evicted_is_left_out() {
    let mut rig = Rig::new("");
    for key in ["ref:1/a", "ref:2/a", "ref:3/a"] {
        rig.cache(key, "old", None);
    }
    rig.jitter_ms = 10_000;
    rig.invalidate(changed("ref:1/a", None));
    rig.invalidate(prefix("ref:2/"));
    assert!(rig.held("ref:1/a").is_some() && rig.held("ref:2/a").is_some());
    assert_eq!(save(&rig).iter().map(|saved| &saved.key[..]).collect::<Vec<_>>(), [b"ref:3/a"]);
}

#[test]
fn restored_entry_is_left_out_until_the_coverage_has_judged_it() {
    let old = Rig::new("");
    old.cache(KEY, "old", None);
    let mut rig = restart(&old, "");
    assert_eq!(save(&rig).len(), 0);
    rig.pass(0);
    assert_eq!(save(&rig).len(), 1);
}

#[test]
fn restored_entry_waits_for_the_replay_which_evicts_with_no_jitter() {
    let old = Rig::new("");
    for key in [KEY, "ref:2/main", PACK_INDEX] {
        old.cache(key, "old", None);
    }
    let mut rig = restart(&old, "");
    rig.pass(0);
    for key in ["ref:2/main", PACK_INDEX] {
        rig.lease(key);
    }
    rig.jitter_ms = 10_000;
    rig.invalidate(changed(KEY, None));
    rig.cache.snapshot().end_replay();
    assert_eq!([KEY, "ref:2/main", PACK_INDEX].map(|key| matches!(rig.read(key), Read::Hit(_))), [false, true, true]);
}

#[test]
fn version_alone_fills_nothing_after_a_restart_since_the_tombstones_are_gone() {
    let mut old = Rig::new("");
    old.invalidate(deleted(KEY));
    let mut rig = restart(&old, "");
    rig.pass(0);
    assert_eq!(rig.fill(KEY, "deleted row", None, Some(2)), Err(Refusal::Invalidated));
}

#[test]
fn restored_entry_keeps_to_its_namespaces_present_terms() {
    let mut old = Rig::new(LONG_TTL);
    for key in ["ref:ttl/", "ref:size/", "ref:strong/", "ref:kept", PACK_INDEX] {
        old.cache(key, "old", None);
    }
    old.pass(40_000);
    let mut rig = restart(
        &old,
        &format!(
            "{LONG_TTL}[[namespace]]\nprefix = 'ref:ttl/'\n[[namespace]]\nprefix = 'ref:size/'\nttl = '1h'\nmax_value = 2\n\
             [[namespace]]\nprefix = 'ref:strong/'\nmode = 'strong'\nttl = '1h'\n[git]\nroot = '/'"
        ),
    );
    rig.cache.snapshot().end_replay();
    rig.pass(0);
    assert_eq!(
        save(&rig).iter().map(|saved| &saved.key[..]).collect::<Vec<_>>(),
        [&b"ref:kept"[..], PACK_INDEX.as_bytes()]
    );
    assert_eq!(
        (rig.read(PACK_INDEX), rig.cache.loads().unchecked_git_object(PACK_INDEX.as_bytes(), rig.now())),
        (Read::Load, Some(b"old".into()))
    );
}

#[test]
fn entry_keeps_its_age_through_any_number_of_restarts() {
    let mut rig = Rig::new(LONG_TTL);
    rig.cache(KEY, "old", None);
    for _ in 0..3 {
        rig.pass(20_000);
        rig = restart(&rig, LONG_TTL);
        rig.cache.snapshot().end_replay();
        rig.pass(0);
        rig.cache.expire_at(KEY.as_bytes(), Moment::FOREVER, rig.now());
    }
    let age = rig.now().since(save(&rig)[0].read_at);
    assert!((60_000..60_010).contains(&age.as_millis()), "{age:?}");
    let held_under = |ttl| restart(&rig, &LONG_TTL.replace("1h", ttl)).held(KEY).is_some();
    assert_eq!([held_under("61s"), held_under("59s")], [true, false]);
}
