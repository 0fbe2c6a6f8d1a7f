//! Checks on the values of fills, and the audit log.

use std::fs;

use fenceline_integration_tests::Signal;
use serde_json::{Value, json};

use super::*;

#[test]
fn value_that_fails_its_namespaces_checks_is_refused() {
    let schema = tempfile::NamedTempFile::new().unwrap();
    fs::write(&schema, "\u{feff}{\"type\": \"object\", \"required\": [\"id\"]}").unwrap();
    let mut fleet = fleet(&format!(
        "[[namespace]]\nprefix = 'ref:'\nmin_value = 4\nvalue_pattern = '[0-9a-f]+|none'\n[[namespace]]\nprefix = 'repo:'\nvalue_schema = {:?}",
        schema.path()
    ));
    for (key, value, reason) in [
        (KEY, "abc", "too_small"),
        (KEY, "a11ce00\n", "wrong_pattern"),
        (KEY, "x none", "wrong_pattern"),
        ("repo:1", "{}", "wrong_schema"),
        ("repo:1", "{\"id\": 1", "wrong_schema"),
    ] {
        let lease = fleet.a.lease(key);
        let response = fleet.a.put(key, value, &[("Fenceline-Lease", &lease)]);
        assert_eq!((response.status, response.json()["reason"].as_str()), (422, Some(reason)));
    }
    fleet.a.cache("repo:1", "{\"id\": 1}");
    fleet.a.cache(KEY, "a11ce00");
    // The refused write was meant to replace the value, so the old value must go too.
    assert_eq!(fleet.a.redis().ask(&format!("SET {KEY} poison")), "OK");
    fleet.a.assert_miss(KEY);
}

#[test]
fn schema_that_cannot_be_used_fails_the_dry_run_and_is_named() {
    let schema = tempfile::NamedTempFile::new().unwrap();
    let deployment =
        without_kafka_with(&format!("[[namespace]]\nprefix = 'repo:'\nvalue_schema = {:?}", schema.path()));
    for (text, why) in
        [("{", "not JSON"), (r#"{"type": 3}"#, "not a JSON Schema"), (r#"{"$ref": "other.json"}"#, "stands alone")]
    {
        fs::write(&schema, text).unwrap();
        let (code, _, errors) = output(deployment.command("sidecar").arg("--dry-run"));
        assert!(code == 2 && errors.contains("`value_schema` of repo:*") && errors.contains(why), "{errors}");
    }
}

#[test]
fn audit_log_names_the_caller_and_holds_no_value_and_follows_rotation() {
    let dir = tempfile::tempdir().unwrap();
    let (path, rotated) = (dir.path().join("audit.jsonl"), dir.path().join("audit.1"));
    let deployment = without_kafka_with(&format!("[audit]\npath = {path:?}\nfills = true"));
    let mut pod = deployment.pod();
    pod.client.delete("ref:1/\n{\"forged\"").unwrap();
    eventually("it is written", || fs::read_to_string(&path).unwrap().strip_suffix('\n').map(drop).ok_or("empty"));
    fs::rename(&path, &rotated).unwrap();
    pod.put(PACK_INDEX, "hunter2", &[("Fenceline-Version", "3")]);
    let mut redis = pod.redis();
    assert_eq!(redis.ask("SET ref:2 hunter2"), "OK");
    assert!(redis.ask("FLUSHDB").starts_with("-UNAVAILABLE reason=queued"));
    redis.call(&[&b"DEL"[..], b"\xff"]);
    pod.node.process.stop(Signal::TERM);

    let text = fs::read_to_string(rotated).unwrap() + &fs::read_to_string(&path).unwrap();
    let lines = text.lines().map(|line| {
        let mut line: Value = serde_json::from_str(line).unwrap();
        let [pid, uid, _, time] =
            ["pid", "uid", "gid", "time"].map(|field| line.as_object_mut().unwrap().remove(field).unwrap());
        assert!(pid == std::process::id() && uid == rustix::process::geteuid().as_raw() && time.is_string());
        line
    });
    let expected = json!([
        {"action": "invalidate", "protocol": "http", "key": "ref:1/\n{\"forged\""},
        {"action": "fill", "protocol": "http", "key": PACK_INDEX, "outcome": "stored", "bytes": 7, "version": 3},
        {"action": "write", "protocol": "resp", "key": "ref:2"},
        {"action": "fill", "protocol": "resp", "key": "ref:2", "outcome": "stale", "bytes": 7, "version": null},
        {"action": "flush", "protocol": "resp", "prefix": ""},
        {"action": "invalidate", "protocol": "resp", "key_escaped": "\\xff"},
    ]);
    assert_eq!(lines.collect::<Value>(), expected);
}

#[test]
fn audit_log_on_a_full_disk_costs_its_lines_and_no_request() {
    let deployment = without_kafka_with("[audit]\npath = '/dev/full'");
    let mut pod = deployment.pod();
    assert_eq!(pod.client.delete(KEY).unwrap().status, 202);
    eventually("the loss is counted", || {
        (pod.node.metric("fenceline_sidecar_lost_audit_lines_total", "") == 1.0).then_some(()).ok_or("")
    });
}
