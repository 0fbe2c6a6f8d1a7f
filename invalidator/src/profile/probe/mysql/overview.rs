//! The relations of MariaDB or MySQL, with their triggers, and the functions and grants that bear on any statement.

use std::collections::{BTreeMap, BTreeSet};

use super::{binlog::Variables, cascades::ForeignKey, dictionary::rows_of};
use crate::{
    AccessError,
    database::{Engine, Session, mysql_literal},
    profile::{
        Catalog,
        catalog::{Table, TableKind},
        overview::{Links, Overview, RelationFacts},
    },
};

/// The counters of the statements that can take a right away.
const OF_RIGHTS: [&str; 11] = [
    "Com_grant",
    "Com_grant_role",
    "Com_grant_roles",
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
    /// The statements about rights that are counted, and may not have taken effect.
    pub running_grants: usize,
}

pub fn read(session: &mut Session, known: &Known<'_>) -> Result<Overview, AccessError> {
    let server = session.row("select @@lower_case_table_names <> 0, version() like '%MariaDB%'")?;
    let functions = "select lower(routine_name) from information_schema.routines where routine_type = 'FUNCTION' and routine_schema <> 'sys'";
    let loadable = session.rows_if_allowed("select lower(name) from mysql.func")?.unwrap_or_default();
    let counts: Vec<_> = OF_RIGHTS.iter().map(|name| known.counters.get(*name)).collect();
    // The sums show an edit of the grant tables, which no counter does, to a user who may see all grants.
    let sums = [
        ("user", "''"),
        ("schema", "table_schema"),
        ("table", "table_schema, table_name"),
        ("column", "table_schema, table_name, column_name"),
    ];
    let sums = sums.map(|(level, place)| {
        format!(
            "(select sum(crc32(concat_ws(' ', grantee, {place}))) from information_schema.{level}_privileges where privilege_type = 'SELECT')"
        )
    });
    let grants = session.row(&format!("select concat_ws(' ', {})", sums.join(", ")))?.text(0);
    let mut overview = Overview {
        names_ignore_case: server.flag(0),
        user_functions: session.rows(functions)?.iter().chain(&loadable).map(|row| row.text(0)).collect(),
        identity: format!("{counts:?} {} {grants}", known.running_grants),
        ..Overview::default()
    };

    let places: BTreeMap<_, _> = known.outline.keys().enumerate().map(|(at, name)| (name.as_str(), at)).collect();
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

    let mut links = vec![Links { has_hooks: true, ..Links::default() }; relations.len()];
    let mut cascades: Vec<_> = known.keys.iter().map(|key| (key.parent.clone(), key.child.clone())).collect();
    let grants: Vec<_> = session.rows("show grants")?.iter().map(|row| row.text(0)).collect();
    for schema in BTreeSet::from_iter(known.catalog.tables.values().map(|table| &table.schema)) {
        let literal = mysql_literal(schema);
        if !server.flag(1) {
            // From MySQL 9.6 on, InnoDB's dictionary lacks the foreign keys whose cascades the server logs.
            let sql = format!(
                "select referenced_table_name, constraint_schema, table_name from information_schema.referential_constraints
                 where unique_constraint_schema = {literal} and concat(update_rule, delete_rule) regexp 'CASCADE|SET'"
            );
            let pair = |row: &crate::database::Row| {
                (format!("{schema}.{}", row.text(0)), format!("{}.{}", row.text(1), row.text(2)))
            };
            cascades.extend(session.rows(&sql)?.iter().map(pair));
        }
        if !may_see_triggers(&grants, schema) {
            overview.hidden_triggers.insert(schema.clone());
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
    for (parent, child) in cascades {
        match (places.get(parent.as_str()), places.get(child.as_str())) {
            (Some(&parent), Some(&child)) => links[parent].below.push(child),
            (Some(&parent), None) => links[parent].has_hooks = true,
            (None, _) => {}
        }
    }
    overview.set_relations(relations, &links);
    Ok(overview)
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
