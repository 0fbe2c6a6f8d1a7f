//! The Jobs that try a configuration before Helm changes anything.

use super::{chart::*, *};

/// Runs the Jobs, and returns the errors of the containers that fail. `existing` stands for every Secret that the chart
/// does not make.
fn refusals(config: &str, values: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("[kafka]\nbrokers = '127.0.0.1:1'\n{config}")).unwrap();
    let mut hooks = render_with_hooks(&format!("--set-file config={} {values}", file.path().display()));
    // When the hooks run, other objects do not exist yet or are still the old ones.
    hooks.retain(|object| object["metadata"]["annotations"]["helm.sh/hook"] == "pre-install,pre-upgrade");
    let existing = serde_json::json!({"kind": "Secret", "data": {"password": "czNjcmV0"}});
    let (jobs, mut printed) = (hooks.iter().filter(|object| object["kind"] == "Job"), String::new());
    assert_eq!(jobs.clone().count(), 2);
    for job in jobs {
        let sandbox = Sandbox::new(&job["spec"]["template"]["spec"], |kind, name| {
            let in_namespace = |object: &&Value| object["metadata"]["namespace"] == job["metadata"]["namespace"];
            let found = hooks
                .iter()
                .filter(in_namespace)
                .find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
            assert!(
                found.is_some() || (name == "existing" && job["metadata"]["namespace"] == "forge"),
                "{kind} {name}"
            );
            found.unwrap_or(&existing).clone()
        });
        for container in sandbox.containers() {
            let output = sandbox.fenceline(BINARY, container, "127.0.0.1").output().unwrap();
            if !output.status.success() {
                printed += &format!("{}: {}", container["name"], String::from_utf8_lossy(&output.stderr));
            }
        }
    }
    printed
}

#[test]
fn configuration_that_a_pod_cannot_meet_stops_the_upgrade_until_the_pod_can() {
    let annotation = |pair: &str| format!("--set 'preflight.applicationAnnotations.fenceline\\.io/{pair}'");
    let large = "[[namespace]]\nprefix = 'ref:'\nmax_value = '32MiB'";
    let password = "properties = { 'sasl.password' = { file = '/etc/fenceline/secrets/password' } }";
    for (config, words, cure) in [
        ("[git]\nroot = '/srv/git'", "`git.root`", annotation("git-volume=data")),
        ("[snapshot]\ndir = '/var/lib/fenceline'", "`snapshot.dir`", annotation("snapshot-volume=state")),
        ("[audit]\npath = '/var/lib/fenceline/audit.jsonl'", "`audit.path`", annotation("snapshot-volume=state")),
        (&format!("[sidecar]\nmemory = '1GiB'\n{large}"), "`max_value`", annotation("memory=1Gi")),
        (large, "`max_value`", annotation("memory=0.5Gi")),
        (large, "`max_value`", annotation("memory=1G")),
        (large, "`max_value`", "--set injector.sidecarMemory=512Mi".to_owned()),
        (password, "`sasl.password`", "--set secrets.sidecar.existing=existing".to_owned()),
        (password, "`sasl.password`", "--set secrets.sidecar.files.password=s3cret".to_owned()),
    ] {
        let values = "--set secrets.invalidator.files.password=s3cret";
        let printed = refusals(config, values);
        assert!(printed.starts_with("\"sidecar-0\"") && printed.contains(words), "{printed}");
        assert_eq!(refusals(config, &format!("{values} {cure}")), "");
    }
    assert!(refusals(password, "--set secrets.sidecar.existing=existing").starts_with("\"invalidator-0\""));
    assert_eq!(refusals("[freshness]\nmax_lg = '1s'", "").matches("did you mean `max_lag`").count(), 2);
}

#[test]
fn documented_audit_log_works_in_a_pod() {
    let page = run("cat docs/operations.md", "");
    let example =
        page.split("```").find_map(|block| block.strip_prefix("toml\n").filter(|toml| toml.contains("[audit]")));
    assert_eq!(refusals(example.unwrap(), ""), "");
}

#[test]
fn jobs_can_be_turned_off_and_leave_sidecars_alone_that_the_chart_does_not_inject() {
    let jobs = |values: &str| render_with_hooks(values).iter().filter(|object| object["kind"] == "Job").count();
    assert_eq!([jobs("--set preflight.enabled=false"), jobs("--set injector.enabled=false")], [0, 1]);
    // As with the values of an earlier release, under `--reuse-values`.
    assert_eq!(jobs("--set preflight=null,secrets.sidecar.existing=a --set 'applicationNamespaces={one,two}'"), 3);
}
