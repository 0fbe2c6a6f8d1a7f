//! Writes the first `fenceline.toml`: a source, and a rule for each table.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use fenceline_invalidator::{
    database::Engine,
    profile::{
        Catalog,
        catalog::{Table, TableKind},
        judge::named_tables,
    },
};

use super::{names::Name, survey::OtherKey};

/// The line that keeps the password out of the file.
pub const DATABASE_URL: &str = "database_url = { env = \"FENCELINE_DATABASE_URL\" }";

/// Quotes a TOML string. TOML's basic strings are JSON's, except for DEL. Escaping keeps a name on one line, even in a
/// comment.
pub fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}

/// The head of the file: `[kafka]` and the `[[source]]`.
pub fn source(name: &Name, brokers: &str, connect: &str, engine: Engine, heartbeat: &Table) -> String {
    let beats = if engine == Engine::MySql { "write_heartbeat = true\n" } else { "" };
    format!(
        "# Written by `fenceline init`, and yours to edit. After you change a rule, run the same command again:\n\
         # it keeps this file, and makes the SQL and the connector fit its rules.\n\n\
         [kafka]\nbrokers = {}\nbus = \"{}\"\n\n\
         [[source]]\nname = \"{source}\"\ntopic_prefix = \"{source}\"\nproof = \"order\"\nheartbeat_table = {}\n{beats}\
         connect_url = {}\nconnector = \"{}\"\n{DATABASE_URL}\n",
        string(brokers),
        name.topic("bus"),
        string(&heartbeat.full_name()),
        string(connect),
        name.connector(),
        source = name.0,
    )
}

/// A preset's namespaces and rules, without its own source, and with its tables moved to `schema`.
pub fn preset(text: &str, schema: &str) -> String {
    let after_source = text.split_once("[[source]]").and_then(|(_, rest)| rest.split_once("\n\n"));
    let start = string(&format!("{schema}."));
    let start = start.strip_suffix('"').unwrap_or_default();
    format!("\n{}", after_source.unwrap_or_default().1.replace("table = \"public.", &format!("table = {start}")))
}

/// Finds the table that a flag such as `--table` names. `asked` is `table` or `schema.table`, as the catalog spells them, or in SQL's
/// quotes.
pub fn find<'a>(catalog: &'a Catalog, usual_schema: &str, flag: &str, asked: &str) -> Result<&'a Table> {
    let engine = catalog.engine;
    let spellings = |table: &Table| {
        [table.name.clone(), engine.quote(&table.name), table.full_name(), table.quoted(engine), table.spelt(engine)]
    };
    let mut found: Vec<_> =
        catalog.tables.values().filter(|table| spellings(table).iter().any(|spelling| spelling == asked)).collect();
    if found.iter().any(|table| table.schema == usual_schema) {
        found.retain(|table| table.schema == usual_schema);
    }
    let list = |tables: &[&Table]| tables.iter().map(|table| table.full_name()).collect::<Vec<_>>().join(" or ");
    match found[..] {
        [table] => Ok(table),
        [] => {
            let is_alike = |table: &&Table| {
                spellings(table).iter().any(|spelling| spelling.to_lowercase() == asked.to_lowercase())
            };
            let alike: Vec<_> = catalog.tables.values().filter(is_alike).collect();
            ensure!(alike.is_empty(), "there is no table {asked}; capitals count, so write {flag} {}", list(&alike));
            bail!("there is no table {asked} that this user can see; mend {flag} or --database, or GRANT SELECT on it")
        }
        _ => bail!("several schemas have a table {asked}; write {flag} {}", list(&found)),
    }
}

