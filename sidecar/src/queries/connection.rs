//! The check by which an application's connection shows that it leads to a source, and is not far behind it.
//!
//! The connection reads the id and the heartbeat that `init` keeps in the database, and its own settings. A test
//! database has neither, another tenant's has another id, and a clone's or a late replica's heartbeat is old. The SQL is
//! made from this pod's configuration alone, so nothing on the bus can make an application run a statement.

use std::time::Duration;

use fenceline_config::Freshness;
use fenceline_schemas::{coverage::Schema, engine::Engine};
use fenceline_sql::Session;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::Reason;

/// The settings that can change the result of a statement which the analysis accepts.
const POSTGRES_SETTINGS: [&str; 17] = [
    "TimeZone",
    "timezone_abbreviations",
    "DateStyle",
    "IntervalStyle",
    "extra_float_digits",
    "bytea_output",
    "xmlbinary",
    "xmloption",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
    "array_nulls",
    "transform_null_equals",
    "quote_all_identifiers",
    "default_text_search_config",
    "gin_fuzzy_search_limit",
    "server_version_num",
];
/// The same for MySQL. Only MariaDB reads a comment that begins with `M!`, and only MySQL one with `!80000`.
const MYSQL_SETTINGS: &str = "current_user(), current_role(), @@time_zone, @@system_time_zone, @@character_set_results, \
    @@collation_connection, @@lc_time_names, @@div_precision_increment, @@group_concat_max_len, @@sql_select_limit, \
    @@default_week_format, @@max_sort_length, @@version \
    /*M! , @@old_mode, @@max_recursive_iterations */ /*!80000 , @@windowing_use_high_precision */";

/// The statement for a connection to run. It gives one row, with a `Row` as JSON.
pub fn statement(engine: Engine, heartbeat_table: &str) -> String {
    let (schema, name) = heartbeat_table.split_once('.').unwrap_or_default();
    let [heartbeat, id] =
        [name, &format!("{name}_id")].map(|table| format!("{}.{}", engine.quote(schema), engine.quote(table)));
    match engine {
        Engine::Postgres => format!(
            "select json_build_object('id', (select id from {id}), \
             'heartbeat_ms', (select floor(extract(epoch from at) * 1000)::int8 from {heartbeat} where id = 1), \
             'database', current_database(), 'search_path', current_schemas(true), \
             'isolation', current_setting('transaction_isolation'), 'encoding', current_setting('client_encoding'), \
             'oddity', nullif(concat('standard_conforming_strings = ', current_setting('standard_conforming_strings')), \
             'standard_conforming_strings = on'), \
             'settings', json_build_array(current_user, current_setting('{}')))::text",
            POSTGRES_SETTINGS.join("'), current_setting('")
        ),
        // The invalidator writes the heartbeat in the server's time zone.
        Engine::MySql => format!(
            "select cast(json_object('id', (select convert(id using utf8mb4) from {id}), \
             'heartbeat_ms', (select cast(unix_timestamp(convert_tz(at, @@global.time_zone, @@time_zone)) * 1000 as signed) \
             from {heartbeat} where id = 1), 'database', database(), 'modes', @@sql_mode, 'autocommit', @@autocommit + 0, \
             'isolation', /*M! @@tx_isolation */ /*!80000 @@transaction_isolation */, 'encoding', @@character_set_client, \
             'oddity', case when @@sql_auto_is_null then 'sql_auto_is_null = 1' end, \
             'settings', json_array({MYSQL_SETTINGS})) as char)"
        ),
    }
}

/// What `statement` gives.
#[derive(Deserialize)]
pub struct Row<'a> {
    id: Option<String>,
    heartbeat_ms: Option<i64>,
    database: Option<String>,
    search_path: Option<Vec<String>>,
    #[serde(default)]
    modes: String,
    autocommit: Option<u8>,
    isolation: String,
    encoding: String,
    /// A setting under which statements are read in an unusual way.
    oddity: Option<String>,
    #[serde(borrow)]
    settings: &'a RawValue,
}

/// All that decides a statement's result, beside its text, its parameters and the rows. An adapter gets it as opaque
/// JSON, hashes it into each key, and sends it back with each statement.
#[derive(Serialize, Deserialize)]
pub struct Context {
    pub database_id: String,
    pub session: Session,
    /// A hash of the role and the other settings.
    settings: String,
}

/// A connection that may use the cache.
pub struct Accepted {
    pub context: Context,
    /// How much longer its heartbeat will be young enough.
    pub valid_for: Duration,
    pub is_read_committed: bool,
    pub is_autocommit: bool,
}

impl<'a> Row<'a> {
    /// The text is empty if the statement failed.
    pub fn parse(text: &'a [u8]) -> Result<Row<'a>, Reason> {
        serde_json::from_slice(text).map_err(|_| {
            Reason::new(
                "unreadable_check",
                "a connection cannot read the id and the heartbeat that `init` keeps in the database",
                "none for a test database or another one; otherwise grant the application's user SELECT on the \
                 heartbeat's table and on the one beside it that ends in _id",
            )
        })
    }

    pub fn leads_to(&self, schema: &Schema) -> bool {
        self.id.as_ref() == Some(&schema.database_id)
            && (schema.engine == Engine::MySql || self.database.as_ref() == Some(&schema.database))
    }

    /// Judges a connection that `leads_to` a source.
    pub fn judge(self, freshness: &Freshness, now_unix_ms: i64) -> Result<Accepted, Reason> {
        let unusual = |setting: &str| {
            let cause = format!("a connection has {setting}");
            Err(Reason::new("unusual_session", cause, "leave that at its default, or accept that it is not cached"))
        };
        let isolation = self.isolation.to_ascii_lowercase().replace('-', " ");
        let search_path = self.search_path.unwrap_or_else(|| self.database.into_iter().collect());
        if let Some(oddity) = &self.oddity {
            return unusual(oddity);
        } else if !self.encoding.to_ascii_lowercase().starts_with("utf8") {
            return unusual("a character set other than UTF-8");
        } else if isolation == "read uncommitted" {
            return unusual("the isolation level READ UNCOMMITTED");
        } else if search_path.iter().any(|schema| schema.starts_with("pg_temp_")) {
            return unusual("made temporary tables, which can hide others");
        }
        let skew_ms = freshness.max_clock_skew.as_millis() as i64;
        let age_ms = self.heartbeat_ms.map(|ms| now_unix_ms.saturating_sub(ms).saturating_add(skew_ms));
        let age = age_ms.and_then(|ms| u64::try_from(ms).ok()).map(Duration::from_millis);
        let valid_for = age.and_then(|age| freshness.max_read_age().checked_sub(age)).ok_or_else(|| {
            Reason::new(
                "old_heartbeat",
                "a connection reads a heartbeat that is more than half of `max_lag` old, or in the future",
                "none for a clone; otherwise see to the replica's lag, the connector (`fenceline status`) or the clocks",
            )
        })?;
        let modes = self.modes.split(',').filter(|mode| !mode.is_empty()).map(str::to_owned).collect();
        Ok(Accepted {
            context: Context {
                database_id: self.id.unwrap_or_default(),
                session: Session { search_path, modes },
                settings: format!("{:.32x}", Sha256::digest(self.settings.get())),
            },
            valid_for,
            is_read_committed: isolation == "read committed",
            is_autocommit: self.autocommit != Some(0),
        })
    }
}

/// For a connection that leads to no source.
pub fn other_database() -> Reason {
    Reason::new(
        "other_database",
        "a connection leads to a database that the connector does not read",
        "none for a copy or another tenant's database; otherwise run `fenceline init --queries --apply` on it",
    )
}
