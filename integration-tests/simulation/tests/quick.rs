//! A short run of the simulation, and a check that `bugs.toml` still matches the source.

use fenceline_simulation::{Counts, run};

#[test]
fn quick_run_meets_every_fault_and_no_violation() {
    let mut total = Counts::default();
    for seed in 0..40 {
        run(seed).unwrap().0.into_iter().for_each(|(what, count)| total.add(what, count));
    }
    assert_eq!(total.0.keys().filter(|what| what.starts_with("fault")).count(), 26);
    assert!(total.0["runs of the order proof"] >= 10, "{total:?}");
    assert!(total.0["misses"] < total.0["reads"] / 2, "{total:?}");
    for what in [
        "hits from the tier",
        "hits from the map",
        "hits with dependencies",
        "hits that may outlive max_lag",
        "hits of written values in the tier",
        "hits on pages",
        "hits after the user's own write",
        "pages from earlier reads",
        "pages from cached values",
        "stale answers",
        "fills refused",
        "bare fills stored",
        "writes stored",
        "writes with a lease stored",
        "touches and counts",
        "reads of the database before their lease",
    ] {
        assert!(total.0[what] > 1000, "{what}: {total:?}");
    }
}

/// A page was made from a bare fill whose miss had been forgotten, and counted that value as read when it arrived.
#[test]
fn seed_with_a_page_from_an_undated_value_has_no_violation() {
    run(1371).unwrap();
}

#[test]
fn seed_decides_everything() {
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn each_planted_bug_still_has_its_place() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    for (name, bug) in include_str!("../bugs.toml").parse::<toml::Table>().unwrap() {
        let source = std::fs::read_to_string(root.join(bug["file"].as_str().unwrap())).unwrap();
        assert_eq!(source.matches(bug["right"].as_str().unwrap()).count(), 1, "{name}");
    }
}
