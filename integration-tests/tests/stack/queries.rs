//! The query cache's commands, as an adapter sends them, and what an operator is shown.

use fenceline_integration_tests::{Process, QueryOptions, QuerySetup, Redis, Reply, eventually};
use fenceline_schemas::TableSet;
use mysql::prelude::Queryable;

use super::*;

const TABLES: &str =
    "create table item (id int primary key, name varchar(40)); create table visit (id int primary key);
    insert into item values (1, 'kettle'), (2, 'pan')";
const SECRET: &str = "s3cret";

/// Runs statements on one connection, and gives the first value of the last one.
type Connection<'a> = &'a mut dyn FnMut(&str) -> String;

fn words(reply: Reply) -> Vec<Vec<u8>> {
    let Reply::Array(items) = reply else { panic!("{}", reply.text()) };
    items.into_iter().map(|item| if let Reply::Bulk(bytes) = item { bytes } else { item.text().into() }).collect()
}

/// The connection's context, or the reason for which it is refused.
fn check(redis: &mut Redis, dialect: &str, connection: Connection<'_>) -> Result<String, String> {
    let sql = String::from_utf8(words(redis.call(&["FL.CHECK", dialect])).remove(0)).unwrap();
    let answer = words(redis.call(&["FL.CHECK", dialect, &connection(&sql)]));
    let text = String::from_utf8(answer[1].clone()).unwrap();
    if answer[0] == b"ok" { Ok(text) } else { Err(text) }
}

/// Asks for a statement under its own text as the key, and fills after a miss. Gives `hit`, `miss` or the refusal.
fn query(redis: &mut Redis, context: &str, written: Option<&str>, statement: &[&str]) -> String {
    let key = format!("fl:q:{:.200}", statement.concat());
    let (since, tables) = written.map_or((0, TableSet::NONE), |table| (i64::MAX, TableSet::of(table)));
    let (since, tables) = (since.to_string(), tables.to_string());
    let answer = words(redis.call(&[&["FL.QUERY", &key, &since, &tables, context], statement].concat()));
    if let [_, lease, header, _, tags @ ..] = &answer[..]
        && answer[0] == b"miss"
    {
        let (value, count) = ([header, &b"rows"[..]].concat(), tags.len().to_string());
        let mut fill = vec![b"FL.FILL", key.as_bytes(), &value, lease, b"DEPENDS", count.as_bytes()];
        fill.extend(tags.iter().map(Vec::as_slice));
        redis.call(&fill);
    }
    String::from_utf8_lossy(&answer[usize::from(answer[0] == b"refused")]).into()
}

