//! PostgreSQL's catalog.
//!
//! Only the raw tables are read. `pg_get_expr`, `pg_partition_tree`, `pg_publication_tables` and `information_schema`
//! open the tables that they describe, and so would wait behind a migration's lock.
//!
//! A row's `xmin` moves with every change to it, so it shows one that has been undone since. Vacuum, `ANALYZE` and
//! building an index update `pg_class` in place, and leave it alone.

mod overview;

use std::collections::BTreeMap;

use super::catalog_reader::{CatalogReader, TableFilter};
use crate::{
    AccessError,
    database::{Engine, Row, Session},
    profile::{
        Catalog,
        catalog::{Column, Publication, Published, Table, TableKind},
    },
};

/// The effective `wal_level`. From PostgreSQL 19 on, a slot raises it while the server runs.
const WAL_LEVEL: &str = "coalesce(current_setting('effective_wal_level', true), current_setting('wal_level'))";
/// Selects users' relations, whose ids begin at 16384.
const RELATIONS: &str = "c.oid >= 16384 and c.relkind in ('r', 'p', 'v', 'm', 'f') and c.relpersistence <> 't'";

pub struct Postgres {
    with_overview: bool,
    /// A cheap query that summarises all rows that the last catalog was made from, and its answer then.
    summary: Option<(String, String)>,
}

impl Postgres {
    pub fn new(with_overview: bool) -> Postgres {
        Postgres { with_overview, summary: None }
    }
}

impl CatalogReader for Postgres {
    fn reconnected(&mut self) {
        self.summary = None;
    }

    fn read(&mut self, session: &mut Session, wanted: TableFilter<'_>) -> Result<Option<Catalog>, AccessError> {
        let answer = |session: &mut Session, sql: &str| {
            Ok::<_, AccessError>(session.rows(sql)?.iter().map(|row| row.text(0)).collect::<String>())
        };
        if let Some((sql, known)) = &self.summary
            && answer(session, sql)? == *known
        {
            return Ok(None);
        }
        session.rows("begin isolation level repeatable read read only")?;
        let row = session.row(&format!(
            "select current_database(), {WAL_LEVEL}, current_setting('server_version_num')::int / 10000"
        ))?;
        let settings =
            [("database", row.text(0)), ("wal_level", row.text(1))].map(|(name, value)| (name.to_owned(), value));
        let version = row.number(2).unwrap_or_default();
        let mut catalog =
            Catalog { engine: Engine::Postgres, version, settings: settings.into(), ..Catalog::default() };
        let has_schemas = version >= 15;

        let mut names = outline(session, &mut catalog)?;
        let wanted = wanted(&catalog);
        catalog.tables.retain(|name, _| wanted.contains(name));
        names.retain(|_, name| wanted.contains(name));
        let ids = any_of(names.keys());
        let user_defined = user_types(session, &ids)?;
        let numbers = columns(session, &mut catalog, &names, &ids, &user_defined)?;
        keys(session, &mut catalog, &names, &numbers, &ids)?;
        catalog.publications = publications(session, &names, &numbers, has_schemas)?;
        catalog.overview = self.with_overview.then(|| overview::read(session)).transpose()?;

        let sql = summary(&any_of(names.keys().chain(&user_defined.relations)), has_schemas, self.with_overview);
        let known = answer(session, &format!("{sql}; commit"))?;
        self.summary = Some((sql, known));
        Ok(Some(catalog))
    }
}

fn any_of<'a>(ids: impl Iterator<Item = &'a String>) -> String {
    format!("any('{{{}}}'::oid[])", ids.map(String::as_str).collect::<Vec<_>>().join(","))
}

