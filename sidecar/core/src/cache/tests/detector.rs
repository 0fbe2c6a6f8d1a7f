//! The detector of missing rules.

use super::*;

const ALWAYS: &str = "[[namespace]]\nprefix = 'ref:'\nttl = '1h'\nverify_one_in = 1\n";

fn sample(rig: &Rig) -> Option<Lease> {
    match rig.read_if(KEY, ReadConditions { native: true, ..ReadConditions::default() }, 0) {
        Read::Hit(got) => got.refresh,
        other => panic!("{other:?}"),
    }
}

/// What is found once a sampled hit has been refilled, and `then` has happened.
fn found_after(refill: &str, then: impl FnOnce(&mut Rig)) -> Vec<Vec<u8>> {
    let mut rig = Rig::new(ALWAYS);
    rig.cache(KEY, "old", None);
    assert_eq!(sample(&rig), None, "it is too young");
    rig.pass(3000);
    let lease = sample(&rig);
    assert_eq!((lease.is_some(), sample(&rig)), (true, None));
    rig.fill(KEY, refill, lease, None).unwrap();
    rig.pipeline_runs = false;
    rig.pass(5000);
    assert!(rig.cache.unannounced_changes(rig.now()).is_empty(), "the watermark has not passed");
    then(&mut rig);
    rig.pipeline_runs = true;
    rig.pass(1);
    rig.cache.unannounced_changes(rig.now())
}

#[test]
fn change_counts_only_if_the_watermark_passes_with_no_invalidation() {
    assert_eq!(found_after("new", |_| {}), [KEY.as_bytes()]);
    assert!(found_after("old", |_| {}).is_empty());
    for late in [changed(KEY, Some(2)), deleted(KEY), prefix("ref:1/")] {
        assert!(found_after("new", |rig| _ = rig.invalidate(late)).is_empty());
    }
    // By then its tombstone may have been forgotten.
    assert!(found_after("new", |rig| rig.pass(40_000)).is_empty());
}

#[test]
fn plain_reader_shows_a_change_when_its_entry_expires() {
    for (config, invalidated, count) in
        [("", false, 1), ("", true, 0), ("[[namespace]]\nprefix = 'ref:'\nverify_one_in = 0", false, 0)]
    {
        let mut rig = Rig::new(config);
        rig.cache(KEY, "old", None);
        invalidated.then(|| rig.invalidate(prefix("ref:")));
        rig.pass(30_000);
        rig.lease(KEY);
        rig.fill(KEY, "new", None, None).unwrap();
        rig.pass(2000);
        assert_eq!(rig.cache.unannounced_changes(rig.now()).len(), count);
    }
}
