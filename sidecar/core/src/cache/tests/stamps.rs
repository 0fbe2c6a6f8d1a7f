//! Stamps between two pods on one bus and one clock.

use fenceline_schemas::stamp::{Stamp, TierEntry};

use super::*;

const TIER: &str = "[shared_tier]\nnodes = ['redis://redis']\n[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n";

pub fn pods() -> [Rig; 2] {
    [(); 2].map(|()| Rig::with_table_sizes(TIER, |table_sizes| table_sizes.history = 128))
}

impl Rig {
    pub fn clocks(&self) -> Clocks {
        Clocks { now: self.now(), unix_ms: self.unix_ms() }
    }

    fn own_lease(&self, key: &str) -> Lease {
        let Read::Miss(lease) = self.read_if(key, ReadConditions { skips_tier: true, ..ReadConditions::default() }, 0)
        else {
            panic!("no miss")
        };
        lease
    }

    fn share(&self, key: &str, fill: Fill<'_>) -> Option<TierEntry> {
        let stamp_source = self.offer(key, fill).stamp_source?;
        Some(TierEntry {
            stamp: stamp_source.stamp(&fill, self.clocks()),
            value: Some(b"value".into()),
            dependencies: fill.depends.into(),
        })
    }

    pub fn stamped(&self, key: &str) -> TierEntry {
        self.share(key, Fill { lease: Some(self.own_lease(key)), ..of("value") }).unwrap()
    }

    pub fn adopt(&self, key: &str, entry: &TierEntry) -> Result<(), StampRejection> {
        self.cache.tier().adopt(key.as_bytes(), self.cache.namespaces.of(key.as_bytes()), entry, self.clocks())
    }
}

#[test]
fn stamp_is_accepted_until_its_key_or_a_prefix_of_it_is_invalidated_however_long_ago_that_was() {
    for invalidation in [changed(KEY, Some(1)), deleted(KEY), prefix("ref:1/")] {
        let [filler, mut reader] = pods();
        let entry = filler.stamped(KEY);
        reader.invalidate(changed("ref:2/main", None));
        assert_eq!((reader.adopt(KEY, &entry), reader.held(KEY).as_deref()), (Ok(()), Some("value")));
        reader.invalidate(invalidation);
        reader.pass(600_000);
        reader.cache.sweep(reader.now());
        assert_eq!(reader.adopt(KEY, &entry), Err(StampRejection::Invalidated));
    }
}

#[test]
fn version_never_validates_a_stamp_whose_lease_is_older_than_the_invalidation() {
    let [mut filler, mut reader] = pods();
    let lease = filler.own_lease(KEY);
    [&mut filler, &mut reader].into_iter().for_each(|pod| _ = pod.invalidate(changed(KEY, Some(2))));
    let versioned = Fill { version: Some(Version(2)), ..of("value") };
    assert_eq!(
        reader.adopt(KEY, &filler.share(KEY, Fill { lease: Some(lease), ..versioned }).unwrap()),
        Err(StampRejection::Invalidated)
    );
    assert_eq!((filler.share(KEY, versioned), filler.share("ref:2/write", of("value"))), (None, None));
}

#[test]
fn fill_right_after_an_invalidation_is_accepted_only_for_settle() {
    let [mut filler, mut reader] = pods();
    [&mut filler, &mut reader].into_iter().for_each(|pod| _ = pod.invalidate(changed(KEY, None)));
    let entry = filler.stamped(KEY);
    assert_eq!(reader.adopt(KEY, &entry), Ok(()));
    reader.pass(1000);
    assert_eq!((reader.held(KEY), reader.adopt(KEY, &entry)), (None, Err(StampRejection::Expired)));
}

#[test]
fn stamp_from_before_the_history_from_another_bus_or_from_the_future_is_a_miss() {
    let [filler, mut reader] = pods();
    let entry = filler.stamped(KEY);
    let with = |stamp| TierEntry { stamp, ..entry.clone() };
    let elsewhere = Position { bus: BusId(2), offset: 99 };
    assert_eq!(reader.adopt(KEY, &with(Stamp { position: elsewhere, ..entry.stamp })), Err(StampRejection::Unproved));
    assert_eq!(
        reader.adopt(KEY, &with(Stamp { read_ms: START_MS + 251, ..entry.stamp })),
        Err(StampRejection::Invalid)
    );
    reader.cache.forget_everything(reader.now());
    assert_eq!(reader.adopt(KEY, &entry), Err(StampRejection::Unproved));
    reader.pass(1);
    assert_eq!(reader.adopt(KEY, &entry), Err(StampRejection::Unproved));
}

