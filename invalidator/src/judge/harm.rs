//! When publishing a table makes PostgreSQL refuse its updates and deletes.
//!
//! A published table needs a replica identity: columns, or the whole row, whose old values go to the log. Each publication
//! must send all of those.

use fenceline_config::{Proof, Source};

use super::{Findings, Pipe, Status};
use crate::profile::{
    Catalog,
    catalog::{Engine, Publication, Table, TableKind},
};

/// Of the findings here.
pub const CHECK: &str = "writes";
/// The first version that counts generated columns.
pub const STRICT_VERSION: u32 = 18;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Harm<'a> {
    NoIdentity,
    ColumnList,
    /// With the column's name.
    Generated(&'a str),
}

impl Harm<'_> {
    /// It follows the table's name.
    pub fn cause(self) -> String {
        match self {
            Harm::NoIdentity => "has no replica identity".to_owned(),
            Harm::ColumnList => "has columns in its replica identity that a publication's column list lacks".to_owned(),
            Harm::Generated(column) => format!("has the generated column {column} in its replica identity"),
        }
    }

    pub fn cure(self, table: &Table) -> String {
        let spelt = table.spelt(Engine::Postgres);
        let is_plain = |key: &[String]| !table.columns.iter().any(|own| own.is_unlogged && key.contains(&own.name));
        match self {
            Harm::ColumnList => "remove that column list".to_owned(),
            _ if table.usable_key().is_some_and(is_plain) => format!("ALTER TABLE {spelt} REPLICA IDENTITY DEFAULT"),
            _ => format!("give {spelt} a primary key that is not deferrable and has no generated column"),
        }
    }
}

/// What would be wrong if the table were in the publication with this identity, which is absent for the whole row.
pub fn of<'a>(table: &'a Table, identity: Option<&[String]>, publication: &Publication) -> Option<Harm<'a>> {
    let listed = publication.tables.get(&table.full_name()).and_then(|own| own.columns.as_ref());
    let mut columns = table.columns.iter().filter(|own| identity.is_none_or(|names| names.contains(&own.name)));
    match (identity, listed) {
        (Some([]), _) => Some(Harm::NoIdentity),
        (None, Some(_)) => Some(Harm::ColumnList),
        (Some(names), Some(listed)) => names.iter().any(|name| !listed.contains(name)).then_some(Harm::ColumnList),
        (_, None) => {
            let unsent = columns.find(|own| own.is_virtual || (own.is_unlogged && !publication.sends_generated));
            unsent.map(|own| Harm::Generated(&own.name))
        }
    }
}

/// Those that hold the table, and send its updates or its deletes.
pub fn publications_of<'a>(
    catalog: &'a Catalog,
    table: &'a Table,
) -> impl Iterator<Item = (&'a String, &'a Publication)> {
    catalog.publications.iter().filter(|(_, own)| {
        own.writes.iter().any(|write| write == "update" || write == "delete")
            && !catalog.publishing(table, own).is_empty()
    })
}

/// How to get whole old rows, if that does no harm.
pub fn cure_of_old_rows(catalog: &Catalog, table: &Table) -> String {
    let spelt = table.spelt(catalog.engine);
    match publications_of(catalog, table).find_map(|(_, publication)| of(table, None, publication)) {
        Some(harm) => format!(
            "make the key from the primary key; with whole old rows its updates could fail, as it then {}",
            harm.cause()
        ),
        None if catalog.version >= STRICT_VERSION => format!(
            "run `fenceline init --apply` as a superuser; or ALTER TABLE {spelt} REPLICA IDENTITY FULL; after which a new generated column makes its updates fail"
        ),
        None => format!("ALTER TABLE {spelt} REPLICA IDENTITY FULL;"),
    }
}

/// No rule's state depends on these. What one statement more would break is told only of a connector of our own.
pub fn judge(findings: &mut Findings, source: &Source, catalog: &Catalog, table: &Table, pipe: Option<&Pipe<'_>>) {
    let (name, identity) = (table.full_name(), table.replica_identity.as_deref());
    let own = pipe.and_then(|pipe| pipe.connector.publication()).filter(|_| source.proof == Proof::Order);
    for (publication_name, publication) in publications_of(catalog, table) {
        let is_exposed = own == Some(publication_name) && !publication.is_guarded;
        let (status, detail, fix) = match (table.kind, of(table, identity, publication)) {
            (TableKind::Partitioned, _) if is_exposed && table.usable_key().is_none() => (
                Status::Warn,
                format!(
                    "{name} has no primary key that a new partition could have as its replica identity, so that one's updates would fail"
                ),
                "run `fenceline init --apply` again".to_owned(),
            ),
            (TableKind::Stored, Some(harm)) => {
                let is_later = matches!(harm, Harm::Generated(_)) && catalog.version < STRICT_VERSION;
                let (status, when) =
                    if is_later { (Status::Warn, " from PostgreSQL 18 on") } else { (Status::Fail, "") };
                let detail = format!(
                    "{name} is published by {publication_name} and {}, so its updates fail{when}",
                    harm.cause()
                );
                (status, detail, harm.cure(table))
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
