//! Queries of `information_schema`, and of InnoDB's own dictionary in it, which needs the PROCESS privilege.

use std::collections::BTreeMap;

use crate::{
    AccessError,
    database::{Row, Session, mysql_literal},
    profile::Catalog,
};

/// Reads a table of InnoDB's dictionary. `None` if this user may not. MySQL 8 dropped `sys` from these tables' names.
pub fn read(session: &mut Session, fields: &str, table: &str) -> Result<Option<Vec<Row>>, AccessError> {
    session.first_allowed(
        &["innodb_sys", "innodb"]
            .map(|start| format!("select {fields} from information_schema.{start}_{table} order by 1")),
    )
}

/// Decodes the dictionary's `vcs/my@0020table#P#p0` to `vcs` and `my table`.
///
/// Many letters outside ASCII have a two-character code from a table inside the server. A name with such a code is
/// taken for the known table that matches it, if exactly one does.
pub fn table_name(name: &str, catalog: &Catalog) -> Option<(String, String)> {
    const LETTER: char = char::REPLACEMENT_CHARACTER;
    let decode = |mut rest: &str| {
        let mut text = String::new();
        while let Some((plain, code)) = rest.split_once('@') {
            let decoded = code.get(..4).and_then(|code| char::from_u32(u32::from_str_radix(code, 16).ok()?));
            text.extend(plain.chars().chain([decoded.unwrap_or(LETTER)]));
            rest = code.get(if decoded.is_some() { 4 } else { 2 }..).unwrap_or_default();
        }
        text + rest
    };
    let (schema, table) = name.split_once('/')?;
    let (schema, table) = (decode(schema), decode(table.split('#').next()?));
    if !schema.contains(LETTER) && !table.contains(LETTER) {
        return Some((schema, table));
    }
    let fits = |coded: &str, known: &str| {
        coded.chars().count() == known.chars().count()
            && coded
                .chars()
                .zip(known.chars())
                .all(|(coded, known)| coded == known || (coded == LETTER && !known.is_ascii()))
    };
    let fitting: Vec<_> =
        catalog.tables.values().filter(|known| fits(&schema, &known.schema) && fits(&table, &known.name)).collect();
    Some(if let [only] = fitting[..] { (only.schema.clone(), only.name.clone()) } else { (schema, table) })
}

/// Runs `select`, which ends in a table of `information_schema`, for just these tables.
pub fn rows_of<'a>(
    session: &mut Session,
    tables: impl Iterator<Item = (&'a str, &'a str)>,
    select: &str,
    rest: &str,
) -> Result<Vec<Row>, AccessError> {
    let (mut by_schema, mut rows) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    tables.for_each(|(schema, name)| by_schema.entry(schema).or_default().push(mysql_literal(name)));
    for (schema, names) in by_schema {
        let (schema, names) = (mysql_literal(schema), names.join(", "));
        rows.extend(
            session.rows(&format!("{select} where table_schema = {schema} and table_name in ({names}) {rest}"))?,
        );
    }
    Ok(rows)
}
