//! The faults of the campaign. Each breaks something, calls `wait`, and repairs it.

use fenceline_integration_tests::{Proxy, Signal, Topics, eventually, signal};
use serde_json::Value;

use crate::rig::{CHANGES, CONNECT, INVALIDATORS, Rig, SIDECARS};

type Wait<'a> = &'a dyn Fn();
type Fault = (&'static str, fn(&mut Rig, Wait<'_>));

pub const FAULTS: [Fault; 31] = [
    ("cut Connect from a broker that a partition needs", |rig, wait| {
        cut(&[rig.brokers()[1].links[CONNECT].clone()], wait)
    }),
    ("kill the invalidator that proves", |rig, wait| restart_invalidators(rig, 1, Signal::KILL, wait)),
    ("kill an HTTP sidecar", |rig, wait| restart_pod(rig, 0, Signal::KILL, wait)),
    ("pause PostgreSQL's WAL sender", |rig, wait| pause(&[wal_sender(rig)], wait)),
    ("kill Redis, and start it on an old dump", |rig, wait| {
        rig.redis.ask("SAVE");
        wait();
        rig.redis.restart();
    }),
    ("kill the broker that leads the bus", |rig, wait| kill_broker(rig, 2, wait)),
    ("pause Connect", |rig, wait| pause(&[rig.connect.process().id()], wait)),
    ("pause one invalidator", |rig, wait| pause(&[rig.invalidators[0].process.id()], wait)),
    ("cut the sidecars from Kafka", |rig, wait| cut_from_kafka(rig, SIDECARS, wait)),
    ("kill Connect", |rig, wait| {
        rig.connect.kill();
        wait();
        rig.connect.start();
    }),
    ("pause a RESP sidecar", |rig, wait| pause(&[rig.pods[2].node.process.id()], wait)),
    ("cut the invalidators from Kafka", |rig, wait| cut_from_kafka(rig, INVALIDATORS, wait)),
    ("kill a broker that a partition needs", |rig, wait| kill_broker(rig, 1, wait)),
    ("pause Redis", |rig, wait| pause(&[rig.redis.process.id()], wait)),
    ("cut Connect from PostgreSQL", |rig, wait| cut(std::slice::from_ref(&rig.to_database), wait)),
    ("kill both invalidators", |rig, wait| restart_invalidators(rig, 2, Signal::KILL, wait)),
    ("pause the third broker", |rig, wait| pause(&[rig.brokers()[2].process().id()], wait)),
    ("stop a RESP sidecar", |rig, wait| restart_pod(rig, 3, Signal::TERM, wait)),
    ("lose the replication slot", lose_slot),
    ("cut the invalidators from Connect", |rig, wait| cut(std::slice::from_ref(&rig.to_connect), wait)),
    ("pause the other invalidator", |rig, wait| pause(&[rig.invalidators[1].process.id()], wait)),
    ("kill the controller's broker", |rig, wait| kill_broker(rig, 0, wait)),
    ("cut everyone from Redis", |rig, wait| cut(std::slice::from_ref(&rig.to_redis), wait)),
    ("crash PostgreSQL", |rig, wait| {
        // PostgreSQL then ends all its backends, and recovers from its log.
        signal(wal_sender(rig), Signal::KILL);
        wait();
    }),
    ("pause both invalidators", |rig, wait| pause(&[0, 1].map(|index| rig.invalidators[index].process.id()), wait)),
    ("cut Connect from Kafka", |rig, wait| cut_from_kafka(rig, CONNECT, wait)),
    ("pause an HTTP sidecar", |rig, wait| pause(&[rig.pods[1].node.process.id()], wait)),
    ("pause a broker that a partition needs", |rig, wait| pause(&[rig.brokers()[1].process().id()], wait)),
    ("stop both invalidators", |rig, wait| restart_invalidators(rig, 2, Signal::TERM, wait)),
    ("pause the controller's broker", |rig, wait| pause(&[rig.brokers()[0].process().id()], wait)),
    ("cut the invalidators from a broker that a partition needs", |rig, wait| {
        cut(&[rig.brokers()[1].links[INVALIDATORS].clone()], wait)
    }),
];

/// Further faults for `proof = "order"`. The last cannot be repaired: from then on the rules are blind.
pub const ORDER_PROOF_FAULTS: [Fault; 2] = [
    ("have the broker reject every change, and no heartbeat", reject_changes),
    ("add a partition, and then pause the broker of the first", |rig, wait| {
        Topics::new(&rig.stack.kafka.address).grow(CHANGES, 2);
        // The producer sees the new partition when it restarts.
        eventually("the task restarts", || {
            rig.connect.request("POST", "/connectors/vcs/tasks/0/restart", &Value::Null)
        });
        wait();
        cut(&[rig.brokers()[1].links[CONNECT].clone()], wait);
    }),
];

/// Makes the broker reject changes by their size. The task is restarted once meanwhile, and then finds a backlog with
/// many heartbeats.
fn reject_changes(rig: &mut Rig, wait: Wait<'_>) {
    let topics = Topics::new(&rig.stack.kafka.address);
    topics.configure(CHANGES, "max.message.bytes", "2500");
    for _ in 0..2 {
        wait();
        eventually("the task has failed on a record's size", || {
            let status = rig.connect.request("GET", "/connectors/vcs/status", &Value::Null)?.to_string();
            anyhow::ensure!(status.contains("RecordTooLargeException"), "{status}");
            rig.connect.request("POST", "/connectors/vcs/tasks/0/restart", &Value::Null)
        });
    }
    topics.configure(CHANGES, "max.message.bytes", "1048588");
}

fn wal_sender(rig: &Rig) -> u32 {
    eventually("the connector streams", || rig.wal_sender().ok_or(()))
}

fn pause(pids: &[u32], wait: Wait<'_>) {
    pids.iter().for_each(|&pid| signal(pid, Signal::STOP));
    wait();
    pids.iter().for_each(|&pid| signal(pid, Signal::CONT));
}

fn cut(links: &[Proxy], wait: Wait<'_>) {
    links.iter().for_each(|link| link.cut(true));
    wait();
    links.iter().for_each(|link| link.cut(false));
}

fn cut_from_kafka(rig: &mut Rig, link: usize, wait: Wait<'_>) {
    cut(&rig.brokers().map(|broker| broker.links[link].clone()), wait);
}

fn kill_broker(rig: &mut Rig, index: usize, wait: Wait<'_>) {
    rig.brokers()[index].stop_with(Signal::KILL);
    wait();
    rig.brokers()[index].start();
}

fn restart_invalidators(rig: &mut Rig, count: usize, signal: Signal, wait: Wait<'_>) {
    rig.invalidators.sort_by_cached_key(|node| -node.metric("fenceline_invalidator_heartbeats_total", "") as i64);
    rig.invalidators.drain(..count).for_each(|mut node| _ = node.process.stop(signal));
    wait();
    rig.invalidators.resize_with(2, || rig.deployment.invalidator());
}

fn restart_pod(rig: &mut Rig, index: usize, signal: Signal, wait: Wait<'_>) {
    rig.pods[index].node.process.stop(signal);
    wait();
    rig.pods[index] = rig.start_pod(index);
}

fn lose_slot(rig: &mut Rig, wait: Wait<'_>) {
    rig.connect.control("vcs", "stop");
    eventually("the slot is dropped", || {
        rig.stack.postgres.connect("vcs").batch_execute("select pg_drop_replication_slot('vcs')")
    });
    wait();
    eventually("the offsets are reset", || rig.connect.request("DELETE", "/connectors/vcs/offsets", &Value::Null));
    rig.connect.control("vcs", "resume");
}
