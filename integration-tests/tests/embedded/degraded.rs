//! Settings that a pod cannot meet: refused by `--dry-run`, and left out of a start.

use fenceline_integration_tests::Origin;

use super::*;

/// A path that not even root can create.
const NOWHERE: &str = "/dev/null/nowhere";

fn dry_run(deployment: &Deployment, role: &str, env: &[(&str, &str)]) -> (i32, String) {
    let (code, _, errors) = output(deployment.command(role).arg("--dry-run").envs(env.iter().copied()));
    (code, errors)
}

#[test]
fn sidecar_serves_without_what_it_cannot_have_and_the_dry_run_names_it_all() {
    let origin = Origin::start("public");
    let mut fleet = fleet(&format!(
        "[audit]\npath = '{NOWHERE}'\n[snapshot]\ndir = '{NOWHERE}'\n[git]\nroot = '{NOWHERE}'\n\
         [[namespace]]\nprefix = 'repo:'\nvalue_schema = '{NOWHERE}'\n\
         [[namespace]]\nprefix = 'user:'\norigin = '{}/{{key}}'\norigin_auth = {{ token = {{ file = '{NOWHERE}' }} }}",
        origin.url
    ));
    let pod = &mut fleet.a;
    pod.cache(KEY, "a11ce00");
    let lease = pod.lease("repo:1");
    assert_eq!(pod.put("repo:1", "{}", &[("Fenceline-Lease", &lease)]).json()["reason"], "wrong_schema");
    let load = pod.get("user:1");
    assert!(load.status == 502 && load.text().contains("cannot read the secret") && origin.requests() == 0);
    pod.client.delete("ref:1/audited").unwrap();
    eventually("the audit line is in the log", || pod.node.process.log().find("ref:1/audited").ok_or(()));

    let (code, errors) = dry_run(&fleet.deployment, "sidecar", &[]);
    let status = output(Command::new(BINARY).arg("status").arg("--socket").arg(&pod.socket)).1;
    for (setting, words) in [
        ("audit.path", "`audit.path`"),
        ("snapshot.dir", "`snapshot.dir`"),
        ("value_schema", "`value_schema`"),
        ("origin_auth", "the credentials for"),
    ] {
        assert_eq!(pod.node.metric("fenceline_sidecar_degraded", setting), 1.0, "{setting}");
        assert!(code == 2 && errors.contains(words) && status.contains(words), "{errors}{status}");
    }
    assert!(errors.contains("`git.root`"), "{errors}");
    assert_eq!(pod.node.metric("fenceline_sidecar_degraded", "max_value"), 0.0);
    assert_eq!(dry_run(&fleet.deployment, "invalidator", &[]).0, 0);
}

#[test]
fn max_value_is_judged_by_each_sidecars_own_memory_and_never_by_the_invalidator() {
    let fleet = fleet("[sidecar]\nmemory = '64MiB'\n[[namespace]]\nprefix = 'ref:'\nmax_value = '8MiB'");
    let value = "v".repeat((4 << 20) + 1);
    for (memory, degraded, status, code) in [("64Mi", 1.0, 413, 2), ("128Mi", 0.0, 204, 0)] {
        let env = [("FENCELINE_SIDECAR_MEMORY", memory)];
        let mut pod = fleet.deployment.pod_with(&env);
        pod.cache("ref:1/small", "a11ce00");
        let lease = pod.lease(KEY);
        assert_eq!(pod.put(KEY, &value, &[("Fenceline-Lease", &lease)]).status, status);
        assert_eq!(pod.node.metric("fenceline_sidecar_degraded", "max_value"), degraded);
        let (exit_code, errors) = dry_run(&fleet.deployment, "sidecar", &env);
        assert!(exit_code == code && errors.contains("give the sidecar 128 MiB") == (code == 2), "{errors}");
    }
}

#[test]
fn dry_run_misses_no_secret_of_its_own_role_and_needs_none_of_the_other() {
    let (secret, source) = (
        format!("{{ file = '{NOWHERE}' }}"),
        "[[source]]\nname = 'vcs'\ntopic_prefix = 'vcs'\nheartbeat_table = 'public.heartbeat'\nconnect_url = 'http://127.0.0.1:1'",
    );
    for (config, codes) in [
        (String::new(), [0, 0]),
        (format!("properties = {{ 'sasl.password' = {secret} }}"), [2, 2]),
        (format!("[kafka.oauth]\ntoken_file = '{NOWHERE}'"), [2, 2]),
        (format!("[shared_tier]\nnodes = ['redis://127.0.0.1:1']\npassword = {secret}"), [2, 2]),
        (format!("{source}\ndatabase_url = {secret}"), [0, 2]),
        (format!("{source}\nconnect_auth = {{ token = {secret} }}"), [0, 2]),
    ] {
        let deployment = without_kafka_with(&config);
        for (role, expected) in ["sidecar", "invalidator"].into_iter().zip(codes) {
            let (code, errors) = dry_run(&deployment, role, &[]);
            assert!(code == expected && errors.contains("cannot read the secret") == (code == 2), "{config}\n{errors}");
        }
    }
}
