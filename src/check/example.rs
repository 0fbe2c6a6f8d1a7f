//! Renders the key of a real row, so that a person can compare it with what the application asks for.

use fenceline_config::ColumnType;
use fenceline_invalidator::{
    database::{Engine, Session},
    decode::{Cell, Change, Row},
    profile::catalog::Table,
    rules::{Coding, Decoding, Doubt, PlannedRule},
};

/// The key of a change's new row.
pub fn of_a_change(change: &Change<'_>, planned: &PlannedRule) -> Option<String> {
    planned.key_of(change.after.as_ref()?, &planned.decoding)
}

/// The key of a row read from the database, for a table that has no record yet. Each value is selected as text in a
/// form that the rule can print.
pub fn of_a_stored_row(session: &mut Session, table: &Table, planned: &PlannedRule) -> Option<String> {
    let (engine, mut decoding) = (session.engine(), Decoding { is_unsure: false, ..planned.decoding.clone() });
    decoding.columns.retain(|form| planned.rule.template.columns().any(|name| name == form.name));
    let mut selected = Vec::new();
    for form in &mut decoding.columns {
        let (column, name) = (table.column(&form.name)?, engine.quote(&form.name));
        let is_bytes = column.kind.contains("binary") || column.kind.contains("blob") || column.kind == "bytea";
        selected.push(match (engine, form.kind) {
            (Engine::Postgres, _) if is_bytes => format!("encode({name}, 'hex')"),
            (Engine::MySql, _) if is_bytes => format!("hex({name})"),
            (Engine::Postgres, ColumnType::Timestamp(_)) if column.kind == "timestamp" => {
                format!("to_json({name}) #>> '{{}}' || 'Z'")
            }
            (Engine::Postgres, ColumnType::Decimal { .. }) => format!("{name}::numeric"),
            (Engine::Postgres, _) => format!("to_json({name}) #>> '{{}}'"),
            (Engine::MySql, ColumnType::Timestamp(_)) if column.kind == "timestamp" => {
                format!("concat(timestampadd(microsecond, unix_timestamp({name}) * 1000000, '1970-01-01'), 'Z')")
            }
            (Engine::MySql, ColumnType::Timestamp(_)) => format!("concat({name}, 'Z')"),
            (Engine::MySql, ColumnType::Boolean) => format!("if({name}, 'true', 'false')"),
            (Engine::MySql, _) => name,
        });
        (form.coding, form.doubt) = (if is_bytes { Coding::Hex } else { Coding::Digits }, Doubt::None);
        if matches!(form.kind, ColumnType::Boolean | ColumnType::Unsigned)
            || column.scale.is_none() && column.kind == "numeric"
        {
            form.kind = ColumnType::Plain;
        }
    }
    let rows = session.rows(&format!("select {} from {} limit 1", selected.join(", "), table.quoted(engine))).ok()?;
    let cells = decoding
        .columns
        .iter()
        .enumerate()
        .map(|(index, form)| Some((form.name.as_str().into(), Cell::Text(rows.first()?.get(index)?.into()))));
    planned.key_of(&Row { cells: cells.collect::<Option<_>>()?, ..Row::default() }, &decoding)
}
