//! The tier's nodes: adding one, hedged reads, zones and TLS.

use std::{fs, process::Command};

use fenceline_integration_tests::{Proxy, fill_leased, node_urls};

use super::*;

#[test]
fn fifteenth_node_joins_without_a_restart_takes_a_fifteenth_of_the_keys_and_starts_warm() {
    const KEYS: usize = 120_000;
    let (stack, tier) = (Stack::exclusive(), RedisTier::plain(15));
    let urls = |count: usize| node_urls(tier.nodes[..count].iter().map(|node| node.port));
    let nodes = format!("[shared_tier]\nnodes = {}\n{LONG_TIMEOUT}copies = 1", urls(14));
    let cell = Cell::new(&stack, "ring", &nodes, "", "");
    let [filler, mut reader, second_reader] = [(); 3].map(|()| cell.pod());
    let sizes = || tier.nodes.iter().map(|node| node.ask("DBSIZE").parse::<usize>().unwrap()).collect::<Vec<_>>();
    fill_leased(&filler.resp_socket(), (0..KEYS).map(|n| format!("ref:{n}/main")), "value");
    eventually("all are shared", || (sizes().iter().sum::<usize>() == KEYS).then_some(()).ok_or_else(sizes));

    let config = &cell.source.deployment.config;
    let text = fs::read_to_string(config).unwrap();
    fs::write(config, text.replace("nodes =", "nodez =")).unwrap();
    eventually("the bad file is passed over", || {
        reader.node.process.log().contains("keeping the shared tier's nodes").then_some(()).ok_or("")
    });
    fs::write(config, text.replace(&urls(14), &urls(15))).unwrap();
    eventually("the list is reloaded", || {
        (reader.status()["shared_tier"].as_object().unwrap().len() == 15).then_some(()).ok_or("")
    });
    // On a busy machine a node may stall. It is then left out for a while, and its reads and writes are dropped.
    let stalls = |pod: &Pod| pod.node.process.log().matches("it is slow").count();
    let read_all = |pod: &Pod| {
        let (mut redis, hits) = (pod.redis(), format!("[{}]", ["value"; 100].join(" ")));
        for keys in (0..KEYS).map(|n| format!("ref:{n}/main")).collect::<Vec<_>>().chunks(100) {
            let mut read = || Some(redis.ask(&format!("MGET {}", keys.join(" ")))).filter(|reply| *reply != hits);
            if let Some(reply) = read() {
                eventually("a stall explains the misses", || (stalls(pod) > 0).then_some(()).ok_or(&reply));
                eventually("the node is back", || read().map_or(Ok(()), Err));
            }
        }
    };
    read_all(&reader);
    let moved = reader.node.metric("fenceline_sidecar_tier_handoffs_total", "");
    let written = moved - 100.0 * stalls(&reader) as f64..=moved;
    eventually("the moved keys are at the new node", || {
        written.contains(&(sizes()[14] as f64)).then_some(()).ok_or_else(sizes)
    });
    read_all(&second_reader);
    let load = |node: &RedisNode| {
        second_reader.node.metric("fenceline_sidecar_tier_requests_total", &format!(":{}\"", node.port))
    };
    let worst = tier.nodes.iter().map(|node| (load(node) * 15.0 / KEYS as f64 - 1.0).abs()).fold(0.0, f64::max);
    println!(
        "{:.2}% of the keys moved; the worst node is {:.1}% from even",
        100.0 * moved / KEYS as f64,
        100.0 * worst
    );
    assert!((moved * 15.0 / KEYS as f64 - 1.0).abs() < 0.05 && worst < 0.05);
}

