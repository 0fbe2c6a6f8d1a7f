//! Reads from shared memory, on real sidecars.

use std::{sync::mpsc, thread, time::Duration};

use fenceline_client::{Client, Error, Options, Row};
use fenceline_integration_tests::{PausingReader, Pod, Repository, Signal, eventually, go_program, hammer};
use fenceline_map::paused::Steps;

use super::{
    own::{KEY, QUIET, client, read, until_mapped},
    *,
};

/// A read that would hit, paused after each of its steps but the last.
fn paused_reads(pod: &Pod, reader: &mut PausingReader, value: &str) -> Vec<Steps> {
    let client = client(pod);
    let steps = eventually("the key is read from the map", || {
        assert_eq!(read(&client, value).unwrap(), value);
        reader.set_clock().unwrap();
        Some(reader.begin(KEY)).filter(|(_, hits)| *hits).ok_or("it is not").map(|(steps, _)| steps)
    });
    assert!(steps.0.len() > 10);
    (0..steps.0.len()).map(|taken| Steps(steps.0[..taken].to_vec())).collect()
}

#[test]
fn values_stay_whole_and_fresh_in_three_processes_while_the_map_is_filled_flushed_and_replaced() {
    let done = hammer(BINARY, 600_000);
    assert!(done.evictions > 0.0 && done.flushes > 10 && done.fills > 1000.0 && done.peak < 1.0, "{done:?}");
}

#[test]
fn after_an_invalidation_returns_no_other_client_of_the_pod_reads_the_old_value() {
    let mut fleet = Fleet::new(BINARY, QUIET);
    let (reader, writer) = (client(&fleet.a), client(&fleet.a));
    for round in 0..40 {
        until_mapped(&reader, &round.to_string());
        match round % 4 {
            0 => _ = writer.invalidate(KEY).unwrap(),
            1 => _ = fleet.a.client.delete_prefix("ref:1/").unwrap(),
            2 => _ = fleet.a.redis().ask("FLUSHDB"),
            _ => _ = fleet.a.redis().ask(&format!("PEXPIRE {KEY} 0")),
        }
    }
}

#[test]
fn load_from_before_another_clients_invalidation_is_not_joined() {
    let fleet = Fleet::new(BINARY, QUIET);
    let (reader, writer) = (client(&fleet.a), client(&fleet.a));
    until_mapped(&reader, "first");
    writer.invalidate(KEY).unwrap();
    let ((began, has_begun), (end, may_end)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        let slow = move || {
            began.send(()).unwrap();
            let _ = may_end.recv_timeout(Duration::from_secs(20));
            Ok(Some(Row::new("old")))
        };
        scope.spawn(|| reader.get_or_load(KEY, slow));
        has_begun.recv().unwrap();
        writer.invalidate(KEY).unwrap();
        assert_eq!(read(&reader, "new").unwrap(), "new");
        drop(end);
    });
}

#[test]
fn read_that_is_paused_at_any_step_gives_nothing_once_its_sidecar_has_been_paused_or_replaced() {
    let mut fleet = Fleet::new(BINARY, QUIET);
    let mut reader = PausingReader::connect(&fleet.a.resp_socket()).unwrap();
    let paused = paused_reads(&fleet.a, &mut reader, "old");
    fleet.a.node.process.pause();
    thread::sleep(Duration::from_millis(200));
    assert!(paused.into_iter().all(|taken| reader.finish(KEY, taken).is_none()));
    fleet.a.node.process.signal(Signal::CONT);

    for signal in [Signal::KILL, Signal::TERM] {
        let paused = paused_reads(&fleet.a, &mut reader, "old");
        fleet.a.node.process.stop(signal);
        fleet.a = fleet.deployment.pod_in(fleet.a.socket.parent().unwrap());
        // The new sidecar answers no client while the previous map may still be read.
        assert_eq!(fleet.a.redis().ask("PING"), "PONG");
        assert!(paused.into_iter().all(|taken| reader.finish(KEY, taken).is_none()), "{signal:?}");
        fleet.a.catch_up();
        reader = PausingReader::connect(&fleet.a.resp_socket()).unwrap();
    }
}

#[test]
fn client_lets_go_of_a_dead_sidecars_map_and_gets_the_next_ones() {
    let mut fleet = Fleet::new(BINARY, QUIET);
    let client = client(&fleet.a);
    until_mapped(&client, "old");
    fleet.a.node.process.stop(Signal::KILL);
    assert!(matches!(client.invalidate(KEY), Err(Error::Unreachable)));
    assert_eq!(read(&client, "new").unwrap(), "new");
    fleet.a = fleet.deployment.pod_in(fleet.a.socket.parent().unwrap());
    fleet.a.catch_up();
    until_mapped(&client, "newer");
}

#[test]
fn map_closes_with_the_gate_though_its_sidecar_lives() {
    let mut fleet = Fleet::new(BINARY, &format!("[freshness]\nmax_lag = '4s'\n{QUIET}"));
    let client = client(&fleet.a);
    until_mapped(&client, "old");
    fleet.invalidator.process.stop(Signal::KILL);
    fleet.a.until_status(KEY, 503);
    assert_eq!(read(&client, "new").unwrap(), "new");
}

