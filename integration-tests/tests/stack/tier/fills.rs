//! Pods share their fills through the tier.

use fenceline_integration_tests::{Reply, Zipf};

use super::*;

const HELLO: (&str, &str) = ("obj:ce013625030ba8dba906f756967f9e9ca394464a", "blob 6\0hello\n");

fn sixteen(cell: &Cell) -> Vec<Pod> {
    let mut pods: Vec<_> = (0..16).map(|_| cell.source.deployment.pod()).collect();
    std::thread::scope(|scope| pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
    pods
}

#[test]
fn sixteen_sidecars_that_miss_one_key_make_one_request_and_the_hottest_key_spares_redis() {
    let (stack, tier, origin) = (Stack::exclusive(), RedisTier::cluster(), Origin::start("old"));
    let ref_settings = format!("verify_one_in = 0\norigin = '{}/{{path}}'\norigin_timeout = '20s'", origin.url);
    let cell = Cell::new(
        &stack,
        "sixteen",
        &format!("{}{LONG_TIMEOUT}fill_lock = '1s'", tier.config),
        &ref_settings,
        "[sidecar]\norigin_budget = 100000",
    );
    let mut pods = sixteen(&cell);
    // Longer than the lock, which must be kept alive.
    origin.delay(Duration::from_millis(1500));
    for (value, requests) in [("old", 1), ("new", 2)] {
        origin.answer("200 OK", value);
        cell.source.write(0, "main");
        std::thread::scope(|scope| pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.catch_up()))));
        std::thread::scope(|scope| pods.iter_mut().for_each(|pod| drop(scope.spawn(|| pod.assert_hit(MAIN, value)))));
        assert_eq!(origin.requests(), requests);
    }

    origin.delay(Duration::ZERO);
    let mut monitors: Vec<_> = tier.nodes.iter().map(RedisNode::client).collect();
    monitors.iter_mut().for_each(|monitor| assert_eq!(monitor.ask("MONITOR"), "OK"));
    let mut zipf = Zipf::new(10_000, 1.0);
    for pod in &pods {
        let reads = (0..3000).map(|_| ["GET".to_owned(), format!("ref:2/{}", zipf.sample())]);
        pod.redis().pipeline(reads, |reply| assert_eq!(reply, Reply::Bulk("new".into())));
    }
    for (node, monitor) in tier.nodes.iter().zip(&mut monitors) {
        node.ask("ECHO end");
        let seen =
            std::iter::repeat_with(|| monitor.receive().unwrap().text()).take_while(|line| !line.contains("\"ECHO\""));
        let reads: Vec<_> = seen.filter(|line| line.contains("\"GET\"")).collect();
        let hottest = reads.iter().filter(|line| line.contains("{:ref:2/0}")).count();
        println!("the hottest key was {hottest} of a node's {} reads", reads.len());
        assert!(hottest * 100 < reads.len());
    }
}

#[test]
fn clients_of_other_pods_wait_for_one_fill_and_a_dead_filler_holds_no_one_for_long() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let cell = Cell::new(&stack, "claims", &format!("{}{LONG_TIMEOUT}fill_lock = '4s'", tier.config), "", "");
    let [mut a, mut b] = [cell.pod(), cell.pod()];
    let lease = a.lease(MAIN);
    assert_eq!(b.redis().ask(&format!("GET {MAIN}")), "nil");
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| b.get(MAIN));
        eventually("the other pod has tried the lock", || {
            tier.nodes[0].ask("INFO commandstats").contains("cmdstat_set:calls=1,").then_some(()).map_or(Ok(()), Err)
        });
        a.put(MAIN, "value", &[("Fenceline-Lease", &lease), ("Fenceline-Version", "7")]);
        let response = waiter.join().unwrap();
        assert_eq!((response.text().as_str(), response.header("Fenceline-Version")), ("value", Some("7")));
    });
    a.lease("ref:1/orphan");
    drop(a);
    b.assert_miss("ref:1/orphan");
}

#[test]
fn stock_clients_fill_is_shared_and_its_write_or_a_delete_ends_it_everywhere() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let cell = Cell::new(&stack, "stock", &format!("{}{LONG_TIMEOUT}", tier.config), "", "");
    let [a, mut b] = [cell.pod(), cell.pod()];
    let (mut redis, get) = (a.redis(), format!("GET {MAIN}"));
    assert_eq!([redis.ask(&get), redis.ask(&format!("SET {MAIN} old"))], ["nil", "OK"]);
    until_held(&tier.nodes, &cell.entry(MAIN), 1);
    assert_eq!(b.redis().ask(&format!("MGET ref:none {MAIN}")), "[nil old]");
    // In one write, so that the read comes before the echo and before the unlink.
    redis.write(format!("DEL {MAIN}\r\n{get}\r\n").as_bytes()).unwrap();
    assert_eq!([(); 2].map(|()| redis.receive().unwrap().text()), ["1", "nil"]);
    b.until_status(MAIN, 404);
    until_held(&tier.nodes, &cell.entry(MAIN), 0);
}

#[test]
fn git_object_is_believed_for_its_hash_alone_expires_within_a_day_and_can_be_purged() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(1));
    let settings = format!("{}{LONG_TIMEOUT}prefix = 'objects.bus:'", tier.config);
    let [cell, other_cell] = ["objects", "objects_elsewhere"].map(|name| Cell::new(&stack, name, &settings, "", ""));
    let (mut pod, entry, node) = (cell.pod(), cell.entry(HELLO.0), &tier.nodes[0]);
    [HELLO, (MAIN, "value"), (PACK_INDEX, "index")].iter().for_each(|(key, value)| pod.cache(key, value));
    until_held(&tier.nodes, &cell.entry(PACK_INDEX), 1);
    assert!((86_000..=86_400).contains(&node.ask(&format!("TTL {entry}")).parse::<u32>().unwrap()));
    let mut foreign = other_cell.pod();
    foreign.assert_hit(HELLO.0, HELLO.1);
    [MAIN, PACK_INDEX].iter().for_each(|key| foreign.assert_miss(key));
    // Turn "hello" into "jello". The value ends the entry, whatever the header's length.
    let length: usize = node.ask(&format!("STRLEN {entry}")).parse().unwrap();
    node.ask(&format!("SETRANGE {entry} {} j", length - "hello\n".len()));
    let mut reader = cell.pod();
    reader.assert_miss(HELLO.0);
    assert_eq!(tier_reads(&reader, "invalid"), 1.0);

    pod.client.delete(HELLO.0).unwrap();
    until_held(&tier.nodes, &entry, 0);
    pod.cache(HELLO.0, HELLO.1);
    until_held(&tier.nodes, &entry, 1);
    pod.client.delete_prefix("obj:ce").unwrap();
    until_held(&tier.nodes, &entry, 0);
}
