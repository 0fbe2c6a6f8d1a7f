//! `make chaos`: a calm minute and then each fault in turn, on the real stack, beside plain Redis.
//!
//! Its arguments are the binary, and optionally words that choose faults. `FENCELINE_CHAOS_MAX_LAG_S` sets the bound,
//! which every fault outlasts, and `FENCELINE_CHAOS_PROOF=order` runs it with that proof.
#![expect(clippy::disallowed_methods, reason = "it runs in real time")]

mod checker;
mod faults;
mod history;
mod rig;
mod workload;

use std::{collections::VecDeque, process::ExitCode, thread, time::Duration};

use checker::{Verdict, Writes};
use fenceline_integration_tests::{RedisNode, eventually};
use fenceline_service::Stop;
use history::{Recorder, now_ms};
use rig::Rig;
use serde_json::Value;
use workload::Protocol;

const WARM_UP: Duration = Duration::from_secs(10);
const CALM: Duration = Duration::from_secs(60);
/// Connect stores its offset every second, so an offset this recent counts as caught up.
const CAUGHT_UP_MS: u32 = 2000;

/// A fault's name, and the times at which it began, the pipeline had caught up, and the pods had caught up.
struct Episode(&'static str, [u32; 3]);

/// Waits until Connect's stored offset has passed a recent position of the log, and returns the time.
fn pipeline_catches_up(rig: &Rig) -> u32 {
    let mut positions = VecDeque::new();
    eventually("the pipeline catches up", || {
        thread::sleep(Duration::from_millis(200));
        let mut database = postgres::Client::connect(&rig.stack.postgres.url("vcs"), postgres::NoTls)?;
        positions.push_back((
            now_ms(),
            database.query_one("select (pg_current_wal_lsn() - '0/0')::bigint", &[])?.get::<_, i64>(0),
        ));
        // Restart a failed task, as an operator would.
        if rig.connect.request("GET", "/connectors/vcs/status", &Value::Null)?.to_string().contains("FAILED") {
            rig.connect.request("POST", "/connectors/vcs/restart?includeTasks=true&onlyFailed=true", &Value::Null)?;
        }
        let stored =
            rig.connect.request("GET", "/connectors/vcs/offsets", &Value::Null)?["offsets"][0]["offset"]["lsn_commit"]
                .as_i64();
        positions.retain(|&(at_ms, _)| at_ms + CAUGHT_UP_MS >= now_ms());
        anyhow::ensure!(
            positions.front().is_some_and(|&(_, position)| stored >= Some(position)),
            "it is at {stored:?}"
        );
        Ok(now_ms())
    })
}

/// Ends the workload even if the campaign panics.
struct StopOnDrop<'a>(&'a Stop);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.request();
    }
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let (binary, chosen) = arguments.split_first().expect("the first argument is the path of the fenceline binary");
    let max_lag_s = std::env::var("FENCELINE_CHAOS_MAX_LAG_S")
        .map_or(8, |text| text.parse().expect("FENCELINE_CHAOS_MAX_LAG_S is a number"));
    let by_order = std::env::var("FENCELINE_CHAOS_PROOF").is_ok_and(|proof| proof == "order");
    let (mut rig, plain, stop) = (Rig::start(binary, max_lag_s, by_order), RedisNode::start(""), &Stop::default());
    let (dir, url) = (rig.stack.logs.clone(), &rig.stack.postgres.url("vcs"));
    let (brokers, recorder) = (rig.stack.kafka.address.clone(), |name: String| Recorder::create(&dir, &name));
    let mut readers = vec![("plain-reads".to_owned(), plain.socket(), Protocol::PlainRedis)];
    for (index, pod) in rig.pods.iter().enumerate() {
        let (socket, protocol) =
            if index < 2 { (pod.socket.clone(), Protocol::Http) } else { (pod.resp_socket(), Protocol::Resp) };
        readers.push((format!("reads-{index}"), socket, protocol));
    }

    let mapped = [2, 3].map(|index| (index, rig.pods[index].resp_socket()));

    let (calm, episodes, map_hits) = thread::scope(|scope| {
        let stopping = StopOnDrop(stop);
        let redis = plain.client();
        scope.spawn(|| {
            workload::delete_on_change(&brokers, &["vcs.public.branch", "vcs.public.tag", rig::CHANGES], redis, stop)
        });
        thread::sleep(WARM_UP / 2);
        for writer in 0..workload::WRITERS {
            scope.spawn(move || workload::write(writer, url, recorder(format!("writes-{writer}")), stop));
        }
        for (name, socket, protocol) in readers {
            scope.spawn(move || workload::read(&socket, protocol, url, recorder(name), stop));
        }
        let map_readers = mapped.each_ref().map(|(index, socket)| {
            let [client, paused] = ["client", "paused"].map(|kind| recorder(format!("reads-{kind}-{index}")));
            [
                scope.spawn(move || workload::read_with_client(socket, url, client, stop)),
                scope.spawn(move || workload::read_with_pauses(socket, paused, stop)),
            ]
        });
        thread::sleep(WARM_UP);
        let began_ms = now_ms();
        thread::sleep(CALM);
        let calm = began_ms..now_ms();
        let faults = faults::FAULTS
            .iter()
            .filter(|(name, _)| chosen.is_empty() || chosen.iter().any(|words| name.contains(words)))
            .chain(faults::ORDER_PROOF_FAULTS.iter().filter(|_| by_order));
        let episodes = faults.map(|&(name, fault)| {
            rig.until_verified();
            let began_ms = now_ms();
            eprintln!("{:>4} s  {name}", began_ms / 1000);
            fault(&mut rig, &|| thread::sleep(Duration::from_secs(u64::from(max_lag_s) + 2)));
            let caught_up_ms = pipeline_catches_up(&rig);
            thread::scope(|scope| rig.pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
            Episode(name, [began_ms, caught_up_ms, now_ms()])
        });
        let episodes = episodes.collect::<Vec<_>>();
        drop(stopping);
        (calm, episodes, map_readers.map(|readers| readers.map(|reader| reader.join().expect("no reader panics"))))
    });
    let unannounced: f64 =
        rig.pods.iter().map(|pod| pod.node.metric("fenceline_sidecar_unannounced_changes_total", "")).sum();
    drop(rig);

    let (writes, [ours, theirs]) =
        (Writes::new(history::read(&dir, "writes")), ["reads", "plain-reads"].map(|name| history::read(&dir, name)));
    let judge = |reads, during_ms| Verdict::of(&writes, reads, during_ms, 1000 * max_lag_s);
    println!("{:<56} {:>9} {:>10} {:>12} {:>16}", "", "available", "worst, ms", "recovery, ms", "Redis's worst");
    for &Episode(name, [began_ms, caught_up_ms, ended_ms]) in &episodes {
        let (verdict, plain) = (judge(&ours, began_ms..ended_ms), judge(&theirs, began_ms..ended_ms));
        let recovery_ms = verdict.last_unavailable_ms.map_or(0, |at_ms| at_ms.saturating_sub(caught_up_ms));
        println!(
            "{name:<56} {:>8.1}% {:>10} {recovery_ms:>12} {:>16}",
            100.0 * verdict.availability(),
            verdict.worst_ms,
            plain.worst_ms
        );
    }
    for (phase, during_ms) in
        [("With no fault".to_owned(), calm.clone()), (format!("Through {} faults", episodes.len()), calm.end..u32::MAX)]
    {
        println!(
            "{phase}\n  Fenceline: {}\n  Redis:     {}",
            judge(&ours, during_ms.clone()),
            judge(&theirs, during_ms)
        );
    }
    let [client, paused] = [0, 1].map(|kind| map_hits.iter().map(|hits| hits[kind]).sum::<u64>());
    println!("Hits from the map: {client} by the client, and {paused} by reads that were paused.");
    println!("Changes taken for unannounced: {unannounced}. The history is in {}.", dir.display());
    ExitCode::from(u8::from(judge(&ours, 0..u32::MAX).violations > 0))
}
