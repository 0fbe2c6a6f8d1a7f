//! The profile on MariaDB or MySQL: key types, and changes that the binlog lacks.

use mysql::prelude::Queryable;

use super::*;

const SCHEMA: &str = "
    set sql_mode = '';
    create table t (id int primary key, v int); insert into t values (7, 0), (8, 0);
    create table big (id bigint unsigned primary key, v int); insert into big values (18446744073709551615, 0);
    create table token (id binary(16) primary key, v int); insert into token values (x'0a1b2c3d00004000800000000000abcd', 0);
    create table day (id date primary key, v int); insert into day values ('0000-00-00', 0);
    create table login (id varchar(20) primary key, v int); insert into login values ('Alice', 0);
    create table part (id int primary key, v int) partition by list (id) (partition a values in (7), partition b values in (8));
    insert into part values (7, 0), (8, 0);
    create table parent (id int primary key); insert into parent values (1);
    create table child (id int primary key, parent int, foreign key (parent) references parent (id) on delete cascade);
    create user 'watcher'@'127.0.0.1' identified by 'correct-horse'; grant select on $name.* to 'watcher'@'127.0.0.1';";

fn rules() -> String {
    let rule = |table: &str, key: &str| format!("[[rule]]\ntable = '$name.{table}'\nkey = '{key}'\n");
    let by_id = ["big", "token", "day", "login", "part", "child"].map(|table| rule(table, &format!("{table}:{{id}}")));
    by_id.concat() + &rule("t", "k:{id}") + &rule("login", "lower:{lower({id})}")
}

#[test]
fn keys_are_spelt_as_the_application_does_and_what_the_binlog_lacks_widens() {
    let stack = Stack::shared();
    let (server, config) = (stack.add_mariadb(), rules());
    let topics = ["t", "big", "token", "day", "login", "part"].map(|table| format!("$name.{table}"));
    let options = SetupOptions {
        schema: SCHEMA,
        connector: &[("skipped.operations", "t"), ("value.converter.schemas.enable", "false")],
        config: &config,
        topics: &topics.each_ref().map(String::as_str),
        mariadb: Some(&server),
        ..OPTIONS
    };
    let mut setup = Setup::new(&stack, BINARY, "maria_cases", options);
    // Only the invalidator writes the heartbeat.
    setup.sql("set global event_scheduler = off");
    let (invalidator, [mut pod]) = setup.deployment.start_all();
    assert_eq!(["k:{id}", "child:{id}"].map(|rule| invalidator.rule_state(rule).unwrap()), ["verified", "blind"]);

    let exact = [
        "big:18446744073709551615",
        "token:0a1b2c3d-0000-4000-8000-00000000abcd",
        "token:0a1b2c3d00004000800000000000abcd",
        "login:Alice",
        "login:alice",
        "lower:alice",
    ];
    let bystanders = ["big:8", "token:8", "login:8", "lower:8", "k:8"];
    pod.write_local_all(&[&exact[..], &bystanders, &["day:0000-00-00", "part:7"]].concat(), "old");
    setup.sql("update big set v = 1; update token set v = 1; update day set v = 1; update login set v = 1; alter table part drop partition a");
    pod.catch_up();
    exact.into_iter().chain(["day:0000-00-00", "part:7"]).for_each(|key| pod.assert_miss(key));
    bystanders.into_iter().for_each(|key| pod.assert_hit(key, "old"));

    for unlogged in [
        "create table next like t; insert into next values (7, 5); rename table t to former, next to t",
        "truncate t",
        "alter table t add w int default 1",
    ] {
        pod.write_local("k:7", "old");
        setup.sql(unlogged);
        pod.catch_up();
        pod.assert_miss("k:7");
        pod.assert_hit("big:8", "old");
    }

    // A restart or a failover ends every connection.
    for id in setup
        .sql("select id from information_schema.processlist where id <> connection_id() and db = 'information_schema'")
    {
        let _ = server.connect("mysql").query_drop(format!("kill {id}"));
    }
    assert_exact_in(&mut setup, &mut pod, "k:7", "insert into t (id) values (7)");

    let report = check_report(&setup.deployment, &[]);
    let rules = report["rules"].as_array().unwrap();
    for rule in rules {
        assert_eq!(rule["state"].as_str(), invalidator.rule_state(rule["rule"].as_str().unwrap()).as_deref());
    }
    assert_eq!([&rules[0]["example"], &rules[4]["example"]], ["big:18446744073709551615", "part:8"]);
    let advice = "maria_cases.login.id ignores case";
    let finding = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .find(|finding| finding["detail"].as_str().unwrap().starts_with(advice));
    assert!(finding.unwrap()["fix"].as_str().unwrap().contains("{lower({id})}"));

    let config = std::fs::read_to_string(&setup.deployment.config).unwrap();
    for (user, cure) in
        [("watcher:correct-horse", "GRANT PROCESS"), ("watcher:wrong-horse", "mend the user and the password")]
    {
        let report = check_report(&Deployment::new(BINARY, &config.replace("root", user), None), &[]);
        assert!(
            report["rules"][0]["state"] == "unverified" && report["rules"][0]["cure"].as_str().unwrap().contains(cure),
            "{report}"
        );
        assert!(!report.to_string().contains("horse"));
    }
}
