//! examples/strimzi: its Secrets, network policy and ACLs.

use super::{chart::*, *};

#[test]
fn every_file_that_the_example_names_is_in_a_mounted_secret() {
    let chart =
        objects(&run("helm template fenceline deploy --namespace fenceline --values examples/strimzi/values.yaml", ""));
    validate(&chart).unwrap();
    let config = find(&chart, "ConfigMap", "fenceline")["data"]["fenceline.toml"].as_str().unwrap();
    run(&format!("{BINARY} explain --config /dev/stdin /dev/null"), config);

    let flags = items(&container(&chart, "injector")["args"]).iter().map(|word| word.as_str().unwrap());
    let flags = flags.filter(|word| word.contains("secret")).collect::<Vec<_>>().join(" ");
    let injected =
        objects(&run(&format!("{BINARY} inject --image fenceline:1 {flags} --ca-file /ca.crt -"), WORKLOADS));
    validate(&injected).unwrap();
    let (pod, template) =
        (&injected[1]["spec"]["template"]["spec"], &find(&chart, "Deployment", "invalidator")["spec"]["template"]);
    let secret_of = |spec: &Value, container: &Value, path: &str| {
        let dir = path.rsplit_once('/').unwrap().0;
        let mount = items(&container["volumeMounts"]).iter().find(|mount| mount["mountPath"] == dir)?;
        named(&spec["volumes"], mount["name"].as_str()?)["secret"]["secretName"].as_str().map(str::to_owned)
    };
    let (sidecar, invalidator) = (&pod["initContainers"][0], container(&chart, "invalidator"));
    let mut paths: Vec<_> = config.split('"').filter(|text| text.starts_with("/etc/")).collect();
    paths.push(named(&invalidator["env"], "SSL_CERT_FILE")["value"].as_str().unwrap());
    assert_eq!(
        paths.iter().map(|path| secret_of(&template["spec"], invalidator, path).unwrap()).collect::<Vec<_>>(),
        ["main-cluster-ca-cert", "fenceline-invalidator", "fenceline-invalidator", "vcs-database", "vcs-database"]
    );
    assert_eq!(
        paths[..3].iter().map(|path| secret_of(pod, sidecar, path).unwrap()).collect::<Vec<_>>(),
        ["main-cluster-ca-cert", "fenceline-sidecar", "fenceline-sidecar"]
    );
    assert_eq!(named(&sidecar["env"], "SSL_CERT_FILE")["value"], "/ca.crt");

    let policy = objects(&run("cat examples/strimzi/resources.yaml", "")).remove(2);
    let admitted = policy["spec"]["ingress"][0]["from"][0]["podSelector"]["matchLabels"].as_object().unwrap();
    assert!(admitted.iter().all(|(label, value)| template["metadata"]["labels"][label] == *value));
    validate(&[policy]).unwrap();
}

/// `documented_acls_are_enough` tries the documented ACLs on a real broker.
#[test]
fn users_have_the_documented_acls() {
    let users = objects(&run("cat examples/strimzi/resources.yaml", ""));
    let rows = users[..2].iter().flat_map(|user| {
        let role = user["metadata"]["name"].as_str().unwrap().strip_prefix("fenceline-").unwrap();
        items(&user["spec"]["authorization"]["acls"]).iter().map(move |acl| {
            let [kind, name] = ["type", "name"].map(|field| acl["resource"][field].as_str().unwrap());
            let end = if acl["resource"]["patternType"] == "prefix" { "*" } else { "" };
            let operations: Vec<_> =
                items(&acl["operations"]).iter().map(|operation| operation.as_str().unwrap()).collect();
            format!("| {role} | {kind} `{name}{end}` | {} |\n", operations.join(", "))
        })
    });
    assert_eq!(rows.collect::<String>(), run(r"grep -E '^\| (sidecar|invalidator) \|' docs/kubernetes.md", ""));
}
