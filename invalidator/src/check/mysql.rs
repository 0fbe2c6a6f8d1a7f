use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, anyhow};
use fenceline_bus::unix_ms;
use mysql::{Conn, Opts, OptsBuilder, prelude::Queryable};

use super::{
    Report,
    tables::{Database, Table},
};

const COLUMNS: &str = "
    select concat(table_schema, '.', table_name), column_name, lower(column_type), column_key = 'PRI'
    from information_schema.columns
    where table_schema not in ('mysql', 'information_schema', 'performance_schema', 'sys')
    order by ordinal_position";

const CASCADES: &str = "
    select concat(constraint_schema, '.', table_name), concat(unique_constraint_schema, '.', referenced_table_name)
    from information_schema.referential_constraints
    where delete_rule in ('CASCADE', 'SET NULL') or update_rule in ('CASCADE', 'SET NULL')";

pub fn inspect(report: &mut Report, url: &str) -> Result<Database> {
    // The parser's own message could quote the password.
    let options = OptsBuilder::from_opts(Opts::from_url(url).map_err(|_| anyhow!("the URL is malformed"))?);
    let mut connection = Conn::new(options.prefer_socket(false).tcp_connect_timeout(Some(Duration::from_secs(5))))?;
    let settings = "select @@global.binlog_format, @@global.binlog_row_image, @@global.event_scheduler, cast(unix_timestamp(now(3)) * 1000 as signed)";
    let (format, image, scheduler, now_ms): (String, String, String, i64) =
        connection.query_first(settings)?.context("no settings")?;
    let ahead_ms = now_ms - unix_ms();
    report.require(format == "ROW", "database", format!("binlog_format={format}"), "SET GLOBAL binlog_format = ROW;");
    report.require(
        image == "FULL",
        "database",
        format!("binlog_row_image={image}"),
        "SET GLOBAL binlog_row_image = FULL;",
    );
    if scheduler != "ON" {
        report.warn(
            "heartbeat",
            format!("event_scheduler={scheduler}, so no event writes the heartbeat row"),
            "SET GLOBAL event_scheduler = ON;",
        );
    }

    let mut tables: BTreeMap<String, Table> = BTreeMap::new();
    for (name, column, kind, in_key) in connection.query::<(String, String, String, bool), _>(COLUMNS)? {
        let table = tables.entry(name).or_insert_with_key(|name| Table { name: name.clone(), ..Table::default() });
        table.primary_key.extend(in_key.then(|| column.clone()));
        table.columns.push((column, kind));
    }
    // A cascade goes on through every level, and only the statement's own table is logged.
    let cascades: Vec<(String, String)> = connection.query(CASCADES)?;
    for table in tables.values_mut() {
        let mut children = vec![table.name.clone()];
        while let Some(child) = children.pop() {
            for (_, parent) in cascades.iter().filter(|(own, _)| *own == child) {
                if !table.silent_parents.contains(parent) {
                    table.silent_parents.push(parent.clone());
                    children.push(parent.clone());
                }
            }
        }
    }
    Ok(Database { is_mysql: true, tables: tables.into_values().collect(), ahead_ms })
}
