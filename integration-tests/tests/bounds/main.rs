//! What one client may cost the process and the other clients, on the embedded broker and a real Redis.

use fenceline_integration_tests::{Fleet, Origin, Pressure, Redis, RedisTier, Reply, SCENARIOS, eventually};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");

/// What the budgets admit on the heap, as shares of `memory`: buffers, large values and libraries' copies of them,
/// connections to Redis, fills and unlinks for the tier, misses, tracked keys, prefixes, and the entries' index.
const BUDGETS: [f64; 8] = [1. / 16., 2. / 16., 1. / 16., 1. / 32., 1. / 32., 1. / 64., 1. / 64., 1. / 16.];
/// What may stay after a load: the misses of the last minute.
const KEPT: f64 = 1. / 32.;

fn assert_within_memory(scenario: usize, memory_mib: usize) {
    let ((name, run), pressure) = (SCENARIOS[scenario], Pressure::new(BINARY, memory_mib));
    let (before, growth) = (pressure.heap_share(), pressure.run(run));
    println!("{name}: {:.0}% of {memory_mib} MiB, the heap {:.0}% more", 100.0 * pressure.peak_share(), 100.0 * growth);
    assert!(pressure.peak_share() < 1.0, "{name}: {:.2}", pressure.peak_share());
    assert!(growth < BUDGETS.iter().sum(), "{name}: {growth:.2}");
    eventually("the heap shrinks", || {
        Some(pressure.heap_share() - before).filter(|&kept| kept > KEPT).map_or(Ok(()), Err)
    });
    eventually("every byte is given back", || {
        Some(pressure.fleet.a.node.metric("fenceline_sidecar_transit_bytes", ""))
            .filter(|&bytes| bytes == 0.0)
            .ok_or(())
    });
}

macro_rules! within_memory {
    ($($name:ident: $scenario:expr, $memory_mib:expr;)*) => {$(
        #[test]
        fn $name() {
            assert_within_memory($scenario, $memory_mib);
        }
    )*};
}

// The code of an unoptimised binary alone takes 35 MiB, so 64 is left to the benchmark `memory`.
within_memory! {
    git_blobs_for_many_clients_stay_within_memory: 0, 96;
    large_origin_loads_stay_within_memory: 1, 96;
    hits_behind_a_slow_origin_stay_within_memory: 2, 96;
    mget_with_a_shared_key_stays_within_memory: 3, 96;
    prompt_readers_of_long_replies_are_not_cut_off: 4, 96;
    large_forwarded_replies_are_not_cut_off: 5, 96;
    subscribers_stay_within_memory: 6, 96;
    blocked_pops_stay_within_memory: 7, 96;
    huge_keys_and_json_stay_within_memory: 8, 96;
    dependent_values_stay_within_memory: 9, 96;
    tables_stay_within_memory: 10, 96;
    mix_stays_within_96_mib: 11, 96;
    mix_stays_within_256_mib: 11, 256;
    mix_beside_a_map_stays_within_memory: 12, 96;
}

#[test]
fn forwarded_reply_past_the_limit_is_an_error_and_the_connection_goes_on() {
    let pressure = Pressure::new(BINARY, 96);
    pressure.tier.nodes[0].client().call(&["SETRANGE", "shared:huge", "60000000", "x"]);
    let mut redis = pressure.fleet.a.redis();
    let reply = redis.ask("GET shared:huge");
    assert!(reply.starts_with("-ERR") && reply.contains("a sixteenth of `memory`"), "{reply:.200}");
    assert_eq!(redis.ask("STRLEN shared:huge"), "60000001");
    assert!(pressure.peak_share() < 1.0);
}

#[test]
fn reader_that_has_stopped_gives_its_room_to_one_that_waits() {
    let pressure = Pressure::new(BINARY, 96);
    let (mut stopped, mut prompt) = (pressure.fleet.a.redis(), pressure.fleet.a.redis());
    let metric = |name: &str, label| pressure.fleet.a.node.metric(&format!("fenceline_sidecar_{name}"), label);
    stopped.write(b"GET large:1\r\n").unwrap();
    eventually("it holds room", || (metric("transit_bytes", "large_values") > 2e6).then_some(()).ok_or(()));
    assert_eq!(prompt.call(&["GET", "large:2"]).text().len(), 4_500_000);
    assert_eq!(metric("disconnects_total", "stalled"), 1.0);
}

