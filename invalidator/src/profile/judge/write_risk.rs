//! When publishing a table makes PostgreSQL refuse its updates and deletes.
//!
//! A published table needs a replica identity: columns, or the whole row, whose old values go to the log. Each
//! publication must send all of those.

use fenceline_config::{Proof, Source};

use super::{Findings, Pipeline, Status};
use crate::{
    database::Engine,
    profile::{
        Catalog,
        catalog::{Publication, Table, TableKind},
    },
};

/// The name of the check in this file's findings.
pub const CHECK: &str = "writes";
/// The first version of PostgreSQL that refuses updates over an unpublished generated column.
pub const STRICT_VERSION: u32 = 18;

/// Why PostgreSQL would refuse a published table's updates and deletes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteRisk<'a> {
    NoIdentity,
    ColumnList,
    /// The replica identity holds the generated column of this name.
    Generated(&'a str),
}

impl WriteRisk<'_> {
    /// Words that follow the table's name.
    pub fn cause(self) -> String {
        match self {
            WriteRisk::NoIdentity => "has no replica identity".to_owned(),
            WriteRisk::ColumnList => {
                "has columns in its replica identity that a publication's column list lacks".to_owned()
            }
            WriteRisk::Generated(column) => format!("has the generated column {column} in its replica identity"),
        }
    }

    pub fn cure(self, table: &Table) -> String {
        let spelt = table.spelt(Engine::Postgres);
        let is_plain =
            |key: &[String]| !table.columns.iter().any(|column| column.is_unlogged && key.contains(&column.name));
        match self {
            WriteRisk::ColumnList => "remove that column list".to_owned(),
            _ if table.usable_key().is_some_and(is_plain) => format!("ALTER TABLE {spelt} REPLICA IDENTITY DEFAULT"),
            _ => format!("give {spelt} a primary key that is not deferrable and has no generated column"),
        }
    }
}

/// The risk if the table were in the publication with this replica identity. An `identity` of `None` means the whole
/// row.
pub fn of<'a>(table: &'a Table, identity: Option<&[String]>, publication: &Publication) -> Option<WriteRisk<'a>> {
    let listed = publication.tables.get(&table.full_name()).and_then(|published| published.columns.as_ref());
    let mut columns = table.columns.iter().filter(|column| identity.is_none_or(|names| names.contains(&column.name)));
    match (identity, listed) {
        (Some([]), _) => Some(WriteRisk::NoIdentity),
        (None, Some(_)) => Some(WriteRisk::ColumnList),
        (Some(names), Some(listed)) => names.iter().any(|name| !listed.contains(name)).then_some(WriteRisk::ColumnList),
        (_, None) => {
            let unsent =
                columns.find(|column| column.is_virtual || (column.is_unlogged && !publication.sends_generated));
            unsent.map(|column| WriteRisk::Generated(&column.name))
        }
    }
}

/// The publications that hold the table and send its updates or deletes.
pub fn publications_of<'a>(
    catalog: &'a Catalog,
    table: &'a Table,
) -> impl Iterator<Item = (&'a String, &'a Publication)> {
    catalog.publications.iter().filter(|(_, publication)| {
        publication.writes.iter().any(|write| write == "update" || write == "delete")
            && !catalog.publishing(table, publication).is_empty()
    })
}

/// Advice on how to get whole old rows without putting the table's writes at risk.
pub fn cure_of_old_rows(catalog: &Catalog, table: &Table) -> String {
    let spelt = table.spelt(catalog.engine);
    match publications_of(catalog, table).find_map(|(_, publication)| of(table, None, publication)) {
        Some(risk) => format!(
            "make the key from the primary key; with whole old rows its updates could fail, as it then {}",
            risk.cause()
        ),
        None if catalog.version >= STRICT_VERSION => format!(
            "run `fenceline init --apply` as a superuser; or ALTER TABLE {spelt} REPLICA IDENTITY FULL; after which a new generated column makes its updates fail"
        ),
        None => format!("ALTER TABLE {spelt} REPLICA IDENTITY FULL;"),
    }
}

/// Reports the risks to a table's writes. No rule's state depends on them. A risk that only a later statement would
/// cause is reported only for a connector that `init` made.
pub fn judge(
    findings: &mut Findings,
    source: &Source,
    catalog: &Catalog,
    table: &Table,
    pipeline: Option<&Pipeline<'_>>,
) {
    let (name, identity) = (table.full_name(), table.replica_identity.as_deref());
    let ours = pipeline.and_then(|pipeline| pipeline.connector.publication()).filter(|_| source.proof == Proof::Order);
    for (publication_name, publication) in publications_of(catalog, table) {
        let is_exposed = ours == Some(publication_name) && !publication.is_guarded;
        let (status, detail, fix) = match (table.kind, of(table, identity, publication)) {
            (TableKind::Partitioned, _) if is_exposed && table.usable_key().is_none() => (
                Status::Warn,
                format!(
                    "{name} has no primary key that a new partition could have as its replica identity, so that one's updates would fail"
                ),
                "run `fenceline init --apply` again".to_owned(),
            ),
            (TableKind::Stored, Some(risk)) => {
                let is_later = matches!(risk, WriteRisk::Generated(_)) && catalog.version < STRICT_VERSION;
                let (status, when) =
                    if is_later { (Status::Warn, " from PostgreSQL 18 on") } else { (Status::Fail, "") };
                let detail = format!(
                    "{name} is published by {publication_name} and {}, so its updates fail{when}",
                    risk.cause()
                );
                (status, detail, risk.cure(table))
            }
            (TableKind::Stored, None) if is_exposed && identity.is_none() && catalog.version >= STRICT_VERSION => (
                Status::Warn,
                format!("{name} logs whole old rows, so a new generated column would make its updates fail"),
                "run `fenceline init --apply` again, as a superuser if the old rows are to stay".to_owned(),
            ),
            _ => continue,
        };
        findings.add(status, CHECK, detail, fix);
    }
}
