//! The relations of MariaDB or MySQL, with their triggers, and the functions and grants that bear on any statement.

use std::collections::{BTreeMap, BTreeSet};

use super::{binlog::Variables, cascades::ForeignKey, dictionary::rows_of};
use crate::{
    AccessError,
    database::{Engine, Row, Session, mysql_literal},
    profile::{
        Catalog,
        catalog::{Table, TableKind},
        overview::{Links, Overview, RelationFacts},
    },
};

/// The counters of the statements that can take a right away.
const OF_RIGHTS: [&str; 8] = [
    "Com_revoke",
    "Com_revoke_all",
    "Com_revoke_role",
    "Com_revoke_roles",
    "Com_drop_role",
    "Com_drop_user",
    "Com_rename_user",
    "Com_alter_user_default_role",
];
const OF_OBJECTS: [&str; 7] = [
    "Com_create_trigger",
    "Com_drop_trigger",
    "Com_create_function",
    "Com_create_udf",
    "Com_drop_function",
    "Com_create_sequence",
    "Com_drop_sequence",
];

/// The triggers of this many other databases are read. A namesake in any further one makes a write count as any.
const MAX_NEIGHBOURS: usize = 8;

/// The counters of the statements that can change the overview.
pub fn counters() -> impl Iterator<Item = &'static str> {
    OF_RIGHTS.into_iter().chain(OF_OBJECTS)
}

/// What has been read already.
pub struct Known<'a> {
    /// Every table, and the names of those that are sequences.
    pub outline: &'a BTreeMap<String, Table>,
    pub sequences: &'a BTreeSet<String>,
    /// The tables that are described in full.
    pub catalog: &'a Catalog,
    pub keys: &'a [ForeignKey],
    pub counters: &'a Variables,
    /// The REVOKE statements that are counted, and may not have taken effect.
    pub running_revokes: usize,
}

impl Known<'_> {
    /// The databases of the tables that are described in full.
    fn schemas(&self) -> BTreeSet<&String> {
        self.catalog.tables.values().map(|table| &table.schema).collect()
    }

    /// In lower case, the names of those databases' tables.
    fn names(&self) -> BTreeSet<String> {
        let schemas = self.schemas();
        let ours = self.outline.values().filter(|table| schemas.contains(&table.schema));
        ours.map(|table| table.name.to_lowercase()).collect()
    }

    /// The first few other databases that have a table with one of those names, as a test database does.
    fn neighbours(&self) -> BTreeSet<&String> {
        let (schemas, names) = (self.schemas(), self.names());
        let namesakes = self.outline.values().filter(|table| names.contains(&table.name.to_lowercase()));
        let all = BTreeSet::from_iter(namesakes.map(|table| &table.schema).filter(|schema| !schemas.contains(schema)));
        all.into_iter().take(MAX_NEIGHBOURS).collect()
    }

    /// By table: its place in the outline.
    fn places(&self) -> BTreeMap<&str, usize> {
        self.outline.keys().enumerate().map(|(at, name)| (name.as_str(), at)).collect()
    }
}

pub fn read(session: &mut Session, known: &Known<'_>) -> Result<Overview, AccessError> {
    let server = session.row("select @@lower_case_table_names <> 0, version() like '%MariaDB%'")?;
    let functions = "select lower(routine_name) from information_schema.routines where routine_type = 'FUNCTION' and routine_schema <> 'sys'";
    let loadable = session.rows_if_allowed("select lower(name) from mysql.func")?.unwrap_or_default();
    let counts: Vec<_> = OF_RIGHTS.iter().map(|name| known.counters.get(*name)).collect();
    // The sums show an edit of the grant tables, which no counter does, to a user who may see all grants.
    let literals: String = known.schemas().iter().map(|schema| format!(", {}", mysql_literal(schema))).collect();
    let of_schemas = format!("and table_schema in (''{literals})");
    let sums = [
        ("user", "''", ""),
        ("schema", "table_schema", ""),
        ("table", "table_schema, table_name", &of_schemas),
        ("column", "table_schema, table_name, column_name", &of_schemas),
    ];
    let sums = sums.map(|(level, place, filter)| {
        format!(
            "(select sum(crc32(concat_ws(' ', grantee, {place}))) from information_schema.{level}_privileges where privilege_type = 'SELECT' {filter})"
        )
    });
    let grants = session.row(&format!("select concat_ws(' ', {})", sums.join(", ")))?.text(0);
    let mut overview = Overview {
        names_ignore_case: server.flag(0),
        user_functions: session.rows(functions)?.iter().chain(&loadable).map(|row| row.text(0)).collect(),
        identity: format!("{counts:?} {} {grants}", known.running_revokes),
        ..Overview::default()
    };

    let places = known.places();
    let place = |schema: &str, name: &str| places.get(format!("{schema}.{name}").as_str()).copied();
    let relations = known.outline.iter().map(|(name, table)| RelationFacts {
        is_view: table.kind == TableKind::View || known.sequences.contains(name),
        ..RelationFacts::new(table.schema.clone(), table.name.clone())
    });
    let mut relations: Vec<_> = relations.collect();
    let select = "select table_schema, table_name, column_name, extra like '%virtual%' from information_schema.columns";
    let described = known.catalog.tables.values().map(|table| (&*table.schema, &*table.name));
    for row in rows_of(session, described, select, "and extra regexp 'VIRTUAL|STORED|PERSISTENT|INVISIBLE' order by 3")?
    {
        if let Some(at) = place(&row.text(0), &row.text(1)) {
            relations[at].unusual_columns.push(row.text(2));
            // MySQL allows only deterministic expressions.
            relations[at].has_volatile_column |= row.flag(3) && server.flag(1);
        }
    }

    let links = links(session, known, server.flag(1), &mut overview.hidden_triggers)?;
    overview.set_relations(relations, &links);
    // The server may have thousands of other databases. A statement that names an unknown table is not cached, and may
    // change anything. So only tables that could be taken for ours are kept, and beyond the neighbours one for each name.
    let (schemas, neighbours, names) = (known.schemas(), known.neighbours(), known.names());
    let mut unseen = names.clone();
    overview.relations.retain(|relation| match relation.name.to_lowercase() {
        _ if schemas.contains(&relation.schema) => true,
        name if neighbours.contains(&relation.schema) => names.contains(&name),
        name => unseen.remove(&name),
    });
    Ok(overview)
}

