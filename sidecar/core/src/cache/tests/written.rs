//! Written values, and the keys of other databases.

use fenceline_schemas::{
    database::tag,
    stamp::{Stamp, TierEntry},
};

use super::{stamps::pods, *};

impl Rig {
    fn write(&self, key: &[u8], value: &str) {
        let write =
            Write { edit: Edit::Set(value.into()), ttl: Some(Duration::from_secs(600)), lease: None, is_kept: false };
        self.cache.write(key, self.cache.namespaces.of(key), &write, self.now()).unwrap();
    }

    fn holds(&self, key: &[u8]) -> bool {
        self.cache.peek(key, self.cache.namespaces.of(key), self.now()).unwrap().is_some()
    }
}

#[test]
fn write_lasts_just_after_a_delete_and_no_earlier_lease_undoes_it() {
    let mut rig = Rig::new(LONG_TTL);
    rig.invalidate(deleted(KEY));
    let leases = [rig.lease(KEY), rig.cache.lease_for_any(rig.now())];
    rig.write(KEY.as_bytes(), "new");
    assert_eq!(leases.map(|lease| rig.fill(KEY, "old", Some(lease), None)), [Err(Refusal::Invalidated); 2]);
    assert_eq!(rig.fill("ref:other", "any", Some(leases[1]), None), Ok(()));
    rig.pass(599_000);
    assert_eq!(rig.held(KEY).as_deref(), Some("new"));
}

#[test]
fn write_of_another_pod_fences_earlier_leases_as_soon_as_it_is_read() {
    for (ahead, expected) in [(0, Ok(())), (1, Err(Refusal::Invalidated))] {
        let rig = Rig::new(LONG_TTL);
        let (lease, applied) = (rig.lease(KEY), rig.cache.position().unwrap());
        rig.cache.fence_unapplied_write(
            KEY.as_bytes(),
            Position { offset: applied.offset + ahead, ..applied },
            rig.now(),
        );
        assert_eq!(rig.fill(KEY, "old", Some(lease), None), expected);
    }
}

#[test]
fn invalidation_ends_the_key_in_every_database_and_refutes_its_stamps() {
    for invalidation in [changed(KEY, Some(1)), deleted(KEY), prefix(KEY)] {
        let ([filler, mut reader], keys) = (pods(), [0, 1, 63].map(|database| tag(KEY.as_bytes(), database)));
        let entry = filler.stamped(KEY);
        let adopt = |pod: &Rig, key| pod.cache.tier().adopt(key, pod.cache.namespaces.of(key), &entry, pod.clocks());
        assert!(keys.iter().all(|key| !reader.holds(key) && adopt(&reader, key).is_ok() && reader.holds(key)));
        reader.invalidate(invalidation);
        assert!(keys.iter().all(|key| !reader.holds(key) && adopt(&reader, key) == Err(StampRejection::Invalidated)));
    }
}

#[test]
fn own_invalidation_refutes_every_stamp_until_it_has_a_position_and_then_only_earlier_ones() {
    let [filler, reader] = pods();
    let (entry, other) = (filler.stamped(KEY), filler.stamped("ref:2/main"));
    let at = |offset| {
        let position = Position { offset, ..entry.stamp.position };
        TierEntry { stamp: Stamp { position, ..entry.stamp }, ..entry.clone() }
    };
    reader.cache.tier().expect_echo(&prefix("ref:1/"), 1);
    assert_eq!(
        [reader.adopt(KEY, &at(9)), reader.adopt("ref:2/main", &other)],
        [Err(StampRejection::Invalidated), Ok(())]
    );
    reader.cache.tier().note_published(1, at(9).stamp.position);
    assert_eq!([8, 9].map(|offset| reader.adopt(KEY, &at(offset))), [Err(StampRejection::Invalidated), Ok(())]);
    reader.cache.tier().expect_echo(&prefix("ref:2/"), 2);
    assert_eq!([reader.adopt(KEY, &at(8)), reader.adopt("ref:2/main", &other)], [Err(StampRejection::Invalidated); 2]);
}

#[test]
fn own_invalidations_that_await_their_echo_spare_the_stamps_of_other_keys() {
    let [filler, mut reader] = pods();
    let (entry, mut number) = (filler.stamped(KEY), 0);
    // The second round fits under the caps only if the echo has made room.
    for round in ["first", "second"] {
        let keys = (0..2000).map(|n| deleted(&format!("ref:{n}/{round}")));
        for invalidation in keys.chain((0..60).map(|n| prefix(&format!("ref:{n}/tree/")))) {
            number += 1;
            reader.cache.tier().expect_echo(&invalidation, number);
        }
        let refused = |name| (0..2000).filter(|n| reader.adopt(&format!("ref:{n}/{name}"), &entry).is_err()).count();
        assert_eq!([round, "tree/leaf", "kept"].map(refused), [2000, 60, 0]);
        let position = reader.apply(Record::default());
        reader.cache.tier().note_published(number, position);
    }
}

#[test]
fn own_invalidations_past_the_caps_still_refute_every_stamp_that_they_cover_until_their_echo() {
    let [filler, mut reader] = pods();
    let (entry, keys) = (filler.stamped(KEY), (0..10_000).map(|n| format!("ref:{n}/main")).collect::<Vec<_>>());
    for (key, number) in keys.iter().zip(1..) {
        // No prefix lies over a key that is invalidated by name, even if all prefixes are cut to their common start.
        reader.cache.tier().expect_echo(&deleted(key), 2 * number - 1);
        reader.cache.tier().expect_echo(&prefix(&format!("ref:tree/{number}/")), 2 * number);
    }
    let accepted = |pod: &Rig, from: usize| {
        let covered = (from..keys.len()).flat_map(|n| [keys[n].clone(), format!("ref:tree/{}/main", n + 1)]);
        covered.filter(|key| pod.adopt(key, &entry).is_ok()).count()
    };
    assert_eq!(accepted(&reader, 0), 0);
    // These echoes are empty, so that the history has nothing against the entry.
    for (echoed, from, expected) in [(20, 10, 0), (12_000, 6000, 0), (20_000, 0, 20_000)] {
        let position = reader.apply(Record::default());
        reader.cache.tier().note_published(echoed, position);
        assert_eq!(accepted(&reader, from), expected);
    }
}

#[test]
fn entry_that_waits_for_its_eviction_gets_no_new_stamp() {
    let [mut pod, _] = pods();
    let restamp =
        |pod: &Rig| pod.cache.tier().restamp(KEY.as_bytes(), pod.cache.namespaces.of(KEY.as_bytes()), pod.now());
    pod.write(KEY.as_bytes(), "value");
    let position = pod.invalidate(deleted("ref:other"));
    assert_eq!(restamp(&pod).unwrap().1.position, position);
    pod.jitter_ms = 1000;
    pod.invalidate(deleted(KEY));
    assert!(pod.held(KEY).is_some() && restamp(&pod).is_none());
}
