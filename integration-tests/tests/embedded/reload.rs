//! A running sidecar takes a changed configuration, or says why it does not.

use std::{
    fs,
    net::TcpListener,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use fenceline_integration_tests::Signal;
use fenceline_sidecar::client::Client;

use super::*;

/// Runs a subcommand as in a pod, where a variable names the sockets' folder.
fn command(deployment: &Deployment, pod: &Pod, name: &str) -> (i32, String, String) {
    output(deployment.command(name).env("FENCELINE_SIDECAR_SOCKET_DIR", pod.socket.parent().unwrap()))
}

fn reload(deployment: &Deployment, pod: &mut Pod, config: &str) -> String {
    fs::write(&deployment.config, config).unwrap();
    let (code, status, errors) = command(deployment, pod, "reload");
    assert_eq!(code, 0, "{errors}{status}");
    pod.client = Client::connect(&pod.socket).unwrap();
    status
}

#[test]
fn changed_file_takes_effect_in_the_same_process_and_no_connection_is_refused() {
    let Fleet { a: pod, b: other, deployment, .. } = &mut fleet("[audit]\npath = '-'");
    let (config, done) = (fs::read_to_string(&deployment.config).unwrap(), AtomicBool::new(false));
    let (socket, lease) = (pod.socket.clone(), pod.lease(KEY));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..1000).take_while(|_| !done.load(Relaxed)) {
                Client::connect(&socket).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
        });
        for seconds in [20, 25] {
            let status = reload(deployment, pod, &format!("{config}\n[freshness]\nmax_lag = '{seconds}s'"));
            assert!(status.starts_with(&format!("state     fresh (max_lag {seconds}.0 s)")), "{status}");
        }
        done.store(true, Relaxed);
    });
    assert_eq!(pod.put(KEY, "old", &[("Fenceline-Lease", &lease)]).status, 409);
    pod.cache(KEY, "a11ce00");
    other.client.delete(KEY).unwrap();
    pod.until_status(KEY, 404);
    assert_eq!(pod.redis().ask("PING"), "PONG");
    eventually("the other pod is outdated", || other.status()["config_outdated"].as_bool().filter(|&is| is).ok_or(()));
    assert_eq!(pod.node.metric("fenceline_sidecar_config_outdated", ""), 0.0);
    assert_eq!(pod.node.process.log().matches(r#""action":"reload""#).count(), 2);
    assert!(command(deployment, pod, "sidecar").2.contains("another sidecar is serving"));

    assert_eq!(fs::read_to_string(format!("/proc/{}/comm", pod.node.process.id())).unwrap(), "fenceline\n");
    assert!(pod.node.process.stop(Signal::TERM).success() && !socket.exists());
}

#[test]
fn file_that_would_make_things_worse_is_refused_and_the_sidecar_and_its_commands_go_on() {
    let Fleet { a: pod, deployment, .. } = &mut fleet("");
    let config = fs::read_to_string(&deployment.config).unwrap();
    pod.cache(PACK_INDEX, "blob");
    for (new, words) in [
        (format!("{config}\n[freshness]\nmax_lg = '1s'"), "did you mean `max_lag`"),
        (format!("{config}\n[audit]\npath = '/dev/null/audit'"), "`audit.path`"),
        (config.replace("[kafka]", "[kafka]\nbus = 'other'"), "the topic other does not exist"),
        (format!("[kafka]\nbrokers = '127.0.0.1:{}'", free_port()), "does not reach the bus"),
    ] {
        fs::write(&deployment.config, new).unwrap();
        let (code, _, errors) = command(deployment, pod, "reload");
        assert!(code == 2 && errors.contains("goes on as it was") && errors.contains(words), "{errors}");
        assert_eq!(command(deployment, pod, "status").0, 0);
        pod.assert_hit(PACK_INDEX, "blob");
    }
    fs::remove_file(&deployment.config).unwrap();
    assert!(command(deployment, pod, "reload").2.contains("is not a file that can be read again"));

    let dir = tempfile::tempdir().unwrap();
    let with_dir = |name: &str| format!("{config}\n[sidecar]\nsocket_dir = {:?}", dir.path().join(name));
    fs::write(&deployment.config, with_dir("old")).unwrap();
    let _sidecar = deployment.start("sidecar", deployment.command("sidecar"));
    fs::write(&deployment.config, with_dir("new")).unwrap();
    let refusal = Client::connect(&dir.path().join("old/http.sock")).unwrap().request("POST", "/v1/reload", &[], b"");
    assert!(refusal.unwrap().text().contains("cannot change `sidecar.socket_dir`"));
}

#[test]
fn invalidation_that_the_bus_had_not_taken_reaches_the_other_pods_and_no_reload_flushes_them() {
    let (mut fleet, unreachable) = (fleet("[[namespace]]\nprefix = 'ref:'\nttl = '1h'"), without_kafka());
    let config = fs::read_to_string(&fleet.deployment.config).unwrap();
    fleet.b.cache(KEY, "old");
    assert_eq!(fleet.a.client.delete("ref:1/published").unwrap().status, 204);
    reload(&fleet.deployment, &mut fleet.a, &config);
    // This invalidation follows anything that the reload published.
    fleet.b.cache("ref:1/later", "old");
    fleet.a.client.delete("ref:1/later").unwrap();
    fleet.b.until_status("ref:1/later", 404);
    fleet.b.assert_hit(KEY, "old");

    let mut pod = unreachable.pod();
    assert_eq!(pod.client.delete(KEY).unwrap().status, 202);
    fleet.b.cache("ref:2/bystander", "old");
    reload(&unreachable, &mut pod, &config);
    fleet.b.until_status(KEY, 404);
    fleet.b.assert_hit("ref:2/bystander", "old");
}

#[test]
fn snapshot_keeps_the_entries_that_the_new_file_allows() {
    let dir = tempfile::tempdir().unwrap();
    let Fleet { a: pod, deployment, .. } = &mut fleet("[[namespace]]\nprefix = 'ref:'\nttl = '1h'");
    let config = format!("{}\n[snapshot]\ndir = {:?}", fs::read_to_string(&deployment.config).unwrap(), dir.path());
    reload(deployment, pod, &config);
    pod.cache(KEY, "a11ce00");
    reload(deployment, pod, &config.replace("1h", "10m"));
    assert_eq!(pod.until_status(KEY, 200).text(), "a11ce00");
    assert!(pod.redis().ask(&format!("TTL {KEY}")).parse::<u32>().unwrap() <= 600);
}

#[test]
fn sidecar_that_stays_stale_with_the_new_file_stops_a_loop_over_pods() {
    let Fleet { a: pod, deployment, .. } = &mut fleet("[freshness]\nmax_lag = '4s'\nwarn_lag = '3s'");
    let source = "[[source]]\nname = 'vcs'\ntopic_prefix = 'vcs'\nheartbeat_table = 'public.heartbeat'\nconnect_url = 'http://127.0.0.1:1'";
    fs::write(&deployment.config, format!("{}\n{source}", fs::read_to_string(&deployment.config).unwrap())).unwrap();
    let (code, status, errors) = command(deployment, pod, "reload");
    assert!(code == 1 && status.contains("vcs: stale"), "{status}{errors}");
}

#[test]
fn sigterm_while_a_reload_waits_for_a_reply_ends_the_sidecar() {
    let origin = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/{{key}}", origin.local_addr().unwrap());
    let Fleet { a: pod, .. } = &mut fleet(&format!("[[namespace]]\nprefix = 'user:'\norigin = '{url}'"));
    let mut reader = pod.redis();
    reader.write(b"GET user:1\r\n").unwrap();
    origin.set_nonblocking(true).unwrap();
    let _unanswered = eventually("the origin is asked", || origin.accept());
    assert_eq!(pod.client.request("POST", "/v1/reload", &[], b"").unwrap().status, 202);
    eventually("it has begun to stop", || std::net::TcpStream::connect(&pod.node.admin).err().ok_or(()));
    assert!(pod.node.process.stop(Signal::TERM).success() && !pod.socket.exists());
}

#[test]
fn dry_run_that_is_killed_refuses_the_reload_and_says_so() {
    let Fleet { a: pod, deployment, .. } = &mut fleet("");
    // The dry run blocks for ever on a secret that is a named pipe.
    let dir = tempfile::tempdir().unwrap();
    let pipe = dir.path().join("secret");
    fenceline_integration_tests::run(&format!("mkfifo {}", pipe.display()), "");
    let origin = format!("origin = 'http://127.0.0.1:1/{{key}}'\norigin_auth = {{ token = {{ file = {pipe:?} }} }}");
    let config = fs::read_to_string(&deployment.config).unwrap();
    fs::write(&deployment.config, format!("{config}\n[[namespace]]\nprefix = 'user:'\n{origin}")).unwrap();
    let children = format!("ps -o pid= --ppid {}", pod.node.process.id());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let child = eventually("the dry run has begun", || fenceline_integration_tests::shell(&children, ""));
            fenceline_integration_tests::signal(child.trim().parse().unwrap(), Signal::KILL);
        });
        assert!(command(deployment, pod, "reload").2.contains("the dry run was killed"));
    });
    pod.cache(KEY, "a11ce00");
}
