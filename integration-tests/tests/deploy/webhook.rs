//! The injector's admission webhook, and the pods that it patches.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use fenceline_integration_tests::{Deployment, Fleet, Node, Pod, Process, Repository, eventually, free_port};
use fenceline_sidecar::client::Client;
use serde_json::json;
use tempfile::TempDir;

use super::{chart::*, *};

pub const EVICTABLE: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes";
const HOST: &str = "fenceline-injector.cache.svc";

/// An injector with the chart's own arguments and certificate.
struct Webhook {
    node: Node,
    port: u16,
    dir: TempDir,
    _deployment: Deployment,
}

fn install_certificate(chart: &[Value], dir: &Path) {
    let bundle = &find(chart, "MutatingWebhookConfiguration", "")["webhooks"][0]["clientConfig"]["caBundle"];
    let secret = &find(chart, "Secret", "injector")["data"];
    for (name, text) in [("tls.crt", &secret["tls.crt"]), ("tls.key", &secret["tls.key"]), ("ca.crt", bundle)] {
        fs::write(dir.join(name), STANDARD.decode(text.as_str().unwrap()).unwrap()).unwrap();
    }
}

impl Webhook {
    fn start(values: &str) -> Webhook {
        let (chart, dir, port) = (render(values), tempfile::tempdir().unwrap(), free_port());
        install_certificate(&chart, dir.path());
        let arguments = items(&container(&chart, "injector")["args"]).iter().map(|word| word.as_str().unwrap());
        let arguments = arguments.filter(|word| !word.starts_with("--admin")).map(|word| {
            word.replace("/etc/fenceline/tls", dir.path().to_str().unwrap())
                .replace("[::]:8443", &format!("127.0.0.1:{port}"))
        });
        let (deployment, mut command) = (Deployment::new(BINARY, "", None), Process::command(BINARY));
        command.arg("injector").args(arguments);
        Webhook { node: deployment.start("injector", command), port, dir, _deployment: deployment }
    }

    fn post(&self, body: &str) -> Result<String, String> {
        let (port, dir) = (self.port, self.dir.path().display());
        let to = format!(
            "--cacert {dir}/ca.crt --resolve {HOST}:{port}:127.0.0.1 'https://{HOST}:{port}/inject?timeout=10s'"
        );
        shell(&format!("curl -sS --fail-with-body --json @- {to}"), body)
    }

    /// The patched pod, or the reason for its refusal.
    fn admit(&self, namespace: &str, pod: &Value) -> Result<Value, String> {
        let (kind, resource) = (
            json!({"group": "", "version": "v1", "kind": "Pod"}),
            json!({"group": "", "version": "v1", "resource": "pods"}),
        );
        let request = json!({
            "uid": "705ab4f5-6393-11e8-b7cc-42010a800002", "kind": kind, "resource": resource, "requestKind": kind, "requestResource": resource,
            "namespace": namespace, "operation": "CREATE", "userInfo": {"username": "system:serviceaccount:kube-system:job-controller"},
            "object": pod, "oldObject": null, "dryRun": false, "options": {"apiVersion": "meta.k8s.io/v1", "kind": "CreateOptions"},
        });
        let answer = self.post(
            &json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request}).to_string(),
        )?;
        let response = &serde_json::from_str::<Value>(&answer).unwrap()["response"];
        assert_eq!(response["uid"], request["uid"]);
        if response["allowed"] != true {
            return Err(response["status"]["message"].as_str().unwrap().to_owned());
        }
        let mut pod = pod.clone();
        if let Some(patch) = response["patch"].as_str() {
            let patch: json_patch::Patch = serde_json::from_slice(&STANDARD.decode(patch).unwrap()).unwrap();
            assert!(
                response["patchType"] == "JSONPatch"
                    && patch.iter().all(|step| matches!(step, json_patch::PatchOperation::Add(_)))
            );
            json_patch::patch(&mut pod, &patch).unwrap();
        }
        Ok(pod)
    }
}

