//! Read-through from HTTP origins: coalescing, refreshes, the breaker and the budget.

use std::{io::Write, os::unix::net::UnixStream, time::Duration};

use fenceline_integration_tests::{Origin, Signal, throughout};
use fenceline_sidecar::client::Client;

use super::*;

fn namespace(origin: &Origin, prefix: &str, settings: &str) -> String {
    format!(
        "[[namespace]]\nprefix = '{prefix}'\norigin = '{}/branches/{{path}}'\nverify_one_in = 0\n{settings}\n",
        origin.url
    )
}

fn fleet_on(origin: &Origin, settings: &str) -> Fleet {
    fleet(&namespace(origin, "ref:", settings))
}

fn ask_later(pod: &Pod, key: &str) -> UnixStream {
    let mut stream = UnixStream::connect(pod.resp_socket()).unwrap();
    stream.write_all(format!("GET {key}\r\n").as_bytes()).unwrap();
    stream
}

fn answer(stream: UnixStream) -> String {
    Redis(std::io::BufReader::new(stream)).receive().unwrap().text()
}

fn until_misses(pod: &Pod, count: usize) {
    eventually("the readers wait", || {
        let misses = pod.node.metric("fenceline_sidecar_reads_total", "outcome=\"miss");
        (misses >= count as f64).then_some(()).ok_or(misses)
    });
}

#[test]
fn miss_is_filled_from_the_origin_with_its_version_and_then_hits() {
    let origin = Origin::start("");
    origin.answer("200 OK\r\nETag: W/\"7\"", "a11ce00");
    let mut fleet = fleet_on(&origin, "origin_version_header = 'ETag'\norigin_auth = { token = 'secret' }");
    for _ in 0..2 {
        let response = fleet.a.get("ref:1/feature/größe?x");
        assert_eq!((response.text().as_str(), response.header("Fenceline-Version")), ("a11ce00", Some("7")));
    }
    assert_eq!(fleet.a.redis().ask("GET ref:1/feature/größe?x"), "a11ce00");
    let [head] = &origin.heads()[..] else { panic!("{:?}", origin.heads()) };
    assert!(head.starts_with("GET /branches/1/feature/gr%C3%B6%C3%9Fe%3Fx HTTP/1.1") && head.contains("Bearer secret"));
    assert_eq!(fleet.a.get("ref:../admin").json()["reason"], "bad_key");
    assert_eq!(origin.requests(), 1);
    assert_eq!(fleet.a.client.get("ref:2/main", &[("Fenceline-Min-Version", "8")]).unwrap().status, 404);
}

#[test]
fn ten_thousand_concurrent_misses_make_one_request() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let origin = Origin::start("a11ce00");
    let settings =
        "origin_timeout = '100s'\nttl = '5m'\n[sidecar]\nmax_connections = 10100\n[freshness]\nfill_window = '2m'";
    let fleet = fleet_on(&origin, settings);
    origin.hold(true);
    let readers: Vec<_> = (0..10_000).map(|_| ask_later(&fleet.a, KEY)).collect();
    until_misses(&fleet.a, 10_000);
    origin.hold(false);
    assert!(readers.into_iter().all(|reader| answer(reader) == "a11ce00"));
    assert_eq!(origin.requests(), 1);
}

#[test]
fn read_after_an_invalidation_joins_no_earlier_fetch_and_that_fetch_is_not_stored() {
    let origin = Origin::start("old");
    let mut fleet = fleet_on(&origin, "origin_timeout = '100s'\nsettle = '0s'");
    origin.hold(true);
    let early = ask_later(&fleet.a, KEY);
    origin.until_requests(1);
    origin.answer("200 OK", "new");
    assert_eq!(fleet.a.client.delete(KEY).unwrap().status, 204);
    let late = ask_later(&fleet.a, KEY);
    until_misses(&fleet.a, 2);
    origin.hold(false);
    assert_eq!([answer(early), answer(late)], ["old", "new"]);
    fleet.a.assert_hit(KEY, "new");
    assert_eq!(origin.requests(), 2);
}

