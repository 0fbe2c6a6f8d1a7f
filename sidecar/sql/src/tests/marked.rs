//! Statements that are each marked with what they must get. The files beside this one list them.

use std::sync::Arc;

use fenceline_schemas::{TableSet, coverage::Schema, engine::Engine};

use super::fixture::{Fixture, schema};
use crate::Parameter::{Integer, Null, Other, Text};

const ENGINES: [(Engine, &str); 2] = [(Engine::Postgres, "postgres"), (Engine::MySql, "mysql")];

/// A line is `statement ==> expected`. A heading names the engines, and MySQL's modes, of the lines below it.
fn check(table: &str, mut judge: impl FnMut(&mut Fixture, &str, &str) -> Option<String>) {
    let (mut wrong, mut count) = (Vec::new(), 0);
    for (engine, name) in ENGINES {
        let (mut fixture, mut applies) = (Fixture::new(engine), false);
        for line in table.lines().filter(|line| !line.is_empty() && !line.starts_with("# ")) {
            if let Some(heading) = line.strip_prefix("## ") {
                applies = heading.contains(name);
                let modes = heading.split(' ').filter(|word| word.starts_with(char::is_uppercase));
                fixture.session.modes = modes.map(String::from).collect();
            } else if applies {
                let (sql, expected) = line.split_once(" ==> ").expect(line);
                let got = judge(&mut fixture, &sql.replace('↵', "\n"), expected);
                wrong.extend(got.map(|got| format!("{name}: {line}\n    got {got}")));
                count += 1;
            }
        }
    }
    assert!(wrong.is_empty() && count > 50, "{}", wrong.join("\n"));
}

#[test]
fn each_read_gets_its_tags_or_its_refusal() {
    check(include_str!("reads.txt"), |fixture, sql, expected| {
        Some(fixture.verdict(sql, &[])).filter(|got| got != expected)
    });
}

#[test]
fn each_statement_changes_its_tables() {
    check(include_str!("changes.txt"), |fixture, sql, expected| {
        let expected = match expected {
            "all" => TableSet::ALL,
            "none" => TableSet::NONE,
            names => names.split(' ').fold(TableSet::NONE, |set, name| set | TableSet::of(name)),
        };
        let got = fixture.analyzer.changes(&fixture.schema, sql.as_bytes());
        (got != expected).then(|| got.to_string())
    });
}

#[test]
fn parameters_pin_like_literals_and_must_match() {
    let text = |text: &str| Text(text.into());
    let (mut postgres, mut mysql) = (Fixture::new(Engine::Postgres), Fixture::new(Engine::MySql));
    let sql = "select * from a where s = $2 and id in ($1, $3, $1)";
    assert_eq!(postgres.verdict(sql, &[Integer(-1), text("x"), text("7")]), "a:id=-1 a:id=7");
    assert_eq!(postgres.verdict(sql, &[Integer(1), text("x"), Null]), "a:id=1");
    assert_eq!(postgres.verdict(sql, &[Integer(1), text("x"), Other]), "a:*");
    assert_eq!(postgres.verdict(sql, &[Integer(i128::MIN), text("x"), Null]), "a:*");
    assert_eq!(postgres.verdict(sql, &[Integer(1), text(" Now"), Null]), "clock");
    assert_eq!(postgres.verdict(sql, &[Integer(1), Null]), "parameters");
    assert_eq!(postgres.verdict(sql, &[Integer(1), Null, Null, Null]), "parameters");
    let sql = "select '?' from a /* ? */ where s = ? and (id = ? or k = ?)";
    assert_eq!(mysql.verdict(sql, &[text("now"), Integer(1), Integer(2)]), "a:id=1 a:k=2");
    assert_eq!(mysql.verdict(sql, &[Null, text("1x"), Integer(2)]), "a:*");
    assert_eq!(mysql.verdict(sql, &[Null, Null]), "parameters");
}

#[test]
fn another_schema_or_search_path_is_judged_afresh() {
    let mut fixture = Fixture::new(Engine::Postgres);
    assert_eq!(fixture.verdict("select * from a", &[]), "a:*");
    fixture.session.search_path.swap(1, 2);
    assert_eq!(fixture.verdict("select * from a", &[]), "other.a:*");
    fixture.session.search_path.insert(1, "information_schema".into());
    assert_eq!(fixture.verdict("select * from tables", &[]), "unknown_table");
    for round in 0..20 {
        // Dropped first, so that the allocator could give its address again.
        fixture.schema = Arc::default();
        fixture.schema = Arc::new(if round % 2 == 0 { schema(Engine::Postgres) } else { Schema::default() });
        assert_eq!(fixture.verdict("select * from app.a", &[]), ["a:*", "unknown_table"][round % 2]);
    }
}

#[test]
fn names_ignore_case_only_where_the_server_does() {
    let mut fixture = Fixture::new(Engine::MySql);
    let sql = "select * from APP.mixed x where X.id = 1";
    assert_eq!(fixture.verdict(sql, &[]), "unknown_table");
    fixture.schema = Arc::new(Schema { names_ignore_case: true, ..schema(Engine::MySql) });
    assert_eq!(fixture.verdict(sql, &[]), "Mixed:id=1");
    assert_eq!(fixture.reads(sql, &[]).1.map(|reads| reads.tables), Ok(TableSet::of("mixed")));
}

#[test]
fn operators_and_casts_of_users_are_refused_also_where_they_are_implied() {
    let mut fixture = Fixture::new(Engine::Postgres);
    let names = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
    let (user_operators, user_casts) = (names(&["=", "~~", "<=", "*"]), names(&["int4", "json", "mood"]));
    fixture.schema = Arc::new(Schema { user_operators, user_casts, ..schema(Engine::Postgres) });
    for part in ["n = 1", "n in (1)", "nullif(n, 1)", "case n when 1 then 2 end", "s like 'a'", "n between 1 and 2"] {
        assert_eq!(fixture.verdict(&format!("select {part} from a"), &[]), "operator", "{part}");
    }
    assert_eq!(fixture.verdict("select 1 from a natural join b", &[]), "operator");
    for part in ["s::integer", "cast(s as int[])", "to_json(s)"] {
        assert_eq!(fixture.verdict(&format!("select {part} from a"), &[]), "cast", "{part}");
    }
    assert_eq!(fixture.verdict("select *, count(*), s::text from a where n > 1", &[]), "a:*");
    assert_eq!(fixture.analyzer.changes(&fixture.schema, b"select s::int from a"), TableSet::ALL);
}
