//! Decides which of the selected tables can be tracked safely, and with which tag columns.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use fenceline_config::{MAX_TAG_COLUMNS, Tracked};
use fenceline_invalidator::{
    database::{Engine, Session, mysql_literal},
    profile::{
        catalog::{Column, Table, TableKind},
        judge::{Tables, tag_encoding},
    },
};

use super::{
    capture::Captured, debezium_limits::DebeziumLimits, publishing::PublicationPlanner, rules::require_logged,
    selection::Selection,
};

/// The tables to track, and the others, each with the reason as a sentence.
#[derive(Default)]
pub struct Choice {
    pub tracked: Vec<Tracked>,
    pub left_out: Vec<(String, String)>,
}

struct Chooser<'a> {
    planner: &'a PublicationPlanner<'a>,
    tables: Tables<'a>,
    excluded: &'a BTreeSet<String>,
    /// By table: the columns that are keys, lead an index or refer to another table, most useful first.
    searched: BTreeMap<String, Vec<String>>,
    /// By table that this user may not publish: its owner.
    foreign: BTreeMap<String, String>,
    limits: DebeziumLimits,
}

pub fn choose(session: &mut Session, planner: &PublicationPlanner<'_>, selection: &Selection<'_>) -> Result<Choice> {
    let chooser = Chooser {
        planner,
        tables: Tables::new(planner.catalog),
        excluded: &selection.excluded,
        searched: searched_columns(session, &selection.tables)?,
        foreign: foreign_tables(session)?,
        limits: DebeziumLimits::read(session, &selection.tables)?,
    };
    let mut choice = Choice::default();
    for table in &selection.tables {
        match chooser.tag_columns(table) {
            Ok(columns) => choice.tracked.push(Tracked { table: table.full_name(), columns }),
            Err(reason) => choice.left_out.push((table.full_name(), reason)),
        }
    }
    Ok(choice)
}

impl<'a> Chooser<'a> {
    /// The table's tag columns, or why it cannot be tracked.
    fn tag_columns(&self, table: &'a Table) -> Result<Vec<String>, String> {
        let (catalog, name) = (self.planner.catalog, table.full_name());
        let facts = catalog.overview.as_ref().and_then(|overview| overview.relation(&table.schema, &table.name));
        if !Tracked::is_table_name(&name) {
            return Err("its name holds `.`, `*` or `?`".to_owned());
        } else if facts.is_some_and(|facts| facts.has_row_security) {
            return Err("it has row-level security, so a result depends on more than its rows".to_owned());
        } else if facts.is_some_and(|facts| facts.has_volatile_column) {
            return Err("it has a virtual column or one such as regclass, which can change with no write".to_owned());
        } else if facts.is_some_and(|facts| facts.is_view) && table.kind != TableKind::View {
            return Err("it is a sequence".to_owned());
        }
        // The connector's lists ignore case, so they would match such a table too.
        let is_twin = |other: &&String| **other != name && other.eq_ignore_ascii_case(&name);
        if let Some(twin) = catalog.tables.keys().find(is_twin) {
            return Err(format!("its name differs from {twin} only in case"));
        }
        let family: Vec<_> = self.tables.below(vec![table]).into_values().collect();
        family.iter().try_for_each(|member| self.require_capturable(member))?;
        let mut parents = table.cascades_from.iter().chain(&table.updates_cascade_from);
        if let Some(parent) = parents.find(|parent| {
            catalog.tables.get(*parent).is_none_or(|parent| {
                parent.kind == TableKind::Hidden || parent.doubt.is_some() || self.limits.against(parent).is_some()
            })
        }) {
            return Err(format!("writes of {parent} cascade to it, and that table cannot be captured"));
        }
        let can_have_tags = |column: &&String| {
            Tracked::is_column_name(column)
                && family.iter().all(|member| {
                    let is_secret = |column: &Column| column.kind == "uuid" && may_be_secret(&table.name, &column.name);
                    member
                        .column(column)
                        .is_some_and(|column| tag_encoding(catalog, member, column).is_some() && !is_secret(column))
                })
        };
        let searched = self.searched.get(&name).into_iter().flatten();
        let columns: Vec<_> = searched.filter(can_have_tags).take(MAX_TAG_COLUMNS).cloned().collect();
        if catalog.engine == Engine::MySql {
            return Ok(columns);
        }
        self.logged(&family, &columns, &columns).or_else(|_| self.logged(&family, &[], &columns))
    }