#[test]
fn absent_row_is_cached_until_it_is_invalidated() {
    let origin = Origin::start("");
    origin.answer("404 Not Found", "no");
    let mut fleet = fleet_on(&origin, "");
    assert_eq!([fleet.a.get(KEY).status, fleet.a.get(KEY).status], [410, 410]);
    assert_eq!((fleet.a.redis().ask(&format!("GET {KEY}")), origin.requests()), ("nil".to_owned(), 1));
    origin.answer("200 OK", "new");
    fleet.b.client.delete(KEY).unwrap();
    assert_eq!(fleet.a.until_status(KEY, 200).text(), "new");
}

#[test]
fn expired_entry_is_served_while_the_sidecar_loads_it_again() {
    let origin = Origin::start("old");
    let mut fleet =
        fleet_on(&origin, "ttl = '10s'\nstale_while_revalidate = true\nearly_refresh = 0\norigin_timeout = '100s'");
    fleet.a.assert_hit(KEY, "old");
    origin.answer("200 OK", "new");
    origin.hold(true);
    eventually("it has expired", || fleet.a.get(KEY).header("Fenceline-Expired").map(drop).ok_or("it is current"));
    assert_eq!(fleet.a.redis().ask(&format!("GET {KEY}")), "old");
    origin.hold(false);
    eventually("it is refreshed", || (fleet.a.get(KEY).text() == "new").then_some(()).ok_or("old"));
    assert_eq!(origin.requests(), 2);
}

#[test]
fn hot_key_is_refreshed_early_and_no_reader_waits() {
    let origin = Origin::start("a11ce00");
    origin.delay(Duration::from_millis(50));
    let mut fleet = fleet_on(&origin, "ttl = '10s'\nearly_refresh = 100");
    eventually("it has been loaded again", || {
        assert_eq!(fleet.a.get(KEY).header("Fenceline-Lease"), None);
        (origin.requests() >= 3).then_some(()).ok_or(origin.requests())
    });
    assert_eq!(fleet.a.node.metric("fenceline_sidecar_reads_total", "outcome=\"miss"), 1.0);
}

#[test]
fn bad_answer_is_named_and_not_stored_and_a_redirect_is_not_followed() {
    let (origin, elsewhere) = (Origin::start(""), Origin::start("a11ce00"));
    let mut fleet = fleet_on(&origin, "max_value = 7\nvalue_pattern = '[0-9a-f]+'\norigin_timeout = '2s'");
    for (status, body, reason) in [
        (&*format!("302 Found\r\nLocation: {}/", elsewhere.url), "", "redirect"),
        ("403 Forbidden", "", "status"),
        ("200 OK", "a11ce000", "bad_value"),
        ("200 OK", "<html>", "bad_value"),
        ("200 OK\r\nFenceline-Version: x", "a11ce00", "bad_value"),
    ] {
        origin.answer(status, body);
        let response = fleet.a.get(KEY);
        assert_eq!((response.status, response.json()["reason"].as_str()), (502, Some(reason)), "{status}");
    }
    origin.answer("200 OK", "a11ce00");
    origin.hold(true);
    assert_eq!(fleet.a.get(KEY).status, 504);
    origin.hold(false);
    fleet.a.assert_hit(KEY, "a11ce00");
    assert_eq!(elsewhere.requests(), 0);
}

#[test]
fn breaker_spares_a_failing_origin_and_closes_once_it_is_well() {
    let origin = Origin::start("");
    origin.answer("500 Internal Server Error", "");
    let mut fleet = fleet_on(&origin, "");
    let reasons: Vec<_> = (0..50).map(|n| fleet.a.get(&format!("ref:{n}")).json()["reason"].clone()).collect();
    let asked = reasons.iter().filter(|reason| *reason == "status").count();
    assert!(asked == origin.requests() && (5..25).contains(&asked), "{reasons:?}");
    assert_eq!(fleet.a.node.metric("fenceline_sidecar_origin_breaker_open", ""), 1.0);
    origin.answer("200 OK", "well");
    fleet.a.until_status(KEY, 200);
    fleet.a.assert_hit("ref:2/main", "well");
}

