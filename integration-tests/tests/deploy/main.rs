//! Injection, the chart, the alerts and the packaging, as far as they can be tried with no cluster and no Docker.

mod alerts;
mod chart;
mod gitea;
mod hook;
mod offline;
mod packaging;
mod page;
mod preflight;
mod strimzi;
mod webhook;

use std::path::Path;

use fenceline_integration_tests::{STATIC_BINARY, Sandbox, repository, run, shell};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const WORKLOADS: &str = include_str!("workloads.yaml");

/// Parses YAML documents with PyYAML, which follows YAML 1.1 as kubectl does.
fn objects(yaml: &str) -> Vec<Value> {
    let script =
        "python -c 'import json, sys, yaml; json.dump([o for o in yaml.safe_load_all(sys.stdin) if o], sys.stdout)'";
    serde_json::from_str(&run(script, yaml)).unwrap()
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    items(list).iter().find(|item| item["name"] == name).unwrap_or(&Value::Null)
}

/// Checks the objects against Kubernetes' schemas.
fn validate(objects: &[Value]) -> Result<(), String> {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(&file, objects.iter().map(|object| format!("---\n{object}\n")).collect::<String>()).unwrap();
    let printed = shell(&format!("kubernetes-validate --strict {}", file.path().display()), "")?;
    // The validator only warns of an unknown kind, so count the objects that passed.
    if printed.matches("passed for resource").count() == objects.len() { Ok(()) } else { Err(printed) }
}

/// Checks a pod against the `restricted` Pod Security Standard.
fn restricted(pod: &Value) -> Result<String, String> {
    shell("podsecurity", &pod.to_string())
}
