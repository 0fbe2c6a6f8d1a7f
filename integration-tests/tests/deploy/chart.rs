//! The Helm chart, rendered and validated.

use fenceline_integration_tests::{Deployment, Fleet, eventually, free_port};

use super::*;

const VALUES: &str = "--namespace cache --set-file config=compose/fenceline.toml --set 'applicationNamespaces={forge}'";
const EVERYTHING: &str = "--set injector.certManager.enabled=true,podMonitor.enabled=true,rules.enabled=true,dashboards.enabled=true \
    --set rules.runbookUrl=https://wiki.example/runbooks/,secrets.sidecar.files.password=s3cret,secrets.invalidator.existing=kafka \
    --set invalidator.imageTag=older";

pub fn render(values: &str) -> Vec<Value> {
    render_with_hooks(&format!("--no-hooks {values}"))
}

pub fn render_with_hooks(values: &str) -> Vec<Value> {
    objects(&run(&format!("helm template fenceline deploy {VALUES} {values}"), ""))
}

pub fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let is_it = |object: &&Value| object["kind"] == kind && object["metadata"]["name"].as_str().unwrap().contains(name);
    objects.iter().find(is_it).unwrap_or_else(|| panic!("there is no {kind} {name}"))
}

pub fn container<'a>(objects: &'a [Value], role: &str) -> &'a Value {
    &find(objects, "Deployment", role)["spec"]["template"]["spec"]["containers"][0]
}

fn is_custom(object: &Value) -> bool {
    ["cert-manager.io/v1", "monitoring.coreos.com/v1"].map(Value::from).contains(&object["apiVersion"])
}