#[test]
fn every_hit_from_the_map_is_counted_and_shown_and_the_map_goes_with_its_last_reader() {
    let mut fleet = Fleet::new(BINARY, QUIET);
    let client = client(&fleet.a);
    until_mapped(&client, "v");
    (0..5000).for_each(|_| drop(read(&client, "v")));
    let hits = client.stats().map_hits;
    assert_eq!(fleet.a.status()["map"]["readers"], 1);
    drop(client);
    eventually("the last report is in", || {
        Some(fleet.a.status()).filter(|status| status["map"]["hits"] == hits).ok_or(hits)
    });
    assert_eq!(fleet.a.node.metric("fenceline_sidecar_map_hits_total", "ref:"), hits as f64);
    assert!(fleet.a.node.metric("fenceline_sidecar_reads_total", "ref:*\",outcome=\"hit") >= 5001.0);
    let shown = fleet.deployment.command("status").arg("--socket").arg(&fleet.a.socket).output().unwrap();
    assert!(String::from_utf8_lossy(&shown.stdout).contains(&format!("{hits} from the map")), "{shown:?}");
    eventually("the map is gone", || Some(fleet.a.status()).filter(|status| status["map"]["bytes"] == 0).ok_or(()));
}

#[test]
fn client_with_zero_hot_entries_reads_only_through_the_socket() {
    let mut fleet = Fleet::new(BINARY, QUIET);
    let mut options = Options::at(fleet.a.resp_socket());
    options.hot_entries = 0;
    let (plain, mapped) = (Client::new(options), client(&fleet.a));
    assert_eq!(read(&plain, "v").unwrap(), "v");
    until_mapped(&mapped, "v");
    (0..100).for_each(|_| assert_eq!(read(&plain, "not loaded").unwrap(), "v"));
    assert_eq!(plain.stats().map_hits, 0);
    assert_eq!(fleet.a.status()["map"]["readers"], 1);
}

#[test]
fn bad_requests_for_the_map_get_their_cure_and_harm_nothing() {
    let fleet = Fleet::new(BINARY, "");
    let mut redis = fleet.a.redis();
    assert!(redis.ask("FL.MAP 1").contains("has layout 2; read through FL.GET"));
    assert!(["MULTI", "FL.MAP 2", "EXEC"].map(|command| redis.ask(command))[2].contains("not in a transaction"));
    assert_eq!(["FL.SEEN abc x", "FL.SEEN abcd 12345678"].map(|line| redis.ask(line)), ["-ERR syntax error", "nil"]);
    // A client that takes no files just sees the reply.
    assert_eq!(redis.ask("FL.MAP 2"), "OK");
    assert!(redis.ask("FL.MAP 2").contains("one map"));
    assert!(redis.call(&[&b"FL.SEEN"[..], &[255; 4000], &[255; 40_000]]).text().parse::<u64>().is_ok());
}

#[test]
fn git_objects_come_from_the_map_until_their_repository_is_gone() {
    let root = tempfile::tempdir().unwrap();
    let repository = Repository::init(&root.path().join("r"), "--bare");
    repository.grow(5, 5, 1);
    let listed = repository.git("cat-file --batch-all-objects --batch-check");
    let blobs = listed.lines().filter(|line| line.contains(" blob "));
    let ids: Vec<_> = blobs.map(|line| line.split(' ').next().unwrap()).collect();
    let keys: Vec<_> = ids.iter().map(|id| format!("obj:r/{id}")).collect();
    let fleet = Fleet::new(BINARY, &format!("[git]\nroot = {:?}\nrecheck = '2s'", root.path()));
    let client = Client::new(Options::at(fleet.a.resp_socket()));
    let read = || client.get_or_load_many(&keys, |_| Err("the sidecar loads these".into()));
    let objects = eventually("all come from the map", || {
        let (before, objects) = (client.stats().map_hits, read());
        (client.stats().map_hits - before == keys.len() as u64).then_some(objects).ok_or(client.stats())
    });
    for (id, object) in ids.iter().zip(objects) {
        let object = object.unwrap().unwrap();
        assert!(String::from_utf8_lossy(&object).contains(repository.git(&format!("cat-file blob {id}")).trim()));
    }
    std::fs::remove_dir_all(root.path().join("r")).unwrap();
    thread::sleep(Duration::from_secs(2));
    assert!(read().iter().all(|object| !matches!(object, Ok(Some(_)))));
}

/// The client's monotonic clock is a day ahead of the sidecar's.
#[test]
fn go_client_reads_the_map_from_another_time_namespace() {
    let fleet = Fleet::new(BINARY, "[sidecar]\nfill_wait = '1m'");
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--time", "--fork", "--monotonic", "86400"]).arg(go_program("own"));
    let output = command.arg(fleet.a.resp_socket()).arg(fleet.b.resp_socket()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), "passed", "{output:?}");
}
