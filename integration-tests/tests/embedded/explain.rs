use fenceline_integration_tests::repository;
use serde_json::Value;

use super::*;

fn rules(topic_prefix: &str) -> String {
    std::fs::read_to_string(repository("integration-tests/captures/rules.toml"))
        .unwrap()
        .replace("\"pg_json\"", &format!("{topic_prefix:?}"))
}

/// Each line as `key@version`, `key deleted` or `prefix*`.
fn explain(rules: &str, capture: &str) -> Vec<String> {
    let deployment = Deployment::new(BINARY, rules, None);
    let (code, lines, errors) =
        output(deployment.command("explain").arg(repository("integration-tests/captures").join(capture)));
    assert_eq!(code, 0, "{errors}");
    let short = |line: Value| match (line["key"].as_str(), line["version"].as_i64()) {
        (Some(key), _) if line["deleted"] == true => format!("{key} deleted"),
        (Some(key), Some(version)) => format!("{key}@{version}"),
        (Some(key), None) => key.replace(&"s".repeat(3000), "<slug>"),
        (None, _) => {
            assert!(line["reason"].is_string());
            format!("{}*", line["prefix"].as_str().unwrap())
        }
    };
    lines.lines().map(|line| short(serde_json::from_str(line).unwrap())).collect()
}

const SCENARIO: [&str; 21] = [
    "ref:1/main@1",
    "ref:1/main@2",
    "ref:1/feature/größe@1",
    "ref:1/feature/größe deleted",
    "ref:1/feature/size@2",
    "ref:1/feature/size@7",
    "ref:1/feature/size deleted",
    "ref:1/feature/size@1",
    "ref:2/main@1",
    "ref:2/main deleted",
    "ref:*",
    "dev:1/dev",
    "dev:*",
    "dev:*",
    "key:1/old@4",
    "key:1/old deleted",
    "key:1/new@5",
    "key:1/new deleted",
    "t:18446744073709551615/-1234.50/2026-03-04/00ff10/9007199254740993",
    "wiki:<slug>",
    "wiki:*",
];

#[test]
fn json_without_schemas_gives_the_scenario() {
    assert_eq!(explain(&rules("pg_json"), "postgres-json.jsonl"), SCENARIO);
}

#[test]
fn json_with_schemas_gives_the_scenario_and_needs_no_types() {
    assert_eq!(explain(&rules("pg_json_schema").replace("types =", "# "), "postgres-json-schema.jsonl"), SCENARIO);
}
