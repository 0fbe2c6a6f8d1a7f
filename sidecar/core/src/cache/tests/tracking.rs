//! Notices to clients that cache values themselves.

use super::*;

const TRACKED: ReadConditions = ReadConditions {
    scope: Scope::NONE,
    min_version: None,
    after: None,
    tracked: true,
    native: false,
    skips_tier: false,
    will_not_fill: false,
};

fn joined(rig: Rig, broadcast: &[&str]) -> Rig {
    rig.cache.tracking.join(1, broadcast.iter().map(|prefix| prefix.as_bytes().into()).collect(), Box::new(|| ()));
    rig
}

fn notices(rig: &Rig) -> String {
    let notices = rig.cache.tracking.take_notices(1);
    if notices.flush {
        "flush".into()
    } else {
        notices.keys.iter().map(|key| String::from_utf8_lossy(key)).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn reader_is_told_once_of_each_way_that_its_key_can_end() {
    let ends: [fn(&mut Rig); 6] = [
        |rig| _ = rig.invalidate(changed(KEY, Some(2))),
        |rig| _ = rig.invalidate(prefix("ref:1/")),
        |rig| _ = rig.offer(KEY, of("written")),
        |rig| _ = rig.cache.expire_at(KEY.as_bytes(), rig.now(), rig.now()),
        |rig| _ = rig.cache.tracking.expire(rig.now() + Duration::from_secs(5)),
        |rig| rig.cache.fit_memory(ProcessMemory { bound: 1000, resident: 900, reserve: 900 }),
    ];
    for (number, end) in ends.iter().enumerate() {
        let mut rig = joined(Rig::new(""), &[]);
        rig.cache(KEY, "v", None);
        [KEY, "ref:2/main"].iter().for_each(|key| rig.cache.tracking.track(1, key.as_bytes()));
        rig.cache.tracking.note_expiry(KEY.as_bytes(), rig.now() + Duration::from_secs(5));
        assert_eq!(rig.cache.tracking.expire(rig.now()), rig.now() + Duration::from_secs(5));
        end(&mut rig);
        assert_eq!(notices(&rig), KEY, "end {number}");
        rig.invalidate(deleted(KEY));
        assert_eq!(notices(&rig), "");
    }
}

#[test]
fn tracked_reader_does_not_get_an_entry_that_waits_for_its_jitter_slot() {
    let mut rig = Rig::new("");
    rig.jitter_ms = 1000;
    rig.cache(KEY, "old", None);
    rig.invalidate(changed(KEY, None));
    assert!(matches!((rig.read(KEY), rig.read_if(KEY, TRACKED, 0)), (Read::Hit(_), Read::Miss(_))));
}

#[test]
fn broadcast_needs_no_read_and_a_prefix_flushes_it() {
    let mut rig = joined(Rig::new(""), &["ref:1/"]);
    let told = [deleted(KEY), deleted("ref:2/main"), prefix("ref:2/"), prefix("ref:")]
        .map(|invalidation| (rig.invalidate(invalidation), notices(&rig)).1);
    assert_eq!(told, [KEY, "", "", "flush"]);
}

#[test]
fn full_table_or_queue_turns_into_a_flush() {
    let rig = joined(Rig::with_table_sizes("", |table_sizes| table_sizes.tracking = 2000), &[]);
    (0..20).for_each(|n| rig.cache.tracking.track(1, format!("ref:{n}").as_bytes()));
    assert_eq!(notices(&rig), "flush");
    let mut rig = joined(Rig::new(""), &[""]);
    (0..5000).for_each(|n| _ = rig.invalidate(deleted(&format!("ref:{n}"))));
    assert_eq!(notices(&rig), "flush");
}
