//! Starting and stopping, and the sockets' files.

use std::os::unix::{fs::PermissionsExt, net::UnixListener};

use fenceline_integration_tests::Signal;

use super::*;

#[test]
fn sidecar_answers_with_kafka_down_and_stops_cleanly() {
    let deployment = without_kafka();
    let mut pod = deployment.pod();
    let stale = pod.get(KEY);
    assert_eq!((stale.status, stale.json()["reason"].as_str()), (503, Some("bus_unreachable")));
    pod.cache(PACK_INDEX, "blob");
    assert_eq!(pod.client.delete(KEY).unwrap().status, 202);
    assert_eq!(pod.node.metric("fenceline_sidecar_lag_seconds", ""), f64::INFINITY);

    assert!(pod.node.process.stop(Signal::TERM).success());
    assert!(!pod.socket.exists());
    let log = pod.node.process.log();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.last().unwrap()["message"], "sidecar stopped");
}

#[test]
fn invalidator_starts_and_stops_with_kafka_down() {
    let deployment = without_kafka();
    assert!(deployment.invalidator().process.stop(Signal::TERM).success());
}

#[test]
fn left_over_socket_is_replaced_and_a_live_one_is_not() {
    let (deployment, dir) = (without_kafka(), tempfile::tempdir().unwrap());
    let refusal = || {
        let (code, _, errors) = output(
            deployment
                .command("sidecar")
                .env("FENCELINE_SIDECAR_SOCKET_DIR", dir.path())
                .env("FENCELINE_SIDECAR_ADMIN", "127.0.0.1:0"),
        );
        assert_eq!(code, 2);
        errors
    };
    let mut first = deployment.pod_in(dir.path());
    assert!(refusal().contains("another sidecar is serving"));
    assert_eq!(fenceline_sidecar::client::Client::connect(&first.socket).unwrap().get(KEY, &[]).unwrap().status, 503);

    first.node.process.stop(Signal::KILL);
    assert!(first.socket.exists());
    let mut second = deployment.pod_in(dir.path());
    assert_eq!(second.get(KEY).status, 503);
    second.node.process.stop(Signal::TERM);

    let other_process = UnixListener::bind(&first.socket).unwrap();
    assert!(refusal().contains("another process is serving"));
    drop(other_process);
    std::fs::remove_file(&first.socket).unwrap();
    std::fs::write(&first.socket, "a user's file").unwrap();
    assert!(refusal().contains("is not a socket"));
    assert_eq!(std::fs::read_to_string(&first.socket).unwrap(), "a user's file");
}

#[test]
fn socket_folder_that_the_sidecar_makes_is_private_and_one_that_exists_is_left_as_it_is() {
    let (deployment, dir) = (without_kafka(), tempfile::tempdir().unwrap());
    let [made, given] = ["run/fenceline", "given"].map(|name| dir.path().join(name));
    std::fs::create_dir(&given).unwrap();
    std::fs::set_permissions(&given, PermissionsExt::from_mode(0o770)).unwrap();
    let _pods = [&made, &given].map(|folder| deployment.pod_in(folder));
    assert_eq!([made, given].map(|folder| folder.metadata().unwrap().permissions().mode() & 0o777), [0o700, 0o770]);
}