/// The triggers and cascades of each table of the outline. It also notes the databases whose triggers are hidden.
fn links(
    session: &mut Session,
    known: &Known<'_>,
    is_mariadb: bool,
    hidden_triggers: &mut BTreeSet<String>,
) -> Result<Vec<Links>, AccessError> {
    let mut links = vec![Links { has_hooks: true, ..Links::default() }; known.outline.len()];
    let mut cascades: Vec<_> = known.keys.iter().map(|key| (key.parent.clone(), key.child.clone())).collect();
    let grants: Vec<_> = session.rows("show grants")?.iter().map(|row| row.text(0)).collect();
    let ours = known.schemas();
    for &schema in ours.union(&known.neighbours()) {
        let literal = mysql_literal(schema);
        if !is_mariadb {
            // From MySQL 9.6 on, InnoDB's dictionary lacks the foreign keys whose cascades the server logs.
            let sql = format!(
                "select referenced_table_name, constraint_schema, table_name from information_schema.referential_constraints
                 where unique_constraint_schema = {literal} and concat(update_rule, delete_rule) regexp 'CASCADE|SET'"
            );
            let pair = |row: &Row| (format!("{schema}.{}", row.text(0)), format!("{}.{}", row.text(1), row.text(2)));
            cascades.extend(session.rows(&sql)?.iter().map(pair));
        }
        if !may_see_triggers(&grants, schema) {
            hidden_triggers.extend(ours.contains(schema).then(|| schema.clone()));
            continue;
        }
        let sql =
            format!("select event_object_table from information_schema.triggers where event_object_schema = {literal}");
        let triggered: BTreeSet<_> = session.rows(&sql)?.iter().map(|row| row.text(0).to_lowercase()).collect();
        for (table, links) in known.outline.values().zip(&mut links).filter(|(table, _)| table.schema == *schema) {
            // Without InnoDB's id, its foreign keys are not known either.
            links.has_hooks = table.identity.is_none() || triggered.contains(&table.name.to_lowercase());
        }
    }
    let places = known.places();
    for (parent, child) in cascades {
        match (places.get(parent.as_str()), places.get(child.as_str())) {
            (Some(&parent), Some(&child)) => links[parent].below.push(child),
            (Some(&parent), None) => links[parent].has_hooks = true,
            (None, _) => {}
        }
    }
    Ok(links)
}

/// Whether these lines of `SHOW GRANTS` give the TRIGGER privilege on a whole database. Without it the server lists no
/// trigger, and gives no error.
fn may_see_triggers(grants: &[String], schema: &str) -> bool {
    let quoted = format!("{}.*", Engine::MySql.quote(schema));
    let covers = |line: &String, verb: &str| {
        line.strip_prefix(verb).and_then(|rest| rest.split_once(" ON ")).is_some_and(|(privileges, on)| {
            privileges.split(", ").any(|privilege| ["ALL PRIVILEGES", "TRIGGER"].contains(&privilege))
                && (on.starts_with("*.*") || on.replace("\\_", "_").starts_with(&quoted))
        })
    };
    grants.iter().any(|line| covers(line, "GRANT ")) && !grants.iter().any(|line| covers(line, "REVOKE "))
}