/// The pods of the Deployment, the StatefulSet and the Job, as their controllers make them.
fn pods() -> Vec<Value> {
    let pods = objects(WORKLOADS).into_iter().skip(1).map(|workload| {
        let (mut pod, name) = (workload["spec"]["template"].clone(), &workload["metadata"]["name"]);
        (pod["apiVersion"], pod["kind"], pod["metadata"]["generateName"]) = ("v1".into(), "Pod".into(), name.clone());
        pod["metadata"]["ownerReferences"] =
            json!([{"apiVersion": workload["apiVersion"], "kind": workload["kind"], "name": name, "uid": "1"}]);
        for claim in items(&workload["spec"]["volumeClaimTemplates"]) {
            let volume =
                json!({"name": claim["metadata"]["name"], "persistentVolumeClaim": {"claimName": "data-git-0"}});
            pod["spec"]["volumes"].as_array_mut().unwrap().push(volume);
        }
        pod
    });
    pods.collect()
}

#[test]
fn patched_pods_are_valid_and_restricted_and_a_second_pass_changes_nothing() {
    for (values, field, place) in [
        ("--set secrets.sidecar.existing=kafka", "initContainers", 0),
        ("--set injector.ordinaryContainer=true", "containers", 2),
    ] {
        let webhook = Webhook::start(values);
        let mut patched: Vec<_> = pods().iter().map(|pod| webhook.admit("forge", pod).unwrap()).collect();
        // The API server gives the name after admission.
        patched.iter_mut().for_each(|pod| pod["metadata"]["name"] = "generated".into());
        validate(&patched).unwrap();
        for pod in &patched {
            restricted(pod).unwrap();
            assert_eq!(&webhook.admit("forge", pod).unwrap(), pod);
            let sidecar = named(&pod["spec"][field], "fenceline");
            assert_eq!(sidecar["restartPolicy"] == "Always", field == "initContainers");
            assert!(sidecar["securityContext"]["runAsUser"].is_null() && !sidecar.to_string().contains("httpGet"));
            // No volume of ours may keep the cluster autoscaler from evicting the pod.
            let spared = pod["metadata"]["annotations"][EVICTABLE].as_str().unwrap_or_default();
            for volume in items(&pod["spec"]["volumes"]).iter().filter(|volume| volume["emptyDir"].is_object()) {
                let name = volume["name"].as_str().unwrap();
                let blocks =
                    volume["emptyDir"]["medium"] != "Memory" && !spared.split(',').any(|listed| listed == name);
                assert!(!blocks || !name.starts_with("fenceline"), "{name}");
            }
        }
        let web = &patched[0]["spec"];
        assert_eq!(web[field][place]["name"], "fenceline");
        let has_socket =
            |field: &str, name| !named(&named(&web[field], name)["volumeMounts"], "fenceline-socket").is_null();
        assert_eq!(
            [
                has_socket("containers", "web"),
                has_socket("containers", "logs"),
                has_socket("initContainers", "migrate")
            ],
            [true, false, place == 0]
        );
        let root = named(&named(&patched[1]["spec"][field], "fenceline")["env"], "FENCELINE_GIT_ROOT");
        assert_eq!(root["value"], "/data/\"$$(HOME)\"}/repositories");

        // Check that the two validators can fail.
        let mut bad = patched[2].clone();
        (bad["spec"]["hostPID"], bad["spec"]["hostPid"]) = (true.into(), true.into());
        assert!(restricted(&bad).is_err() && validate(&[bad]).is_err());
    }
}

