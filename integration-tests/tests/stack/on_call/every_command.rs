//! Every command of every runbook, but for the few that `make cluster` runs.

use super::*;

/// Text that each section's diagnosis must print for the set-up below.
const SIGNS: [(&str, &str); 9] = [
    ("sidecar.md#degraded", "setting=\"audit.path\""),
    ("sidecar.md#degraded", "degraded  the audit log goes to standard output"),
    ("sidecar.md#git-root", "as `git.root`"),
    ("hits.md#values-cut-short", "no rule prints this key"),
    ("wrong-values.md#poisoning", "READS/S"),
    ("database.md#replication-slot", "slot=\"runbooks\""),
    ("hits.md#shared-tier", "1 of 1 nodes in use"),
    ("upgrades.md#a-new-configuration", "fenceline_sidecar_config_outdated{"),
    ("hits.md#widenings", "cause=\"truncate"),
];

impl Operator {
    /// Each line must succeed and print something. A query that filters for faults must print something without its
    /// last comparison.
    fn diagnose_all(&self, steps: &[RunbookStep]) -> Result<(), String> {
        let (mut functions, mut printed) = (String::new(), String::new());
        for line in steps.iter().flat_map(|step| step.script.lines()).filter(|line| !RunbookStep::needs_cluster(line)) {
            if line.ends_with("; }") {
                functions += &format!("{line}\n");
                continue;
            }
            let output = self.run(&format!("{functions}{line}")).map_err(|printed| format!("{line}: {printed}"))?;
            let shown = match [" == 1'", " > 0'"].iter().find_map(|end| line.strip_suffix(end)) {
                Some(unfiltered) => self.run(&format!("{unfiltered}'"))?,
                None => output.clone(),
            };
            if shown.trim().is_empty() || shown.contains("error_code") {
                return Err(format!("{line}: {shown}"));
            }
            printed += &output;
        }
        let mut signs = SIGNS.iter().filter(|(link, _)| *link == steps[0].link);
        if signs.all(|(_, sign)| printed.contains(sign)) { Ok(()) } else { Err(printed) }
    }
}

#[test]
fn every_diagnosis_shows_something_and_every_mitigation_works() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let config = format!("{}\n[audit]\npath = '/dev/null/audit'\n[git]\nroot = '/dev/null/git'", tier.config);
    let mut example = example(&stack, "runbooks", &config);
    let (invalidator, [mut pod]) = example.start();
    let prometheus = Prometheus::start(&[&invalidator.admin, &pod.node.admin]);
    let operator = Operator::new(&stack, "runbooks", &stack.connect.url, &prometheus, &invalidator, &pod);
    fs::write(&example.deployment.config, fs::read_to_string(&example.deployment.config).unwrap() + "# Changed.")
        .unwrap();

    let (diagnoses, mut mitigations): (Vec<_>, Vec<_>) =
        RunbookStep::all().into_iter().partition(|step| !step.mitigates);
    for (link, _) in SIGNS {
        assert!(diagnoses.iter().any(|step| step.link == link), "{link} has no diagnosis");
    }
    for steps in diagnoses.chunk_by(|a, b| a.link == b.link) {
        eventually(&steps[0].link, || {
            operator.diagnose_all(steps).inspect_err(|_| {
                // A rate needs something to happen between two scrapes.
                example.sql("truncate tag");
                pod.fill(&format!("unruled:{}", fastrand::u32(..)), "value");
            })
        });
    }

    let mut mitigate = |link: &str, variables: &str| {
        let step = mitigations.remove(mitigations.iter().position(|step| step.link == link).unwrap());
        let printed = operator.run(&format!("set -e; {variables}\n{}", step.script))?;
        if printed.contains("error_code") { Err(printed) } else { Ok(printed) }
    };
    let lost_slot = RunbookStep::diagnosis("database.md#lost-slot-or-failover").unwrap();
    let until_connector = |state: &str| {
        eventually(state, || Some(operator.follow(&lost_slot)).filter(|printed| printed.contains(state)).ok_or(()))
    };
    example.sql(INSERT_MAIN);
    pod.catch_up();
    pod.cache_all(&[MAIN, "ref:9/bystander"], "old");
    mitigate("wrong-values.md#poisoning", "PREFIX=ref:1/").unwrap();
    pod.catch_up();
    pod.assert_miss(MAIN);
    pod.assert_hit("ref:9/bystander", "old");

    pod.cache(MAIN, "old");
    stack.connect.control("runbooks", "pause");
    until_connector("PAUSED");
    example.sql(UPDATE_MAIN);
    mitigate("lag.md#database-to-kafka", "").unwrap();
    pod.catch_up();
    pod.assert_miss(MAIN);
    let sender = example.wal_sender();
    mitigate("lag.md#database-to-kafka", "").unwrap();
    eventually("the task has restarted", || example.wal_sender().filter(|&new| Some(new) != sender).ok_or(()));
    pod.catch_up();

    // The change is lost with the slot, and its key is still invalidated.
    pod.cache(MAIN, "old");
    stack.connect.control("runbooks", "stop");
    eventually("the slot is free", || example.wal_sender().map_or(Ok(()), Err));
    example.sql(UPDATE_MAIN);
    mitigate("database.md#replication-slot", "SLOT=runbooks").unwrap();
    assert!(!until_connector("STOPPED").contains(" runbooks "));
    mitigate("database.md#lost-slot-or-failover", "").unwrap();
    pod.catch_up();
    pod.assert_miss(MAIN);

    // A reload refuses settings that the sidecar cannot meet, so repair those first.
    let mended = fs::read_to_string(&example.deployment.config).unwrap();
    fs::write(&example.deployment.config, mended.replace("/dev/null/audit", "-").replace("/dev/null/git", "/"))
        .unwrap();
    let printed = mitigate("upgrades.md#a-new-configuration", "").unwrap();
    assert!(printed.starts_with("state     fresh") && !printed.contains("degraded"), "{printed}");
    assert_eq!(mitigations, []);
}
