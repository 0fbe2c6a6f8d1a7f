//! The connector has a login of its own, and gets no more than it needs.

use fenceline_integration_tests::Topics;

use super::*;

fn settings(stack: &Stack, name: &str) -> Value {
    stack.connect.request("GET", &format!("/connectors/{name}/config"), &Value::Null).unwrap()
}

#[test]
fn postgresql_connector_can_read_no_table_and_a_refused_login_leaves_no_trace() {
    let stack = Stack::shared();
    let server = stack.add_postgres(&["wal_level=logical", "max_slot_wal_keep_size=1GB"]);
    server.require_tls(&stack.authority);
    let mut database = server.create_empty_database("apart");
    database
        .batch_execute(
            "create role admin login superuser password 'correct-horse'; create role application; revoke connect on database apart from public;
             create schema shop authorization application; set role application; create table shop.product (id int primary key); reset role",
        )
        .unwrap();
    let init = Init::new(&stack, &stack.connect, server.url("apart").replace("postgres@", "admin:correct-horse@"));
    let roles = |database: &mut postgres::Client| {
        database.query("select from pg_roles where rolname like 'fenceline%'", &[]).unwrap().len()
    };
    init.succeeds(&["--table", "product"]);
    let connector = init.read("connector.json");
    init.write("connector.json", &connector.replace("\"prefer\"", "\"disable\""));
    init.refuses(&["--table", "product"], &["pg_hba.conf", "let its user log in from the worker"]);
    assert_eq!(roles(&mut database), 0);
    init.write("connector.json", &connector);

    init.succeeds(&["--table", "product", "--apply"]);
    let made = settings(&stack, "fenceline-apart");
    assert!(made["database.user"] == "fenceline_apart_connector" && !made.to_string().contains("horse"), "{made}");
    let files = fs::read_dir(init.dir.path()).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
    assert!(!files.collect::<String>().contains(made["database.password"].as_str().unwrap()));
    assert!(database.batch_execute("set local role fenceline_apart_connector; table shop.product").is_err());
    // The application's pg_dump must be able to read the heartbeat table.
    database.batch_execute("set local role application; table fenceline_apart.heartbeat").unwrap();
    let (_deployment, invalidator, mut pod) = init.start(&[]);
    assert_only(&mut pod, &["product:1"], &["product:2"], || {
        assert!(!init.succeeds(&["--table", "product", "--apply"]).contains("as in connector.json"));
        database.batch_execute("insert into shop.product values (1)").unwrap();
    });
    drop((invalidator, pod));
    init.succeeds(&["--undo", "--apply"]);
    assert_eq!(roles(&mut database), 0);
}

#[test]
fn mysql_connector_reads_only_its_tables_and_keeps_no_ddl_of_other_databases() {
    let stack = Stack::shared();
    let server = stack.add_mariadb();
    let (mut other, mut database) = (server.create_empty_database("payroll"), server.create_empty_database("separate"));
    other.query_drop("create table salary_before (id int); create user admin identified by 'correct-horse'; grant all on *.* to admin with grant option").unwrap();
    database
        .query_drop("create table product (id int primary key, note longtext); create table maker (id int primary key)")
        .unwrap();
    let init = Init::new(&stack, &stack.connect, server.url("separate").replace("root@", "admin:correct-horse@"));
    let init = init.with_rules("product", &[("separate.product", "note:{note}")]);
    init.succeeds(&["--table", "product", "--apply"]);
    assert!(!settings(&stack, "fenceline-separate").to_string().contains("horse"));
    let grants = database.query::<String, _>("show grants for fenceline_separate_connector").unwrap().concat();
    assert!(grants.contains("`product`") && !grants.contains("maker") && !grants.contains("`separate`.*"), "{grants}");

    // A user who may not make logins leaves the connector's alone, with the first run's files and without them.
    other.query_drop("create user deployer identified by 'battery-staple'; grant all on separate.* to deployer; grant process, replication client, replication slave on *.* to deployer").unwrap();
    let deployer =
        || Init::new(&stack, &stack.connect, server.url("separate").replace("root@", "deployer:battery-staple@"));
    let (before, with_files) = (settings(&stack, "fenceline-separate"), deployer());
    for file in ["fenceline.toml", "connector.json"] {
        with_files.write(file, &init.read(file));
    }
    with_files.succeeds(&["--table", "product", "--apply"]);
    deployer().refuses(&["--table", "product"], &["fenceline_separate_connector", "the user who made it"]);
    assert_eq!(settings(&stack, "fenceline-separate"), before);
    with_files.write("connector.json", &init.read("connector.json").replace("database.user", "database.usr"));
    with_files.refuses(&["--table", "product"], &["lacks database.user"]);

    // A new rule gives the connector's login another table.
    init.write(
        "fenceline.toml",
        &(init.read("fenceline.toml") + "\n[[rule]]\ntable = 'separate.maker'\nkey = 'maker:{id}'\n"),
    );
    init.succeeds(&["--table", "product", "--apply"]);
    let (_deployment, invalidator, mut pod) = init.start(&[]);
    assert_only(&mut pod, &["maker:1", "product:1"], &["maker:2", "product:2"], || {
        other.query_drop("create table salary_after (id int); alter table salary_before add x int; insert into salary_before values (1, 1)").unwrap();
        database.query_drop("alter table payroll.salary_after add x int").unwrap();
        database
            .query_drop("insert into maker values (1); insert into product values (1, repeat('x', 2000000))")
            .unwrap();
    });
    let history = Topics::new(&stack.kafka.address).values("fenceline_separate.history").concat();
    let history = String::from_utf8_lossy(&history);
    assert!(history.contains("product") && !history.contains("salary"), "{history}");
    drop((invalidator, pod));
    init.succeeds(&["--undo", "--apply"]);
}
