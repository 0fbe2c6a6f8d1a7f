//! Every command of every runbook, but for the few that `make cluster` runs.

use super::*;

/// What a page's diagnosis must show of the set-up below.
const SIGNS: [(&str, &str); 9] = [
    ("degraded.md", "setting=\"audit.path\""),
    ("degraded.md", "degraded  the audit log goes to standard output"),
    ("git-root.md", "as `git.root`"),
    ("cut-short.md", "no rule prints this key"),
    ("poisoning.md", "READS/S"),
    ("replication-slot.md", "slot=\"runbooks\""),
    ("shared-tier.md", "1 of 1 nodes in use"),
    ("upgrades.md", "fenceline_sidecar_config_outdated{"),
    ("widenings.md", "cause=\"truncate"),
];

impl Operator {
    /// Each line must succeed and print something. A query that picks out faults must do so without its last comparison.
    fn diagnose_all(&self, steps: &[Step]) -> Result<(), String> {
        let (mut functions, mut printed) = (String::new(), String::new());
        for line in steps.iter().flat_map(|step| step.script.lines()).filter(|line| !Step::needs_cluster(line)) {
            if line.ends_with("; }") {
                functions += &format!("{line}\n");
                continue;
            }
            let own = self.type_in(&format!("{functions}{line}")).map_err(|printed| format!("{line}: {printed}"))?;
            let shown = match [" == 1'", " > 0'"].iter().find_map(|end| line.strip_suffix(end)) {
                Some(unfiltered) => self.type_in(&format!("{unfiltered}'"))?,
                None => own.clone(),
            };
            if shown.trim().is_empty() || shown.contains("error_code") {
                return Err(format!("{line}: {shown}"));
            }
            printed += &own;
        }
        let mut signs = SIGNS.iter().filter(|(page, _)| *page == steps[0].page);
        if signs.all(|(_, sign)| printed.contains(sign)) { Ok(()) } else { Err(printed) }
    }
}

#[test]
fn every_diagnosis_shows_something_and_every_mitigation_works() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let config = format!("{}\n[audit]\npath = '/dev/null/audit'\n[git]\nroot = '/dev/null/git'", tier.config);
    let mut scene = scene(&stack, "runbooks", &config);
    let (invalidator, [mut pod]) = scene.start();
    let prometheus = Prometheus::start(&[&invalidator.admin, &pod.node.admin]);
    let operator = Operator::new(&stack, "runbooks", &stack.connect.url, &prometheus, &invalidator, &pod);
    fs::write(&scene.deployment.config, fs::read_to_string(&scene.deployment.config).unwrap() + "# Changed.").unwrap();

    let (diagnoses, mut mitigations): (Vec<_>, Vec<_>) =
        Step::all().into_iter().partition(|step| step.heading == "Diagnosis");
    for steps in diagnoses.chunk_by(|a, b| a.page == b.page) {
        eventually(&steps[0].page, || {
            operator.diagnose_all(steps).inspect_err(|_| {
                // A rate needs something to happen between two scrapes.
                scene.sql("truncate tag");
                pod.fill(&format!("unruled:{}", fastrand::u32(..)), "value");
            })
        });
    }

    let mut mitigate = |page: &str, variables: &str| {
        let step = mitigations.remove(mitigations.iter().position(|step| step.page == page).unwrap());
        let printed = operator.type_in(&format!("set -e; {variables}\n{}", step.script))?;
        if printed.contains("error_code") { Err(printed) } else { Ok(printed) }
    };
    let until_connector = |state: &str| {
        eventually(state, || {
            Some(operator.follow("failover.md", "Diagnosis")).filter(|own| own.contains(state)).ok_or(())
        })
    };
    scene.sql(INSERT_MAIN);
    pod.catch_up();
    pod.cache_all(&[MAIN, "ref:9/bystander"], "old");
    mitigate("poisoning.md", "PREFIX=ref:1/").unwrap();
    pod.catch_up();
    pod.assert_miss(MAIN);
    pod.assert_hit("ref:9/bystander", "old");

    pod.cache(MAIN, "old");
    stack.connect.control("runbooks", "pause");
    until_connector("PAUSED");
    scene.sql(UPDATE_MAIN);
    mitigate("database-to-kafka.md", "").unwrap();
    pod.catch_up();
    pod.assert_miss(MAIN);
    let sender = scene.wal_sender();
    mitigate("database-to-kafka.md", "").unwrap();
    eventually("the task has restarted", || scene.wal_sender().filter(|&new| Some(new) != sender).ok_or(()));
    pod.catch_up();

    // The change is lost with the slot, and its key goes all the same.
    pod.cache(MAIN, "old");
    stack.connect.control("runbooks", "stop");
    eventually("the slot is free", || scene.wal_sender().map_or(Ok(()), Err));
    scene.sql(UPDATE_MAIN);
    mitigate("replication-slot.md", "SLOT=runbooks").unwrap();
    assert!(!until_connector("STOPPED").contains(" runbooks "));
    mitigate("failover.md", "").unwrap();
    pod.catch_up();
    pod.assert_miss(MAIN);

    // A reload refuses what the sidecar could not do.
    let mended = fs::read_to_string(&scene.deployment.config).unwrap();
    fs::write(&scene.deployment.config, mended.replace("/dev/null/audit", "-").replace("/dev/null/git", "/")).unwrap();
    let printed = mitigate("upgrades.md", "").unwrap();
    assert!(printed.starts_with("state     fresh") && !printed.contains("degraded"), "{printed}");
    assert_eq!(mitigations, []);
}
