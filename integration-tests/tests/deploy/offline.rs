//! `fenceline inject`, which adds the sidecar to manifests without a cluster.

use super::*;

fn inject(input: &str) -> Result<String, String> {
    shell(&format!("{BINARY} inject --image fenceline:1 -"), input)
}

/// Whether all of `original` is in `patched`.
fn is_kept(original: &Value, patched: &Value) -> bool {
    match original {
        Value::Object(fields) => fields.iter().all(|(name, value)| is_kept(value, &patched[name])),
        Value::Array(list) => list.iter().all(|item| items(patched).iter().any(|other| is_kept(item, other))),
        scalar => scalar == patched,
    }
}

#[test]
fn manifests_keep_their_meaning_and_a_second_pass_changes_nothing() {
    let injected = inject(WORKLOADS).unwrap();
    assert!(injected.starts_with(WORKLOADS.split("---").next().unwrap()));
    assert_eq!(inject(&injected).unwrap(), injected);
    let patched = objects(&injected);
    validate(&patched).unwrap();
    assert!(is_kept(&objects(WORKLOADS).into(), &patched.clone().into()), "{injected}");
    assert!(
        patched[1..]
            .iter()
            .all(|workload| workload["spec"]["template"]["spec"]["initContainers"][0]["name"] == "fenceline")
    );

    let list = serde_json::json!({"apiVersion": "v1", "kind": "List", "items": objects(WORKLOADS)});
    assert_eq!(
        serde_json::from_str::<Value>(&inject(&list.to_string()).unwrap()).unwrap()["items"],
        Value::from(patched)
    );
}

#[test]
fn bad_file_prints_nothing_but_its_fault() {
    for (input, words) in [
        (
            WORKLOADS.replace("snapshot-volume: state", "snapshot-volume: stat"),
            "StatefulSet git: the annotation fenceline.io/snapshot-volume",
        ),
        (WORKLOADS.replace("inject: \"true\"", "inject: true"), "in quotes"),
        (format!("{WORKLOADS}---\na: [\n"), "is not YAML"),
        (WORKLOADS.replace('\n', "\r"), "with LF or CRLF"),
        (WORKLOADS.chars().flat_map(|c| [c, '\0']).collect(), "UTF-16 without a byte-order mark"),
        (format!("{WORKLOADS}\0lost: true\n"), "NUL bytes"),
        (String::new(), "no manifest"),
    ] {
        let refusal = inject(&input).unwrap_err();
        assert!(refusal.starts_with("fenceline: ") && refusal.contains(words), "{refusal}");
    }
}
