use super::*;

const VALUES: &str = "--namespace cache --set-file config=compose/fenceline.toml --set 'applicationNamespaces={forge}'";
const EVERYTHING: &str = "--set injector.certManager.enabled=true,podMonitor.enabled=true,rules.enabled=true,dashboards.enabled=true \
    --set rules.runbookUrl=https://wiki.example/runbooks/,secrets.sidecar.files.password=s3cret,secrets.invalidator.existing=kafka \
    --set invalidator.imageTag=older";

pub fn render(values: &str) -> Vec<Value> {
    objects(&run(&format!("helm template fenceline deploy {VALUES} {values}"), ""))
}

pub fn find<'a>(objects: &'a [Value], kind: &str, name: &str) -> &'a Value {
    let is_it = |object: &&Value| object["kind"] == kind && object["metadata"]["name"].as_str().unwrap().contains(name);
    objects.iter().find(is_it).unwrap_or_else(|| panic!("there is no {kind} {name}"))
}

pub fn container<'a>(objects: &'a [Value], role: &str) -> &'a Value {
    &find(objects, "Deployment", role)["spec"]["template"]["spec"]["containers"][0]
}

#[test]
fn chart_passes_lint_and_its_objects_are_valid_and_restricted() {
    for values in ["", EVERYTHING, "--set injector.enabled=false"] {
        run(&format!("helm lint --strict deploy {VALUES} {values}"), "");
        let mut objects = render(values);
        let is_custom = |object: &Value| {
            ["cert-manager.io/v1", "monitoring.coreos.com/v1"].map(Value::from).contains(&object["apiVersion"])
        };
        objects.retain(|object| !is_custom(object));
        validate(&objects).unwrap();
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
    assert_eq!(rules["groups"][0]["rules"][0]["annotations"]["runbook_url"], "https://wiki.example/runbooks/lag.md");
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
fn bad_values_are_named() {
    for (values, words) in [
        ("--set invalidator.replica=3", "replica"),
        ("--set 'applicationNamespaces={cache}'", "leaves the namespace cache alone"),
        ("--set secrets.sidecar.existing=a,secrets.sidecar.files.b=c", "keep one"),
    ] {
        let refusal = shell(&format!("helm template fenceline deploy {VALUES} {values}"), "").unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
    assert!(shell("helm template fenceline deploy", "").is_err());
}
