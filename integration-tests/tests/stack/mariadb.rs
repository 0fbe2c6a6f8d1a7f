//! The example on MariaDB or MySQL.

use fenceline_integration_tests::Topics;
use mysql::prelude::Queryable;

use super::*;

const CASCADE_RULE: &str = "[[rule]]\ntable = 'forge.repository'\nprefix = 'ref:{id}/'\non = ['delete']";

#[test]
fn mariadb_is_followed_with_either_source_of_the_stored_offset() {
    let stack = Stack::shared();
    let server = stack.add_mariadb();
    let mut database = server.create_database("forge");
    let topics = Topics::new(&stack.kafka.address);
    ["branch", "repository"].into_iter().for_each(|table| topics.create(&format!("maria.forge.{table}"), 2));
    let port = server.port.to_string();
    let overrides = [
        server.connector_class(),
        ("database.port", &*port),
        ("database.include.list", "forge"),
        ("schema.history.internal.kafka.bootstrap.servers", &stack.kafka.address),
    ];
    stack.connect.add("maria", "compose/connector-mariadb.json", &overrides);
    let deployment = |bus: &str, proof: &str, rule: &str| {
        let config = format!(
            "[kafka]\nbrokers = '{}'\nbus = '{bus}'\n[[namespace]]\nprefix = 'ref:'\nttl = '1h'\n
             [[source]]\nname = 'maria'\ntopic_prefix = 'maria'\nheartbeat_table = 'forge.heartbeat'\n{proof}\n
             [[rule]]\ntable = 'forge.branch'\nkey = 'ref:{{repo_id}}/{{name}}'\nversion = 'version'\nold_row = 'full'\n{rule}",
            stack.kafka.address
        );
        Deployment::new(BINARY, &config, Some(stack.logs.join(bus)))
    };
    let rest = format!("connect_url = '{}'", stack.connect.url);
    let cells = [
        deployment("maria_rest", &rest, CASCADE_RULE),
        deployment("maria_topic", "offsets_topic = 'connect-offsets'", CASCADE_RULE),
    ];
    let [(_first, [mut pod]), (_second, [mut other])] = cells.each_ref().map(Deployment::start_all);
    let mut sql = |statement: &str| database.query_drop(statement).unwrap();

    assert_exact(&mut other, MAIN, || assert_exact(&mut pod, MAIN, || sql(INSERT_MAIN)));
    sql("flush binary logs");
    assert_exact(&mut other, MAIN, || {
        assert_exact(&mut pod, MAIN, || sql("update branch set name = 'größe', version = 2"))
    });
    let announced = topics.end_offsets("maria.forge.branch");
    assert_exact(&mut pod, "ref:1/größe", || sql("delete from repository"));
    assert_eq!(topics.end_offsets("maria.forge.branch") != announced, server.logs_cascades());
    pod.write_local(MAIN, "old");
    sql("truncate branch");
    pod.until_status(MAIN, 404);

    let url = format!("mysql://root@127.0.0.1:{port}/forge");
    assert_eq!(problems(&cells[0], Some(&url)), [""; 0]);
    let found = problems(&deployment("maria_rest", &rest, ""), Some(&url));
    assert!(
        found.len() == 1 && found[0].starts_with("fail: cascade: add a [[rule]] with table = \"forge.repository\""),
        "{found:?}"
    );
    stack.connect.request("DELETE", "/connectors/maria", &Value::Null).unwrap();
}
