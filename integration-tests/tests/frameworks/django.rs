//! The Python package, and Django's backend.

use fenceline_integration_tests::{Signal, extension};

use super::*;

/// `PYTHON` with the extension for shared memory.
fn python_with_map() -> String {
    PYTHON.replace("PYTHONPATH=", &format!("PYTHONPATH={}:", extension("python")))
}

#[test]
fn python_clients_pass_the_vectors() {
    let printed = run(&format!("{PYTHON} -m unittest discover clients/python/tests 2>&1"), "");
    assert!(printed.contains("Ran 13 tests"), "{printed}");
}

#[test]
fn djangos_own_tests_pass_on_cached_keys_and_on_shared_ones() {
    let suite = |fleet: &Fleet, python: &str| {
        let socket = fleet.a.resp_socket();
        let source = "${FENCELINE_TEST_PYTHON:-.stack/sources}/django";
        let script = format!("{python} {HERE}/python/django_suite.py {source} {} 2>&1", socket.display());
        let printed = run(&script, "");
        assert!(printed.ends_with(" run, 0 failed, 3 skipped: Culling isn't implemented.\n"), "{printed}");
        println!("{printed}");
    };
    std::thread::scope(|scope| {
        scope.spawn(|| suite(&fleet(CACHED).0, &python_with_map()));
        scope.spawn(|| suite(&fleet(SHARED).0, PYTHON));
        suite(&Fleet::new(BINARY, CACHED), &python_with_map());
    });
}

#[test]
fn django_backend_holds_across_two_pods() {
    let (fleet, _tier) = fleet("");
    let printed = run(&format!("{PYTHON} {HERE}/python/two_pods.py {} 2>&1", sockets(&fleet)), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn django_logs_a_write_that_the_other_pods_have_not_heard_of_and_does_not_raise() {
    let deployment =
        Deployment::new(BINARY, &format!("[kafka]\nbrokers = '127.0.0.1:{}'\n{CACHED}", free_port()), None);
    let pod = deployment.pod();
    let printed = run(&format!("{PYTHON} {HERE}/python/without_kafka.py {} 2>&1", pod.resp_socket().display()), "");
    assert_eq!(printed, "passed\n");
}

#[test]
fn python_client_and_django_backend_keep_dependencies() {
    let (fleet, _tier) = fleet(CACHED);
    let printed = run(&format!("{PYTHON} {HERE}/python/dependencies.py {} 2>&1", sockets(&fleet)), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn scopes_follow_threads_tasks_transactions_and_pages() {
    let (fleet, _tier) = fleet(CACHED);
    let printed = run(&format!("{PYTHON} {HERE}/python/scopes.py {} 2>&1", sockets(&fleet)), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn backend_and_clients_read_shared_memory_as_they_would_the_socket() {
    let fleet = Fleet::new(BINARY, CACHED);
    let arguments = format!("{} {}", fleet.a.resp_socket().display(), fleet.a.node.process.id());
    let printed = run(&format!("{} {HERE}/python/shared_memory.py {arguments} 2>&1", python_with_map()), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn page_with_a_form_is_stored_only_for_its_own_visitor() {
    let fleet = Fleet::new(BINARY, CACHED);
    let printed = run(&format!("{PYTHON} {HERE}/python/pages.py {} 2>&1", fleet.a.resp_socket().display()), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn query_caches_statements_encodings_and_settings_hold() {
    let printed = run(&format!("{PYTHON} {HERE}/python/query_parts.py 2>&1"), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn backend_that_is_first_imported_during_a_request_or_a_check_catches_up() {
    let fleet = Fleet::new(BINARY, CACHED);
    for moment in ["request", "transaction", "check"] {
        let script = format!("{PYTHON} {HERE}/python/late_import.py {} {moment} 2>&1", fleet.a.resp_socket().display());
        assert_eq!(run(&script, ""), "passed\n");
    }
}

#[test]
fn login_works_while_stale_with_a_tier_and_without_one() {
    let tier = RedisTier::plain(1);
    for (place, config) in [("pod", ""), ("tier", tier.config.as_str())] {
        let (mut fleet, lag) = (Fleet::new(BINARY, config), [("FENCELINE_FRESHNESS_MAX_LAG", "4s")]);
        let mut pod = fleet.deployment.pod_with(&lag);
        fleet.invalidator.process.stop(Signal::KILL);
        pod.until_status("any", 503);
        let script = format!("{PYTHON} {HERE}/python/while_stale.py {} {place} 2>&1", pod.resp_socket().display());
        assert_eq!(run(&script, ""), "passed\n");
    }
}

#[test]
fn celery_task_and_rq_job_run_through_the_sidecars_one_url() {
    let (fleet, tier) = fleet(&format!("{SHARED}[[namespace]]\nprefix = 'app:'"));
    let script = format!("SOCKET={} {PYTHON} $PWD/{HERE}/python/jobs.py", fleet.a.resp_socket().display());
    assert_eq!(run(&script, ""), "passed\n");
    let keyspace = tier.nodes[0].ask("INFO keyspace");
    assert!(keyspace.contains("db1:") && !keyspace.contains("db0:"), "{keyspace}");
}