    fn require_capturable(&self, table: &Table) -> Result<(), String> {
        let (catalog, name) = (self.planner.catalog, table.full_name());
        require_logged(table, catalog.engine).map_err(|error| error.to_string())?;
        let is_published = catalog.publications.get(&self.planner.name.0).is_some_and(|ours| ours.holds(table));
        if self.excluded.contains(&name) {
            Err(format!("it holds the rows of {name}, which is excluded"))
        } else if let Some(doubt) = &table.doubt {
            Err(format!("{name} {doubt}, so the log may lack some of its changes"))
        } else if table.identity.is_none() {
            Err("it is not stored in InnoDB, or this user lacks the PROCESS privilege".to_owned())
        } else if let Some(limit) = self.limits.against(table) {
            Err(format!("{name} {limit}"))
        } else if let Some(owner) = self.foreign.get(&name).filter(|_| !is_published) {
            Err(format!("only its owner may publish {name}; run this as {owner} or as a superuser"))
        } else {
            Ok(())
        }
    }

    /// Those of the columns whose old values PostgreSQL logs, once the family is published to suit those of `wanted`.
    fn logged(&self, family: &[&Table], wanted: &[String], columns: &[String]) -> Result<Vec<String>, String> {
        let keyed: BTreeSet<_> = wanted.iter().map(String::as_str).collect();
        let captured = family.iter().map(|table| Captured { keyed: keyed.clone(), ..Captured::for_tags(table) });
        let plan = self.planner.decide(&Vec::from_iter(captured));
        if let Some(obstacle) = plan.obstacles.into_iter().next() {
            return Err(obstacle);
        }
        let is_logged =
            |column: &&String| plan.tables.iter().filter(|plan| plan.is_published).all(|plan| plan.logs(column));
        Ok(columns.iter().filter(is_logged).cloned().collect())
    }
}

/// A UUID can be a credential, and a tag column's values go to Kafka.
fn may_be_secret(table: &str, column: &str) -> bool {
    let names = format!("{table} {column}").to_lowercase();
    "apikey api_key confirm credential invit nonce password reset secret session token verif"
        .split(' ')
        .any(|word| names.contains(word))
}

/// An indexed column whose name ends in `_id` counts as referring to another table. A polymorphic association has no
/// foreign key, and its index begins with the type's name.
fn searched_columns(session: &mut Session, tables: &[&Table]) -> Result<BTreeMap<String, Vec<String>>> {
    let schemas = BTreeSet::from_iter(tables.iter().map(|table| format!(", {}", mysql_literal(&table.schema))));
    let of_schemas = format!("table_schema in (''{})", String::from_iter(schemas));
    let sql = match session.engine() {
        Engine::Postgres => {
            "select nspname || '.' || relname, attname from (
                 select indrelid, unnest((indkey::int2[])[0:case when indisunique then indnkeyatts - 1 else 0 end]),
                     case when indisprimary then 0 else 2 end from pg_index
                 union all select conrelid, unnest(conkey), 1 from pg_constraint where contype = 'f'
                 union all select indrelid, attnum, 3 from pg_index join pg_attribute on attrelid = indrelid
                     and attnum = any((indkey::int2[])[1:indnkeyatts - 1]) and right(attname, 3) = '_id'
             ) k (id, number, rank)
             join pg_attribute on attrelid = id and attnum = number join pg_class c on c.oid = id join pg_namespace n on n.oid = relnamespace
             where id >= 16384 order by rank, number"
        }
        Engine::MySql => &format!(
            "select concat(table_schema, '.', table_name), column_name, if(index_name = 'PRIMARY', 0, 2), seq_in_index
             from information_schema.statistics where {of_schemas} and column_name is not null
                 and (seq_in_index = 1 or non_unique = 0 or right(column_name, 3) = '_id')
             union all select concat(table_schema, '.', table_name), column_name, 1, ordinal_position
             from information_schema.key_column_usage where {of_schemas} and referenced_table_name is not null order by 3, 4, 2"
        ),
    };
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for row in session.rows(sql)? {
        let columns = all.entry(row.text(0)).or_default();
        columns.extend(Some(row.text(1)).filter(|column| !columns.contains(column)));
    }
    Ok(all)
}

fn foreign_tables(session: &mut Session) -> Result<BTreeMap<String, String>> {
    let sql = "select nspname || '.' || relname, relowner::regrole from pg_class c join pg_namespace n on n.oid = relnamespace
        where c.oid >= 16384 and relkind in ('r', 'p') and not (pg_has_role(relowner, 'usage') and has_schema_privilege(n.oid, 'usage'))";
    let rows = if session.engine() == Engine::Postgres { session.rows(sql)? } else { Vec::new() };
    Ok(rows.iter().map(|row| (row.text(0), row.text(1))).collect())
}
