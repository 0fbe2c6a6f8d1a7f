//! examples/gitea. Gitea's chart is not in this repository, so this checks only where its values must agree with ours.

use fenceline_config::{Config, ParseContext};

use super::*;

#[test]
fn example_asks_for_a_sidecar_and_names_its_socket_where_the_chart_cannot_overwrite_it() {
    let text = run("cat examples/gitea/values.yaml", "");
    let values = objects(&text).remove(0);
    assert!(values["gitea"]["config"].is_null());
    let pod = serde_json::json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": "gitea", "labels": values["deployment"]["labels"]},
        "spec": {"containers": [{"name": "gitea", "image": "gitea"}]},
    });
    let pod = objects(&run(&format!("{BINARY} inject --image fenceline:1 -"), &pod.to_string())).remove(0);
    let dir = named(&pod["spec"]["containers"][0]["volumeMounts"], "fenceline-socket")["mountPath"].as_str().unwrap();
    let host = &named(&values["gitea"]["additionalConfigFromEnvs"], "GITEA__CACHE__HOST")["value"];
    assert_eq!(*host, format!("redis+socket://{dir}/resp.sock"));

    let tier: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("#   ")).collect();
    let config = run("cat presets/gitea.toml", "") + &tier.join("\n");
    assert!(Config::parse(&config, ParseContext::EMPTY).unwrap().shared_tier.is_some());
}
