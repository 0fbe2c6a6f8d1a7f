//! Values that depend on several rows, through each protocol, the map and an origin.

use fenceline_integration_tests::{Origin, PausingReader};

use super::*;

const CONFIG: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\nsettle = '0s'\n";
const PAGE: &str = "page:1";
const ODD: &str = "ref:1/a, b";

/// Invalidates the key in pod `b`, and waits until pod `a` has applied that.
fn invalidate(fleet: &mut Fleet, key: &str) {
    let deleted = fleet.b.client.delete(key).unwrap();
    fleet.a.redis().until_applied(deleted.header("Fenceline-Position").unwrap());
}

fn fill(redis: &mut Redis, key: &str, depends: &str) -> String {
    let lease = redis.call(&["FL.GET", key]).field("lease");
    redis.ask(&format!("FL.SET {key} page LEASE {lease} DEPENDS {depends}"))
}

#[test]
fn over_http_any_dependency_ends_the_entry_and_fences_its_fill() {
    let mut fleet = fleet(CONFIG);
    let depends = ("Fenceline-Depends", "ref:1/main, ref:1/a%2C%20b");
    for key in [KEY, ODD] {
        let lease = fleet.a.lease(PAGE);
        assert_eq!(fleet.a.put(PAGE, "page", &[("Fenceline-Lease", &lease), depends]).status, 204);
        invalidate(&mut fleet, "ref:1/a");
        fleet.a.assert_hit(PAGE, "page");
        invalidate(&mut fleet, key);
        let lease = fleet.a.lease(PAGE);
        invalidate(&mut fleet, key);
        let headers = [("Fenceline-Lease", &*lease), ("Fenceline-Version", "99"), depends];
        assert_eq!(fleet.a.put(PAGE, "old", &headers).status, 409);
    }
    assert_eq!(fleet.a.put(PAGE, "unproved", &[depends]).status, 400);
    fleet.a.assert_miss(PAGE);
}

#[test]
fn over_resp_a_prefix_or_a_write_of_the_same_pod_ends_it_and_a_tracking_client_keeps_nothing() {
    let fleet = fleet(CONFIG);
    let (mut redis, mut tracker) = (fleet.a.redis(), fleet.a.redis());
    assert!(fill(&mut redis, PAGE, "2 ref:1/main").starts_with("-ERR syntax"));
    for write in ["SET ref:1/topic new", "FL.CLEAR ref:1/t*", "DEL ref:1/topic"] {
        eventually("it is stored", || {
            Some(fill(&mut redis, PAGE, "2 ref:1/main ref:1/topic")).filter(|reply| reply != "OK").map_or(Ok(()), Err)
        });
        assert_eq!(redis.ask("GET page:1"), "page");
        assert!(!redis.ask(write).starts_with('-'));
        assert_eq!(redis.ask("EXISTS page:1"), "0", "{write}");
    }
    assert_eq!(fill(&mut redis, "page:2", "1 ref:2/main"), "OK");
    tracker.ask("HELLO 3");
    tracker.ask("CLIENT TRACKING ON");
    assert_eq!(tracker.ask("GET page:2"), "page");
    assert_eq!(tracker.receive().unwrap().text(), ">invalidate [page:2]");
}

#[test]
fn copy_in_the_map_goes_with_a_dependency() {
    let mut fleet = fleet(CONFIG);
    let (mut redis, reader) = (fleet.a.redis(), PausingReader::connect(&fleet.a.resp_socket()).unwrap());
    let client = fenceline_client::Client::new(fenceline_client::Options::at(fleet.a.resp_socket()));
    assert_eq!(fill(&mut redis, PAGE, "1 ref:1/main"), "OK");
    eventually("the map has it", || {
        client.get_or_load(PAGE, || Ok(None)).unwrap();
        reader.begin(PAGE).1.then_some(()).ok_or(())
    });
    invalidate(&mut fleet, KEY);
    eventually("the socket misses", || (redis.ask("EXISTS page:1") == "0").then_some(()).ok_or(()));
    assert!(!reader.begin(PAGE).1);
}

#[test]
fn origin_names_them_in_a_header_and_an_answer_that_one_has_overtaken_is_not_kept() {
    let origin = Origin::start("");
    let answer = |body| origin.answer("200 OK\r\nFenceline-Depends: ref:1/main", body);
    let mut fleet = fleet(&format!(
        "{CONFIG}[[namespace]]\nprefix = 'page:'\norigin = '{}/{{path}}'\nverify_one_in = 0",
        origin.url
    ));
    answer("first");
    fleet.a.assert_hit(PAGE, "first");
    answer("overtaken");
    fleet.a.assert_hit(PAGE, "first");
    invalidate(&mut fleet, KEY);
    origin.hold(true);
    let mut reader = fleet.a.redis();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("a value comes", || Some(reader.ask("GET page:1")).filter(|reply| reply != "first").ok_or(()))
        });
        origin.until_requests(2);
        invalidate(&mut fleet, KEY);
        answer("second");
        origin.hold(false);
    });
    fleet.a.assert_hit(PAGE, "second");
}