#[test]
fn read_is_hedged_past_a_node_that_does_not_answer_and_prefers_its_own_zone() {
    let (stack, tier) = (Stack::shared(), RedisTier::plain(2));
    let link = Proxy::to(tier.nodes[0].port);
    let settings = format!(
        "[shared_tier]\nnodes = {}\ntimeout = '60s'\nzones = {{ a = ['*:{}'], b = ['*:{}'] }}",
        node_urls([link.port, tier.nodes[1].port]),
        link.port,
        tier.nodes[1].port
    );
    let cell = Cell::new(&stack, "hedge", &settings, "", "");
    let keys: Vec<_> = (0..40).map(|n| format!("ref:1/{n}")).collect();
    let mut filler = cell.pod();
    filler.cache_all(&keys, "value");
    keys.iter().for_each(|key| until_held(&tier.nodes, &cell.entry(key), 2));
    let in_zone = |zone, hedge| {
        let mut pod = cell
            .source
            .deployment
            .pod_with(&[("FENCELINE_SHARED_TIER_ZONE", zone), ("FENCELINE_SHARED_TIER_HEDGE", hedge)]);
        pod.catch_up();
        keys.iter().for_each(|key| pod.assert_hit(key, "value"));
        pod
    };
    // A client gives up after ten seconds.
    link.delay(1, Duration::from_secs(30));
    assert_eq!(in_zone("a", "true").node.metric("fenceline_sidecar_tier_hedges_total", ""), 40.0);
    assert_eq!(
        in_zone("b", "false").node.metric("fenceline_sidecar_tier_requests_total", &format!(":{}\"", link.port)),
        0.0
    );
}

#[test]
fn tls_with_a_client_certificate_a_password_and_the_documented_rights_works_and_a_wrong_one_is_named() {
    let (stack, dir) = (Stack::shared(), tempfile::tempdir().unwrap());
    let path = |name: &str| dir.path().join(name).display().to_string();
    for name in ["own", "other"] {
        let arguments = format!(
            "req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -out {0}.crt -keyout {0}.key",
            path(name)
        );
        assert!(Command::new("openssl").args(arguments.split(' ')).output().unwrap().status.success());
    }
    let (trusted, manual) = (path("own"), include_str!("../../../../docs/shared-tier.md"));
    let commands = manual.split_once("Give the Redis user").unwrap().1.split_once(".\n").unwrap().0.split('`');
    let rights: String = commands.skip(1).step_by(2).map(|name| format!(" +{}", name.replace(' ', "|"))).collect();
    let node = RedisNode::start(&format!(
        "port 0\ntls-port $PORT\ntls-cert-file {trusted}.crt\ntls-key-file {trusted}.key\ntls-ca-cert-file {trusted}.crt\nuser cache on >hunter2 ~* &news +subscribe +publish{rights}"
    ));
    fs::write(path("password"), "hunter2\n").unwrap();
    let settings = format!(
        "[shared_tier]\nnodes = ['rediss://127.0.0.1:{}/2']\n{LONG_TIMEOUT}username = 'cache'\npassword = {{ file = '{}' }}\nca_file = '{trusted}.crt'\ncert_file = '{trusted}.crt'\nkey_file = '{trusted}.key'",
        node.port,
        path("password")
    );
    let cell = Cell::new(&stack, "tls", &settings, "", "[[namespace]]\nprefix = 's:'\nmode = 'shared'");
    let mut pod = cell.pod();
    pod.cache(MAIN, "value");
    node.until("INFO keyspace", "db2:keys=1,");
    cell.pod().assert_hit(MAIN, "value");
    let mut subscriber = pod.redis();
    assert_eq!(subscriber.ask("SUBSCRIBE news"), "[subscribe news 1]");
    assert!(subscriber.ask("SUBSCRIBE other").starts_with("-NOPERM"));
    assert_eq!(pod.redis().ask("PUBLISH news hello"), "1");
    assert_eq!(subscriber.receive().unwrap().text(), "[message news hello]");
    let untrusting = cell.source.deployment.pod_with(&[("FENCELINE_SHARED_TIER_CA_FILE", &path("other.crt"))]);
    assert!(untrusting.redis().ask("INCR s:1").contains("certificate verify failed"));
    fs::write(path("password"), "hunter3").unwrap();
    for reply in ["INCR s:1", "SUBSCRIBE news"].map(|command| cell.pod().redis().ask(command)) {
        assert!(
            reply.contains("nothing was done")
                && reply.to_lowercase().contains("password")
                && !reply.contains("hunter"),
            "{reply}"
        );
    }
}