#[test]
fn objects_of_cert_manager_and_the_prometheus_operator_fit_their_api_types() {
    let custom = |values: &str| Value::from_iter(render(values).into_iter().filter(is_custom)).to_string();
    let all = custom(EVERYTHING);
    assert_eq!(run("apitypes | sort | xargs", &all), "Certificate Issuer PodMonitor PodMonitor PrometheusRule\n");
    let issued = "--set injector.certManager.enabled=true --set-json 'injector.certManager.issuerRef={\"name\": \"ca\", \"kind\": \"ClusterIssuer\"}'";
    assert_eq!(run("apitypes", &custom(issued)), "Certificate\n");
    for (good, bad, words) in [
        (r#""dnsNames""#, r#""dnsName""#, "unknown field"),
        (r#""interval":"15s""#, r#""interval":15"#, "cannot unmarshal"),
        (r#","secretName":"fenceline-injector""#, "", "lacks a required field"),
    ] {
        assert!(shell("apitypes", &all.replace(good, bad)).unwrap_err().contains(words), "{bad}");
    }
}

#[test]
fn chart_passes_lint_and_its_objects_are_valid_and_restricted() {
    for values in ["", EVERYTHING, "--set injector.enabled=false"] {
        run(&format!("helm lint --strict deploy {VALUES} {values}"), "");
        let mut objects = render_with_hooks(values);
        objects.retain(|object| !is_custom(object));
        validate(&objects).unwrap();
        for job in objects.iter().filter(|object| object["kind"] == "Job") {
            restricted(&job["spec"]["template"]).unwrap();
        }
        for deployment in objects.iter().filter(|object| object["kind"] == "Deployment") {
            restricted(&deployment["spec"]["template"]).unwrap();
            let budget = find(&objects, "PodDisruptionBudget", deployment["metadata"]["name"].as_str().unwrap());
            assert_eq!(
                (&deployment["spec"]["replicas"], &budget["spec"]["selector"]),
                (&2.into(), &deployment["spec"]["selector"])
            );
        }
    }
}

#[test]
fn configuration_credentials_and_rules_reach_their_places() {
    let objects = render(EVERYTHING);
    let in_forge: Vec<_> =
        objects.iter().filter(|object| object["metadata"]["namespace"] == "forge").cloned().collect();
    assert_eq!(
        find(&in_forge, "ConfigMap", "fenceline")["data"]["fenceline.toml"],
        run("cat compose/fenceline.toml", "")
    );
    assert_eq!(find(&in_forge, "Secret", "fenceline-sidecar")["data"]["password"], "czNjcmV0");
    assert!(items(&container(&objects, "injector")["args"]).contains(&"--secret=fenceline-sidecar".into()));
    assert_eq!(
        ["invalidator", "injector"].map(|role| container(&objects, role)["image"].clone()),
        ["fenceline:older", concat!("fenceline:", env!("CARGO_PKG_VERSION"))]
    );
    let rules = &find(&objects, "PrometheusRule", "")["spec"];
    assert_eq!(
        rules["groups"][0]["rules"][0]["annotations"]["runbook_url"],
        "https://wiki.example/runbooks/lag.md#find-the-late-stage"
    );
    run("promtool check rules /dev/stdin", &rules.to_string());
    assert_eq!(
        find(&objects, "ConfigMap", "dashboards")["data"]["lag.json"],
        run("cat deploy/dashboards/lag.json", "")
    );
    assert!(
        items(&container(&render("--kube-version 1.28.0"), "injector")["args"])
            .contains(&"--ordinary-container".into())
    );
}

#[test]
fn own_certificate_renders_alike_each_time_and_the_port_and_labels_reach_their_places() {
    let values = "--set injector.certificate.existing=own,injector.certificate.ca=PEM,injector.port=10250";
    let objects = render(values);
    assert_eq!(objects, render(values));
    validate(&objects).unwrap();
    assert_eq!(find(&objects, "MutatingWebhookConfiguration", "")["webhooks"][0]["clientConfig"]["caBundle"], "UEVN");
    assert_eq!(
        find(&objects, "Deployment", "injector")["spec"]["template"]["spec"]["volumes"][0]["secret"]["secretName"],
        "own"
    );
    let injector = container(&objects, "injector");
    assert_eq!(named(&injector["ports"], "https")["containerPort"], 10250);
    assert!(items(&injector["args"]).contains(&"--listen=[::]:10250".into()));
    for kind in ["PodMonitor", "PrometheusRule"] {
        assert_eq!(find(&render(EVERYTHING), kind, "")["metadata"]["labels"]["release"], "kube-prometheus-stack");
    }
}

#[test]
fn invalidator_with_a_wrong_broker_is_alive_and_never_ready_so_it_replaces_no_other() {
    let objects = render("");
    assert_eq!(find(&objects, "Deployment", "invalidator")["spec"]["strategy"]["rollingUpdate"]["maxUnavailable"], 0);
    let probe = |admin: &str, kind: &str| {
        let path = container(&objects, "invalidator")[kind]["httpGet"]["path"].as_str().unwrap();
        shell(&format!("curl -sS --fail-with-body 'http://{admin}{path}'"), "")
    };
    let deployment = Deployment::new(BINARY, &format!("[kafka]\nbrokers = '127.0.0.1:{}'", free_port()), None);
    let (wrong, fleet) = (deployment.invalidator(), Fleet::new(BINARY, ""));
    eventually("the good one is ready", || probe(&fleet.invalidator.admin, "readinessProbe"));
    probe(&wrong.admin, "livenessProbe").unwrap();
    assert!(probe(&wrong.admin, "readinessProbe").unwrap_err().contains("check `brokers`"));
}

#[test]
fn bad_values_are_named() {
    for (values, words) in [
        ("--set invalidator.replica=3", "replica"),
        ("--set injector.certificate.existing=own", "needs both"),
        ("--set 'applicationNamespaces={cache}'", "leaves the namespace cache alone"),
        ("--set secrets.sidecar.existing=a,secrets.sidecar.files.b=c", "keep one"),
    ] {
        let refusal = shell(&format!("helm template fenceline deploy {VALUES} {values}"), "").unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
    assert!(shell("helm template fenceline deploy", "").is_err());
}
