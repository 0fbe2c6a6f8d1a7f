//! The invalidator's time for a change of a tracked table with four tag columns. The peer is the same change under one
//! written rule. Each table has such a rule, so the rows also show what the number of rules costs.
//!
//! Each update is decoded, turned into invalidations, gathered into a batch and encoded for the bus. Kafka's client,
//! whose time is the same for both, is left out. No two updates share a value, and one of the four changes in each.
#![expect(clippy::disallowed_methods, reason = "a benchmark")]

use std::{hint::black_box, sync::Arc, time::Instant};

use fenceline_config::{Config, ParseContext};
use fenceline_invalidator::{
    cores::{Message, SourcePlan, Stream, TagBatch},
    profile::{
        Catalog, Connector, Profile,
        catalog::{Column, Table},
        judge::judge,
        overview::{Links, Overview, RelationFacts},
    },
    registry::SchemaFile,
};
use fenceline_schemas::Record;

const COLUMNS: [&str; 4] = ["id", "shop_id", "category_id", "owner_id"];
const CHANGES: usize = if cfg!(debug_assertions) { 2000 } else { 200_000 };
/// Too few for a table's tags to become its prefix.
const BATCH: usize = 100;
const ROUNDS: usize = 7;

fn main() {
    println!(
        "ns for an update, best of {ROUNDS}\n\n{:>6} {:>9} {:>17} {:>6}",
        "tables", "one rule", "four tag columns", "ratio"
    );
    for tables in [1, 10, 80, 1000, 5000] {
        let records: Vec<_> = (0..CHANGES).map(|number| update(number, number % tables)).collect();
        let written =
            (0..tables).map(|at| format!("[[rule]]\ntable = 'public.model_{at}'\nkey = 'model_{at}:{{id}}'\n"));
        let tracked: String = (0..tables).map(|at| format!("'public.model_{at}' = {COLUMNS:?}\n")).collect();
        let plans = [plan(tables, &String::from_iter(written)), plan(tables, &format!("[source.tracked]\n{tracked}"))];
        let mut best = [f64::MAX; 2];
        for _ in 0..ROUNDS {
            best = [best[0].min(run(&plans[0], &records, 1)), best[1].min(run(&plans[1], &records, 6))];
        }
        println!("{tables:>6} {:>9.0} {:>17.0} {:>6.2}", best[0], best[1], best[1] / best[0]);
    }
}

/// A record as the connector of `fenceline init` writes it.
fn update(number: usize, table: usize) -> String {
    let row = |owner| {
        format!(r#"{{"id":{number},"shop_id":{},"category_id":{},"owner_id":{owner}}}"#, number + 7, number + 11)
    };
    format!(
        r#"{{"before":{},"after":{},"source":{{"version":"3.7.1.Final","connector":"postgresql","name":"fenceline_shop","ts_ms":1798908761256,"snapshot":null,"db":"shop","sequence":"[\"32597192\",\"32597192\"]","ts_us":1798908761256141,"ts_ns":1798908761256141000,"schema":"public","table":"model_{table}","txId":862,"lsn":32597192,"xmin":null,"origin":null,"origin_lsn":null}},"transaction":null,"op":"u","ts_ms":1798908761293,"ts_us":1798908761293330,"ts_ns":1798908761293330130}}"#,
        row(2 * number),
        row(2 * number + 1)
    )
}

fn plan(tables: usize, sections: &str) -> Arc<SourcePlan> {
    let source = "[[source]]\nname = 'fenceline_shop'\ntopic_prefix = 'fenceline_shop'\nproof = 'order'\n\
        heartbeat_table = 'public.heartbeat'\nconnect_url = 'http://connect'\ndatabase_url = 'postgres://shop'\n";
    let config = Config::parse(&format!("{source}{sections}"), ParseContext::EMPTY).unwrap();
    let names: Vec<_> = (0..tables).map(|at| format!("model_{at}")).chain(["heartbeat".to_owned()]).collect();
    let columns = COLUMNS.map(|name| Column { name: name.into(), kind: "int8".into(), ..Column::default() });
    let table = |name: &String| {
        let table =
            Table { schema: "public".into(), name: name.clone(), columns: columns.to_vec(), ..Table::default() };
        (table.full_name(), table)
    };
    let mut overview = Overview::default();
    let relations = names.iter().map(|name| RelationFacts::new("public".into(), name.clone()));
    overview.set_relations(relations.collect(), &vec![Links::default(); names.len()]);
    let catalog = Catalog { tables: names.iter().map(table).collect(), overview: Some(overview), ..Catalog::default() };
    let profile =
        Profile { connector: Ok(Connector::default()).into(), database: Ok(catalog).into(), ..Profile::default() };
    judge(&SourcePlan::all(&config)[0], &profile, &config.freshness).plan
}

/// The ns for each record, which must give this many invalidations.
fn run(plan: &Arc<SourcePlan>, records: &[String], invalidations: usize) -> f64 {
    let (mut stream, mut schemas) =
        (Stream::new(plan.clone(), "fenceline_shop.changes", None), SchemaFile::parse("{}").unwrap());
    let (mut outputs, mut tags, mut record) = (Vec::new(), TagBatch::default(), Record::default());
    let mut batch = |records: &[String]| {
        for value in records {
            let message = Message { key: Some(b"{}"), value: Some(value.as_bytes()), headers: &|_| None };
            stream.process(message, &mut schemas, &mut outputs);
            assert_eq!(outputs.len(), invalidations);
            record.invalidations.extend(outputs.drain(..).filter_map(|output| tags.add(output.invalidation)));
        }
        tags.drain_into(&mut record);
        black_box(record.encode());
        record.invalidations.clear();
        record.tags.clear();
    };
    // A table's first record finds its rules.
    records.chunks(BATCH).take(50).for_each(&mut batch);
    let start = Instant::now();
    records.chunks(BATCH).for_each(batch);
    start.elapsed().as_nanos() as f64 / records.len() as f64
}
