//! `init` on set-ups that it must refuse, and on unusual names.

use fenceline_integration_tests::{Origin, free_port, run};

use super::*;

#[test]
fn each_obstacle_gets_its_cause_and_cure_before_anything_is_changed() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_empty_database("obstacles");
    database
        .batch_execute(
            r#"create table good (id int primary key, name text unique); create table keyless (id int); create view seen as table good;
               create unlogged table fleeting (id int primary key); create table "Capital" (id int primary key);
               create schema a; create schema b; create table a.twice (id int primary key); create table b.twice (id int primary key);
               create role visitor login; create publication taken for table good (id);"#,
        )
        .unwrap();
    database.batch_execute("select pg_create_logical_replication_slot('theirs', 'pgoutput')").unwrap();
    stack.connect.add(
        "occupied",
        "compose/connector.json",
        &[
            ("database.port", &stack.postgres.port.to_string()),
            ("database.dbname", "postgres"),
            ("slot.name", "of_occupied"),
            ("heartbeat.interval.ms", "0"),
        ],
    );
    let (before, new) =
        (catalog_state(&mut database), || Init::new(&stack, &stack.connect, stack.postgres.url("obstacles")));
    let cases: [(&[&str], &[&str]); 11] = [
        (&["--table", "good", "keyless"], &["no primary key", "ALTER TABLE public.keyless ADD PRIMARY KEY"]),
        (&["--table", "seen"], &["is a view", "name the tables"]),
        (&["--table", "fleeting"], &["SET LOGGED"]),
        (&["--table", "missing"], &["no table missing"]),
        (&["--table", "capital"], &["--table public.Capital"]),
        (&["--table", "twice"], &["a.twice or b.twice"]),
        (&["--preset", "gitea"], &["public.branch, which does not exist"]),
        (&["--table", "good", "--name", "Bad-Name"], &["a-z, 0-9 and _"]),
        (&["--table", "good", "--name", "taken"], &["publication taken, which this command did not make"]),
        (&["--undo", "--name", "theirs"], &["replication slot theirs, which this command did not make"]),
        (&["--undo", "--name", "occupied"], &["connector occupied exists, which this command did not make"]),
    ];
    cases.iter().for_each(|(arguments, words)| new().refuses(arguments, words));

    let (good, nowhere, bare) = (["--table", "good"], format!("127.0.0.1:{}", free_port()), Origin::start("[]"));
    new().refuses(&["--table", "good", "--name", "occupied"], &["connector occupied exists"]);
    let url = stack.postgres.url("obstacles").replace("postgres@", "visitor@");
    Init { url, ..new() }
        .refuses(&good, &["ALTER ROLE visitor REPLICATION", "GRANT CREATE ON DATABASE", "owner of public.good"]);
    Init { brokers: nowhere.clone(), ..new() }.refuses(&good, &["mend --brokers"]);
    Init { connect: format!("http://{nowhere}"), ..new() }.refuses(&good, &["mend --connect"]);
    Init { connect: format!("http://user:secret@{nowhere}"), ..new() }.refuses(&good, &["`connect_auth`"]);
    bare.answer_path("/connectors/", "404 Not Found");
    Init { connect: bare.url.clone(), ..new() }.refuses(&good, &["lacks the plug-in", "plugin.path"]);

    let init = new();
    init.succeeds(&good);
    let (config, connector) = (init.read("fenceline.toml"), init.read("connector.json"));
    init.write("connector.json", &connector.replace(&stack.postgres.port.to_string(), &free_port().to_string()));
    init.refuses(&good, &["the worker refuses the connector", "connector.json"]);
    init.write("connector.json", &connector);
    init.write("fenceline.toml", &format!("{config}\n[[rule]]\ntable = 'public.good'\nkey = 'named:{{name}}'"));
    init.refuses(&["--table", "good", "Capital"], &["would make every update fail", "no rule for public.Capital"]);
    assert_eq!(catalog_state(&mut database), before);
    assert!(stack.connect.request("GET", "/connectors/fenceline-obstacles", &Value::Null).is_err());
    stack.connect.request("DELETE", "/connectors/occupied", &Value::Null).unwrap();
}

