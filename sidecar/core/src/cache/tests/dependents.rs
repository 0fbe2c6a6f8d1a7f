//! Values with dependencies: their lifetimes, gates and limits.

use super::{saved::restart, *};

const PAGE: &str = "page:1";

fn depend(rig: &Rig, key: &str, names: &[&str]) -> Result<(), NotStored> {
    let depends: Vec<_> = names.iter().map(|&name| name.into()).collect();
    rig.offer(key, Fill { lease: Some(rig.lease(key)), depends: &depends, ..of("page") }).stored
}

fn ttl(rig: &Rig) -> Duration {
    let Read::Hit(Got { ttl: Some(ttl), .. }) = rig.read(PAGE) else { panic!("it is no hit") };
    ttl
}

#[test]
fn settle_allowance_and_ttl_of_a_dependency_bound_the_entry() {
    let mut rig = Rig::new(
        "[[namespace]]\nprefix = 'page:'\nttl = '1h'\n[[namespace]]\nprefix = 'ref:'\nttl = '5m'\nsettle = '3s'",
    );
    rig.invalidate(changed(KEY, None));
    rig.pass(1000);
    assert!(depend(&rig, PAGE, &[KEY]).is_err() || ttl(&rig) <= Duration::from_millis(2001));
    rig.pass(3000);
    depend(&rig, PAGE, &[KEY]).unwrap();
    assert_eq!(ttl(&rig).as_secs(), 15);
    rig.pass(15_001);
    depend(&rig, PAGE, &[KEY]).unwrap();
    assert!((240..=300).contains(&ttl(&rig).as_secs()), "{:?}", ttl(&rig));
}

#[test]
fn stale_source_of_a_dependency_gates_the_entry() {
    let source = |name| {
        format!("[[source]]\nname = '{name}'\ntopic_prefix = '{name}'\nheartbeat_table = 'p.h'\nproof = 'heartbeat'\n")
    };
    let feeds = |source, start| {
        format!(
            "[[rule]]\nsource = '{source}'\ntable = 'p.t'\nkey = '{start}{{id}}'\n[[namespace]]\nprefix = '{start}'\nttl = '1h'\n"
        )
    };
    let mut rig = Rig::new(&[source("vcs"), source("ci"), feeds("vcs", "page:"), feeds("ci", "job:")].concat());
    rig.pass(5000);
    depend(&rig, PAGE, &["job:1"]).unwrap();
    rig.cache("page:2", "plain", None);
    rig.pipeline_runs = false;
    rig.pass(31_000);
    rig.report("vcs", Some(rig.unix_ms()), Cause::None);
    assert!(matches!([PAGE, "page:2"].map(|key| rig.read(key)), [Read::Miss(_), Read::Hit(_)]));
    assert!(matches!(depend(&rig, "page:3", &["job:1"]), Err(NotStored::Stale(_))));
}

#[test]
fn dependencies_outlast_a_restart() {
    let old = Rig::new("");
    depend(&old, PAGE, &["ref:2/main", KEY]).unwrap();
    depend(&old, "page:2", &["ref:2/main"]).unwrap();
    let mut rig = restart(&old, "");
    rig.invalidate(changed(KEY, None));
    rig.cache.snapshot().end_replay();
    rig.pass(0);
    assert!(matches!([PAGE, "page:2"].map(|key| rig.read(key)), [Read::Miss(_), Read::Hit(_)]));
    rig.invalidate(prefix("ref:2/"));
    rig.lease("page:2");
}

#[test]
fn too_many_or_immutable_dependencies_are_refused_and_their_memory_counts() {
    let (rig, names) = (Rig::new(""), (0..257).map(|n| format!("ref:{n:0900}")).collect::<Vec<_>>());
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    for (key, depends) in [(PAGE, &names[..]), (PAGE, &[PACK_INDEX]), (PACK_INDEX, &[KEY])] {
        assert!(matches!(depend(&rig, key, depends), Err(NotStored::Refused(Refusal::BadDependency))));
    }
    // Each takes a quarter of the store.
    let pages: Vec<_> = (0..8).map(|page| format!("page:{page}")).collect();
    for page in &pages {
        let depends: Vec<_> = names[1..].iter().map(|name| format!("{name}{page}")).collect();
        let _ = depend(&rig, page, &depends.iter().map(String::as_str).collect::<Vec<_>>());
    }
    assert!((1..=4).contains(&pages.iter().filter_map(|page| rig.held(page)).count()));
}
