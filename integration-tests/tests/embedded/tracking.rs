//! Client-side caching with `CLIENT TRACKING`.

use fenceline_integration_tests::Signal;

use super::*;

fn tracker(pod: &Pod, options: &str) -> Redis {
    let mut redis = pod.redis();
    redis.ask("HELLO 3");
    assert_eq!(redis.ask(format!("CLIENT TRACKING ON {options}").trim_end()), "OK");
    redis
}

fn next_push(redis: &mut Redis) -> String {
    redis.receive().unwrap().text()
}

#[test]
fn invalidation_from_another_pod_and_expiry_are_pushed_unasked() {
    let mut fleet = fleet("");
    fleet.a.cache(KEY, "old");
    let mut client = eventually("it is read before it expires", || {
        fleet.a.redis().ask("SET brief v PX 1500");
        let mut client = tracker(&fleet.a, "");
        (client.ask(&format!("MGET {KEY} brief")) == "[old v]").then_some(client).ok_or(())
    });
    assert_eq!(next_push(&mut client), ">invalidate [brief]");
    fleet.b.client.delete(KEY).unwrap();
    assert_eq!(next_push(&mut client), format!(">invalidate [{KEY}]"));
    assert_eq!(client.ask(&format!("GET {KEY}")), "nil");
    // There is no entry now, so this push cannot come from an expiry or a sweep.
    fleet.b.client.delete(KEY).unwrap();
    assert_eq!(next_push(&mut client), format!(">invalidate [{KEY}]"));
}

#[test]
fn opt_in_covers_the_next_command_or_transaction_only() {
    let fleet = fleet("");
    let mut client = tracker(&fleet.a, "OPTIN");
    for command in ["GET a", "CLIENT CACHING YES", "MULTI", "PTTL b", "GET b", "EXEC", "GET c"] {
        client.ask(command);
    }
    fleet.a.redis().ask("DEL a c b");
    assert_eq!(next_push(&mut client), ">invalidate [b]");
}

#[test]
fn closing_gate_pushes_a_flush_and_pttl_never_reaches_past_it() {
    let mut fleet = fleet("[freshness]\nmax_lag = '4s'\n[[namespace]]\nprefix = ''\nttl = '1h'");
    fleet.a.write_local(KEY, "old");
    let pttl = |client: &mut Redis| client.ask(&format!("PTTL {KEY}")).parse::<u32>().unwrap();
    let mut client = tracker(&fleet.a, "");
    assert!(pttl(&mut client) < 4000 && pttl(&mut fleet.a.redis()) > 4000);
    fleet.invalidator.process.stop(Signal::KILL);
    assert_eq!(next_push(&mut client), ">invalidate nil");
    assert!(client.ask(&format!("GET {KEY}")).starts_with("-STALE"));

    assert_eq!(client.ask(&format!("SET {KEY} rival NX")), "nil");
    let _restarted = fleet.deployment.invalidator();
    assert_eq!(fleet.a.until_status(KEY, 200).text(), "old");
}

#[test]
fn client_that_does_not_read_its_pushes_is_disconnected() {
    let fleet = fleet("");
    let (mut stalled, mut writer) = (tracker(&fleet.a, "BCAST"), fleet.a.redis());
    (0..2000).for_each(|n| drop(writer.ask(&format!("DEL {n:01000}"))));
    eventually("it is disconnected", || {
        Some(fleet.a.node.metric("fenceline_sidecar_disconnects_total", "stalled"))
            .filter(|&count| count == 1.0)
            .ok_or(())
    });
    let pushes = std::iter::from_fn(|| stalled.receive().ok()).count();
    assert!((1..2000).contains(&pushes));
    assert_eq!(writer.ask("PING"), "PONG");
}
