//! The static binary, and how the Git hook gets into the application's container.

use std::fs;

use fenceline_integration_tests::{Fleet, Process, Repository};
use serde_json::json;

use super::*;

const KEY: &str = "ref:widgets.git/main";

/// Makes a bare repository with this hook. Returns a second repository with a commit to push to it.
fn repositories(root: &Path, hook: &str) -> Repository {
    Repository::init(&root.join("widgets.git"), "--bare --template=").hook(hook);
    let clone = Repository::init(&root.join("clone"), "");
    clone.commit(&[("file", b"1")]);
    clone
}

fn fleet_with_key() -> Fleet {
    let mut fleet = Fleet::new(BINARY, "[[namespace]]\nprefix = 'ref:'\nttl = '1h'");
    fleet.b.cache(KEY, "old");
    fleet
}

#[test]
fn static_binary_of_the_archive_runs_the_demo_and_the_hook_in_an_empty_root() {
    let dir = tempfile::tempdir().unwrap();
    let bin = packaging::unpack(dir.path()).join("bin");
    let alone =
        |name: &str| format!("bwrap --unshare-user --clearenv --ro-bind {} /fenceline", bin.join(name).display());
    assert!(shell(&format!("{} /fenceline --version", alone("fenceline")), "").is_err());

    let story = run(&format!("{} --proc /proc --dev /dev --tmpfs /tmp /fenceline demo", alone("fenceline-static")), "");
    assert!(story.contains("503 STALE"), "{story}");

    let mut fleet = fleet_with_key();
    let socket = format!("--ro-bind {} /run/fenceline/http.sock", fleet.a.socket.display());
    let hook =
        format!("exec {} {socket} /fenceline git-hook --repository widgets.git \"$@\"", alone("fenceline-static"));
    repositories(dir.path(), &hook).git("push ../widgets.git main");
    fleet.b.until_status(KEY, 404);
}

#[test]
fn documented_hook_invalidates_from_an_annotated_pods_container() {
    let mut workload = objects(WORKLOADS).remove(1);
    let template = &mut workload["spec"]["template"];
    template["metadata"]["annotations"]["fenceline.io/git-hook"] = "true".into();
    template["spec"]["volumes"] = json!([{"name": "git", "emptyDir": {"medium": "Memory"}}]);
    let web = &mut template["spec"]["containers"][0];
    web["volumeMounts"] = json!([{"name": "git", "mountPath": "/srv/git"}]);
    web["command"] = json!(["git", "-C", "/srv/git/clone", "push", "../widgets.git", "main"]);
    let inject = |flags: &str| {
        let injected = objects(&run(&format!("{BINARY} inject --image fenceline:1 {flags} -"), &workload.to_string()));
        validate(&injected).unwrap();
        restricted(&injected[0]["spec"]["template"]).unwrap();
        injected[0]["spec"]["template"].clone()
    };
    let order = |pod: &Value| {
        Value::from_iter(items(&pod["spec"]["initContainers"]).iter().map(|container| container["name"].clone()))
    };
    assert_eq!(order(&inject("--ordinary-container")), json!(["fenceline-hook", "migrate"]));
    let pod = inject("");
    assert_eq!(order(&pod), json!(["fenceline-hook", "fenceline", "migrate"]));
    assert_eq!(pod["metadata"]["annotations"][webhook::EVICTABLE], "fenceline-hook");

    let mut fleet = fleet_with_key();
    let config = fs::read_to_string(&fleet.deployment.config).unwrap();
    let sandbox = Sandbox::new(&pod["spec"], |_, _| json!({"data": {"fenceline.toml": config}}));
    let page = run("cat docs/git.md", "");
    repositories(
        &sandbox.volume("git"),
        page.split("```").find_map(|block| block.strip_prefix("sh\n#!/bin/sh\n")).unwrap(),
    );
    let [copier, sidecar, _, web, _] = Vec::from_iter(sandbox.containers())[..] else { panic!() };
    assert!(sandbox.fenceline(BINARY, copier, "127.0.0.1").status().unwrap().success());
    let mut command = sandbox.fenceline(BINARY, sidecar, "127.0.0.1");
    command.env("FENCELINE_SIDECAR_ADMIN", "127.0.0.1:0");
    let mut sidecar = Process::start(command, &sandbox.volume("log"));
    let socket = sandbox.volume("fenceline-socket/http.sock");
    sidecar.until("it is fresh", || shell(&format!("{BINARY} status --socket {}", socket.display()), ""));
    let pushed = sandbox.command(web, &[], "127.0.0.1").output().unwrap();
    assert!(pushed.status.success() && !String::from_utf8_lossy(&pushed.stderr).contains("fenceline"), "{pushed:?}");
    fleet.b.until_status(KEY, 404);
}
