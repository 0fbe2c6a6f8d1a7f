//! Ways to change a row that the log does not show as such.

use std::time::Duration;

use fenceline_integration_tests::throughout;
use mysql::prelude::Queryable;

use super::*;

fn rule(table: &str, key: &str) -> String {
    format!("[[rule]]\ntable = '$name.{table}'\nkey = '{key}'\n")
}

#[test]
fn mysql_cascades_instant_changes_and_xa_are_found() {
    let stack = Stack::shared();
    let server = stack.add_mariadb();
    let child = |name: &str, column: &str| {
        format!(
            "create table {name} (id int primary key, up int, foreign key (up) references parent ({column}) on update cascade); insert into {name} values (7, 1);"
        )
    };
    let schema = format!(
        "create table t (id int primary key, price int default 30); insert into t values (7, 30);
         create table parent (id int primary key, code int unique); insert into parent values (1, 1); {}{}{}",
        child("by_id", "id"),
        child("by_code", "code"),
        child("covered", "code")
    );
    let cover = |table: &str, on: &str| {
        rule(table, &format!("{table}:{{id}}"))
            + &format!("[[rule]]\ntable = '$name.parent'\nprefix = '{table}:'\non = ['{on}']\n")
    };
    let config =
        [rule("t", "k:{id}"), cover("by_id", "delete"), cover("by_code", "delete"), cover("covered", "update")]
            .concat();
    let options = SetupOptions {
        schema: &schema,
        config: &config,
        topics: &["$name.t", "$name.parent"],
        mariadb: Some(&server),
        ..OPTIONS
    };
    let mut setup = Setup::new(&stack, BINARY, "cascading", options);
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    let states = ["by_id:{id}", "by_code:{id}", "covered:{id}"].map(|rule| invalidator.rule_state(rule).unwrap());
    assert_eq!(states, ["verified", "blind", "verified"]);
    assert_exact_in(&mut setup, &mut pod, "by_id:7", "update parent set id = 2");
    assert_exact_in(&mut setup, &mut pod, "covered:7", "update parent set code = 2");

    // Another session runs a long statement meanwhile, which takes no lock.
    let mut busy = server.connect("mysql");
    let long = format!("select sleep(60), '{}'", "alterx ".repeat(9000));
    let (id, busy) = (busy.connection_id(), std::thread::spawn(move || busy.query_drop(long)));
    for instant in [
        "alter table t drop price, add price int default 30",
        "alter table t rename column price to cost; alter table t rename column cost to price",
    ] {
        pod.write_local_all(&["k:7", "by_id:7"], "old");
        setup.sql(instant);
        pod.catch_up();
        pod.assert_miss("k:7");
        pod.assert_hit("by_id:7", "old");
    }
    assert_eq!(invalidator.metric("fenceline_invalidator_profile_lost", "database"), 0.0);
    setup.sql(&format!("kill query {id}"));
    drop(busy.join());

    setup.sql("xa start 'x'; update t set price = 25; xa end 'x'; xa prepare 'x'");
    (0..2).for_each(|_| pod.catch_up());
    pod.write_local("k:7", "old");
    setup.sql("xa commit 'x'");
    pod.catch_up();
    pod.assert_miss("k:7");
}

#[test]
fn mysql_settings_that_thin_the_binlog_leave_no_rule_verified() {
    let stack = Stack::shared();
    let (server, config) = (stack.add_mariadb(), rule("t", "k:{id}"));
    let options = SetupOptions { config: &config, topics: &["$name.t"], mariadb: Some(&server), ..OPTIONS };
    let mut setup = Setup::new(&stack, BINARY, "thinned", options);
    let (invalidator, [_pod]) = setup.deployment.start_all();
    let until = |state| invalidator.until_rule_is("k:{id}", state);
    let (global, per_session) = match server.is_mysql {
        true => ("binlog_row_image = minimal", "binlog_row_value_options = partial_json"),
        false => ("log_bin_compress = on", "binlog_row_image = minimal"),
    };
    let mend = |setting: &str| format!("set global {} = default", setting.split(' ').next().unwrap());
    for (setting, state) in [(global, "blind"), ("init_connect = 'set sql_log_bin = 0'", "unverified")] {
        until("verified");
        setup.sql(&format!("set global {setting}"));
        until(state);
        setup.sql(&mend(setting));
    }

    until("verified");
    setup.sql(&format!("set global {per_session}"));
    until("blind");
    let pooled = server.connect("thinned");
    setup.sql(&mend(per_session));
    until("unverified");
    // The invalidator loses its connection, and must remember the session when it is back.
    let probes = "select id from information_schema.processlist where id > ? and db = 'information_schema'";
    let mut admin = server.connect("mysql");
    let probes_above = |admin: &mut mysql::Conn, above: u32| admin.exec::<u32, _, _>(probes, (above,)).unwrap();
    let newest = admin.connection_id();
    let killed = probes_above(&mut admin, 0);
    assert!(!killed.is_empty());
    killed.iter().for_each(|id| drop(admin.query_drop(format!("kill {id}"))));
    eventually("the invalidator connects again", || probes_above(&mut admin, newest).first().copied().ok_or(()));
    throughout(Duration::from_secs(6), || assert_eq!(invalidator.rule_state("k:{id}").unwrap(), "unverified"));
    drop(pooled);
    until("verified");
}

#[test]
fn postgresql_changes_of_a_type_within_a_type_widen_and_a_message_does_not() {
    let stack = Stack::shared();
    let schema =
        "create type mood as enum ('glad'); create type pair as (mood mood, size int); create domain pairs as pair[];
        create table t (id int primary key, v pairs); insert into t values (7, array[('glad', 1)::pair])";
    let connector = &[
        ("transforms", "route"),
        ("transforms.route.type", "org.apache.kafka.connect.transforms.RegexRouter"),
        ("transforms.route.regex", r"$name\.message"),
        ("transforms.route.replacement", "$name.public.t"),
    ];
    let mut setup = Setup::new(&stack, BINARY, "nested", SetupOptions { schema, connector, ..OPTIONS });
    let (_invalidator, [mut pod]) = setup.deployment.start_all();
    for unlogged in ["alter type mood rename value 'glad' to 'sad'", "alter type pair drop attribute size"] {
        pod.write_local("k:7", "old");
        setup.sql(unlogged);
        pod.catch_up();
        pod.assert_miss("k:7");
    }
    assert_exact_in(
        &mut setup,
        &mut pod,
        "k:7",
        "select pg_logical_emit_message(true, 'outbox', 'hello'); delete from t",
    );
}
