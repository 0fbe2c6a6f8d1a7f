//! Failovers, restores, resharding and outages of the tier give no stale hit.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use fenceline_integration_tests::Redis;
use fenceline_sidecar::client::Client;

use super::*;

const KEYS: usize = 100;
/// A pod then holds about a tenth of the keys, so most reads go to the tier.
const SMALL: &str = "quota = 1200";

/// Each key's value in the database, and `floor`, the lowest value that any pod may still serve.
struct Rows {
    values: Vec<AtomicU64>,
    floor: AtomicU64,
    reads: AtomicU64,
}

impl Rows {
    /// Runs `faults(change_all, await_reads)` while a reader on each pod checks every answer. `change_all` changes
    /// every row, and `await_reads` waits for a thousand more reads.
    fn under_load(cell: &Cell, pods: &mut [Pod], faults: impl FnOnce(&mut dyn FnMut(), &dyn Fn())) {
        let rows = Rows { values: (0..KEYS).map(|_| AtomicU64::new(0)).collect(), floor: 0.into(), reads: 0.into() };
        let (done, sockets) = (AtomicBool::new(false), pods.iter().map(|pod| pod.socket.clone()).collect::<Vec<_>>());
        std::thread::scope(|scope| {
            let (rows, done) = (&rows, &done);
            let readers: Vec<_> = sockets
                .iter()
                .map(|socket| scope.spawn(move || rows.read(Client::connect(socket).unwrap(), done)))
                .collect();
            let await_reads = || {
                let target = rows.reads.load(SeqCst) + 10 * KEYS as u64;
                eventually("the readers go on", || {
                    (rows.reads.load(SeqCst) >= target || readers.iter().any(|reader| reader.is_finished()))
                        .then_some(())
                        .ok_or("")
                });
            };
            let mut change_all = || {
                rows.values.iter().for_each(|value| _ = value.fetch_add(1, SeqCst));
                cell.change(&(0..KEYS).map(|n| n.to_string()).collect::<Vec<_>>(), pods);
                rows.floor.fetch_add(1, SeqCst);
            };
            let outcome =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| faults(&mut change_all, &await_reads)));
            done.store(true, SeqCst);
            outcome.unwrap();
        });
        assert!(pods.iter().all(|pod| tier_reads(pod, "hit") > KEYS as f64));
    }

    fn read(&self, mut client: Client, done: &AtomicBool) {
        for _ in (0..1_000_000).take_while(|_| !done.load(SeqCst)) {
            let (n, floor) = (fastrand::usize(..KEYS), self.floor.load(SeqCst));
            let (key, response) = (format!("ref:1/{n}"), client.get(&format!("ref:1/{n}"), &[]).unwrap());
            match (response.status, response.header("Fenceline-Lease")) {
                (200, _) => assert!(response.text().parse::<u64>().unwrap() >= floor, "a stale hit on {key}"),
                (404, Some(lease)) => {
                    let value = self.values[n].load(SeqCst).to_string();
                    client.put(&key, value.as_bytes(), &[("Fenceline-Lease", lease)]).unwrap();
                }
                _ => panic!("{key}: {}", response.text()),
            }
            self.reads.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}

/// After the failover the old entry is still in Redis, and both a warm pod and a new one must refuse it.
fn kill_primary_whose_replicas_missed_the_unlink(name: &str, mut tier: RedisTier) {
    let stack = Stack::shared();
    let cell = Cell::new(
        &stack,
        name,
        &format!("{}timeout = '1s'", tier.config),
        SMALL,
        "[[namespace]]\nprefix = 's:'\nmode = 'shared'",
    );
    let (mut pods, entry) = ([cell.pod(), cell.pod()], cell.entry(MAIN));
    let mut other = cell.pod();
    other.cache(MAIN, "old");
    let (primary, replicas) = if tier.nodes.len() == 6 { (tier.primary_of(&entry), 3..6) } else { (0, 1..3) };
    let replicas: Vec<_> = replicas.filter(|replica| tier.nodes.len() < 6 || *replica == primary + 3).collect();
    until_held(&tier.nodes, &entry, 1 + replicas.len());
    Rows::under_load(&cell, &mut pods, |change_all, await_reads| {
        await_reads();
        replicas.iter().for_each(|&replica| tier.nodes[replica].process.pause());
        tier.nodes[primary].ask("CLIENT KILL TYPE replica");
        cell.source.write(0, "main");
        change_all();
        until_held(&tier.nodes[primary..=primary], &entry, 0);
        tier.nodes[primary].process.stop(Signal::KILL);
        replicas.iter().for_each(|&replica| tier.nodes[replica].process.signal(Signal::CONT));
        let promoted = eventually("a replica takes over", || {
            replicas.iter().find(|&&replica| tier.nodes[replica].is_primary()).ok_or("")
        });
        assert_eq!(tier.nodes[*promoted].keys(&entry).len(), 1);
        await_reads();
    });
    for pod in [&mut other, &mut cell.pod()] {
        eventually("the old entry is found and refused", || {
            pod.assert_miss(MAIN);
            (tier_reads(pod, "invalidated") + tier_reads(pod, "unproved") > 0.0).then_some(()).ok_or("not found yet")
        });
    }
    let incr = format!("INCR s:{{:{MAIN}}}");
    eventually("commands follow the failover", || {
        Some(other.redis().ask(&incr)).filter(|reply| !reply.starts_with('-')).ok_or("")
    });
}

#[test]
fn cluster_failover_to_a_replica_that_missed_the_unlink_gives_no_stale_hit() {
    kill_primary_whose_replicas_missed_the_unlink("cluster_failover", RedisTier::cluster());
}

#[test]
fn sentinel_failover_to_a_replica_that_missed_the_unlink_gives_no_stale_hit() {
    kill_primary_whose_replicas_missed_the_unlink("sentinel_failover", RedisTier::sentinel());
}

#[test]
fn restored_old_dump_gives_no_stale_hit() {
    let (stack, mut tier) = (Stack::shared(), RedisTier::plain(3));
    let cell = Cell::new(&stack, "dump", &tier.config, SMALL, "");
    let mut pods = [cell.pod(), cell.pod()];
    let mut other = cell.pod();
    other.cache(MAIN, "old");
    until_held(&tier.nodes, &cell.entry(MAIN), 2);
    Rows::under_load(&cell, &mut pods, |change_all, await_reads| {
        await_reads();
        tier.nodes.iter().for_each(|node| assert_eq!(node.ask("SAVE"), "OK"));
        cell.source.write(0, "main");
        change_all();
        until_held(&tier.nodes, &cell.entry(MAIN), 0);
        await_reads();
        tier.nodes.iter_mut().for_each(RedisNode::restart);
        until_held(&tier.nodes, &cell.entry(MAIN), 2);
        await_reads();
    });
    other.assert_miss(MAIN);
    cell.pod().assert_miss(MAIN);
    assert!(tier_reads(&other, "invalidated") > 0.0);
}

#[test]
fn resharding_under_load_gives_no_stale_hit_and_loses_no_shared_write() {
    let (stack, tier) = (Stack::shared(), RedisTier::cluster());
    let cell = Cell::new(&stack, "reshard", &tier.config, SMALL, "[[namespace]]\nprefix = 's:'\nmode = 'shared'");
    let mut pods = [cell.pod(), cell.pod()];
    let mut redis = Redis::connect(&pods[0].resp_socket()).unwrap();
    Rows::under_load(&cell, &mut pods, |change_all, await_reads| {
        await_reads();
        std::thread::scope(|scope| {
            let moving = scope.spawn(|| tier.reshard(2500));
            for round in (1..10_000).take_while(|_| !moving.is_finished()) {
                redis.pipeline((0..KEYS).map(|n| ["INCR".to_owned(), format!("s:{n}")]), |reply| {
                    assert_eq!(reply.text(), round.to_string())
                });
                if round % 10 == 1 {
                    change_all();
                }
            }
        });
        await_reads();
    });
    assert!(tier.nodes[0].ask("INFO errorstats").contains("errorstat_MOVED"));
}

#[test]
fn key_whose_slot_is_half_moved_is_followed_by_ask() {
    let (stack, tier) = (Stack::shared(), RedisTier::cluster());
    let cell = Cell::new(
        &stack,
        "ask",
        &format!("{}{LONG_TIMEOUT}replica_reads = false", tier.config),
        "",
        "[[namespace]]\nprefix = 's:'\nmode = 'shared'",
    );
    let (mut pods, entry) = ([cell.pod(), cell.pod()], cell.entry(MAIN));
    let from = tier.primary_of(&entry);
    let (from, to, slot) =
        (&tier.nodes[from], &tier.nodes[(from + 1) % 3], tier.nodes[0].ask(&format!("CLUSTER KEYSLOT {entry}")));
    to.ask(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", from.ask("CLUSTER MYID")));
    from.ask(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", to.ask("CLUSTER MYID")));
    pods[0].cache(MAIN, "value");
    until_held(std::slice::from_ref(to), &entry, 1);
    pods[1].assert_hit(MAIN, "value");
    let (mut redis, key) = (pods[0].redis(), format!("s:{{:{MAIN}}}"));
    let replies = [&format!("INCR {key}"), "MULTI", &format!("INCR {key}"), &format!("INCR {key}"), "EXEC"]
        .map(|command| redis.ask(command));
    assert_eq!(replies, ["1", "OK", "QUEUED", "QUEUED", "[2 3]"]);
    cell.change(&["main"], &mut pods);
    until_held(std::slice::from_ref(to), &entry, 0);
}

#[test]
fn with_the_tier_frozen_or_down_pods_serve_their_own_and_the_origin_stays_within_budget() {
    let (stack, mut tier, origin) = (Stack::shared(), RedisTier::plain(2), Origin::start("value"));
    let ref_settings = format!("verify_one_in = 0\norigin = '{}/{{path}}'", origin.url);
    let cell = Cell::new(&stack, "frozen", &tier.config, &ref_settings, "[sidecar]\norigin_budget = 20");
    let mut pods = [cell.pod()];
    pods[0].assert_hit(MAIN, "value");
    let (start, mut fresh) = (std::time::Instant::now(), 0..);
    for signal in [Signal::STOP, Signal::KILL] {
        tier.nodes.iter_mut().for_each(|node| node.process.signal(signal));
        let statuses: Vec<_> =
            (0..2000).map(|_| pods[0].get(&format!("ref:2/{}", fresh.next().unwrap())).status).collect();
        assert!(statuses.iter().all(|status| [200, 503].contains(status)) && statuses.contains(&503));
        pods[0].assert_hit(MAIN, "value");
        assert!(pods[0].status()["shared_tier"].as_object().unwrap().values().all(|is_up| is_up == false));
        // The bus goes on too.
        cell.change(&["other"], &mut pods);
    }
    let allowed = 1.0 + 20.0 * (start.elapsed().as_secs_f64() + 1.0);
    println!("the origin saw {} of an allowed {allowed:.0}, for 4,000 misses", origin.requests());
    assert!((21.0..=allowed).contains(&(origin.requests() as f64)));
    tier.nodes.iter_mut().for_each(RedisNode::restart);
    eventually("the tier is used again", || {
        pods[0].get(&format!("ref:2/{}", fresh.next().unwrap()));
        tier.nodes.iter().all(|node| node.ask("DBSIZE") != "0").then_some(()).ok_or("not yet")
    });
}

#[test]
fn pod_with_too_little_memory_misses_on_anothers_large_entry_and_goes_on_using_the_tier() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let shared = "[[namespace]]\nprefix = 's:'\nmode = 'shared'";
    let cell =
        Cell::new(&stack, "tier_small_pod", &format!("{}{LONG_TIMEOUT}", tier.config), "max_value = '8MiB'", shared);
    let mut large = cell.source.deployment.pod_with(&[("FENCELINE_SIDECAR_MEMORY", "1Gi")]);
    let mut small = cell.source.deployment.pod_with(&[("FENCELINE_SIDECAR_MEMORY", "64Mi")]);
    [&mut large, &mut small].into_iter().for_each(Pod::catch_up);
    let value: String = std::iter::repeat_with(fastrand::alphanumeric).take(7 << 20).collect();
    for (key, value) in [(MAIN, &value[..]), ("ref:1/small", "a11ce00")] {
        large.cache(key, value);
        until_held(&tier.nodes, &cell.entry(key), 1);
    }
    for _ in 0..6 {
        small.assert_miss(MAIN);
        assert_eq!(small.redis().ask("SET s:1 a"), "OK");
    }
    assert_eq!(small.until_status("ref:1/small", 200).text(), "a11ce00");
}
