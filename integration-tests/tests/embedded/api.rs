//! The HTTP API.

use std::thread;

use fenceline_sidecar::client::Client;

use super::{raw_http::RawClient, *};

#[test]
fn miss_fill_hit_carry_the_documented_headers() {
    let mut fleet = fleet("");
    let key = "ref:1/größe ?#%/../x";
    let lease = fleet.a.lease(key);
    let headers = [("Fenceline-Lease", lease.as_str()), ("Fenceline-Version", "-3"), ("Fenceline-TTL", "20")];
    assert_eq!(fleet.a.client.put(key, b"\0\xff", &headers).unwrap().status, 204);
    let hit = fleet.a.get(key);
    assert_eq!((hit.status, hit.body.as_slice(), hit.header("Fenceline-Version")), (200, &b"\0\xff"[..], Some("-3")));
    assert!((250..30_000).contains(&hit.header("Fenceline-Staleness-Ms").unwrap().parse::<u64>().unwrap()));
    assert!(hit.header("Fenceline-TTL").unwrap().trim_end_matches("ms").parse::<u64>().unwrap() <= 20_000);
    assert_eq!(fleet.a.client.get(key, &[("Fenceline-Min-Version", "-2")]).unwrap().json()["code"], "MISS");
    assert_eq!(fleet.b.put(key, "x", &headers).json()["reason"], "foreign_lease");
    assert_eq!(fleet.a.node.metric("fenceline_sidecar_reads_total", "cache_namespace=\"ref:*\",outcome=\"hit\""), 1.0);
    assert!(!fleet.a.node.metrics().contains("größe"));
    assert!(fleet.invalidator.metric("fenceline_invalidator_watermark_timestamp_seconds", "") > 1e9);
}

#[test]
fn reader_in_another_pod_sees_an_explicit_invalidation_by_its_position() {
    // Without the position, the other pod would serve the old value until its jitter slot.
    let mut fleet = fleet("[freshness]\njitter = \"5s\"");
    let keys: Vec<_> = (0..10).map(|n| format!("ref:{n}/main")).collect();
    fleet.a.cache_all(&keys, "old");
    fleet.b.cache_all(&keys, "old");
    for (n, key) in keys.iter().enumerate() {
        let deleted =
            if n % 2 == 0 { fleet.a.client.delete(key) } else { fleet.a.client.delete_prefix(format!("ref:{n}/")) }
                .unwrap();
        assert_eq!(deleted.status, 204);
        let after = [("Fenceline-After", deleted.header("Fenceline-Position").unwrap())];
        assert_eq!(fleet.b.client.get(key, &after).unwrap().status, 404);
        fleet.a.assert_miss(key);
    }
    keys.iter().for_each(|key| drop(fleet.b.until_status(key, 404)));
}

#[test]
fn write_invalidates_the_other_pod_and_survives_its_echo() {
    let mut fleet = fleet("");
    fleet.b.cache(KEY, "old");
    assert_eq!(fleet.a.put(KEY, "new", &[]).status, 204);
    fleet.b.until_status(KEY, 404);
    fleet.a.catch_up();
    fleet.a.assert_hit(KEY, "new");
}

#[test]
fn concurrent_misses_get_the_first_ones_fill() {
    let mut fleet = fleet("[sidecar]\nfill_wait = \"25s\"");
    let lease = fleet.a.lease(KEY);
    let mut clients: Vec<_> = (0..32).map(|_| Client::connect(&fleet.a.socket).unwrap()).collect();
    thread::scope(|scope| {
        let readers: Vec<_> = clients.iter_mut().map(|client| scope.spawn(|| client.get(KEY, &[]).unwrap())).collect();
        fleet.a.catch_up();
        assert_eq!(fleet.a.put(KEY, "once", &[("Fenceline-Lease", &lease)]).status, 204);
        readers.into_iter().for_each(|reader| assert_eq!(reader.join().unwrap().text(), "once"));
    });
    assert_eq!(fleet.a.node.metric("fenceline_sidecar_reads_total", "miss"), 1.0);
    assert!(fleet.a.node.metric("fenceline_sidecar_coalesced_reads_total", "") > 0.0);
}