#[test]
fn full_history_forgets_only_toward_a_miss() {
    let [filler, mut reader] = pods();
    let entries: Vec<_> = (0..20).map(|n| format!("ref:{n}")).map(|key| (filler.stamped(&key), key)).collect();
    for (_, key) in &entries[..19] {
        reader.invalidate(deleted(key));
        assert_eq!(reader.adopt(&entries[19].1, &entries[19].0).is_ok(), reader.offset <= 8);
    }
    assert!(entries.iter().all(|(entry, key)| reader.adopt(key, entry).is_err()));
}

#[test]
fn own_invalidation_fences_every_stamp_until_its_echo_and_the_earlier_ones_after_it() {
    let [mut filler, mut reader] = pods();
    reader.cache.tier().expect_echo(&deleted(KEY), 1);
    [&mut filler, &mut reader].into_iter().for_each(|pod| pod.pass(2000));
    let before_the_echo = filler.stamped(KEY);
    assert_eq!(reader.adopt(KEY, &before_the_echo), Err(StampRejection::Invalidated));
    filler.invalidate(deleted(KEY));
    let position =
        reader.apply(Record { publisher: PublisherId(7), invalidations: vec![deleted(KEY)], ..Record::default() });
    reader.cache.tier().note_published(1, position);
    assert_eq!(
        (reader.adopt(KEY, &before_the_echo), reader.adopt(KEY, &filler.stamped(KEY))),
        (Err(StampRejection::Invalidated), Ok(()))
    );
}

#[test]
fn readers_own_ceiling_counts_from_the_fillers_lease() {
    let (filler, mut reader) = (Rig::new(TIER), Rig::new(&TIER.replace("1h", "30s")));
    let entry = filler.stamped(KEY);
    reader.pass(29_000);
    assert_eq!(reader.adopt(KEY, &entry), Ok(()));
    reader.pass(750);
    assert_eq!(reader.held(KEY), None);
}

#[test]
fn strong_entry_is_served_only_behind_an_open_gate_and_until_it_is_invalidated() {
    let [writer, mut reader] = pods();
    let (key, fill) = (b"strong:1", Fill { version: Some(Version(1)), ..of("value") });
    let stamp_source =
        writer.cache.tier().admit_strong(key, writer.cache.namespaces.of(key), &fill, writer.now()).unwrap();
    let entry = TierEntry {
        stamp: stamp_source.0.stamp(&fill, writer.clocks()),
        value: Some(b"value".into()),
        dependencies: Vec::new(),
    };
    let serve = |pod: &Rig| pod.cache.tier().serve(key, pod.cache.namespaces.of(key), &entry, pod.clocks()).map(drop);
    assert_eq!(serve(&reader), Ok(()));
    reader.invalidate(changed("strong:1", Some(2)));
    assert_eq!(serve(&reader), Err(StampRejection::Invalidated));
    let mut cut_off = Rig::cold(TIER, |_| {});
    cut_off.apply(Record::default());
    assert_eq!(serve(&cut_off), Err(StampRejection::Unproved));
}

#[test]
fn strong_write_with_only_a_version_is_refused_after_its_rows_delete_as_a_fenced_one_is() {
    let [mut writer, _] = pods();
    let write = |pod: &Rig, lease| {
        let fill = Fill { version: Some(Version(1)), lease, ..of("deleted row") };
        pod.cache.tier().admit_strong(b"strong:1", pod.cache.namespaces.of(b"strong:1"), &fill, pod.now()).map(drop)
    };
    [deleted("strong:1"), deleted(KEY)].into_iter().for_each(|invalidation| _ = writer.invalidate(invalidation));
    writer.pass(6000);
    assert_eq!([write(&writer, None), writer.fill(KEY, "deleted row", None, Some(1))], [Err(Refusal::Invalidated); 2]);
    assert_eq!(write(&writer, Some(writer.own_lease("strong:1"))), Ok(()));
    writer.pass(writer.cache.fence_retention().as_millis() as u64);
    assert_eq!(write(&writer, None), Ok(()));
}