#[test]
fn bad_pods_are_told_why_and_others_are_left_alone() {
    let (webhook, mut pod) = (Webhook::start(""), pods().remove(0));
    for (name, text) in [
        ("memory", "1Mi"),
        ("memory", "64Mi\"}"),
        ("containers", "wbe"),
        ("git-volume", "none"),
        ("admin-port", "80"),
        ("git-hook", "yes"),
        ("cpu", "fast"),
        ("cpu-limit", "0"),
        ("memroy", "1Gi"),
    ] {
        let (mut pod, name) = (pod.clone(), format!("fenceline.io/{name}"));
        pod["metadata"]["annotations"][&name] = text.into();
        assert!(webhook.admit("forge", &pod).unwrap_err().contains(&name), "{name}");
    }
    assert!(webhook.admit("elsewhere", &pod).unwrap_err().contains("applicationNamespaces"));
    pod["spec"]["containers"][0]["futureField"] = json!({"a": 1});
    assert_eq!(webhook.admit("forge", &pod).unwrap()["spec"]["containers"][0]["futureField"], json!({"a": 1}));
    ["kube-system", "cache"].iter().for_each(|namespace| assert_eq!(webhook.admit(namespace, &pod).unwrap(), pod));
    pod["metadata"]["labels"]["fenceline.io/inject"] = "false".into();
    assert_eq!(webhook.admit("forge", &pod).unwrap(), pod);
    assert!(webhook.post("{").unwrap_err().contains("send an AdmissionReview"));
}

#[test]
fn cpu_comes_from_the_chart_or_the_pod_and_its_own_evictable_volumes_stay_listed() {
    let (webhook, mut pod) =
        (Webhook::start("--set injector.sidecarCpu=200m,injector.sidecarCpuLimit=1"), pods().remove(1));
    let cpu = |pod: &Value| {
        let resources = &webhook.admit("forge", pod).unwrap()["spec"]["initContainers"][0]["resources"];
        ["requests", "limits"].map(|kind| resources[kind]["cpu"].clone())
    };
    assert_eq!(cpu(&pod), ["200m", "1000m"]);
    pod["metadata"]["annotations"]["fenceline.io/cpu-limit"] = "0.1".into();
    assert_eq!(cpu(&pod), ["100m", "100m"]);
    pod["metadata"]["annotations"][EVICTABLE] = "own".into();
    assert_eq!(webhook.admit("forge", &pod).unwrap()["metadata"]["annotations"][EVICTABLE], "own,fenceline-scratch");
}

#[test]
fn probes_pass_while_the_sidecar_is_stale_or_full_and_fail_without_it() {
    let sidecar = &Webhook::start("").admit("forge", &pods()[0]).unwrap()["spec"]["initContainers"][0];
    let config = format!("[kafka]\nbrokers = '127.0.0.1:{}'\n[sidecar]\nmax_connections = 2", free_port());
    let deployment = Deployment::new(BINARY, &config, None);
    let mut pod = deployment.pod();
    let (dir, bin) = (pod.socket.parent().unwrap().display().to_string(), Path::new(BINARY).parent().unwrap());
    let passes = || {
        ["startupProbe", "livenessProbe"].map(|probe| {
            let words = items(&sidecar[probe]["exec"]["command"]).iter();
            let words: Vec<_> = words.map(|word| word.as_str().unwrap().replace("/run/fenceline", &dir)).collect();
            let mut command = std::process::Command::new(&words[0]);
            command.args(&words[1..]).env("PATH", format!("{}:/bin", bin.display())).output().unwrap().status.success()
        })
    };
    assert_eq!((pod.get("ref:1/main").status, passes()), (503, [true; 2]));
    let _others = [pod.redis(), pod.redis()];
    assert_eq!(passes(), [true; 2]);
    assert!(pod.node.metric("fenceline_sidecar_disconnects_total", "too_many") >= 2.0);
    pod.node.process.stop(fenceline_integration_tests::Signal::KILL);
    assert_eq!(passes(), [false; 2]);
}

#[test]
fn rotated_certificate_is_served_and_a_damaged_one_is_not() {
    let (webhook, pod) = (Webhook::start(""), pods().remove(2));
    fs::write(webhook.dir.path().join("tls.key"), "half").unwrap();
    eventually("the damage is noticed", || webhook.node.process.log().find("keeping the certificate").ok_or(()));
    webhook.admit("forge", &pod).unwrap();
    // Each rendering has an authority of its own, and the client now trusts only the new one.
    install_certificate(&render(""), webhook.dir.path());
    eventually("the new certificate is served", || webhook.admit("forge", &pod));
    let left_s = webhook.node.metric("fenceline_injector_certificate_expiry_timestamp_seconds", "")
        - fenceline_service::unix_ms() as f64 / 1000.0;
    assert_eq!((left_s / 86_400.0).round(), 3650.0);
}