#[test]
fn low_wal_level_is_named() {
    let stack = Stack::shared();
    let server = stack.add_postgres(&[]);
    server.create_database("low");
    Init::new(&stack, &stack.connect, server.url("low"))
        .refuses(&["--table", "branch"], &["ALTER SYSTEM SET wal_level = logical"]);
}

#[test]
fn odd_names_stay_text_and_partitions_and_the_preset_work() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_database("odd");
    let names = ["Order", "a.b", "größe", "it's, {x} $init$", "say \"hi\"; --", "a+b (c)", "${env:HOME}"];
    let quoted = names.map(|name| format!("\"{}\"", name.replace('"', "\"\"")));
    for table in &quoted {
        database
            .batch_execute(&format!("create table {table} (\"Nr, ä\" int primary key, \"x\ny\" int unique)"))
            .unwrap();
    }
    database.batch_execute(crate::gitea::SCHEMA).unwrap();
    database
        .batch_execute(
            "create table event (id int, day int, primary key (id, day)) partition by range (day);
             create table event_1 partition of event for values from (0) to (10); alter table release replica identity default",
        )
        .unwrap();
    let init = Init::new(&stack, &stack.connect, stack.postgres.url("odd"));
    let printed = init.succeeds(&[&["--preset", "gitea", "--apply", "--table", "event"], &names[..]].concat());
    assert!(!printed.contains("unverified") && !printed.contains("blind"), "{printed}");
    let (_deployment, _invalidator, mut pod) = init.start(&[]);
    let mut keys = [1, 2].map(|id| names.map(|name| format!("{name}:{id}")).to_vec());
    keys[0].extend(["event:1/1", "event:1/11", "commits-count-1-ref-v1"].map(str::to_owned));
    keys[1].extend(["event:2/1", "commits-count-1-ref-main"].map(str::to_owned));
    let [gone, kept] = keys.each_ref().map(|keys| keys.iter().map(String::as_str).collect::<Vec<_>>());
    database.batch_execute("create table event_2 partition of event for values from (10) to (20)").unwrap();
    assert_only(&mut pod, &gone, &kept, || {
        quoted.iter().for_each(|table| database.batch_execute(&format!("insert into {table} values (1)")).unwrap());
        database.batch_execute("insert into event values (1, 1), (1, 11); delete from release").unwrap();
    });
    init.succeeds(&["--undo", "--apply"]);
}

#[test]
fn strimzi_resources_and_helm_values_hold_the_same_set_up_and_no_password() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_database("manifests");
    let url = stack.postgres.url("manifests").replace("postgres@", "postgres:hunter2@");
    let init = Init { connect: "http://main-connect-api:8083".to_owned(), ..Init::new(&stack, &stack.connect, url) };
    init.succeeds(&["--table", "branch", "--strimzi", "main", "--helm", "--apply"]);
    assert!(catalog_state(&mut database).contains("fenceline_manifests.heartbeat"));

    let resources: Vec<Value> = serde_saphyr::from_multiple(&init.read("strimzi.yaml")).unwrap();
    let (connector, mut settings) = (&resources[0], resources[0]["spec"]["config"].clone());
    assert_eq!(
        connector["metadata"],
        serde_json::json!({"name": "fenceline-manifests", "labels": {"strimzi.io/cluster": "main"}})
    );
    assert_eq!(settings["database.password"], "${secrets:fenceline-manifests-database:password}");
    let mut plain: Value = serde_json::from_str(&init.read("connector.json")).unwrap();
    (settings["connector.class"], settings["tasks.max"]) = (connector["spec"]["class"].clone(), "1".into());
    plain["database.password"] = settings["database.password"].clone();
    assert_eq!(settings, plain);
    assert_eq!(resources[2]["subjects"][0]["name"], "main-connect");

    let chart =
        run("helm template fenceline deploy --set 'applicationNamespaces={app}' --values -", &init.read("values.yaml"));
    assert!(chart.contains("/etc/fenceline/secrets/url") && chart.contains("fenceline-manifests-database"), "{chart}");
    assert!(!(chart + &init.read("strimzi.yaml")).contains("hunter2"));
}
