//! The project's own clients against real sidecars.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fenceline_client::{Client, Error, Options, Row};
use fenceline_integration_tests::{Pod, Signal, eventually};

use super::*;

pub const KEY: &str = "ref:1/main";
/// Nothing but an invalidation causes a reload: no expiry, no verification and no settle time.
pub const QUIET: &str = "[[namespace]]\nprefix = 'ref:'\nttl = '1h'\nverify_one_in = 0\nsettle = '0s'";

pub fn read(client: &Client, loaded: &str) -> Result<String, Error> {
    let value = client.get_or_load(KEY, || Ok(Some(Row::new(loaded))))?;
    Ok(String::from_utf8_lossy(&value.unwrap()).into_owned())
}

pub fn until_mapped(client: &Client, value: &str) {
    eventually("the key is read from the map", || {
        let before = client.stats().map_hits;
        assert_eq!(read(client, value).unwrap(), value);
        (client.stats().map_hits > before).then_some(()).ok_or(client.stats())
    });
}

pub fn client(pod: &Pod) -> Client {
    Client::new(Options::at(pod.resp_socket()))
}

#[test]
fn rust_client_reads_a_key_from_the_map_until_it_is_invalidated_and_reads_its_own_write() {
    let fleet = Fleet::new(BINARY, QUIET);
    let (a, b) = (client(&fleet.a), client(&fleet.b));
    until_mapped(&a, "old");
    assert!(b.invalidate(KEY).unwrap().is_some());
    eventually("the notice comes", || (a.stats().notices > 0).then_some(()).ok_or("none"));
    eventually("the pod has reached its jitter slot", || {
        Some(read(&a, "new").unwrap()).filter(|value| value == "new").ok_or("old")
    });
    until_mapped(&a, "new");
    a.invalidate(KEY).unwrap();
    assert_eq!(read(&a, "own").unwrap(), "own");
}

#[test]
fn rust_client_stops_serving_what_a_paused_sidecar_gave_and_falls_through_under_its_own_limit() {
    let mut fleet = Fleet::new(BINARY, "[[namespace]]\nprefix = 'ref:'\nttl = '1h'\nverify_one_in = 0");
    let mut options = Options::at(fleet.a.resp_socket());
    (options.timeout, options.fall_through_per_s) = (std::time::Duration::from_secs(2), 1);
    let client = Client::new(options);
    until_mapped(&client, "old");
    fleet.a.node.process.pause();
    eventually("the loader is called", || read(&client, "new").ok().filter(|value| value == "new").ok_or("old"));
    assert!((0..3).any(|_| matches!(read(&client, "new"), Err(Error::Shed))));
    fleet.a.node.process.signal(Signal::CONT);
    eventually("the sidecar is used again", || {
        read(&client, "new").ok().filter(|value| value == "old").ok_or("not yet")
    });
}

#[test]
fn rust_client_loads_once_for_many_threads() {
    let fleet = Fleet::new(BINARY, "[sidecar]\nfill_wait = '1m'");
    let (client, loads, started) = (client(&fleet.a), AtomicUsize::new(0), AtomicUsize::new(0));
    let load = || {
        eventually("all have started", || (started.load(Relaxed) == 200).then_some(()).ok_or("not all"));
        Ok(Some(Row::new([loads.fetch_add(1, Relaxed) as u8])))
    };
    std::thread::scope(|scope| {
        for _ in 0..200 {
            scope.spawn(|| {
                started.fetch_add(1, Relaxed);
                assert_eq!(client.get_or_load(KEY, load).unwrap().as_deref(), Some(&[0][..]));
            });
        }
    });
    assert_eq!(loads.load(Relaxed), 1);
}

#[test]
fn go_client_passes_its_own_tests_and_works_with_real_sidecars() {
    let output = Command::new("go")
        .args(["test", "-count=1", "-race", "."])
        .current_dir(repository("clients/go"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    run_with("[sidecar]\nfill_wait = '1m'", Command::new("go").args(["run", "./own"]).current_dir(here("go")));
}
