//! What it costs a database that an invalidator keeps the profile of 1,000 tables, each with a rule of its own, and then
//! with all of them tracked too.
//!
//! The peer is one core. For PostgreSQL the time is that of the invalidator's backend. MariaDB has one process, so the time
//! is all of the server's, with the heartbeat's writes and the connector's stream in it.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::time::{Duration, Instant};

use fenceline_integration_tests::{MariaDb, Ports, Setup, SetupOptions, Stack, cpu_time};

const TABLES: usize = 1000;
const WATCHED: Duration = Duration::from_secs(30);

fn main() {
    let stack = Stack::start("bench", Ports::any());
    println!("{TABLES} tables of 10 columns, over {WATCHED:?}\n");
    println!(
        "{:<17} {:>20} {:>23} {:>24}",
        "", "database, % of a core", "invalidator, % of a core", "ALTER to widening, ms"
    );
    let mariadb = stack.add_mariadb();
    for is_tracked in [false, true] {
        run(&stack, None, is_tracked);
        run(&stack, Some(&mariadb), is_tracked);
    }
}

fn run(stack: &Stack, mariadb: Option<&MariaDb>, is_tracked: bool) {
    let (name, owner) = if mariadb.is_some() { ("mariadb", "$name") } else { ("postgres", "public") };
    let name = format!("{name}{}", if is_tracked { "_tracked" } else { "" });
    let columns: String = (1..10).map(|column| format!(", c{column} varchar(40)")).collect();
    let mut schema: String =
        (0..TABLES).map(|table| format!("create table t{table} (id bigint primary key{columns}); commit;")).collect();
    let mut config: String =
        (0..TABLES).map(|table| format!("[[rule]]\ntable = '{owner}.t{table}'\nkey = 't{table}:{{id}}'\n")).collect();
    if is_tracked {
        schema += "create table heartbeat_id (id varchar(64) primary key); insert into heartbeat_id values ('bench');";
        config += "[source.tracked]\n";
        config.extend((0..TABLES).map(|table| format!("'{owner}.t{table}' = ['id']\n")));
    }
    let options = SetupOptions { schema: &schema, config: &config, mariadb, ..SetupOptions::default() };
    let mut setup = Setup::new(stack, env!("CARGO_BIN_EXE_fenceline"), &format!("profile_{name}"), options);
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    pod.write_local_all(&["t7:1", "t8:1"], "old");
    assert_eq!(
        invalidator.metric("fenceline_invalidator_rule_state", "\"verified"),
        (TABLES * (1 + usize::from(is_tracked))) as f64
    );

    let backend =
        "select pid from pg_stat_activity where application_name = 'fenceline' and datname = current_database()";
    let server = mariadb.map_or_else(|| setup.sql(backend)[0].parse().unwrap(), |mariadb| mariadb.server.id());
    let used = || [cpu_time(server), invalidator.process.cpu_time()];
    let before = used();
    std::thread::sleep(WATCHED);
    let [database_share, invalidator_share] =
        [0, 1].map(|index| (used()[index] - before[index]).as_secs_f64() / WATCHED.as_secs_f64() * 100.0);

    let altered = Instant::now();
    setup.sql("alter table t7 add extra int");
    pod.until_status("t7:1", 404);
    println!("{name:<17} {database_share:>20.2} {invalidator_share:>23.2} {:>24}", altered.elapsed().as_millis());
    pod.assert_hit("t8:1", "old");
}