fn command(pod: &Pod, arguments: &[&str]) -> (i32, String) {
    let output = Process::command(BINARY).args(arguments).arg("--socket").arg(&pod.socket).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn results_hit_until_their_rows_change(setup: &mut QuerySetup, connection: Connection<'_>, placeholder: &str) {
    let redis = &mut setup.pods[0].redis();
    let context = check(redis, setup.dialect, connection).unwrap();
    let by_id = format!("select name from item where id = {placeholder}");
    let by_name = format!("select id from item where name = '{SECRET}' /* {SECRET} */");
    let statements = [&[&by_id, "i1"][..], &[&by_id, "i2"], &[&by_name]];
    let outcomes = |redis: &mut Redis, written| statements.map(|statement| query(redis, &context, written, statement));
    eventually("the results outlive a new sidecar's doubt", || {
        outcomes(redis, None);
        let ttls = statements.map(|statement| redis.call(&["TTL", &format!("fl:q:{}", statement.concat())]));
        ttls.iter().all(|ttl| *ttl > Reply::Integer(600)).then_some(()).ok_or(ttls)
    });
    assert_eq!(outcomes(redis, Some("visit")), ["hit"; 3]);
    assert_eq!(outcomes(redis, Some("item")), ["miss"; 3]);
    connection("update item set name = 'pot' where id = 2");
    setup.catch_up();
    assert_eq!(outcomes(redis, None), ["hit", "miss", "miss"]);
    let changes = |redis: &mut Redis, sql| redis.call(&["FL.CHANGES", setup.dialect, sql]).text().parse();
    assert_eq!(changes(redis, "delete from visit"), Ok(TableSet::of("visit")));
    assert_eq!(changes(redis, "call anything()"), Ok(TableSet::ALL));

    let (huge, deep) = (
        "select 1 from item where id in (1".to_owned() + &",1".repeat(2 << 20) + ")",
        format!("select {}1{} from item", "(".repeat(20_000), ")".repeat(20_000)),
    );
    let text = format!("t{}", SECRET.repeat(50_000));
    let refused = [&[huge.as_str()][..], &[&deep], &[&by_id, &text], &["select now() from item where id <id"]];
    let reasons = refused.map(|statement| query(redis, &context, None, statement));
    assert_eq!(reasons, ["too_large", "too_large", "large_parameters", "clock"]);
    assert_eq!(query(redis, "{forged", None, &["select 2 from item"]), "no_schema");
    assert!(redis.call(&["FL.QUERY", "fl:q:x", "0", "0", &context, &by_id, "x1"]).text().starts_with("-INVALID"));

    let (pod, page) = (&setup.pods[0], setup.pods[0].node.page());
    for shown in [&command(pod, &["queries"]).1, &page] {
        assert!(
            ["from item", "(clock)", "(too_large)"].iter().all(|part| shown.to_lowercase().contains(part)),
            "{shown}"
        );
        assert!(!shown.contains(SECRET), "{shown}");
    }
    assert!(page.contains("&lt;") && !page.contains("<i"));
    let (code, tags) = command(pod, &["explain", "--sql", &by_id, "--parameter", "7"]);
    assert!(code == 0 && tags.starts_with("fl:t:") && tags.ends_with(".item:id=7\n"), "{tags}");
    let (code, refusal) = command(pod, &["explain", "--sql", "select * from item for update"]);
    assert!(code == 1 && refusal.starts_with("not cached (locking_read)"), "{refusal}");
}

/// Each case is a statement, the one that undoes it, and the refusal that it causes. Without one it changes the context.
fn sessions_are_told_apart(setup: &QuerySetup, connection: Connection<'_>, cases: &[(&str, &str, Option<&str>)]) {
    let redis = &mut setup.pods[0].redis();
    let usual = check(redis, setup.dialect, connection).unwrap();
    for &(change, undo, refusal) in cases {
        connection(change);
        let checked = check(redis, setup.dialect, connection);
        assert_eq!(checked.as_ref().err().map(String::as_str), refusal, "{change}");
        assert_ne!(checked.as_ref(), Ok(&usual), "{change}");
        connection(undo);
    }
    assert_eq!(check(redis, setup.dialect, &mut |_| String::new()), Err("unreadable_check".into()));
    assert!(command(&setup.pods[0], &["queries"]).1.contains("(other_database)"));
}

#[test]
fn on_postgresql() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_empty_database("queries");
    database.batch_execute(TABLES).unwrap();
    let options = QueryOptions { config: SHORT_LAG, ..QueryOptions::default() };
    let mut setup = QuerySetup::new(&stack, BINARY, &stack.postgres.url("queries"), options);
    let connection = &mut |sql: &str| {
        let mut messages = database.simple_query(sql).unwrap().into_iter().rev();
        let row = messages.find_map(|message| match message {
            postgres::SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        });
        row.unwrap_or_default()
    };
    results_hit_until_their_rows_change(&mut setup, connection, "$1");
    let beat = |sign| format!("begin; update fenceline_queries.heartbeat set at = now() {sign} interval '5 s'");
    let cases = [
        ("set time zone 'Asia/Tokyo'", "reset time zone", None),
        ("set search_path = fenceline_queries, public", "reset search_path", None),
        ("set role pg_monitor", "reset role", None),
        ("set standard_conforming_strings = off", "reset all", Some("unusual_session")),
        ("begin; update fenceline_queries.heartbeat_id set id = 'other'", "rollback", Some("other_database")),
        (&beat('-'), "rollback", Some("old_heartbeat")),
        (&beat('+'), "rollback", Some("old_heartbeat")),
        ("create temporary table item (id int)", "drop table item", Some("unusual_session")),
    ];
    sessions_are_told_apart(&setup, connection, &cases);
}

#[test]
fn on_mysql() {
    let stack = Stack::shared();
    let server = stack.add_mariadb();
    // Its tables of the same names must not make a write count as one to all tables.
    server.create_empty_database("my_queries_test").query_drop(TABLES).unwrap();
    let mut database = server.create_empty_database("my_queries");
    database.query_drop(TABLES).unwrap();
    let options = QueryOptions { config: SHORT_LAG, ..QueryOptions::default() };
    let mut setup = QuerySetup::new(&stack, BINARY, &server.url("my_queries"), options);
    let connection = &mut |sql: &str| database.query_first(sql).unwrap().unwrap_or_default();
    results_hit_until_their_rows_change(&mut setup, connection, "?");
    let level = |name| format!("set session transaction isolation level {name}");
    let beat = "fenceline_my_queries_heartbeat";
    let cases = [
        ("set time_zone = '+09:00'", "set time_zone = default", None),
        ("set sql_mode = 'ANSI'", "set sql_mode = default", None),
        ("set names utf8mb4 collate utf8mb4_bin", "do 0", None),
        ("set names latin1", "set names utf8mb4", Some("unusual_session")),
        ("set sql_auto_is_null = 1", "set sql_auto_is_null = 0", Some("unusual_session")),
        (&level("read uncommitted"), &level("repeatable read"), Some("unusual_session")),
        (&format!("begin; update {beat}_id set id = 'other'"), "rollback", Some("other_database")),
        (&format!("begin; update {beat} set at = at - interval 5 second"), "rollback", Some("old_heartbeat")),
        ("use mysql", "use my_queries", None),
    ];
    sessions_are_told_apart(&setup, connection, &cases);
}
