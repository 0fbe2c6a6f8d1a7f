//! Earlier reads, values that are computed from cached values, and reading one's own writes.

use super::*;

const INNER: &str = "list:1";
const OUTER: &str = "ref:1/page";
const CONFIG: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\n";

/// Past the time in which a new sidecar assumes an invalidation.
fn rig() -> Rig {
    let mut rig = Rig::new(&[CONFIG, LONG_TTL].concat());
    rig.pass(60_000);
    rig
}

pub fn fill_from(rig: &Rig, key: &str, lease: Lease, declared: &[&str], inputs: Inputs) -> Result<Receipt, Refusal> {
    let declared: Vec<_> = declared.iter().map(|&name| name.into()).collect();
    let (depends, inherited) =
        rig.cache.inherit(rig.cache.namespaces.of(key.as_bytes()), &declared, &inputs, rig.now())?;
    let filled = rig.offer(key, Fill { lease: Some(lease), depends: &depends, inherited, ..of("v") });
    match filled.stored {
        Err(NotStored::Refused(refusal)) => Err(refusal),
        _ => Ok(filled.receipt.unwrap()),
    }
}

fn load(rig: &Rig, key: &str, declared: &[&str], uses: &[Receipt]) -> Result<Receipt, Refusal> {
    fill_from(rig, key, rig.lease(key), declared, Inputs { uses: uses.into(), ..Inputs::default() })
}

fn earlier(seconds: u64) -> Inputs {
    Inputs { earlier: Duration::from_secs(seconds), ..Inputs::default() }
}

fn trace(rig: &Rig, key: &str) -> Option<Trace> {
    let conditions = ReadConditions { scope: Scope { wants_trace: true, ..Scope::NONE }, ..ReadConditions::default() };
    let namespace = rig.cache.namespaces.of(key.as_bytes());
    let Ok(Answer::Hit(hit)) = rig.cache.read(key.as_bytes(), namespace, conditions, Moment::NEVER, rig.now()) else {
        panic!("{key} is no hit")
    };
    hit.found().trace
}

fn write(rig: &Rig, key: &str) {
    let write = Write { edit: Edit::Set(b"v".into()), ttl: None, lease: None, is_kept: false };
    rig.cache.write(key.as_bytes(), rig.cache.namespaces.of(key.as_bytes()), &write, rig.now()).unwrap();
}

#[test]
fn fill_is_refused_if_its_key_or_a_dependency_changed_after_an_earlier_read() {
    let mut rig = rig();
    rig.invalidate(changed(KEY, None));
    rig.pass(20_000);
    assert_eq!(fill_from(&rig, KEY, rig.lease(KEY), &[], earlier(21)), Err(Refusal::Invalidated));
    assert_eq!(fill_from(&rig, INNER, rig.lease(INNER), &[KEY], earlier(21)), Err(Refusal::Invalidated));
    assert_eq!(fill_from(&rig, OUTER, rig.lease(OUTER), &[], earlier(30)), Err(Refusal::ExpiredLease));
    fill_from(&rig, KEY, rig.lease(KEY), &[], earlier(4)).unwrap();
    rig.pass(120_000);
    assert!(rig.held(KEY).is_some());
}

#[test]
fn bound_counts_from_an_earlier_read_and_the_ttl_from_the_lease() {
    let mut rig = rig();
    fill_from(&rig, INNER, rig.lease(INNER), &[], earlier(20)).unwrap();
    let inherited = Inherited { earlier: Duration::from_secs(20), ..Inherited::NONE };
    let brief = Fill { lease: Some(rig.lease(KEY)), ttl: Some(Duration::from_secs(2)), inherited, ..of("v") };
    rig.offer(KEY, brief).stored.unwrap();
    rig.pass(1500);
    assert!(rig.held(KEY).is_some() && rig.held(INNER).is_some());
    rig.pass(8501);
    assert_eq!((rig.held(KEY), rig.held(INNER)), (None, None));
}

#[test]
fn outer_value_ends_with_the_key_and_the_dependencies_of_an_inner_one() {
    for invalidated in [KEY, INNER] {
        let mut rig = rig();
        let filled = load(&rig, INNER, &[KEY], &[]).unwrap();
        assert_eq!(trace(&rig, INNER).unwrap().receipt, filled);
        let outer = load(&rig, OUTER, &[], &[filled]).unwrap();
        load(&rig, "ref:1/outermost", &[], &[outer]).unwrap();
        rig.pass(120_000);
        assert!(rig.held(OUTER).is_some() && rig.held("ref:1/outermost").is_some());
        rig.invalidate(changed(invalidated, None));
        rig.pass(1);
        assert_eq!((rig.held(OUTER), rig.held("ref:1/outermost")), (None, None));
    }
}

