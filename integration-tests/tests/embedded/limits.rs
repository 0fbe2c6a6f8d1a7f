//! Oversized requests, long pipelines, and slow or broken clients.

use super::*;

fn disconnects(pod: &Pod, cause: &str) -> f64 {
    pod.node.metric("fenceline_sidecar_disconnects_total", cause)
}

#[test]
fn oversized_set_answers_ok_removes_the_old_value_and_keeps_the_connection() {
    let fleet = fleet("[sidecar]\nmemory = '64MiB'");
    let mut redis = fleet.a.redis();
    for length in [65_537, 100 << 20] {
        redis.ask("SET k old");
        assert_eq!(redis.call(&[&b"SET"[..], b"k", &vec![b'x'; length], b"EX", b"5"]).text(), "OK");
        assert_eq!(redis.ask("EXISTS k"), "0");
    }
    let long = "k".repeat(1025);
    assert_eq!(
        [format!("SET {long} v"), format!("GET {long}"), format!("DEL {long}")].map(|command| redis.ask(&command)),
        ["OK", "nil", "0"]
    );
}

#[test]
fn pipeline_written_whole_before_any_reply_is_read_gets_every_reply_in_order() {
    let fleet = fleet("");
    let (mut redis, mut requests) = (fleet.a.redis(), Vec::new());
    redis.call(&["SET", "k", &"v".repeat(1000)]);
    for n in 0..20_000 {
        Redis::encode(&["GET", "k"], &mut requests);
        Redis::encode(&["ECHO", &n.to_string()], &mut requests);
    }
    redis.write(&requests).unwrap();
    for n in 0..20_000 {
        assert_eq!((redis.receive().unwrap().text().len(), redis.receive().unwrap().text()), (1000, n.to_string()));
    }
}

#[test]
fn long_mget_is_sent_in_slices_and_a_transaction_past_the_limit_is_an_error() {
    let fleet = fleet("[sidecar]\nmemory = '64MiB'");
    let (mut redis, value) = (fleet.a.redis(), "v".repeat(60_000));
    redis.call(&["SET", "k", &value]);
    let mget = format!("MGET{}", " k".repeat(100));
    assert_eq!(
        redis.call(&mget.split(' ').collect::<Vec<_>>()),
        Reply::Array(vec![Reply::Bulk(value.clone().into()); 100])
    );
    assert_eq!([redis.ask("MULTI"), redis.ask(&mget)], ["OK", "QUEUED"]);
    assert!(redis.ask("EXEC").contains("ask for fewer keys"));
    redis.ask("MULTI");
    let answers: Vec<_> = (0..100).map(|_| redis.call(&["SET", "other", &value])).collect();
    assert!(matches!((&answers[0], &answers[99]), (Reply::Simple(_), Reply::Error(_))));
    assert!(redis.ask("EXEC").starts_with("-EXECABORT"));
    assert_eq!(redis.ask("EXISTS other"), "0");
}

#[test]
fn commands_on_many_keys_answer_as_if_they_had_run_at_once() {
    let fleet = fleet("");
    let (mut redis, keys) = (fleet.a.redis(), (0..10_000).map(|n| format!("idx:{n:040}")));
    redis.pipeline(keys.clone().step_by(3).map(|key| ["SET".to_owned(), key.clone(), key]), drop);
    // The parser discards this key as it arrives, and must remember that in each slice of the command.
    let oversized = "k".repeat(17 << 20);
    let mut on_all =
        |name: &str| redis.call(&[name.into(), oversized.clone()].into_iter().chain(keys.clone()).collect::<Vec<_>>());
    let values = keys.clone().enumerate().map(|(n, key)| if n % 3 == 0 { Reply::Bulk(key.into()) } else { Reply::Nil });
    assert!(on_all("MGET") == Reply::Array([Reply::Nil].into_iter().chain(values).collect()));
    assert_eq!(["EXISTS", "DEL", "EXISTS"].map(|name| on_all(name).text()), ["3334", "3334", "0"]);
}

#[test]
fn slow_and_broken_clients_hurt_only_themselves() {
    let mut fleet = fleet("[sidecar]\nmemory = '64MiB'");
    let mut good = fleet.a.redis();
    good.call(&["SET", "k", &"v".repeat(60_000)]);
    let (mut half_sent, mut flooding, mut malformed) = (fleet.a.redis(), fleet.a.redis(), fleet.a.redis());
    half_sent.write(b"*2\r\n$3\r\nGET\r\n$1").unwrap();
    malformed.write(b"*1\r\n?").unwrap();
    assert!(malformed.receive().unwrap().text().starts_with("-ERR Protocol error") && malformed.receive().is_err());
    assert!(flooding.write(&b"GET k\r\n".repeat(2 << 20)).is_err(), "it never reads, so it is cut off");
    assert_eq!(disconnects(&fleet.a, "buffers"), 1.0);

    eventually("the stalled client is cut off", || {
        assert_eq!((good.ask("EXISTS k").as_str(), fleet.a.get("k").status), ("1", 200));
        Some(disconnects(&fleet.a, "stalled")).filter(|&count| count == 1.0).ok_or(())
    });
    assert!(half_sent.receive().is_err());
}

#[test]
fn connection_past_the_limit_is_told_so_in_its_own_protocol() {
    let fleet = fleet("[sidecar]\nmax_connections = 2");
    let mut last = fleet.a.redis();
    assert_eq!(last.ask("PING"), "PONG");
    assert!(fleet.a.redis().receive().unwrap().text().starts_with("-ERR max number of clients"));
    let refused = raw_http::RawClient::connect(&fleet.a.socket).unwrap().send(b"").unwrap();
    assert_eq!((refused.status, refused.json()["code"].as_str()), (429, Some("BUSY")));
    assert_eq!(last.ask("QUIT"), "OK");
    eventually("its place is free", || {
        let mut next = fleet.a.redis();
        next.write(b"PING\r\n").and_then(|()| next.receive()).ok().filter(|reply| reply.text() == "PONG").ok_or(())
    });
}
