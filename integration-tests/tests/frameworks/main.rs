//! The Python package and the Ruby gem: their own tests, those of Django and Rails, and how they install.

mod packages;

use fenceline_integration_tests::{Deployment, Fleet, RedisTier, free_port, ruby, run};

const BINARY: &str = env!("CARGO_BIN_EXE_fenceline");
const HERE: &str = "integration-tests/tests/frameworks";
const PYTHON: &str = "PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=$PWD/clients/python/src python";
const SHARED: &str = "[[namespace]]\nprefix = ''\nmode = 'shared'\n";
/// The suites test TTLs of a minute.
const CACHED: &str = "[[namespace]]\nprefix = ''\nttl = '1h'\n";

fn fleet(namespaces: &str) -> (Fleet, RedisTier) {
    fleet_with_bus_delay(namespaces, 10)
}

fn fleet_with_bus_delay(namespaces: &str, delay_ms: u32) -> (Fleet, RedisTier) {
    let tier = RedisTier::plain(1);
    (Fleet::with_fetch_wait(BINARY, &format!("{}timeout = '5s'\n{namespaces}", tier.config), delay_ms), tier)
}

fn sockets(fleet: &Fleet) -> String {
    format!("{} {}", fleet.a.resp_socket().display(), fleet.b.resp_socket().display())
}

/// Minitest's last line.
fn summary(printed: &str) -> &str {
    printed.lines().rfind(|line| line.contains(" runs, ")).unwrap_or(printed)
}

#[test]
fn python_clients_pass_the_vectors() {
    let printed = run(&format!("{PYTHON} -m unittest discover clients/python/tests 2>&1"), "");
    assert!(printed.contains("Ran 6 tests"), "{printed}");
}

#[test]
fn ruby_client_passes_the_vectors_on_both_versions_of_redis_rb() {
    for rails in [6, 7] {
        let printed = run(&format!("{} clients/ruby/test/client_test.rb", ruby(rails)), "");
        assert!(summary(&printed).starts_with("22 runs"), "{printed}");
        assert_eq!(run(&format!("{} -r redis -e 'print Redis::VERSION[0]'", ruby(rails)), ""), (rails - 2).to_string());
    }
}

#[test]
fn djangos_own_tests_pass_on_cached_keys_and_on_shared_ones() {
    let suite = |fleet: &Fleet| {
        let socket = fleet.a.resp_socket();
        let script = format!("{PYTHON} {HERE}/python/django_suite.py .stack/sources/django {} 2>&1", socket.display());
        let printed = run(&script, "");
        assert!(printed.ends_with(" run, 0 failed, 3 skipped: Culling isn't implemented.\n"), "{printed}");
        println!("{printed}");
    };
    std::thread::scope(|scope| {
        [CACHED, SHARED].into_iter().for_each(|namespaces| drop(scope.spawn(move || suite(&fleet(namespaces).0))));
        suite(&Fleet::new(BINARY, CACHED));
    });
}

#[test]
fn rails_own_tests_pass_on_cached_keys_and_on_shared_ones() {
    for (rails, namespaces) in [(6, CACHED), (6, SHARED), (7, CACHED)] {
        // A test then ends before the pod has read its own invalidations back, as on a busy machine.
        let (fleet, _tier) = fleet_with_bus_delay(namespaces, 200);
        let suite = format!("{HERE}/ruby/rails_suite.rb .stack/sources/rails-{rails}");
        let printed = run(&format!("{} {suite} {}", ruby(rails), fleet.a.resp_socket().display()), "");
        println!("Rails {rails}: {}", summary(&printed));
        assert!(summary(&printed).split(' ').next().unwrap().parse::<u32>().unwrap() > 200, "{printed}");
    }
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
fn rails_store_holds_across_two_pods() {
    for rails in [6, 7] {
        let (fleet, _tier) = fleet("");
        let printed = run(&format!("{} {HERE}/ruby/two_pods.rb {}", ruby(rails), sockets(&fleet)), "");
        assert!(summary(&printed).starts_with("6 runs"), "{printed}");
    }
}

#[test]
fn python_client_and_django_backend_keep_dependencies() {
    let (fleet, _tier) = fleet(CACHED);
    let printed = run(&format!("{PYTHON} {HERE}/python/dependencies.py {} 2>&1", sockets(&fleet)), "");
    assert!(printed.ends_with("passed\n"), "{printed}");
}

#[test]
fn ruby_client_and_rails_store_keep_dependencies() {
    for rails in [6, 7] {
        let (fleet, _tier) = fleet(CACHED);
        let printed = run(&format!("{} {HERE}/ruby/dependencies.rb {}", ruby(rails), sockets(&fleet)), "");
        assert!(summary(&printed).starts_with("8 runs"), "{printed}");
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
