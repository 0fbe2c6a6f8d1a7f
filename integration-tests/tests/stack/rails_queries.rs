//! Rails' query cache in two pods, on each version of Rails, with and without prepared statements and shared memory.

use fenceline_integration_tests::{QueryOptions, QuerySetup, extension, ruby, run};
use mysql::prelude::Queryable;

use super::*;

const HERE: &str = "integration-tests/tests/frameworks/ruby";
/// `max_lag` is that of the random programs. No `settle` hides a fill that should have been refused.
const CONFIG: &str = "[freshness]\nmax_lag = '12s'\n\
                      [[namespace]]\nprefix = 'shop:'\nttl = '1h'\nsettle = '0s'\nverify_one_in = 0\n";
const PROGRAMS_SCHEMA: &str = "create table item (id bigint primary key, stock bigint not null default 0); \
                               insert into item select generate_series(0, 9999)";
const PROGRAMS_RULES: &str = "[[rule]]\ntable = 'public.item'\nkey = 'shop:item/{id}'\n\
                              [[rule]]\ntable = 'public.item'\nkey = 'shop:probe/{id}'\n";
const SESSIONS: &str = "create table sessions (id bigint primary key)";

/// One process of the application. It has tables of its own, which end in its number.
struct Run {
    number: usize,
    rails: u8,
    prepares: bool,
    has_extension: bool,
}

const RUNS: [Run; 4] = [
    Run { number: 0, rails: 6, prepares: true, has_extension: true },
    Run { number: 1, rails: 6, prepares: false, has_extension: false },
    Run { number: 2, rails: 7, prepares: true, has_extension: false },
    Run { number: 3, rails: 7, prepares: false, has_extension: true },
];

impl Run {
    fn sql(&self, template: &str) -> String {
        template.replace("RUN", &self.number.to_string())
    }

    /// Runs a Ruby program in the first pod.
    fn ruby(&self, setup: &QuerySetup, url: &str, (variables, program): (&str, &str)) -> String {
        let [here, there] = setup.pods.each_ref().map(|pod| pod.socket.parent().unwrap().display().to_string());
        let Run { number, rails, prepares, has_extension } = self;
        let zone = if *has_extension { "TZ=Europe/Berlin TIME_ZONE=local" } else { "" };
        let library = if *has_extension { format!("-I {}", extension("ruby")) } else { String::new() };
        let script = format!(
            "FENCELINE_SIDECAR_SOCKET_DIR={here} OTHER_POD={there} RUN={number} EXTENSION={has_extension} {zone} \
             DATABASE_URL='{url}?prepared_statements={prepares}' {variables} {} {library} {HERE}/{program}",
            ruby(*rails)
        );
        run(&script, "")
    }
}

/// Runs the cases in all four ways at once, and `beside` too.
fn assert_cases_pass(setup: &QuerySetup, url: &str, beside: impl FnOnce()) {
    std::thread::scope(|scope| {
        for run in &RUNS {
            scope.spawn(|| {
                let printed = run.ruby(setup, url, ("", "queries/cases.rb"));
                let summary = printed.lines().rfind(|line| line.contains(" runs, ")).unwrap();
                assert!(summary.split(' ').next().unwrap().parse::<u32>().unwrap() > 70, "{printed}");
                println!("Run {}: {summary}", run.number);
            });
        }
        beside();
    });
}

/// It ends the first pod's sidecar.
fn assert_outages_pass(setup: &QuerySetup, url: &str, run: &Run) {
    let variables = format!("SIDECAR={} TIMEOUT_S=0.5", setup.pods[0].node.process.id());
    let printed = run.ruby(setup, url, (&variables, "queries/outages.rb"));
    assert!(printed.contains("1 runs"), "{printed}");
}

fn assert_random_programs_pass(setup: &QuerySetup, url: &str) {
    let sockets = setup.pods.each_ref().map(|pod| pod.resp_socket().display().to_string()).join(" ");
    let is_long = std::env::var_os("FENCELINE_SWEEP").is_some();
    let (seed, programs) = if is_long { (fastrand::u32(..), 600) } else { (1, 24) };
    std::thread::scope(|scope| {
        for run in [&RUNS[0], &RUNS[2]] {
            let variables = format!(
                "QUERIES=1 SOCKETS='{sockets}' PRIMARY_URL={url} REPLICA_URL={url} FIRST_ROW={} SEED={seed} \
                 PROGRAMS={programs}",
                1 + 2000 * run.number
            );
            scope.spawn(move || print!("{}", run.ruby(setup, url, (&variables, "shop/programs.rb"))));
        }
    });
}

#[test]
fn rails_caches_postgres_queries_within_the_bound() {
    let (stack, name) = (Stack::shared(), "rails_queries");
    // Other tests change roles, which ends every result from their server.
    let server = stack.add_postgres(&["wal_level=logical", "max_slot_wal_keep_size=1GB"]);
    let mut database = server.create_empty_database(name);
    let schema = RUNS.map(|run| run.sql(include_str!("../frameworks/ruby/queries/postgres.sql"))).concat();
    database.batch_execute(&format!("{schema} {PROGRAMS_SCHEMA}; {SESSIONS}; create role {name}_stranger")).unwrap();
    let (url, config) = (server.url(name), format!("{CONFIG}{PROGRAMS_RULES}"));
    let setup = QuerySetup::new(&stack, BINARY, &url, QueryOptions { config: &config, ..QueryOptions::default() });

    // Only the clone has what `init` added.
    let only_items = RUNS.map(|run| run.sql("--table public.items_RUN")).join(" ");
    for (copy, parts) in [("test", &*only_items), ("clone", "--no-publications --exclude-table '*.kinds_*'")] {
        let mut database = server.create_empty_database(&format!("{name}_{copy}"));
        run(&format!("pg_dump {parts} {url} | psql --quiet {url}_{copy}"), "");
        let rename = RUNS.map(|run| run.sql(&format!("update items_RUN set name = '{copy}';"))).concat();
        database.batch_execute(&rename).unwrap();
    }

    assert_cases_pass(&setup, &url, || assert_random_programs_pass(&setup, &url));
    let printed = RUNS[0].ruby(&setup, &url, ("", "queries/untested_version.rb"));
    assert!(printed.matches("not 6.0.0").count() == 1 && printed.ends_with("3 statements\n"), "{printed}");
    assert_outages_pass(&setup, &url, &RUNS[0]);
}

#[test]
fn rails_caches_mariadb_queries_within_the_bound() {
    let (stack, name) = (Stack::shared(), "rails_maria");
    let server = stack.add_mariadb();
    let mut database = server.create_empty_database(name);
    let schema = RUNS.map(|run| run.sql(include_str!("../frameworks/ruby/queries/mysql.sql"))).concat();
    database.query_drop(format!("{schema} {SESSIONS}")).unwrap();
    database.query_drop("create user stranger@'127.0.0.1'; grant select on sessions to stranger@'127.0.0.1'").unwrap();
    for copy in ["test", "clone"] {
        let tables = format!("create table items_RUN as select id, '{copy}' as name, stock from {name}.items_RUN;");
        let mut database = server.create_empty_database(&format!("{name}_{copy}"));
        database.query_drop(RUNS.map(|run| run.sql(&tables)).concat()).unwrap();
    }
    let url = server.url(name);
    let setup = QuerySetup::new(&stack, BINARY, &url, QueryOptions { config: CONFIG, ..QueryOptions::default() });

    let url = url.replace("mysql:", "mysql2:");
    assert_cases_pass(&setup, &url, || ());
    assert_outages_pass(&setup, &url, &RUNS[2]);
}