/// Fails for a table whose changes do not reach the log.
pub fn require_logged(table: &Table, engine: Engine) -> Result<()> {
    let (name, spelt) = (table.full_name(), table.spelt(engine));
    match table.kind {
        TableKind::View => bail!(
            "{name} is a view or a foreign table, so the log has no changes of it; name the tables that its rows come from, \
             and let its cached values depend on their keys"
        ),
        TableKind::Unlogged => {
            bail!("{name} is unlogged, so the log has no changes of it; ALTER TABLE {spelt} SET LOGGED;")
        }
        TableKind::Hidden => bail!("this user may not see {name}; GRANT SELECT ON {spelt} to it"),
        TableKind::Stored | TableKind::Partitioned => Ok(()),
    }
}

/// The rules for one table, and commented-out ones for its other keys. Each key begins with `start`.
pub fn of_table(catalog: &Catalog, table: &Table, start: &str, others: &BTreeSet<OtherKey>) -> Result<String> {
    let (name, spelt) = (table.full_name(), table.spelt(catalog.engine));
    require_logged(table, catalog.engine)?;
    ensure!(
        !table.primary_key.is_empty(),
        "{name} has no primary key to make its cache keys from; ALTER TABLE {spelt} ADD PRIMARY KEY (...); \
         or leave it out, write a [[rule]] for it into fenceline.toml, and run this again"
    );
    let Some(key) = placeholders(&table.primary_key) else {
        bail!(
            "a key's template cannot name the primary key of {name}, which holds one of {{ }} ( | : or ends in a space; rename that column"
        )
    };
    let (table_setting, start) = (table_line(catalog, &name)?, escape_braces(start));
    let mut text = format!("\n[[rule]]\n{table_setting}\nkey = {}\n", string(&format!("{start}:{key}")));
    for parent in BTreeSet::from_iter(table.cascades_from.iter().chain(&table.updates_cascade_from)) {
        let writes = [("\"delete\"", &table.cascades_from), ("\"update\"", &table.updates_cascade_from)];
        let writes: Vec<_> =
            writes.into_iter().filter(|(_, parents)| parents.contains(parent)).map(|(write, _)| write).collect();
        text += &format!(
            "\n# A write there removes or changes rows of the table above, and the binlog does not say which.\n\
             [[rule]]\n{}\nprefix = {}\non = [{}]\n",
            table_line(catalog, parent)?,
            string(&format!("{start}:")),
            writes.join(", ")
        );
    }
    for OtherKey { is_foreign, columns } in others {
        let Some(key) = placeholders(columns) else { continue };
        let (what, word) = match is_foreign {
            true => ("All the rows with one value of a foreign key: for a list or a count, or as a dependency.", "of"),
            false => ("One row, by a unique key.", "by"),
        };
        let key = string(&format!("{start}:{word}_{}:{key}", columns.join("_")));
        text += &format!("\n# {what}\n# [[rule]]\n# {table_setting}\n# key = {key}\n");
    }
    Ok(text)
}

fn escape_braces(text: &str) -> String {
    text.replace('{', "{{").replace('}', "}}")
}

fn placeholders(columns: &[String]) -> Option<String> {
    let is_nameable = |name: &String| !name.contains(['{', '}', '(', '|', ':']) && name.trim() == name;
    columns
        .iter()
        .all(is_nameable)
        .then(|| columns.iter().map(|name| format!("{{{name}}}")).collect::<Vec<_>>().join("/"))
}

/// A rule's `table` line. That setting refuses quotes and the characters of regular expressions, so a wildcard replaces
/// each.
fn table_line(catalog: &Catalog, name: &str) -> Result<String> {
    let pattern = name.replace(['\\', '[', '(', '|', '?', '"', '`'], "*");
    let is_alone = !pattern.contains('*')
        || catalog.tables.keys().filter(|other| wildmatch::WildMatch::new(&pattern).matches(other)).count() == 1;
    ensure!(
        is_alone && named_tables(catalog, &pattern).count() <= 1,
        "a rule can name {name} only as {pattern}, which stands for other tables too; rename it"
    );
    Ok(format!("table = {}", string(&pattern)))
}
