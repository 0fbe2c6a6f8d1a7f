//! Runs statements before and after each write, and holds the analysis to what changed.

use std::{
    collections::{BTreeMap, BTreeSet},
    env,
    sync::Arc,
};

use fenceline_config::Secret;
use fenceline_schemas::{
    TableSet,
    coverage::{Relation, Schema, Tracking},
    engine::Engine,
    tags,
};
use fenceline_sql::{Analyzer, Parameter, Reads, Session};

use crate::{
    database::{Database, Prepared, Rows},
    dice::Dice,
    queries,
    schemas::{self, COLUMNS, Design},
    writes,
};

/// For each schema.
const ROUNDS: usize = 2;
/// For each round, which has a session of its own.
const STATEMENTS: usize = 100;
const WRITES: usize = 10;
const MODES: [&str; 4] = ["ANSI_QUOTES", "PIPES_AS_CONCAT", "NO_BACKSLASH_ESCAPES", "HIGH_NOT_PRECEDENCE"];

struct Statement {
    sql: String,
    parameters: Vec<Parameter>,
    reads: Reads,
    prepared: Prepared,
}

struct Oracle {
    database: Database,
    dice: Dice,
    analyzer: Analyzer,
    counts: BTreeMap<String, usize>,
}

pub fn run(database: Database) {
    let first_seed: u64 = env::var("FENCELINE_SEED").map_or(0, |seed| seed.parse().unwrap());
    let cases = if env::var_os("FENCELINE_SWEEP").is_some() { 100_000 } else { 10_000 };
    let dice = Dice { random: fastrand::Rng::with_seed(0), engine: database.engine };
    let mut oracle = Oracle { database, dice, analyzer: Analyzer::new(1 << 20), counts: BTreeMap::new() };
    for seed in (first_seed..).take(cases / (ROUNDS * STATEMENTS * WRITES)) {
        oracle.schema(seed);
    }
    println!("{:?}: {:#?}", oracle.dice.engine, oracle.counts);
    let count = |what: &str| oracle.counts.get(what).copied().unwrap_or(0);
    assert_eq!(count("cases"), cases);
    for (what, percent, of) in [
        ("statements cached", 55, "statements that the database accepts"),
        ("statements pinned", 30, "statements cached"),
        ("cases whose result changed", 3, "cases"),
        ("cases whose change only a pin showed", 7, "cases whose result changed"),
        ("cases that a pin kept valid", 4, "cases"),
        ("writes with known tables", 25, "writes"),
    ] {
        assert!(100 * count(what) >= percent * count(of).max(1), "{what}: under {percent}% of {of}");
    }
}

impl Oracle {
    fn count(&mut self, what: &str, is_so: bool) {
        *self.counts.entry(what.into()).or_default() += usize::from(is_so);
    }

    fn schema(&mut self, seed: u64) {
        self.dice.random.seed(seed);
        let design = schemas::design(&mut self.dice, self.database.has_uuids);
        design.ddl.iter().for_each(|sql| self.database.execute(sql).expect(sql));
        let mut catalog =
            fenceline_invalidator::database::Session::open(&Secret::Inline(self.database.url.clone())).unwrap();
        let schema =
            Arc::new(fenceline_invalidator::profile::probe::read_schema(&mut catalog, &design.tracked).unwrap());
        for _ in 0..ROUNDS {
            let path = self.dice.pick(&[&["s1"][..], &["s2"], &["s1", "s2"], &["s2", "s1"]]);
            let modes: Vec<_> = MODES.into_iter().filter(|_| self.dice.percent(25)).collect();
            let session = self.database.enter(path, &modes);
            for table in design.tables.iter().flat_map(|table| [table; 5]) {
                // A key may be taken, or its parent missing.
                let _ = self.database.execute(&writes::insert(&mut self.dice, table));
            }
            self.round(&design, &schema, &session, &format!("FENCELINE_SEED={seed}, {session:?}"));
            self.database.forget_prepared();
        }
    }

