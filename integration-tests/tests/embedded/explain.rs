//! `fenceline explain`, on captured change events.

use std::path::Path;

use fenceline_integration_tests::{SchemaRegistry, repository};
use serde_json::{Value, json};

use super::*;

fn rules(topic_prefix: &str) -> String {
    std::fs::read_to_string(repository("integration-tests/captures/rules.toml"))
        .unwrap()
        .replace("\"pg_json\"", &format!("{topic_prefix:?}"))
}

/// Runs the command on a capture, and shortens each line to `key@version`, `key deleted` or `prefix*`.
fn explain(rules: &str, capture: &str) -> Vec<String> {
    explain_file(rules, &repository("integration-tests/captures").join(capture), &[])
}

fn explain_file(rules: &str, file: &Path, options: &[&str]) -> Vec<String> {
    let deployment = Deployment::new(BINARY, rules, None);
    let (code, lines, errors) = output(deployment.command("explain").arg(file).args(options));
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

#[test]
fn cloud_events_give_the_scenario() {
    assert_eq!(explain(&rules("pg_cloudevents").replace("types =", "# "), "postgres-cloudevents.jsonl"), SCENARIO);
}

#[test]
fn avro_gives_the_scenario_from_a_registry_or_a_file_of_schemas() {
    let (schemas, capture) = (repository("integration-tests/captures/avro-schemas.json"), "postgres-avro.jsonl");
    let rules = rules("pg_avro").replace("types =", "# ");
    let registry = SchemaRegistry::start(Some("Basic cmVhZGVyOmh1bnRlcjI="));
    for (id, schema) in serde_json::from_slice::<Value>(&std::fs::read(&schemas).unwrap()).unwrap().as_object().unwrap()
    {
        registry.insert(id.parse().unwrap(), &schema.as_str().map_or_else(|| schema.to_string(), str::to_owned));
    }
    let with_password = |password| {
        let source = format!(
            "schema_registry = '{}'\nschema_registry_auth = {{ user = 'reader', password = '{password}' }}\nproof =",
            registry.url
        );
        rules.replace("proof =", &source)
    };
    assert_eq!(explain(&with_password("hunter2"), capture), SCENARIO);
    assert!(registry.requests() <= 14, "each schema is fetched once");
    let capture = repository("integration-tests/captures").join(capture);
    assert_eq!(explain_file(&rules, &capture, &["--schemas", schemas.to_str().unwrap()]), SCENARIO);

    let (code, _, errors) =
        output(Deployment::new(BINARY, &with_password("hunter3"), None).command("explain").arg(capture));
    assert!(
        code == 2 && errors.contains("401; check the source's credentials") && !errors.contains("hunter"),
        "{errors}"
    );
}

#[test]
fn unwrapped_rows_widen_each_update_and_lack_the_truncate() {
    let branch = [
        "ref:1/main@1",
        "ref:*",
        "ref:1/feature/größe@1",
        "ref:*",
        "ref:*",
        "ref:1/feature/size deleted",
        "ref:1/feature/size@1",
    ];
    let expected = [&branch[..], &SCENARIO[8..10], &SCENARIO[11..]].concat();
    assert_eq!(explain(&rules("pg_unwrapped"), "postgres-unwrapped.jsonl"), expected);
}

#[test]
fn same_records_give_the_same_however_they_were_saved() {
    let capture = std::fs::read_to_string(repository("integration-tests/captures/postgres-json.jsonl")).unwrap();
    let records: Vec<Value> = capture.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let branch = || records.iter().filter(|record| record["topic"] == "pg_json.public.branch");
    let text = |side: &Value| side.as_str().unwrap_or("null").to_owned();
    let lines = |form: &dyn Fn(&Value) -> String| branch().map(|record| form(record) + "\n").collect::<String>();
    let kcat = |record: &Value| json!({"topic": record["topic"], "partition": 0, "headers": ["a", "b"], "key": record["key"], "payload": record["value"]});
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let separated =
        |separator: &str| lines(&|record| format!("{}{separator}{}", text(&record["key"]), text(&record["value"])));
    let boundary = r#"{"id":"571:5"}	{"status":"END","id":"571:5","event_count":1,"data_collections":[],"ts_ms":1}"#;
    // Avro's console consumer wraps every nullable value in its type's name.
    let avro = |record: &Value| {
        let mut value: Value = serde_json::from_str(&text(&record["value"])).unwrap();
        for side in value
            .as_object_mut()
            .into_iter()
            .flatten()
            .filter(|(_, row)| row.get("name").is_some() && row.get("db").is_none())
        {
            side.1["name"] = json!({"string": side.1["name"]});
            *side.1 = json!({"pg_json.public.branch.Value": side.1});
        }
        value.to_string()
    };
    let forms: [Vec<u8>; 11] = [
        separated(" | ").into(),
        (separated("-") + "Processed a total of 12 messages\n").into(),
        separated("").into(),
        format!("{boundary}\n{}{boundary}", separated("\t")).into(),
        lines(&avro).into(),
        lines(&|record| kcat(record).to_string()).into(),
        lines(&|record| text(&record["value"])).into(),
        lines(&|record| format!("{}\t{}", text(&record["key"]), text(&record["value"]))).into(),
        format!(
            "/*\n * A licence\n */\n# and a note\n{}",
            lines(&|record| format!("{:#}", serde_json::from_str::<Value>(&text(&record["value"])).unwrap()))
        )
        .into(),
        format!("{:#}", json!(branch().collect::<Vec<_>>())).into(),
        utf16(&lines(&|record| format!("{record}\r\n\r"))),
    ];
    for (number, form) in forms.iter().enumerate() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, form).unwrap();
        assert_eq!(explain_file(&rules("pg_json"), file.path(), &[]), SCENARIO[..11], "form {number}");
    }
}

#[test]
fn bad_input_is_named_by_its_line() {
    for (input, fragment) in [
        ("\n\n{\"topic\": ", "starts on line 3 is cut off"),
        ("\nid,name\n", "line 2 is not JSON"),
        ("{\"id\": 1}", "give --table"),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, input).unwrap();
        let (code, _, errors) =
            output(Deployment::new(BINARY, &rules("pg_json"), None).command("explain").arg(file.path()));
        assert!(code == 2 && errors.contains(fragment), "{errors}");
    }
}

#[test]
fn dump_with_no_record_says_so() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "Processed a total of 0 messages\n").unwrap();
    let (code, lines, errors) =
        output(Deployment::new(BINARY, &rules("pg_json"), None).command("explain").arg(file.path()));
    assert_eq!((code, lines.as_str(), errors.trim()), (0, "", "note: the input holds no record"));
}
