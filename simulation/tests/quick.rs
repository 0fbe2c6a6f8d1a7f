use fenceline_simulation::{Counts, run};

#[test]
fn quick_run_meets_every_fault_and_no_violation() {
    let mut total = Counts::default();
    for seed in 0..40 {
        run(seed).unwrap().0.into_iter().for_each(|(what, count)| total.add(what, count));
    }
    assert_eq!(total.0.keys().filter(|what| what.starts_with("fault")).count(), 21);
    assert!(total.0["runs of the order proof"] >= 10, "{total:?}");
    assert!(total.0["hits"] > total.0["reads"] / 4, "{total:?}");
    assert!(
        ["hits from the tier", "hits from the map", "hits with dependencies", "stale answers", "fills refused"]
            .iter()
            .all(|what| total.0[what] > 1000),
        "{total:?}"
    );
}

#[test]
fn seed_decides_everything() {
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn each_planted_bug_still_has_its_place() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    for (name, bug) in include_str!("../bugs.toml").parse::<toml::Table>().unwrap() {
        let source = std::fs::read_to_string(root.join(bug["file"].as_str().unwrap())).unwrap();
        assert_eq!(source.matches(bug["right"].as_str().unwrap()).count(), 1, "{name}");
    }
}
