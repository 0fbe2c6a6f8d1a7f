//! Estimates what whole old rows add to PostgreSQL's log.

use std::collections::BTreeSet;

use anyhow::Result;
use fenceline_invalidator::database::Session;

/// How many of the costliest tables are named.
const NAMED: usize = 3;

/// A note on the cost of these tables' whole old rows, by the server's statistics. `None` if there is no table.
pub fn note(session: &mut Session, tables: &BTreeSet<String>) -> Result<Option<String>> {
    if tables.is_empty() {
        return Ok(None);
    }
    let rows = session.rows(
        "select schemaname || '.' || s.relname, n_tup_upd + n_tup_del, round((n_tup_upd + n_tup_del) * current_setting('block_size')::numeric
             * (c.relpages + coalesce(t.relpages, 0)) / greatest(c.reltuples, 1)::numeric)
         from pg_stat_user_tables s join pg_class c on c.oid = relid left join pg_class t on t.oid = c.reltoastrelid order by 3 desc",
    )?;
    let rows: Vec<_> = rows.iter().filter(|row| tables.contains(&row.text(0))).collect();
    let total = |index| rows.iter().filter_map(|row| row.number::<u64>(index)).sum::<u64>();
    let costliest = rows.iter().take(NAMED).filter(|row| row.get(2) != Some("0")).map(|row| row.text(0));
    let estimate = match Vec::from_iter(costliest).join(", ") {
        costliest if costliest.is_empty() => String::new(),
        costliest => format!(
            " For the {} that the statistics have counted, that is about {:.1} MB, most of it from {costliest}.",
            total(1),
            total(2) as f64 / 1e6
        ),
    };
    Ok(Some(format!(
        "{} tables get REPLICA IDENTITY FULL, so that the log holds their tag columns' old values. Each update and delete \
         then writes the whole old row to the log, large values included; inserts cost no more.{estimate} To spare a table \
         that has a primary key, list only that key for it in fenceline.toml; or leave it out with --exclude",
        tables.len()
    )))
}