/// The summary query: a count and a sum of `xmin` for each catalog table. A changed row raises the sum, and a removed
/// one lowers the count.
fn summary(ids: &str, has_schemas: bool, with_overview: bool) -> String {
    let relations = format!("pg_class c where {RELATIONS}");
    let attributes = format!("pg_attribute where attrelid = {ids} and attnum > 0");
    let indexes = "pg_index where indisprimary or indisreplident";
    let all = [
        &relations,
        &attributes,
        indexes,
        "pg_inherits",
        "pg_enum",
        "pg_event_trigger",
        "pg_namespace",
        "pg_publication",
        "pg_publication_rel",
    ];
    let all = all.into_iter().chain(has_schemas.then_some("pg_publication_namespace"));
    let all = all.chain(overview::WATCHED.into_iter().filter(|_| with_overview));
    let sums = all.map(|rows| format!("(select concat(count(*), ':', sum(xmin::text::int8)) from {rows})"));
    let sums: Vec<_> = sums.chain(with_overview.then(|| overview::IDENTITY.to_owned())).collect();
    format!("select concat_ws(' ', {WAL_LEVEL}, {})", sums.join(", "))
}

/// Tables' names by their ids.
type Names = BTreeMap<String, String>;
/// Columns' names by their table's id and their number.
type Numbers = BTreeMap<(String, String), String>;

/// Lists every table with its kind, identity and parents.
fn outline(session: &mut Session, catalog: &mut Catalog) -> Result<Names, AccessError> {
    let mut names = Names::new();
    let sql = format!(
        "select c.oid, n.nspname, c.relname, c.relkind, c.relpersistence, c.relreplident, concat_ws('/', c.oid, c.relfilenode, c.xmin, n.xmin),
                nullif(m.amname, 'heap')
         from pg_class c join pg_namespace n on n.oid = c.relnamespace left join pg_am m on m.oid = c.relam where {RELATIONS}"
    );
    for row in session.rows(&sql)? {
        let kind = match (row.get(3), row.get(4)) {
            (Some("p"), _) => TableKind::Partitioned,
            (Some("r"), Some("u")) => TableKind::Unlogged,
            (Some("r"), _) => TableKind::Stored,
            _ => TableKind::View,
        };
        let table = Table {
            schema: row.text(1),
            name: row.text(2),
            kind,
            identity: Some(row.text(6)),
            doubt: row.get(7).map(|method| format!("has the access method {method}")),
            replica_identity: (row.get(5) != Some("f")).then(Vec::new),
            ..Table::default()
        };
        names.insert(row.text(0), table.full_name());
        catalog.tables.insert(table.full_name(), table);
    }
    for row in session.rows("select inhrelid, inhparent, xmin from pg_inherits order by inhrelid, inhseqno")? {
        if let Some((table, parent)) = table_of(catalog, &names, &row).zip(names.get(&row.text(1))) {
            table.parents.push(parent.clone());
            add_identity(table, &row.text(2));
        }
    }
    Ok(names)
}

/// The table whose id is the row's first field.
fn table_of<'c>(catalog: &'c mut Catalog, names: &Names, row: &Row) -> Option<&'c mut Table> {
    catalog.tables.get_mut(names.get(row.get(0)?)?)
}

fn add_identity(table: &mut Table, identity: &str) {
    table.identity.get_or_insert_default().extend(["/", identity]);
}

/// The user-defined types of the tables' columns.
struct UserTypes {
    /// By the type's id. Each identity covers every enum and composite type within that type.
    identities: BTreeMap<String, String>,
    /// The ids under which those composite types' fields are listed.
    relations: Vec<String>,
}

