//! Statements that are large, deep or slow to parse.

use std::thread;

use fenceline_schemas::{TableSet, engine::Engine};

use super::fixture::Fixture;
use crate::{MAX_STATEMENT_BYTES, STACK_BYTES};

fn list(numbers: std::ops::Range<usize>) -> String {
    numbers.map(|number| number.to_string()).collect::<Vec<_>>().join(",")
}

#[test]
fn largest_group_gives_way_to_its_table_past_256_tags() {
    let mut fixture = Fixture::new(Engine::Postgres);
    let mut tags = |a, b| {
        let sql = format!("select 1 from a, b where a.id in ({}) and b.id in ({})", list(0..a), list(0..b));
        let verdict = fixture.verdict(&sql, &[]);
        (verdict.split(' ').count(), verdict.contains("a:*"), verdict.contains("b:*"))
    };
    assert_eq!(tags(200, 56), (256, false, false));
    assert_eq!(tags(200, 57), (58, true, false));
    assert_eq!(tags(57, 200), (58, false, true));
    assert_eq!(tags(256, 256), (2, true, true));
    assert_eq!(tags(9000, 2), (3, true, false));
}

#[test]
fn statement_past_the_limit_is_refused_unread() {
    let mut fixture = Fixture::new(Engine::MySql);
    let sql = format!("select * from a where s = '{}'", "x".repeat(MAX_STATEMENT_BYTES));
    let (shape, reads) = fixture.reads(&sql, &[]);
    assert_eq!((&*shape.text, reads.unwrap_err().name()), ("select * from a where s = …", "too_large"));
    assert_eq!(fixture.analyzer.changes(&fixture.schema, sql.as_bytes()), TableSet::ALL);
}

/// Each is a start, what opens a level, the middle, and what closes a level.
const NESTINGS: [[&str; 4]; 27] = [
    ["select * from a where ", "(", "id = 1", ")"],
    ["select * from a where ", "not ", "id = 1", ""],
    ["select * from a where ", "- ", "1", ""],
    ["select * from a where ", "1+", "1", ""],
    ["select * from a where ", "id=1 or ", "id=1", ""],
    ["select * from a where ", "(id=1 or k=1 and ", "id=1", ")"],
    ["select * from a where ", "id in (select id from a where ", "id=1", ")"],
    ["select * from a where ", "id in ((", "select 1", "))"],
    ["select * from a where ", "case when ", "1", " then 1 end"],
    ["select * from a where ", "cast(", "1", " as char)"],
    ["select * from a where ", "position(", "1", ")"],
    ["select * from a where ", "substring(convert(floor(", "1", ", 1, 1, 1)))"],
    ["select * from a where ", "interval ", "1", " day"],
    ["select * from a where ", "array[", "1", "]"],
    ["select * from a where ", "a.lower(", "1", ")"],
    ["select * from a where n", "", "", " is null"],
    ["select * from a where n", "", "", "::int"],
    ["select * from a where n::int", "", "", "[]"],
    ["select * from a where n", "", "", ".n"],
    ["select * from a where n", "", "", " div n"],
    ["select * from ", "(select * from ", "a", ") a"],
    ["select * from ", "((select * from ", "a", ") a join a on 1)"],
    ["select * from ", "a join ", "a", " on 1"],
    ["select * from a", "", "", ",a"],
    ["", "(", "select * from a", ")"],
    ["", "with a as (", "select * from a", ") select 1"],
    ["select * from a", "", "", " union select 1"],
];

#[test]
fn no_nesting_overflows_the_stack_or_takes_exponential_time() {
    let run = || {
        for engine in [Engine::Postgres, Engine::MySql] {
            let mut fixture = Fixture::new(engine);
            for [start, open, middle, close] in NESTINGS {
                for depth in [20, 30, 62, 590, 4000] {
                    // Left open, it fails at the very end, and the parser tries every other reading.
                    for closed in [depth, 0] {
                        let sql = format!("{start}{}{middle}{}", open.repeat(depth), close.repeat(closed));
                        let verdict = fixture.verdict(&sql, &[]);
                        assert!(depth < 4000 || open.is_empty() || !verdict.contains(':'), "{start}{open}: {verdict}");
                        fixture.analyzer.changes(&fixture.schema, sql.as_bytes());
                    }
                }
            }
            // The deepest of each kind at once.
            let joins = format!("select * from {}a on ", "a join ".repeat(64));
            for open in ["(", "lower(", "cast(", "1 in (", "exists (select * from (select "] {
                let sql = format!("{joins}{}{}1", open.repeat(62), "1+".repeat(3500));
                assert!(!fixture.verdict(&sql, &[]).contains(':'));
            }
        }
    };
    // Three quarters of the stack, so that another compiler's frames fit too.
    thread::Builder::new().stack_size(STACK_BYTES / 4 * 3).spawn(run).unwrap().join().unwrap();
}

#[test]
fn many_equalities_cost_precision_and_not_time() {
    let tables: Vec<_> = (0..200).map(|at| format!("a t{at}")).collect();
    let links: Vec<_> = (1..200).rev().map(|at| format!("t{at}.id = t{}.id", at - 1)).collect();
    let sql = format!("select 1 from {} where t0.id = 1 and {}", tables.join(","), links.join(" and "));
    let run = move || Fixture::new(Engine::Postgres).verdict(&sql, &[]);
    assert_eq!(thread::Builder::new().stack_size(STACK_BYTES).spawn(run).unwrap().join().unwrap(), "a:*");
}
