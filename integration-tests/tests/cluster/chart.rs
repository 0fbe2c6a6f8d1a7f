//! Installs the chart, deploys an application, and tries upgrades that go wrong.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fenceline_integration_tests::RunbookStep;
use fenceline_service::Stop;
use rdkafka::mocking::MockCluster;

use super::{control_plane::ControlPlane, kubelet::Kubelet, *};

const NAMESPACES: &str = "for name in cache forge; do
    kubectl create namespace $name && kubectl label namespace $name pod-security.kubernetes.io/enforce=restricted
    kubectl -n $name wait --for=create serviceaccount/default
done
kubectl -n forge create quota cpu --hard=limits.cpu=8";
/// Only root may listen on 443.
const WEBHOOK_PORT: &str = r#"
kubectl -n cache patch service fenceline-injector -p '{"spec": {"ports": [{"name": "direct", "port": 8443}]}}' &&
kubectl patch mutatingwebhookconfiguration fenceline-injector.cache \
    -p '{"webhooks": [{"name": "inject.fenceline.io", "clientConfig": {"service": {"port": 8443}}}]}'"#;

fn application() -> Value {
    let container = json!({
        "name": "web", "image": "forge", "command": ["sh", "-c", "fenceline --version && exec sleep 600"],
        "resources": {"limits": {"cpu": "1"}},
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    });
    let (labels, annotations) = (
        json!({"fenceline.io/inject": "true"}),
        json!({"fenceline.io/memory": "64Mi", "fenceline.io/git-hook": "true"}),
    );
    let security = json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    let template = json!({"metadata": {"labels": labels, "annotations": annotations}, "spec": {"securityContext": security, "containers": [container]}});
    json!({"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": "web"}, "spec": {"selector": {"matchLabels": labels}, "template": template}})
}

#[test]
fn chart_injects_a_pod_and_no_bad_upgrade_replaces_what_works() {
    let (plane, stop) = (ControlPlane::start(), Stop::default());
    let kubelet = Kubelet::new(&plane);
    std::thread::scope(|scope| {
        scope.spawn(|| kubelet.run(&stop));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            install_and_upgrade(&plane, &kubelet);
            follow_runbooks(&plane, &kubelet);
        }));
        stop.request();
        outcome.unwrap_or_else(|panic| resume_unwind(panic));
    });
}

