//! When the gate opens and closes, and the cause that it gives.

use super::*;

fn cause(rig: &Rig, key: &str) -> Option<Cause> {
    match rig.read(key) {
        Read::Stale(stale) => Some(stale.lag.cause),
        _ => None,
    }
}

#[test]
fn sidecar_is_stale_before_its_first_watermark_except_for_immutable_keys() {
    let rig = Rig::cold("", |_| {});
    assert_eq!(cause(&rig, KEY), Some(Cause::InvalidatorSilent));
    assert!(matches!(rig.offer(KEY, Fill { version: Some(Version(1)), ..of("x") }).stored, Err(NotStored::Stale(_))));
    rig.cache(OBJECT, "blob", None);
    assert!(matches!(rig.read(OBJECT), Read::Hit(Got { ttl: None, .. })));
}

#[test]
fn gate_closes_on_the_clock_alone_with_the_skew_allowed_for_and_reopens_with_its_entries() {
    let mut rig = Rig::new(LONG_TTL);
    rig.cache(KEY, "kept", None);
    rig.elapsed_ms = 29_748;
    assert!(matches!(rig.read(KEY), Read::Hit(hit) if hit.staleness == Duration::from_millis(29_999)));
    rig.elapsed_ms = 29_749;
    assert!(cause(&rig, KEY).is_some());
    rig.pass(0);
    assert!(matches!(rig.read(KEY), Read::Hit(_)));
}

#[test]
fn old_watermark_does_not_open_the_gate() {
    let mut rig = Rig::cold("", |_| {});
    for unix_ms in [START_MS - 30_000, 0, i64::MIN] {
        rig.report("bus", Some(unix_ms), Cause::Backlog);
        assert_eq!(cause(&rig, KEY), Some(Cause::Backlog));
    }
}

#[test]
fn watermark_counts_only_when_the_evictions_before_it_are_due() {
    let mut rig = Rig::new(LONG_TTL);
    rig.cache(KEY, "old", None);
    (rig.pipeline_runs, rig.jitter_ms) = (false, 1000);
    rig.pass(60_000);
    let before = rig.now();
    rig.invalidate(changed(KEY, None));
    rig.report("bus", Some(rig.unix_ms()), Cause::None);
    assert!(cause(&rig, KEY).is_some());
    rig.pass(1000);
    assert!(matches!(rig.read(KEY), Read::Miss(_)));
    // A reader that took the time before the watermark counted, and was then paused.
    let namespace = rig.cache.namespaces.of(KEY.as_bytes());
    assert!(matches!(
        owned(rig.cache.read(KEY.as_bytes(), namespace, ReadConditions::default(), before, before)),
        Read::Miss(_)
    ));
}

#[test]
fn watermark_from_the_future_closes_the_gate_and_does_not_ripen() {
    let mut rig = Rig::new("");
    rig.pipeline_runs = false;
    for _ in 0..2 {
        rig.report("bus", Some(START_MS + 60_000), Cause::None);
        assert_eq!(cause(&rig, KEY), Some(Cause::ClockFault));
        rig.pass(61_000);
    }
    rig.report("bus", Some(rig.unix_ms() + 200), Cause::None);
    assert_eq!(cause(&rig, KEY), None);
}

#[test]
fn cause_comes_from_the_replica_that_knows_and_from_the_bus_itself() {
    let mut rig = Rig::cold("", |_| {});
    rig.report("bus", None, Cause::OffsetBehind);
    rig.report("bus", None, Cause::AwaitingHeartbeat);
    assert_eq!(cause(&rig, KEY), Some(Cause::OffsetBehind));
    rig.pass(3000);
    assert_eq!(cause(&rig, KEY), Some(Cause::InvalidatorSilent));
    rig.cache.gate.set_bus_reachable(false);
    assert_eq!(cause(&rig, KEY), Some(Cause::BusUnreachable));
}

#[test]
fn stale_source_gates_only_the_namespaces_that_it_can_feed() {
    let source = |name| {
        format!("[[source]]\nname = '{name}'\ntopic_prefix = '{name}'\nheartbeat_table = 'p.h'\nproof = 'heartbeat'\n")
    };
    let rule = |source, key| format!("[[rule]]\nsource = '{source}'\ntable = 'p.t'\nkey = '{key}'\n");
    let namespaces =
        "[[namespace]]\nprefix = 'job:'\n[[namespace]]\nprefix = 'job:7/'\n[[namespace]]\npattern = 'j*:count'\n";
    let mut rig = Rig::cold(
        &[source("vcs"), source("ci"), rule("vcs", "ref:{id}"), rule("ci", "job:{id}/{n}"), namespaces.into()].concat(),
        |_| {},
    );
    let open =
        |rig: &Rig| ["ref:1", "job:1/1", "job:7/1", "job:1/2:count", "unfed"].map(|key| cause(rig, key).is_none());
    rig.report("vcs", Some(START_MS), Cause::None);
    assert_eq!(open(&rig), [true, false, false, false, false]);
    rig.pass(40_000);
    rig.report("ci", Some(rig.unix_ms()), Cause::None);
    assert_eq!(open(&rig), [false, true, true, true, false]);
}

#[test]
fn stale_readers_past_the_budget_are_told_to_shed() {
    let mut rig = Rig::cold("[sidecar]\norigin_budget = 10", |_| {});
    let may_load = |rig: &Rig| {
        (0..50).filter(|_| matches!(rig.read(KEY), Read::Stale(read::Stale { may_load: Ok(()), .. }))).count()
    };
    assert_eq!(may_load(&rig), 10);
    rig.pass(500);
    assert_eq!(may_load(&rig), 5);
}
