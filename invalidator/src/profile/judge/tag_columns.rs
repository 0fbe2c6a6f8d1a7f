//! Which of a tracked table's listed columns can have tags. One that is in any doubt has none, which costs only
//! precision: queries then depend on the table's tag.

use fenceline_config::ColumnType;

use super::{Findings, Pipeline, tables::Family, types};
use crate::{
    database::Engine,
    profile::{
        Catalog, Connector,
        catalog::{Column, Table},
    },
    rules::{Doubt, TagEncoding, TagForm},
};

const CURE: &str = "run `fenceline init --queries --apply` again, or take the column off its list in [source.tracked]";

/// How a column's values arrive, if it is of a type that can have tags.
pub fn tag_encoding(catalog: &Catalog, table: &Table, column: &Column) -> Option<TagEncoding> {
    let facts = catalog.overview.as_ref()?.relation(&table.schema, &table.name)?;
    let bits = match (catalog.engine, column.kind.as_str()) {
        _ if column.is_unlogged || facts.unusual_columns.contains(&column.name) => return None,
        (Engine::Postgres, "int2" | "int4" | "int8") => return Some(TagEncoding::Signed),
        (Engine::Postgres, "uuid") => return Some(TagEncoding::Uuid),
        // If it was declared as BOOLEAN, Debezium sends every value but 0 as true.
        (Engine::MySql, "tinyint") if !column.identity.starts_with("tinyint(1)") => 8,
        (Engine::MySql, "smallint") => 16,
        (Engine::MySql, "mediumint") => 24,
        (Engine::MySql, "int") => 32,
        (Engine::MySql, "bigint" | "bigint unsigned") => 64,
        _ => return None,
    };
    Some(if column.identity.contains("unsigned") { TagEncoding::Unsigned(bits) } else { TagEncoding::Signed })
}

/// The forms of those listed columns whose old and new values arrive from all the family's tables. `announced` are the
/// tables whose names the records carry.
pub fn judge(
    findings: &mut Findings,
    name: &str,
    listed: &[String],
    family: &Family<'_>,
    announced: &[Table],
    pipeline: Option<&Pipeline<'_>>,
) -> Vec<TagForm> {
    let tables: Vec<_> = family.members.iter().copied().chain(announced).collect();
    let forms = listed.iter().filter_map(|column| {
        let forms = tables.iter().map(|table| form(family.catalog, table, column));
        let form = forms.reduce(|a, b| {
            let (a, b) = (a?, b?);
            let is_same = a.encoding == b.encoding;
            is_same.then(|| TagForm { nullable: a.nullable || b.nullable, ..a }).ok_or("differs among its partitions")
        })?;
        let obstacle = |pipeline| announced.iter().find_map(|table| obstacle(family.catalog, table, column, pipeline));
        let form = form.and_then(|form| pipeline.and_then(obstacle).map_or(Ok(form), Err));
        form.map_err(|why| findings.warn("tags", format!("{name}.{column} {why}, so it has no tags"), CURE)).ok()
    });
    forms.collect()
}

fn form(catalog: &Catalog, table: &Table, name: &str) -> Result<TagForm, &'static str> {
    let column = table.column(name).ok_or("does not exist")?;
    let encoding = tag_encoding(catalog, table, column).ok_or("is not a plain integer or UUID")?;
    if table.replica_identity.as_ref().is_some_and(|logged| !logged.contains(&column.name)) {
        return Err("has no old value in the log");
    }
    Ok(TagForm { name: name.to_owned(), encoding, nullable: column.nullable })
}

/// What keeps the column's values from reaching Kafka as they are.
fn obstacle(catalog: &Catalog, table: &Table, name: &str, pipeline: &Pipeline<'_>) -> Option<&'static str> {
    let connector: &Connector = pipeline.connector;
    let publication = connector.publication().and_then(|name| catalog.publications.get(name));
    let published = publication.and_then(|publication| publication.tables.get(&table.full_name())?.columns.as_ref());
    let form = types::form_of(catalog.engine, table.column(name)?, connector);
    if published.is_some_and(|published| !published.iter().any(|column| column == name)) {
        Some("is not in the publication's column list")
    } else if pipeline.excludes_column(table, name).is_some() || pipeline.mask(table, name).is_some() {
        Some("is left out or masked by the connector")
    } else if form.doubt != Doubt::None
        || !matches!(form.kind, ColumnType::Integer | ColumnType::Unsigned | ColumnType::Uuid)
    {
        Some("is sent as a decimal")
    } else if pipeline.route(table).unwrapped_by.is_some() {
        Some("loses its old value to a transform")
    } else {
        None
    }
}
