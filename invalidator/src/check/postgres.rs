use std::time::Duration;

use anyhow::{Result, anyhow};
use fenceline_bus::unix_ms;
use postgres_native_tls::MakeTlsConnector;

use super::{
    Report,
    connector::Connector,
    tables::{Database, Table},
};

const TABLES: &str = "
    select n.nspname || '.' || c.relname, format('%I.%I', n.nspname, c.relname), c.relreplident = 'f', c.relkind = 'p',
           array(select attname::text from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum),
           array(select format_type(atttypid, atttypmod) from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum),
           array(select attname::text from pg_index join pg_attribute on attrelid = indrelid and attnum = any(indkey) where indrelid = c.oid and indisprimary),
           published.tablename is not null or not exists (select from pg_publication where pubname = $1)
    from pg_class c
    join pg_namespace n on n.oid = c.relnamespace
    left join pg_publication_tables published on (pubname, schemaname, tablename) = ($1, n.nspname, c.relname)
    where c.relkind in ('r', 'p') and n.nspname not in ('pg_catalog', 'information_schema')";

pub fn inspect(report: &mut Report, url: &str, connector: Option<&Connector>) -> Result<Database> {
    // The parser's own message could quote the password.
    let mut config: postgres::Config = url.parse().map_err(|_| anyhow!("the URL is malformed"))?;
    let mut client = config
        .connect_timeout(Duration::from_secs(5))
        .connect(MakeTlsConnector::new(native_tls::TlsConnector::new()?))?;
    let level: String = client.query_one("show wal_level", &[])?.get(0);
    report.require(
        level == "logical",
        "database",
        format!("wal_level={level}"),
        "ALTER SYSTEM SET wal_level = logical; then restart PostgreSQL",
    );
    let publication =
        connector.map_or("dbz_publication", |connector| connector.get("publication.name", "dbz_publication"));
    let all_writes =
        "select pubinsert and pubupdate and pubdelete and pubtruncate from pg_publication where pubname = $1";
    if client.query_opt(all_writes, &[&publication])?.is_some_and(|row| !row.get::<_, bool>(0)) {
        let fix = format!("ALTER PUBLICATION {publication} SET (publish = 'insert, update, delete, truncate');");
        report.fail("capture", format!("{publication} leaves out some kinds of write"), fix);
    }
    let now_ms: i64 = client.query_one("select (extract(epoch from clock_timestamp()) * 1000)::bigint", &[])?.get(0);
    let ahead_ms = now_ms - unix_ms();
    let tables = client.query(TABLES, &[&publication])?.into_iter().map(|row| {
        let quoted: String = row.get(1);
        let capture = match row.get(3) {
            true => format!("its changes come under its partitions' names: write table = \"{quoted}_*\", or set publish.via.partition.root=true"),
            false => format!("ALTER PUBLICATION {publication} ADD TABLE {quoted};"),
        };
        Table {
            name: row.get(0),
            columns: row.get::<_, Vec<String>>(4).into_iter().zip(row.get::<_, Vec<String>>(5)).collect(),
            primary_key: row.get(6),
            for_full_old_row: (!row.get::<_, bool>(2)).then(|| format!("ALTER TABLE {quoted} REPLICA IDENTITY FULL;")),
            for_capture: (!row.get::<_, bool>(7)).then_some(capture),
            silent_parents: Vec::new(),
        }
    });
    Ok(Database { is_mysql: false, tables: tables.collect(), ahead_ms })
}
