//! The tables that Debezium cannot follow. Capturing one would stop the connector, and with it the whole cache.

use std::collections::BTreeSet;

use anyhow::Result;
use fenceline_invalidator::{
    database::{Engine, Session, mysql_literal},
    profile::{Catalog, catalog::Table},
};

/// What the catalog does not show of those limits.
pub struct DebeziumLimits {
    engine: Engine,
    /// MariaDB's tables with a unique index on long values, for which the binlog has a hidden column.
    hashed: BTreeSet<String>,
}

impl DebeziumLimits {
    pub fn read(session: &mut Session, tables: &[&Table]) -> Result<DebeziumLimits> {
        let (engine, mut hashed) = (session.engine(), BTreeSet::new());
        for schema in BTreeSet::from_iter(tables.iter().map(|table| &table.schema).filter(|_| engine == Engine::MySql))
        {
            let sql = format!(
                "select table_name from information_schema.statistics where table_schema = {} and index_type = 'HASH'",
                mysql_literal(schema)
            );
            hashed.extend(session.rows(&sql)?.iter().map(|row| format!("{schema}.{}", row.text(0))));
        }
        Ok(DebeziumLimits { engine, hashed })
    }

    /// Why the table cannot be captured, as words that follow its name.
    pub fn against(&self, table: &Table) -> Option<&'static str> {
        let names: BTreeSet<_> = table.columns.iter().map(|column| column.name.to_lowercase()).collect();
        let is_mysql = self.engine == Engine::MySql;
        if table.has_empty_rows() {
            Some("has no column in the log, so Debezium drops its changes")
        } else if names.len() < table.columns.len() {
            Some("has columns that differ only in case, which Debezium refuses")
        } else if is_mysql && is_unparsable(table) {
            Some("has an inet4 or inet6 column, which Debezium cannot parse")
        } else if is_mysql && table.columns.iter().any(|column| column.identity.contains("COMPRESSED*/")) {
            Some("has a compressed column, so each write to it stops the connector, captured or not")
        } else if self.hashed.contains(&table.full_name()) {
            Some("has a unique index USING HASH, whose hidden column Debezium cannot read")
        } else {
            None
        }
    }
}

fn is_unparsable(table: &Table) -> bool {
    table.columns.iter().any(|column| matches!(column.kind.as_str(), "inet4" | "inet6"))
}

/// Whether a table in the database of a captured one has a definition that Debezium cannot parse.
pub fn has_unparsable_neighbour<'a>(catalog: &Catalog, captured: impl Iterator<Item = &'a Table>) -> bool {
    let schemas: BTreeSet<_> = captured.map(|table| &table.schema).collect();
    catalog.engine == Engine::MySql
        && catalog.tables.values().any(|table| schemas.contains(&table.schema) && is_unparsable(table))
}
