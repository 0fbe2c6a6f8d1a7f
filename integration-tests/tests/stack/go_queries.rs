//! Go's query cache, with pgx, lib/pq and MySQL's driver. The checks are in tests/clients/go/queries.

use std::{path::PathBuf, sync::LazyLock};

use fenceline_integration_tests::{Process, QueryOptions, QuerySetup, go_program};
use mysql::prelude::Queryable;

use super::*;

const CONFIG: &str = "[[namespace]]\nprefix = 'lasting:'\nttl = '1h'";
const TEST_SCHEMA: &str = "create table still (id int, name text); insert into still values (1, 'of the test')";

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| go_program("queries"));

/// `url` is the database as `init` takes it, and `names` are it and the test database as the drivers do.
fn assert_checks_pass(stack: &Stack, url: &str, names: [String; 2]) {
    let mut command = Process::command(&*PROGRAM);
    let setup = QuerySetup::new(stack, BINARY, url, QueryOptions { config: CONFIG, ..QueryOptions::default() });
    command.arg(setup.dialect).args(names).args(setup.pods.each_ref().map(Pod::resp_socket));
    let output = command.arg(setup.pods[1].node.process.id().to_string()).output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    if setup.dialect == "postgres" {
        // Once for each driver's client of the test database.
        assert_eq!(printed.matches("reason=unreadable_check").count(), 2, "{printed}");
    }
}

#[test]
fn queries_are_cached_safely_on_postgresql() {
    let (stack, names) = (Stack::shared(), ["go_queries", "go_queries_test"]);
    for (name, schema) in names.into_iter().zip([include_str!("../clients/go/queries/postgres.sql"), TEST_SCHEMA]) {
        stack.postgres.create_empty_database(name).batch_execute(schema).unwrap();
    }
    assert_checks_pass(&stack, &stack.postgres.url(names[0]), names.map(|name| stack.postgres.url(name)));
}

#[test]
fn queries_are_cached_safely_on_mariadb() {
    let (stack, names) = (Stack::shared(), ["go_maria", "go_maria_test"]);
    let server = stack.add_mariadb();
    for (name, schema) in names.into_iter().zip([include_str!("../clients/go/queries/mysql.sql"), TEST_SCHEMA]) {
        server.create_empty_database(name).query_drop(schema).unwrap();
    }
    let data_sources = names.map(|name| format!("root@tcp(127.0.0.1:{})/{name}", server.port));
    assert_checks_pass(&stack, &server.url(names[0]), data_sources);
}
