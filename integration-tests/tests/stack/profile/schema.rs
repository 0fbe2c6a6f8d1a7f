//! The schema that a coverage carries, as it is read from real catalogs.

use fenceline_config::{Secret, Tracked};
use fenceline_invalidator::{database::Session, profile::probe::read_schema};
use fenceline_schemas::coverage::{Changes, Schema, Tracking};
use mysql::prelude::Queryable;

use super::*;

/// Reads the schema with these tables tracked, each with the columns `id` and `up`.
fn read(url: String, tables: &[&str]) -> Schema {
    let tracked =
        tables.iter().map(|table| Tracked { table: (*table).into(), columns: vec!["id".into(), "up".into()] });
    read_schema(&mut Session::open(&Secret::Inline(url)).unwrap(), &Vec::from_iter(tracked)).unwrap()
}

/// A line for each relation: its name, its tag columns or why it has none, and what else a write to it changes.
fn lines(schema: &Schema) -> Vec<String> {
    let lines = schema.relations.iter().map(|relation| {
        let tracking = match &relation.tracking {
            Tracking::Tracked(table) => Vec::from_iter(table.tag_columns.iter().map(|column| &*column.name)).join(" "),
            other => format!("{other:?}"),
        };
        let changes = if let Changes::Tables(names) = &relation.changes { names.join(" ") } else { "any".to_owned() };
        format!("{}: {tracking} -> {changes}", relation.name).trim_end().to_owned()
    });
    lines.collect()
}

#[test]
fn postgresql_schema_shows_what_each_relation_is_and_reaches_even_under_a_migrations_lock() {
    let stack = Stack::shared();
    let mut database = stack.postgres.create_empty_database("described");
    database
        .batch_execute(
            "create extension citext; create type pair as (what regclass[]);
             create table a (id int primary key, up uuid); alter table a replica identity full;
             create table b (id int primary key, up int references a on delete set null) partition by list (id);
             create table b1 partition of b for values in (1); create table b2 partition of b for values in (2);
             create table c (id int primary key, up int references b on update cascade); create table d (id int references a);
             create table e (id int primary key, p pair); create table f (id int primary key); alter table f enable row level security;
             create table g (id int primary key); create unlogged table g1 () inherits (g);
             create table h (id int primary key); create table i (id int references h on delete cascade);
             create function fires() returns trigger language plpgsql as 'begin return new; end';
             create trigger fires after update on i for each row execute function fires();
             create table r (id int); create rule r as on insert to r do also delete from d;
             create sequence s; create view v as table a; create temp table t (id int);
             create function \"Abs\"(int, text) returns bool language sql immutable as 'select true';
             create operator <#> (leftarg = int, rightarg = text, function = \"Abs\");
             create function of_pair(pair) returns int language sql as 'select 1'; create cast (pair as int) with function of_pair",
        )
        .unwrap();
    database.batch_execute("begin; lock a, b, c, e, i in access exclusive mode").unwrap();
    let schema = read(
        stack.postgres.url("described"),
        &["public.a", "public.b", "public.e", "public.f", "public.g", "public.v"],
    );
    let expected = [
        "a: id up -> b b1 b2 c",
        "b: id -> b1 b2 c",
        "b1: Untracked -> b c",
        "b2: Untracked -> b c",
        "c: Untracked ->",
        "d: Untracked ->",
        "e: VolatileColumn ->",
        "f: RowSecurity ->",
        "g: Unverified -> g1",
        "g1: Untracked -> g",
        "h: Untracked -> any",
        "i: Untracked -> any",
        "r: Untracked -> any",
        "s: View -> any",
        "v: View -> any",
    ];
    assert_eq!(lines(&schema), expected);
    assert_eq!(schema.user_functions, ["abs", "citextrecv", "citextsend", "of_pair"]);
    assert_eq!((schema.user_operators, schema.user_casts), (vec!["<#>".into()], vec!["int4".into(), "pair".into()]));
}

#[test]
fn mysql_schema_assumes_the_worst_of_triggers_that_its_user_may_not_see() {
    let stack = Stack::shared();
    let server = stack.add_mariadb();
    let mut database = server.create_empty_database("described");
    database
        .query_drop(
            "create table a (id int primary key, up tinyint(1)); create table b (id int primary key, up int, foreign key (up) references a (id) on delete cascade);
             create table c (id int primary key, up int as (id + 1) virtual); create table d (id int primary key);
             create trigger fires after insert on d for each row delete from a; create view v as select id from a;
             create function Own() returns int deterministic return 1;
             create user watcher@'127.0.0.1'; grant select on described.* to watcher@'127.0.0.1'; grant process on *.* to watcher@'127.0.0.1'",
        )
        .unwrap();
    let (url, tracked) = (server.url("described"), ["described.a", "described.b", "described.c"]);
    let schema = read(url.clone(), &tracked);
    let virtual_column = if server.is_mysql { "c: id ->" } else { "c: VolatileColumn ->" };
    assert_eq!(lines(&schema), ["a: id -> b", "b: id up ->", virtual_column, "d: Untracked -> any", "v: View -> any"]);
    assert!(schema.user_functions.contains(&"own".to_owned()) && !schema.names_ignore_case);
    let lines = lines(&read(url.replace("root", "watcher"), &tracked));
    assert!(lines.len() == 5 && lines.iter().all(|line| line.ends_with("any")), "{lines:?}");
}