    fn round(&mut self, design: &Design, schema: &Arc<Schema>, session: &Session, place: &str) {
        let statements: Vec<_> = (0..STATEMENTS).map(|_| self.statement(design, schema, session)).collect();
        let prepared: Vec<_> = statements.iter().map(|statement| &statement.prepared).collect();
        let is_ours = |relation: &&Relation| design.tables.contains(&format!("{}.{}", relation.schema, relation.name));
        let tables: Vec<_> = schema.relations.iter().filter(is_ours).collect();
        assert_eq!(tables.len(), design.tables.len());
        // A row that moves between a parent and its child has changed.
        let home = if schema.engine == Engine::Postgres { ", tableoid" } else { "" };
        let dump =
            |table: &&Relation| format!("select {}{home} from {}.{}", COLUMNS.join(", "), table.schema, table.name);
        let dumps: Vec<_> = tables.iter().map(|table| self.database.prepare(&dump(table), &[]).unwrap()).collect();
        let dumps = Vec::from_iter(&dumps);
        let (mut rows, mut results) = (self.database.run(&dumps).unwrap(), self.database.run(&prepared).unwrap());
        for _ in 0..WRITES {
            let (write, new_rows) = self.write(design, &dumps, &rows);
            let changes = self.analyzer.changes(schema, write.as_bytes());
            self.count("writes", true);
            self.count("writes with known tables", changes != TableSet::ALL);
            let mut invalidated = BTreeSet::new();
            for ((table, old), new) in tables.iter().zip(&rows).zip(&new_rows).filter(|((_, old), new)| old != new) {
                let name = &table.name;
                assert!(changes.intersects(&TableSet::of(name)), "violation: {write}\nchanged {name}, with {place}");
                invalidated.extend(tags_of_change(table, old, new));
            }
            let new_results = self.database.run(&prepared).unwrap();
            for ((statement, old), new) in statements.iter().zip(&results).zip(&new_results) {
                let Statement { sql, parameters, reads, prepared: _ } = statement;
                let hit: Vec<_> = reads.tags.iter().filter(|tag| invalidated.contains(*tag)).collect();
                assert!(
                    old == new || (!hit.is_empty() && reads.tables.intersects(&changes)),
                    "violation: {sql}\n{parameters:?} has the tags {:?}\nbut {write}\nmade {old:?}\ninto {new:?}\nwith {place}\n{}",
                    reads.tags.iter().map(|tag| tag.escape_ascii().to_string()).collect::<Vec<_>>(),
                    design.ddl.join(";\n"),
                );
                let reads_changed_table =
                    reads.tags.iter().any(|tag| invalidated.contains(&tags::widened(tag).unwrap()));
                self.count("cases", true);
                self.count("cases whose result changed", old != new);
                self.count("cases whose change only a pin showed", old != new && hit.iter().all(|tag| is_pin(tag)));
                self.count("cases that a pin kept valid", reads_changed_table && hit.is_empty());
            }
            (rows, results) = (new_rows, new_results);
        }
    }

    /// The next one that both the database and the analysis accept.
    fn statement(&mut self, design: &Design, schema: &Arc<Schema>, session: &Session) -> Statement {
        for _ in 0..1000 {
            let (sql, parameters) = queries::statement(&mut self.dice, &design.tables);
            let (_, reads) = self.analyzer.reads(("s", schema), session, sql.as_bytes(), &parameters);
            self.count("statements", true);
            let Ok(prepared) = self.database.prepare(&sql, &parameters) else { continue };
            if self.database.run(&[&prepared]).is_err() {
                continue;
            }
            self.count("statements that the database accepts", true);
            match reads {
                Ok(reads) => {
                    self.count("statements cached", true);
                    self.count("statements pinned", reads.tags.iter().any(|tag| is_pin(tag)));
                    return Statement { sql, parameters, reads, prepared };
                }
                Err(refusal) => self.count(&format!("statements refused as {}", refusal.name()), true),
            }
        }
        panic!("the database is gone, or nearly every statement is refused: {:#?}", self.counts);
    }

    /// The next one that changes a row, and all rows after it.
    fn write(&mut self, design: &Design, dumps: &[&Prepared], rows: &[Rows]) -> (String, Vec<Rows>) {
        for _ in 0..1000 {
            let write = writes::write(&mut self.dice, &design.tables);
            // Many break a constraint, which shows as no change.
            let _ = self.database.execute(&write);
            let new_rows = self.database.run(dumps).unwrap();
            if new_rows != rows {
                return (write, new_rows);
            }
        }
        panic!("no write changes anything");
    }
}

fn is_pin(tag: &[u8]) -> bool {
    !tag.ends_with(b"*")
}

/// The fewest tags that the invalidator may give: the table's, and those of the rows that came or went.
fn tags_of_change(relation: &Relation, old: &Rows, new: &Rows) -> Vec<Vec<u8>> {
    let Tracking::Tracked(table) = &relation.tracking else { return Vec::new() };
    let prefix = tags::table_prefix("s", &table.table);
    let mut all = vec![tags::of_table(&prefix)];
    for row in old.iter().chain(new).filter(|row| old.contains(row) != new.contains(row)) {
        for column in &table.tag_columns {
            let value = &row[COLUMNS.iter().position(|name| *name == column.name).unwrap()];
            all.extend(value.iter().map(|value| tags::of_value(&prefix, &column.name, value)));
        }
    }
    all.into_iter().map(String::into_bytes).collect()
}
