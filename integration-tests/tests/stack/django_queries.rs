//! Django's query cache in two pods, with each driver, and with and without shared memory.

use fenceline_integration_tests::{QueryOptions, QuerySetup, extension, repository, run};
use mysql::prelude::Queryable;

use super::*;

const HERE: &str = "integration-tests/tests/frameworks/python";
const PYTHON: &str = "${FENCELINE_TEST_PYTHON:+$FENCELINE_TEST_PYTHON/bin/}python -B";
/// Sampled reloads would spoil a count of hits.
const VALUES: &str = "[[namespace]]\nprefix = ':1:'\nttl = '1h'\nmax_value = '1MiB'\nverify_one_in = 0\n";

fn schema(file: &str) -> String {
    std::fs::read_to_string(repository(&format!("{HERE}/queries/{file}"))).unwrap()
}

fn sockets<'a>(pods: impl IntoIterator<Item = &'a Pod>) -> String {
    pods.into_iter().map(|pod| pod.resp_socket().display().to_string()).collect::<Vec<_>>().join(" ")
}

fn assert_passes(environment: &str, program: &str) {
    let path = format!("PYTHONPATH=clients/python/src:{}", extension("python"));
    let printed = run(&format!("{environment} {path} {PYTHON} {HERE}/{program} 2>&1"), "");
    assert!(printed.ends_with("passed\n"), "{environment}\n{printed}");
    println!("{printed}");
}

/// The first driver has only the socket, and the second reads shared memory. Each run kills a third pod of its own.
fn assert_drivers_pass(stack: &Stack, url: &str, drivers: [&str; 2]) {
    // A connection's check needs a heartbeat that is under half of this old, also on a busy machine.
    let config = format!("[freshness]\nmax_lag = '20s'\n{VALUES}");
    let setup =
        QuerySetup::new(stack, BINARY, url, QueryOptions { config: &config, arguments: &["--exclude", "untracked"] });
    for ((driver, has_map), first_row) in drivers.into_iter().zip(["no", "yes"]).zip([100, 400]) {
        let spare = setup.deployment.pod();
        spare.until_caches_queries(setup.dialect);
        let environment = format!(
            "DATABASE_URL={url} DRIVER={driver} MAP={has_map} FIRST_ROW={first_row} SOCKETS='{}' SPARE_SIDECAR={}",
            sockets(setup.pods.iter().chain([&spare])),
            spare.node.process.id()
        );
        assert_passes(&environment, "queries/main.py");
    }
}

#[test]
fn queries_are_cached_safely_on_postgresql() {
    let (stack, name) = (Stack::shared(), "django_queries");
    // On a shared server, another test's change of roles would end every result.
    let server = stack.add_postgres(&["wal_level=logical", "max_slot_wal_keep_size=1GB"]);
    server.create_empty_database(name).batch_execute(&schema("postgres.sql")).unwrap();
    assert_drivers_pass(&stack, &server.url(name), ["psycopg2", "psycopg"]);
}

#[test]
fn queries_are_cached_safely_on_mariadb() {
    let (stack, name) = (Stack::shared(), "django_mariadb");
    let server = stack.add_mariadb();
    server.create_empty_database(name).query_drop(schema("mariadb.sql")).unwrap();
    assert_drivers_pass(&stack, &server.url(name), ["pymysql", "MySQLdb"]);
}

#[test]
fn random_programs_with_cached_queries_get_no_uncommitted_or_old_value() {
    let (stack, name) = (Stack::shared(), "django_query_programs");
    let server = stack.add_postgres(&["wal_level=logical", "max_slot_wal_keep_size=1GB"]);
    server.create_empty_database(name).batch_execute(&schema("postgres.sql")).unwrap();
    let config = format!("{SHORT_LAG}\n{VALUES}");
    let options = QueryOptions { config: &config, ..QueryOptions::default() };
    let setup = QuerySetup::new(&stack, BINARY, &server.url(name), options);
    let (sockets, port) = (sockets(&setup.pods), server.port);
    assert_passes(&format!("QUERIES=yes SOCKETS='{sockets}' DATABASE={name} DATABASE_PORT={port}"), "programs.py");
}