#[test]
fn injected_container_serves_a_read_as_another_user() {
    let (fleet, root) = (Fleet::new(BINARY, ""), tempfile::tempdir().unwrap());
    let chart_config = format!("--set-file config={}", fleet.deployment.config.display());
    let pod = Webhook::start(&chart_config).admit("forge", &pods()[1]).unwrap();
    let sidecar = &pod["spec"]["initContainers"][0];
    let inside = |path: &str| root.path().join(path.trim_start_matches('/'));
    fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
    for mount in items(&sidecar["volumeMounts"]) {
        let path = inside(mount["mountPath"].as_str().unwrap());
        fs::create_dir_all(&path).unwrap();
        match named(&pod["spec"]["volumes"], mount["name"].as_str().unwrap())["configMap"]["name"].as_str() {
            Some(name) => fs::write(
                path.join("fenceline.toml"),
                find(&render(&chart_config), "ConfigMap", name)["data"]["fenceline.toml"].as_str().unwrap(),
            ),
            None => fs::set_permissions(&path, fs::Permissions::from_mode(0o777)),
        }
        .unwrap();
    }
    fs::copy(BINARY, inside("fenceline")).unwrap();

    let words = items(&sidecar["command"]).iter().map(|word| word.as_str().unwrap()).collect::<Vec<_>>();
    let mut command = Process::command_as(54_321, inside(words[0]));
    command.args(&words[1..]);
    for variable in items(&sidecar["env"]) {
        let value = match variable["value"].as_str() {
            Some(path) if path.starts_with('/') => inside(&path.replace("$$", "$")).to_str().unwrap().to_owned(),
            Some(text) => text.to_owned(),
            None if variable["valueFrom"]["resourceFieldRef"]["resource"] == "limits.memory" => (256 << 20).to_string(),
            None => String::new(),
        };
        command.env(variable["name"].as_str().unwrap(), value);
    }
    let node = fleet.deployment.start("sidecar", command);
    let socket = inside("/run/fenceline/http.sock");
    let mut pod = Pod { client: Client::connect(&socket).unwrap(), socket, node };
    pod.cache("ref:1/main", "a11ce00");
    pod.assert_hit("ref:1/main", "a11ce00");
    assert_eq!(pod.node.metric("fenceline_sidecar_memory_bound_bytes", ""), f64::from(256 << 20));

    // The volume is fresh, and the application makes its folder only now.
    let object = "obj:r/ce013625030ba8dba906f756967f9e9ca394464a";
    let seen = |pod: &mut Pod| (pod.get(object).status, pod.node.metric("fenceline_sidecar_git_root_missing", ""));
    assert_eq!(seen(&mut pod), (502, 1.0));
    let repository = Repository::init(&inside("/data/\"$(HOME)\"}/repositories/r"), "--bare");
    repository.blob(b"hello\n");
    fs::set_permissions(&repository.0, fs::Permissions::from_mode(0o000)).unwrap();
    assert_eq!(seen(&mut pod), (502, 0.0));
    fs::set_permissions(&repository.0, fs::Permissions::from_mode(0o755)).unwrap();
    assert_eq!(seen(&mut pod), (200, 0.0));

    assert_eq!(pod.node.metric("fenceline_sidecar_config_outdated", ""), 0.0);
    fs::write(inside("/etc/fenceline/config/fenceline.toml"), "[freshness]\nmax_lag = '20s'").unwrap();
    let status = format!("{BINARY} status --socket {}", pod.socket.display());
    eventually("the change is seen", || run(&status, "").find("its file has changed").ok_or(()));
    assert_eq!(pod.node.metric("fenceline_sidecar_config_outdated", ""), 1.0);

    fs::remove_file(&pod.socket).unwrap();
    assert!(
        shell(&format!("curl -sS --fail-with-body {}/healthz", pod.node.admin), "").unwrap_err().contains("is gone")
    );
}