#[test]
fn tracking_client_gets_its_pushes_while_it_waits_for_a_list_or_an_origin() {
    let (tier, origin) = (RedisTier::plain(1), Origin::start("loaded"));
    let config = format!(
        "{}[[namespace]]\nprefix = 'shared:'\nmode = 'shared'\n[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n\
         [[namespace]]\nprefix = 'slow:'\norigin = '{}/{{path}}'\norigin_timeout = '60s'",
        tier.config, origin.url
    );
    let mut fleet = Fleet::new(BINARY, &config);
    let mut redis = fleet.a.redis();
    assert!(redis.ask("HELLO 3").contains("proto") && redis.ask("CLIENT TRACKING ON") == "OK");
    let until_told = |redis: &mut Redis, key: &str| loop {
        let push = redis.receive().unwrap();
        assert!(matches!(push, Reply::Push(_)), "{push:?}");
        if push.text().contains(key) {
            break;
        }
    };
    origin.hold(true);
    for (key, command, reply) in [("ref:1", "BLPOP shared:list 0", "item"), ("ref:2", "GET slow:1", "loaded")] {
        fleet.a.cache(key, "old");
        assert_eq!(redis.call(&["GET", key]).text(), "old");
        redis.write(format!("{command}\r\n").as_bytes()).unwrap();
        if reply == "item" {
            tier.nodes[0].until("INFO clients", "blocked_clients:1")
        } else {
            origin.until_requests(1)
        }
        fleet.b.client.delete(key).unwrap();
        until_told(&mut redis, key);

        if reply == "item" {
            drop(tier.nodes[0].ask("RPUSH shared:list item"))
        } else {
            origin.hold(false)
        }
        let answer = std::iter::repeat_with(|| redis.receive().unwrap()).find(|next| !matches!(next, Reply::Push(_)));
        assert!(answer.unwrap().text().contains(reply));
    }
    // A value that the client had to wait for is invalidated after its reply, whatever was pushed before.
    until_told(&mut redis, "slow:1");
}

#[test]
fn many_invalidations_at_once_reach_the_other_pods_as_keys() {
    const KEYS: usize = 50_000;
    let mut fleet = Fleet::new(BINARY, "[[namespace]]\nprefix = 'ref:'\nttl = '1h'");
    let mut redis = fleet.a.redis();
    // Long keys fill the queue faster than the bus drains it, also in an unoptimised build.
    let key = |n: usize| format!("ref:1/{n:0250}");
    let delete: Vec<_> = ["DEL".to_owned()].into_iter().chain((0..KEYS).map(key)).collect();
    let write = ["MSET".to_owned()].into_iter().chain((0..KEYS / 2).flat_map(|n| [key(KEYS - 1 - n), "new".into()]));
    let write: Vec<_> = write.collect();
    let floods: [&dyn Fn(&mut Redis); 3] = [
        &|redis| assert_eq!(redis.call(&delete).text(), "1"),
        &|redis| redis.pipeline((0..KEYS).map(|n| ["SET".to_owned(), key(n), "new".into()]), drop),
        &|redis| assert_eq!(redis.call(&write).text(), "OK"),
    ];
    fleet.a.cache(&key(2000), "old");
    for flood in floods {
        fleet.b.cache_all(&[key(KEYS - 1), "ref:2/bystander".to_owned()], "old");
        flood(&mut redis);
        let position = redis.ask("FL.DEL ref:last");
        eventually("the other pod has it all", || {
            let is_gone = fleet.b.client.get(&key(KEYS - 1), &[]).unwrap().status == 404;
            (is_gone && fleet.a.status()["queued_invalidations"] == 0).then_some(()).ok_or(&position)
        });
        fleet.b.catch_up();
        fleet.b.assert_hit("ref:2/bystander", "old");
    }
    assert_eq!(fleet.a.node.metric("fenceline_sidecar_overflows_total", "outbox"), 0.0);
}

#[test]
fn flushdb_frees_the_entries_while_other_clients_are_served() {
    const ENTRIES: usize = 100_000;
    let mut fleet = Fleet::new(BINARY, "");
    let mut flusher = fleet.a.redis();
    fenceline_integration_tests::fill_resp(&fleet.a.resp_socket(), ENTRIES, |n| format!("idx:{n:040}"), 8);
    flusher.write(b"FLUSHDB\r\nDBSIZE\r\n").unwrap();
    let sizes = std::iter::repeat_with(|| fleet.a.status()["entries"].as_u64().unwrap() as usize);
    assert!(sizes.take_while(|&size| size > 0).filter(|&size| size < ENTRIES).count() > 0);
    assert_eq!([(); 2].map(|()| flusher.receive().unwrap().text()), ["OK", "0"]);
}