fn install_and_upgrade(plane: &ControlPlane, kubelet: &Kubelet<'_>) {
    let broker = MockCluster::new(1).unwrap();
    broker.create_topic("fenceline.bus", 1, 1).unwrap();
    let good = format!("[kafka]\nbrokers = '{}'\n", broker.bootstrap_servers());
    let sh = |script: &str| plane.shell(script, "").unwrap_or_else(|printed| panic!("{script}: {printed}"));
    let helm = |config: &str, flags: &str| {
        let values = "--set 'applicationNamespaces={forge}' --set injector.replicas=1,injector.sidecarCpuLimit=500m";
        let upgrade = "helm upgrade --install fenceline deploy --namespace cache --wait --set-file config=/dev/stdin";
        plane.shell(&format!("{upgrade} {values} {flags}"), config)
    };
    let sidecars_config = || sh("kubectl -n forge get configmap fenceline --ignore-not-found -o 'jsonpath={.data.*}'");
    let preflight_log = || sh(&format!("cat {}/fenceline-try-*", kubelet.logs().display()));
    sh(NAMESPACES);

    let refusal = helm(&format!("{good}[audit]\npath = '/var/log/fenceline/audit.jsonl'"), "").unwrap_err();
    assert!(refusal.contains("fenceline-try-sidecar") && preflight_log().contains("`audit.path`"), "{refusal}");
    assert_eq!(sidecars_config(), "");

    helm(&good, "").unwrap();
    sh(WEBHOOK_PORT);
    plane
        .shell(
            "kubectl -n forge apply -f - && kubectl -n forge rollout status deployment/web --timeout 90s",
            &application().to_string(),
        )
        .unwrap();
    let pod = sh("kubectl -n forge get pods -o 'jsonpath={.items[0].metadata.name}'");
    let status = format!("{BINARY} status --socket {}/http.sock", kubelet.volume(&pod, "fenceline-socket").display());
    eventually("the sidecar is fresh", || shell(&status, ""));
    assert!(fs::read_to_string(kubelet.logs().join(&pod)).unwrap().contains(env!("CARGO_PKG_VERSION")));

    // This `max_value` fits the chart's default of 256Mi, but not this pod's 64Mi.
    let refusal = helm(&format!("{good}[[namespace]]\nprefix = 'ref:'\nmax_value = '8MiB'"), "").unwrap_err();
    assert!(preflight_log().contains(&format!("the sidecar of the pod forge/{pod}")), "{refusal}");
    assert_eq!(sidecars_config(), good);

    let invalidators = || sh("kubectl -n cache get pods -l app.kubernetes.io/component=invalidator -o name");
    let certificate = || sh("kubectl -n cache get secret fenceline-injector -o 'jsonpath={.data}'");
    let before = (invalidators(), certificate());
    let wrong = format!("[kafka]\nbrokers = '127.0.0.1:{}'", free_port());
    let refusal = helm(&wrong, "--rollback-on-failure --timeout 40s").unwrap_err();
    assert!(refusal.contains("rolled back") && refusal.contains("fenceline-invalidator"), "{refusal}");
    eventually("only the old invalidators run", || Some(invalidators()).filter(|now| *now == before.0).ok_or(()));
    assert!(sidecars_config() == good && sh(&status).starts_with("state     fresh"));

    let changed = format!("{good}[[namespace]]\nprefix = 'ref:'\nmax_value = '4MiB'");
    helm(&changed, "").unwrap();
    assert!(sidecars_config() == changed && invalidators() != before.0 && certificate() == before.1);

    // Update the mounted ConfigMap, as the kubelet would.
    fs::write(kubelet.volume(&pod, "fenceline-config/fenceline.toml"), sidecars_config()).unwrap();
    eventually("the change is seen", || sh(&status).find("its file has changed").ok_or(()));
    let reloaded = sh(&status.replace(" status ", " reload "));
    assert!(reloaded.starts_with("state     fresh") && !reloaded.contains("its file has changed"), "{reloaded}");
}

fn follow_runbooks(plane: &ControlPlane, kubelet: &Kubelet<'_>) {
    let module = "go list -C integration-tests/tests/deploy/go -m -f '{{.Dir}}' github.com/cert-manager/cert-manager";
    let chart = "helm template fenceline deploy --namespace cache --set config=x,injector.certManager.enabled=true \
        --set 'applicationNamespaces={forge}' --show-only templates/webhook.yaml";
    let install = format!(
        "kubectl create -f $({module})/deploy/crds && kubectl wait --for=condition=Established crd --all &&
         {chart} | sed 's/name: fenceline-injector/name: other/' | kubectl create --validate=strict -f -"
    );
    plane.shell(&install, "").unwrap();
    let steps = RunbookStep::all();
    let lines: Vec<_> =
        steps.iter().flat_map(|step| step.script.lines()).filter(|line| RunbookStep::needs_cluster(line)).collect();
    assert!(!lines.is_empty());
    for line in lines {
        // `kubectl logs` needs a real kubelet, so read the log files.
        let logs = format!(" -o name | sed 's,pod,{},' | xargs tail -n ", kubelet.logs().display());
        let script = line.replace(" logs ", " get pods ").replace(" --tail=", &logs);
        let printed = plane.shell(&format!("NS=forge FENCELINE_NS=cache; {script}"), "").unwrap();
        assert!(printed.contains(if script == line { "NAME " } else { "injector listening" }), "{line}: {printed}");
    }
}