/// A renamed value of an enum, or a dropped field of a composite type, changes rows with no record in the log.
fn user_types(session: &mut Session, ids: &str) -> Result<UserTypes, AccessError> {
    let sql = format!(
        "with recursive within (top, id) as (
             select distinct atttypid, atttypid from pg_attribute where attrelid = {ids} and atttypid >= 16384
             union select top, next.id from within join pg_type t on t.oid = within.id, lateral (
                 select t.typbasetype union select t.typelem
                 union select rngsubtype from pg_range r where t.oid::text in (rngtypid::text, to_jsonb(r) ->> 'rngmultitypid')
                 union select atttypid from pg_attribute where attrelid = t.typrelid) next (id)
             where next.id >= 16384)
         select top, nullif(t.typrelid, 0), concat(
             (select string_agg(xmin::text, ',' order by oid) from pg_enum where enumtypid = t.oid),
             (select string_agg(xmin::text, ',' order by attnum) from pg_attribute where attrelid = t.typrelid and attnum > 0))
         from within join pg_type t on t.oid = within.id where t.typtype in ('e', 'c') order by top, t.oid"
    );
    let mut user_defined = UserTypes { identities: BTreeMap::new(), relations: Vec::new() };
    for row in session.rows(&sql)? {
        user_defined.identities.entry(row.text(0)).or_default().extend(["/", &row.text(2)]);
        user_defined.relations.extend(row.get(1).map(str::to_owned));
    }
    Ok(user_defined)
}

fn columns(
    session: &mut Session,
    catalog: &mut Catalog,
    names: &Names,
    ids: &str,
    user_defined: &UserTypes,
) -> Result<Numbers, AccessError> {
    let types = "select t.oid, t.typname, t.typtype, t.typbasetype, t.typtypmod, t.typcategory = 'A', t.typelem from pg_type t
        where t.typtype <> 'c' and not exists (select from pg_type own where own.oid = t.typelem and own.typtype = 'c')";
    let types: BTreeMap<_, _> = session.rows(types)?.into_iter().map(|row| (row.text(0), row)).collect();
    let sql = format!(
        "select a.attrelid, a.attnum, a.attname, a.atttypid, a.atttypmod, not a.attnotnull, a.attgenerated <> '', not l.collisdeterministic, a.xmin,
                a.attgenerated = 'v'
         from pg_attribute a left join pg_collation l on l.oid = a.attcollation
         where a.attrelid = {ids} and a.attnum > 0 and not a.attisdropped order by 1, 2"
    );
    let mut numbers = Numbers::new();
    for row in session.rows(&sql)? {
        let mut column = Column {
            name: row.text(2),
            nullable: row.flag(5),
            is_unlogged: row.flag(6),
            ignores_case: row.flag(7),
            is_virtual: row.flag(9),
            identity: row.text(8) + user_defined.identities.get(&row.text(3)).map_or("", String::as_str),
            ..Column::default()
        };
        describe_type(&mut column, &types, row.text(3), row.number(4).unwrap_or(-1));
        numbers.insert((row.text(0), row.text(1)), column.name.clone());
        table_of(catalog, names, &row).into_iter().for_each(|table| table.columns.push(column.clone()));
    }
    Ok(numbers)
}

/// Sets the column's type, resolving domains to their base type.
fn describe_type(column: &mut Column, types: &BTreeMap<String, Row>, mut id: String, mut modifier: i32) {
    let mut is_array = false;
    column.kind = "record".to_owned();
    while let Some(kind) = types.get(&id) {
        if kind.get(2) == Some("d") {
            (id, modifier) = (kind.text(3), modifier.max(kind.number(4).unwrap_or(-1)));
        } else if kind.flag(5) {
            (id, is_array) = (kind.text(6), true);
        } else {
            column.kind = if kind.get(2) == Some("e") { "enum".to_owned() } else { kind.text(1) };
            break;
        }
    }
    match column.kind.as_str() {
        _ if is_array => column.kind = "array".to_owned(),
        "citext" => column.ignores_case = true,
        // The scale is eleven bits with a sign.
        "numeric" if modifier >= 4 => {
            (column.precision, column.scale) =
                (Some((modifier - 4) >> 16), Some((((modifier - 4) & 0x7ff) ^ 1024) - 1024));
        }
        "bpchar" => column.precision = (modifier >= 4).then_some(modifier - 4),
        "time" | "timestamp" | "timestamptz" | "bit" => column.precision = (modifier >= 0).then_some(modifier),
        _ => {}
    }
}