#[test]
fn with_the_pipeline_down_under_full_load_the_origin_sees_no_more_than_the_budget() {
    let origin = Origin::start("a11ce00");
    let settings = "when_stale = 'bounded'\n[freshness]\nmax_lag = '4s'\n[sidecar]\norigin_budget = 50";
    let mut fleet = fleet_on(&origin, settings);
    fleet.invalidator.process.stop(Signal::KILL);
    fleet.a.until_status("other", 503);
    #[expect(clippy::disallowed_methods, reason = "the budget is a rate")]
    let seconds = {
        let start = std::time::Instant::now();
        move || start.elapsed().as_secs_f64()
    };
    // Readers of `other:` go to the origin themselves when a STALE answer lets them.
    let load = |reader: usize| {
        let (mut client, mut went, mut shed) = (Client::connect(&fleet.a.socket).unwrap(), 0, 0);
        for n in (0..1_000_000).take_while(|_| seconds() < 3.0) {
            let response = client.get(&format!("{}:{reader}/{n}", ["ref", "other"][n % 2]), &[]).unwrap();
            went += usize::from(response.header("Fenceline-Origin") == Some("go"));
            shed += usize::from(response.json()["code"] == "SHED");
        }
        (went, shed)
    };
    let counts = std::thread::scope(|scope| {
        [0, 1, 2, 3].map(|n| scope.spawn(move || load(n))).map(|thread| thread.join().unwrap())
    });
    let (seen, allowed) =
        (origin.requests() + counts.iter().map(|(went, _)| went).sum::<usize>(), 50.0 * (seconds() + 1.0));
    println!("the origin saw {seen} of an allowed {allowed:.0}; {counts:?}");
    assert!(seen as f64 <= allowed && origin.requests() > 0 && counts.iter().all(|&(_, shed)| shed > 0));
}

#[test]
fn bounded_namespace_goes_on_behind_a_closed_gate_and_keeps_the_bound() {
    let origin = Origin::start("old");
    let mut fleet = fleet_on(&origin, "ttl = '1h'\nwhen_stale = 'bounded'\n[freshness]\nmax_lag = '4s'");
    fleet.invalidator.process.stop(Signal::KILL);
    fleet.a.until_status("other", 503);
    fleet.a.assert_hit(KEY, "old");
    origin.answer("200 OK", "new");
    throughout(Duration::from_secs(4), || assert_eq!(fleet.a.get(KEY).status, 200));
    fleet.a.assert_hit(KEY, "new");
    assert!(origin.requests() < 10);
}

#[test]
fn brownout_sheds_what_is_not_critical_and_ends_by_itself() {
    let origin = Origin::start("a11ce00");
    origin.delay(Duration::from_millis(15));
    let mut fleet = fleet(&(namespace(&origin, "ref:", "") + &namespace(&origin, "cold:", "")));
    let mut next = 0..;
    let mut fresh_key = |prefix: &str| format!("{prefix}{}", next.next().unwrap());
    eventually("cold keys are shed", || {
        (0..10).for_each(|_| fleet.a.assert_hit(&fresh_key("ref:"), "a11ce00"));
        let response = fleet.a.get(&fresh_key("cold:"));
        (response.json()["reason"] == "brownout").then_some(()).ok_or(response.status)
    });
    assert_ne!(fleet.a.status()["brownout"], "off");
    eventually("they are loaded again", || {
        Some(fleet.a.get(&fresh_key("cold:")).status).filter(|&status| status == 200).ok_or("shed")
    });
}

#[test]
fn miss_says_whether_its_reader_is_within_the_budget() {
    let mut fleet = fleet("[sidecar]\nkey_budget = 0");
    let response = fleet.a.get(KEY);
    assert_eq!((response.status, response.header("Fenceline-Origin")), (404, Some("shed")));
    assert_eq!(fleet.a.redis().call(&["FL.GET", KEY]).field("origin"), "shed");
    assert_eq!(fleet.a.redis().ask(&format!("GET {KEY}")), "nil");
}
