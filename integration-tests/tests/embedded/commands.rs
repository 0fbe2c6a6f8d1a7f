//! The subcommands `demo`, `status`, `flush` and `top`, and how a bad configuration is reported.

use super::*;

/// Runs a subcommand on the pod's socket. Returns its exit code, standard output and standard error.
fn run_against(pod: &Pod, args: &[&str]) -> (i32, String, String) {
    output(Command::new(BINARY).args(args).arg("--socket").arg(&pod.socket))
}

#[test]
fn demo_tells_the_whole_story() {
    let (code, story, errors) = output(Command::new(BINARY).arg("demo"));
    assert_eq!((code, errors.as_str()), (0, ""));
    let mut rest = story.as_str();
    for observed in
        ["200 a11ce00", "both pods answer 404 MISS", "409 FENCED", "503 STALE, reason no_heartbeat", "200 deadbee"]
    {
        rest = rest.split_once(observed).unwrap_or_else(|| panic!("{observed} is missing from:\n{story}")).1;
    }
}

#[test]
fn status_and_flush_work_through_a_sidecar() {
    let mut fleet = fleet("");
    fleet.b.cache_all(&[KEY, "ref:2/main", "cold:1", PACK_INDEX], "old");
    let (code, status, _) = run_against(&fleet.b, &["status"]);
    assert!(code == 0 && status.contains("fresh") && status.contains("entries   4"), "{status}");
    for (args, gone, kept) in [(["--key", KEY], KEY, "ref:2/main"), (["--prefix", "ref:"], "ref:2/main", "cold:1")] {
        assert_eq!(run_against(&fleet.a, &[&["flush"], &args[..]].concat()).0, 0);
        fleet.b.until_status(gone, 404);
        fleet.b.assert_hit(kept, "old");
    }
    // An unset shell variable must not empty the fleet.
    assert_eq!(run_against(&fleet.a, &["flush", "--prefix", ""]).0, 2);
    assert_eq!(run_against(&fleet.a, &["flush", "--all"]).0, 0);
    fleet.b.until_status(PACK_INDEX, 404);
}

#[test]
fn status_and_flush_say_what_is_wrong() {
    let deployment = without_kafka();
    let mut pod = deployment.pod();
    let (code, status, _) = run_against(&pod, &["status"]);
    assert!(code == 1 && status.contains("cause bus_unreachable"), "{status}");
    let (code, _, errors) = run_against(&pod, &["flush", "--all"]);
    assert!(code == 1 && errors.contains("this pod only"), "{errors}");
    pod.node.process.stop(fenceline_integration_tests::Signal::TERM);
    let (code, _, errors) = run_against(&pod, &["status"]);
    assert!(code == 2 && errors.contains("--socket"), "{errors}");
}

#[test]
fn configuration_faults_come_together_with_file_and_line_and_no_secret() {
    let deployment = Deployment::new(
        BINARY,
        "[kafka.properties]\n\"sasl.pasword\" = \"hunter2\"\n[freshness]\nmaxlag = \"3s\"",
        None,
    );
    let (code, _, errors) = output(&mut deployment.command("sidecar"));
    assert_eq!(code, 2);
    for fragment in [
        "2 faults",
        "fenceline.toml:2: the Kafka property `sasl.pasword`",
        "fenceline.toml:4: unknown key",
        "`max_lag`?",
    ] {
        assert!(errors.contains(fragment), "{errors}");
    }
    assert!(!errors.contains("hunter2"));
}

#[test]
fn top_shows_the_hot_key_as_pinned() {
    let mut fleet = fleet("[sidecar]\nhot_rate = 100");
    fleet.a.cache("ref:1/\x1b[2J", "v");
    let top = eventually("the key is pinned", || {
        (0..300).for_each(|_| drop(fleet.a.get("ref:1/\x1b[2J")));
        Some(run_against(&fleet.a, &["top"]).1).filter(|top| top.contains("yes")).ok_or(())
    });
    assert!(top.contains("READS/S") && top.contains(r"yes     ref:1/\u{1b}[2J"), "{top}");
}