/// The names of a table's columns, from their numbers separated by spaces.
fn named(numbers: &Numbers, table: &str, list: &str) -> Vec<String> {
    list.split(' ').filter_map(|number| numbers.get(&(table.to_owned(), number.to_owned())).cloned()).collect()
}

fn keys(
    session: &mut Session,
    catalog: &mut Catalog,
    names: &Names,
    numbers: &Numbers,
    ids: &str,
) -> Result<(), AccessError> {
    // The columns past `indnkeyatts` are only included, and a deferrable key is no replica identity.
    let sql = format!(
        "select i.indrelid, array_to_string((i.indkey::int2[])[0:i.indnkeyatts - 1], ' '), i.indisprimary,
                i.indimmediate and case c.relreplident when 'd' then i.indisprimary when 'i' then i.indisreplident else false end,
                case when c.relreplident = 'i' then i.xmin::text end, not i.indimmediate
         from pg_index i join pg_class c on c.oid = i.indrelid where i.indrelid = {ids} and (i.indisprimary or i.indisreplident) order by 3"
    );
    for row in session.rows(&sql)? {
        let (Some(table), columns) = (table_of(catalog, names, &row), named(numbers, &row.text(0), &row.text(1)))
        else {
            continue;
        };
        if row.flag(2) {
            (table.primary_key, table.has_deferrable_key) = (columns.clone(), row.flag(5));
        }
        if row.flag(3) {
            table.replica_identity = Some(columns);
            row.get(4).inspect(|identity| add_identity(table, identity));
        }
    }
    Ok(())
}

/// Reads through `to_jsonb`, so that a column which only later versions have is simply absent.
fn publications(
    session: &mut Session,
    names: &Names,
    numbers: &Numbers,
    has_schemas: bool,
) -> Result<BTreeMap<String, Publication>, AccessError> {
    let mut all = BTreeMap::new();
    let sql = "select pubname, concat(oid, '/', xmin), puballtables, to_jsonb(p) ->> 'pubviaroot', pubinsert, pubupdate, pubdelete, pubtruncate,
        to_jsonb(p) ->> 'pubgencols' = 's', exists (select from pg_event_trigger where evtname = pubname and evtenabled <> 'D') from pg_publication p";
    for row in session.rows(sql)? {
        let writes = (4..).zip(["insert", "update", "delete", "truncate"]).filter(|&(index, _)| row.flag(index));
        let writes = writes.map(|(_, write)| write.to_owned()).collect();
        let publication = Publication {
            identity: row.text(1),
            all_tables: row.flag(2),
            via_root: row.flag(3),
            writes,
            sends_generated: row.flag(8),
            is_guarded: row.flag(9),
            ..Publication::default()
        };
        all.insert(row.text(0), publication);
    }
    let limits =
        if has_schemas { "r.prqual is not null, array_to_string(r.prattrs::int2[], ' ')" } else { "false, null" };
    let sql = format!(
        "select r.prrelid, p.pubname, r.xmin, {limits}, to_jsonb(r) ->> 'prexcept' from pg_publication_rel r join pg_publication p on p.oid = r.prpubid"
    );
    for row in session.rows(&sql)? {
        if let Some((publication, name)) = all.get_mut(&row.text(1)).zip(names.get(&row.text(0))) {
            if row.flag(5) {
                publication.excepted.insert(name.clone());
                continue;
            }
            let columns = row.get(4).map(|list| named(numbers, &row.text(0), list));
            publication
                .tables
                .insert(name.clone(), Published { identity: row.text(2), has_row_filter: row.flag(3), columns });
        }
    }
    let sql = "select p.pubname, n.nspname, s.xmin from pg_publication_namespace s
        join pg_publication p on p.oid = s.pnpubid join pg_namespace n on n.oid = s.pnnspid";
    for row in if has_schemas { session.rows(sql)? } else { Vec::new() } {
        all.entry(row.text(0)).and_modify(|publication| drop(publication.schemas.insert(row.text(1), row.text(2))));
    }
    Ok(all)
}
