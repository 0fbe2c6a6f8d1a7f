//! Feeds arbitrary bytes to the analysis of SQL statements.

use std::{
    collections::BTreeSet,
    sync::{Arc, LazyLock, Mutex},
    thread,
};

use fenceline_schemas::{
    TableSet,
    coverage::{Changes, Relation, Schema, TagColumn, TagKind, TrackedTable, Tracking},
    engine::Engine,
};
use fenceline_sql::{Analyzer, Parameter, STACK_BYTES, Session};

const MARKED: [&str; 2] = [
    include_str!("../../../sidecar/sql/src/tests/reads.txt"),
    include_str!("../../../sidecar/sql/src/tests/changes.txt"),
];
const MODES: [&str; 3] = ["ANSI_QUOTES", "NO_BACKSLASH_ESCAPES", "PIPES_AS_CONCAT"];

static SCHEMAS: LazyLock<[Arc<Schema>; 2]> = LazyLock::new(|| {
    let table = |name: &str| {
        let tags = [("id", TagKind::Integer), ("k", TagKind::Integer), ("u", TagKind::Uuid)];
        let table = TrackedTable {
            table: format!("app.{name}"),
            columns: ["id", "k", "u", "n", "s", "at", "clock"].map(String::from).into(),
            tag_columns: tags.map(|(name, kind)| TagColumn { name: name.into(), kind }).into(),
            dates: vec!["at".into()],
            times: vec!["clock".into()],
        };
        let (tracking, changes) = (Tracking::Tracked(table), Changes::Tables(Vec::new()));
        Relation { schema: "app".into(), name: name.into(), tracking, changes }
    };
    [Engine::Postgres, Engine::MySql].map(|engine| {
        let relations = ["a", "b", "c"].map(table).into();
        Arc::new(Schema { engine, relations, user_functions: vec!["f".into()], ..Schema::default() })
    })
});

/// It has seen the inputs before this one.
static SEASONED: LazyLock<Mutex<Analyzer>> = LazyLock::new(|| Mutex::new(Analyzer::new(1 << 20)));

/// The statements of the analysis's own tests, for each engine.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let statements = MARKED.iter().flat_map(|table| table.lines()).filter_map(|line| line.split_once(" ==> "));
    let statements = statements.map(|(sql, _)| (0, sql)).chain([(16, "select * from a where id in ($1, ?)")]);
    statements.flat_map(|(flags, sql)| [0, 1].map(|engine| [&[flags | engine], sql.as_bytes()].concat())).collect()
}

/// The bits of the first byte choose the engine, the modes and the number of parameters.
pub fn sql(input: &[u8]) -> bool {
    let Some((&flags, sql)) = input.split_first() else { return false };
    let schema = &SCHEMAS[usize::from(flags & 1)];
    let modes = MODES.iter().enumerate().filter(|(at, _)| flags & (2 << at) != 0).map(|(_, mode)| mode.to_string());
    let session = Session { search_path: vec!["app".into()], modes: modes.collect() };
    let parameters = [Parameter::Integer(i128::MIN), Parameter::Text(sql.into()), Parameter::Null];
    let parameters = &parameters[..usize::from(flags >> 4 & 3)];
    let analyse = || {
        let mut fresh = Analyzer::new(0);
        let (shape, reads) = fresh.reads(("s", schema), &session, sql, parameters);
        let remembered = SEASONED.lock().expect("no input panicked").reads(("s", schema), &session, sql, parameters);
        assert_eq!(remembered, (shape.clone(), reads.clone()));
        assert!(shape.text.len() <= 2048);
        fresh.changes(schema, sql);
        let Ok(reads) = reads else { return false };
        assert!((1..=256).contains(&reads.tags.len()) && BTreeSet::from_iter(&reads.tags).len() == reads.tags.len());
        assert_ne!(reads.tables, TableSet::NONE);
        true
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, analyse);
        thread.expect("a thread starts").join().expect("the analysis does not panic")
    })
}