#[test]
fn bad_requests_are_refused_with_their_cure_and_change_nothing() {
    let mut fleet = fleet("");
    fleet.a.cache(KEY, "kept");
    let other_lease = fleet.a.lease("ref:1/other");
    let (path, long_path) = (format!("/v1/keys/{KEY}"), format!("/v1/keys/{}", "k".repeat(1025)));
    let put = |header: &str| format!("PUT {path} HTTP/1.1\r\n{header}\r\nContent-Length: 3\r\n\r\nbad");
    let bare = |method: &str, path: &str| format!("{method} {path} HTTP/1.1\r\n\r\n");
    let chunks = format!(
        "PUT {path} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n10001\r\n{}\r\n0\r\n\r\n",
        "x".repeat(0x10001)
    );
    for (request, status, fragment) in [
        (bare("GET", &long_path), 414, "hash its long part"),
        (bare("DELETE", &long_path.replace("keys", "prefixes")), 414, "1024"),
        // Answered from the header alone, with no body sent.
        (format!("PUT {path} HTTP/1.1\r\nContent-Length: 65537\r\n\r\n"), 413, "max_value"),
        (chunks, 413, "65536"),
        (put(&format!("Fenceline-Lease: {other_lease}")), 422, "not a lease for this key"),
        (put("Fenceline-Lease: nonsense"), 422, "unchanged"),
        (put("Fenceline-Lease: "), 422, "unchanged"),
        (put("Fenceline-Leese: x"), 400, "Fenceline-Lease"),
        (put("Fenceline-Version: 1.5"), 400, "integer"),
        (put("Fenceline-Version: 1\r\nFenceline-Version: 2"), 400, "once"),
        (put("Fenceline-TTL: 0"), 400, "above zero"),
        (format!("GET {path} HTTP/1.1\r\nFenceline-After: 12\r\n\r\n"), 400, "Fenceline-Position"),
        (bare("DELETE", &format!("{path}?x")), 400, "%3F"),
        (bare("DELETE", &format!("{path}%2")), 400, "%25"),
        (bare("DELETE", "/v1/keys/"), 400, "empty"),
        (bare("POST", &path), 405, "GET, PUT, DELETE"),
        (bare("DELETE", "/v1/prefixes"), 404, "NO_ROUTE"),
        ("*1\r\n$4\r\nPING\r\n".to_owned(), 400, "resp.sock"),
        (put(&format!("Padding: {}", "x".repeat(40_000))), 431, "16384"),
        (put("Content-Length: 3"), 400, "one Content-Length"),
        (put("Fenceline-Absent: true"), 400, "needs its lease"),
    ] {
        let response = RawClient::connect(&fleet.a.socket).unwrap().send(request.as_bytes()).unwrap();
        assert!(
            response.status == status && response.text().contains(fragment),
            "{request:.80}: {} {}",
            response.status,
            response.text()
        );
        fleet.a.assert_hit(KEY, "kept");
    }
    assert_eq!(fleet.a.status()["entries"], 1);
    assert_eq!(fleet.a.put(&"k".repeat(1024), &"v".repeat(65_536), &[]).status, 204);
}

#[test]
fn body_that_breaks_off_is_not_stored() {
    let mut fleet = fleet("");
    let mut stream = std::os::unix::net::UnixStream::connect(&fleet.a.socket).unwrap();
    let request = format!("PUT /v1/keys/{PACK_INDEX} HTTP/1.1\r\nContent-Length: 10\r\n\r\nhalf");
    std::io::Write::write_all(&mut stream, request.as_bytes()).unwrap();
    drop(stream);
    eventually("it is refused", || {
        if fleet.a.node.metric("fenceline_sidecar_bad_requests_total", "") > 0.0 { Ok(()) } else { Err(()) }
    });
    fleet.a.assert_miss(PACK_INDEX);
}

#[test]
fn chunks_pipelining_and_100_continue_work_and_a_refused_body_is_stepped_over() {
    let fleet = fleet("");
    let mut client = RawClient::connect(&fleet.a.socket).unwrap();
    let mut send =
        |request: &str| client.send(request.as_bytes()).map(|response| (response.status, response.text())).unwrap();
    assert_eq!(send("PUT /v1/keys/a HTTP/1.1\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n").0, 100);
    assert_eq!(send("2\r\nab\r\n1;x=y\r\nc\r\n0\r\n\r\n").0, 204);
    let smuggled = "DELETE /v1/keys/a HTTP/1.1\r\n\r\n".repeat(10_000);
    let get = "GET /v1/keys/a HTTP/1.1\r\n\r\n";
    assert_eq!(
        send(&format!("PUT /v1/keys/a HTTP/1.1\r\nContent-Length: {}\r\n\r\n{smuggled}{get}{get}", smuggled.len())).0,
        413
    );
    assert_eq!(
        [send(""), send(""), send("GET /v1/keys/a HTTP/1.0\r\n\r\n")],
        [(); 3].map(|()| (200, "abc".to_owned()))
    );
    assert!(client.send(get.as_bytes()).is_err(), "HTTP/1.0 closes");
}

#[test]
fn absent_row_and_expired_entry_are_marked() {
    let mut fleet = fleet("[[namespace]]\nprefix = 'ref:'\nstale_while_revalidate = true\nearly_refresh = 0");
    let lease = fleet.a.lease(KEY);
    assert_eq!(
        fleet
            .a
            .put(KEY, "", &[("Fenceline-Lease", &lease), ("Fenceline-Absent", "true"), ("Fenceline-TTL", "2s")])
            .status,
        204
    );
    let absent = fleet.a.get(KEY);
    assert_eq!((absent.status, absent.json()["code"].as_str()), (410, Some("ABSENT")));
    let expired = eventually("it expires", || {
        Some(fleet.a.get(KEY)).filter(|answer| answer.header("Fenceline-Expired").is_some()).ok_or(())
    });
    assert_eq!(
        fleet.a.put(KEY, "now there", &[("Fenceline-Lease", expired.header("Fenceline-Lease").unwrap())]).status,
        204
    );
    fleet.a.assert_hit(KEY, "now there");
}