#[test]
fn inherited_keys_end_a_value_and_never_prove_it() {
    let mut rig = rig();
    let proved = load(&rig, KEY, &[], &[]).unwrap();
    load(&rig, "page:1", &[], &[proved]).unwrap();
    let ends = || Inputs { ends_with: vec![b"ref:2/main".into()], ..Inputs::default() };
    fill_from(&rig, "page:2", rig.lease("page:2"), &[], ends()).unwrap();
    rig.pass(30_001);
    assert_eq!((rig.held("page:1"), rig.held("page:2")), (None, None));
    fill_from(&rig, "page:2", rig.lease("page:2"), &[], ends()).unwrap();
    rig.invalidate(changed("ref:2/main", None));
    rig.pass(1);
    assert_eq!(rig.held("page:2"), None);
}

#[test]
fn covered_value_lives_no_longer_than_an_unproved_one_that_it_used() {
    let mut rig = rig();
    let unproved = load(&rig, INNER, &[], &[]).unwrap();
    rig.pass(20_000);
    load(&rig, OUTER, &[], &[unproved]).unwrap();
    assert!(matches!(rig.read(OUTER), Read::Hit(got) if got.staleness >= Duration::from_secs(20)));
    rig.cache.expire_at(OUTER.as_bytes(), Moment::FOREVER, rig.now());
    rig.pass(10_001);
    assert_eq!(rig.held(OUTER), None);
}

#[test]
fn old_input_does_not_make_a_newer_ones_invalidation_refuse_the_fill() {
    let mut rig = rig();
    let old = load(&rig, INNER, &[], &[]).unwrap();
    rig.pass(1000);
    rig.invalidate(changed(KEY, None));
    rig.pass(2000);
    let new = load(&rig, KEY, &[], &[]).unwrap();
    load(&rig, OUTER, &[], &[old, new]).unwrap();
    rig.pass(15_001);
    assert_eq!(rig.held(OUTER), None);
}

#[test]
fn fill_is_refused_unless_each_receipt_is_of_an_entry_that_is_still_there() {
    let mut rig = rig();
    let first = load(&rig, INNER, &[KEY], &[]).unwrap();
    rig.invalidate(changed(KEY, None));
    rig.pass(20_000);
    assert_eq!(load(&rig, OUTER, &[], &[first]), Err(Refusal::InputChanged));
    let second = load(&rig, INNER, &[], &[]).unwrap();
    for wrong in [first, Receipt::UNSTORED, Receipt { issuer: 8, ..second }] {
        assert_eq!(load(&rig, OUTER, &[], &[second, wrong]), Err(Refusal::InputChanged));
    }
    assert_eq!(load(&rig, OUTER, &[], &[second; 2049]), Err(Refusal::BadDependency));
    load(&rig, OUTER, &[], &[second.to_string().parse().unwrap()]).unwrap();
}

#[test]
fn hit_is_as_old_as_its_read_or_the_watermark_and_the_applications_own_value_has_no_trace() {
    let mut rig = rig();
    [KEY, INNER].iter().for_each(|key| _ = load(&rig, key, &[], &[]).unwrap());
    ["note:1", OUTER].iter().for_each(|key| write(&rig, key));
    rig.pass(20_000);
    let [proved, unproved] = [KEY, INNER].map(|key| trace(&rig, key).unwrap().age.as_secs());
    assert!(proved <= 2 && unproved == 20, "{proved} {unproved}");
    assert!(trace(&rig, "note:1").is_none() && trace(&rig, OUTER).is_some());
}

#[test]
fn writer_misses_on_values_from_the_database_until_the_watermark_has_passed_its_commit() {
    let mut rig = rig();
    load(&rig, KEY, &[], &[]).unwrap();
    load(&rig, INNER, &[KEY], &[]).unwrap();
    load(&rig, "unruled", &[], &[]).unwrap();
    write(&rig, "note:1");
    let hits = |rig: &Rig, since| {
        let conditions = ReadConditions { scope: Scope { since, ..Scope::NONE }, ..ReadConditions::default() };
        [KEY, INNER, "unruled", "note:1"].map(|key| match rig.read_if(key, conditions, 100) {
            Read::Hit(_) => true,
            Read::Miss(_) => false,
            other => panic!("{other:?}"),
        })
    };
    let committed = rig.now();
    rig.pipeline_runs = false;
    rig.pass(5000);
    assert_eq!(hits(&rig, committed), [false, false, true, true]);
    assert_eq!(hits(&rig, Moment::NEVER), [true; 4]);
    rig.pipeline_runs = true;
    rig.pass(0);
    assert_eq!(hits(&rig, committed), [true; 4]);
    assert_eq!(hits(&rig, Moment::FOREVER), [false, false, true, true]);
}
