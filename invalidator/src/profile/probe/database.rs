//! Reads the catalog, and finds out how recent it is.
//!
//! A commit can be decoded before it is visible, and the URL may name a replica. So each read first selects the
//! heartbeat row on the same connection, and covers only the time in that row.

use std::{sync::Arc, time::Duration};

use fenceline_config::{Freshness, Secret};
use fenceline_service::unix_ms;

use super::{
    catalog_reader::CatalogReader,
    mysql::MySql,
    postgres::Postgres,
    reading::{Probe, ProbeInput, Reading},
};
use crate::{
    AccessError,
    database::{Engine, Session},
    profile::{
        Catalog,
        catalog::Table,
        judge::{named_tables, wanted_tables},
    },
    rules::plan::SourcePlan,
};

fn reader_of(session: &Session, with_overview: bool) -> Box<dyn CatalogReader> {
    match session.engine() {
        Engine::Postgres => Box::new(Postgres::new(with_overview)),
        Engine::MySql => Box::new(MySql::new(with_overview)),
    }
}

/// Reads every table, whether or not a rule names it.
pub fn read_whole_catalog(session: &mut Session, with_overview: bool) -> Result<Catalog, AccessError> {
    let all = |outline: &Catalog| outline.tables.keys().cloned().collect();
    reader_of(session, with_overview).read(session, &all).map(Option::unwrap_or_default)
}

/// The id that `init` keeps beside the heartbeat. `None` unless its table exists, may be read and has exactly one row.
pub fn read_database_id(
    session: &mut Session,
    catalog: &Catalog,
    heartbeat: &Table,
) -> Result<Option<String>, AccessError> {
    let table = heartbeat.id_table();
    if catalog.overview.as_ref().and_then(|overview| overview.relation(&table.schema, &table.name)).is_none() {
        return Ok(None);
    }
    let rows = session.rows_if_allowed(&format!("select id from {} limit 2", table.quoted(catalog.engine)))?;
    Ok(rows.filter(|rows| rows.len() == 1).map(|rows| rows[0].text(0)).filter(|id| !id.is_empty()))
}

/// How long the watermark waits for a part of the profile, or for a replica that is behind.
pub fn max_profile_wait(freshness: &Freshness) -> Duration {
    freshness.max_lag / 4
}

/// An open session, and the catalog that was last read through it.
struct Connected {
    session: Session,
    catalog: Arc<Catalog>,
}

/// Reads the tables that a source's rules name.
pub struct DatabaseProbe {
    plan: Arc<SourcePlan>,
    url: Secret,
    max_wait_ms: i64,
    connected: Option<Connected>,
    /// Outlives the connection, since what the reader has learnt about the server still holds after a failed query.
    reader: Option<(Engine, Box<dyn CatalogReader>)>,
    /// A lower bound on how far the database's clock was ahead of ours.
    pub ahead_ms: Option<i64>,
}

impl DatabaseProbe {
    pub fn new(plan: Arc<SourcePlan>, url: Secret, freshness: &Freshness) -> DatabaseProbe {
        DatabaseProbe {
            plan,
            url,
            max_wait_ms: max_profile_wait(freshness).as_millis() as i64,
            connected: None,
            reader: None,
            ahead_ms: None,
        }
    }

    pub fn session(&mut self) -> Option<&mut Session> {
        self.connected.as_mut().map(|connected| &mut connected.session)
    }

    fn open(&mut self) -> Result<Connected, AccessError> {
        let mut connected = Connected { session: Session::open_lasting(&self.url)?, catalog: Arc::default() };
        self.reader.take_if(|(engine, _)| *engine != connected.session.engine());
        self.reader.iter_mut().for_each(|(_, reader)| reader.reconnected());
        self.refresh(&mut connected)?;
        Ok(connected)
    }

    /// Returns whether a new catalog was read.
    fn refresh(&mut self, connected: &mut Connected) -> Result<bool, AccessError> {
        let (session, with_overview) = (&connected.session, !self.plan.source.tracked.is_empty());
        let (_, reader) = self.reader.get_or_insert_with(|| (session.engine(), reader_of(session, with_overview)));
        let catalog = reader.read(&mut connected.session, &|outline| wanted_tables(&self.plan, outline))?;
        Ok(catalog.map(|catalog| connected.catalog = Arc::new(catalog)).is_some())
    }

    /// The time in the newest heartbeat row. The inner error says why the table cannot give it, and the outer one is a
    /// failed query.
    fn heartbeat_ms(&mut self, connected: &mut Connected) -> Result<Result<Option<i64>, AccessError>, AccessError> {
        let (engine, name) = (connected.catalog.engine, &self.plan.source.heartbeat_table);
        let table = named_tables(&connected.catalog, name).next();
        let Some((table, sql)) = table.and_then(|table| Some((table, newest_times(engine, table)?))) else {
            let cause = format!(
                "{name} has no column with the time of its write, so the catalog cannot be shown to be up to date"
            );
            return Ok(Err(AccessError::refusal(
                cause,
                "give it a timestamp column, and set that to now() with each write",
            )));
        };
        let Some(rows) = connected.session.rows_if_allowed(&sql)? else {
            let (user, spelt) = (connected.session.user(), table.spelt(engine));
            let usage = format!(" GRANT USAGE ON SCHEMA {} TO {user};", engine.spell(&table.schema));
            let cure =
                format!("GRANT SELECT ON {spelt} TO {user};{}", if engine == Engine::Postgres { &usage } else { "" });
            return Ok(Err(AccessError::refusal(
                format!("{name} may not be read, so the catalog cannot be shown to be up to date"),
                cure,
            )));
        };
        let mut times = rows.iter().flat_map(|row| (0..row.field_count()).map(|index| row.number::<i64>(index)));
        let now_ms = times.next().flatten();
        self.ahead_ms = now_ms.map(|now_ms| now_ms - unix_ms());
        // MySQL rounds to the column's precision, and a replica's clock is not the primary's.
        Ok(Ok(times.flatten().filter(|&time_ms| Some(time_ms - 1000) <= now_ms).max()))
    }
}

impl Probe for DatabaseProbe {
    type Found = Catalog;

    /// Reconnects after any failure.
    fn read(&mut self, input: &ProbeInput) -> Result<Reading<Catalog>, AccessError> {
        let mut connected = self.connected.take().map_or_else(|| self.open(), Ok)?;
        let mut row_ms = self.heartbeat_ms(&mut connected)?;
        if self.refresh(&mut connected)? && row_ms.is_err() {
            // It may be the heartbeat's table that has changed.
            row_ms = self.heartbeat_ms(&mut connected)?;
            self.refresh(&mut connected)?;
        }
        let is_behind =
            |row_ms: &Option<i64>| input.heartbeat_ms.is_some_and(|seen_ms| *row_ms < Some(seen_ms - self.max_wait_ms));
        let doubt = match &row_ms {
            Ok(row_ms) if is_behind(row_ms) => Some(AccessError::transient(
                "the heartbeat row at `database_url` is older than the one in Kafka",
                "name the primary that the connector reads, and write the row's time with now() into a column that has a time zone",
            )),
            row_ms => row_ms.clone().err(),
        };
        // With a doubt the rules are unverified, so the watermark need not wait.
        let covers_ms = if doubt.is_some() { input.heartbeat_ms } else { row_ms.ok().flatten() };
        if connected.catalog.doubt != doubt {
            Arc::make_mut(&mut connected.catalog).doubt = doubt;
        }
        let heartbeat = named_tables(&connected.catalog, &self.plan.source.heartbeat_table).next();
        let id = heartbeat.map(|table| read_database_id(&mut connected.session, &connected.catalog, table));
        let id = id.transpose()?.flatten();
        if connected.catalog.overview.as_ref().is_some_and(|overview| overview.database_id != id) {
            Arc::make_mut(&mut connected.catalog).overview.get_or_insert_default().database_id = id;
        }
        Ok(Reading { found: self.connected.insert(connected).catalog.clone(), covers_ms })
    }
}

/// A query for the database's clock, and then for each time that the table's newest row may stand for, all in ms since
/// 1970. A column with no time zone was written in this session's zone or in UTC. `None` if the table has no timestamp
/// column.
fn newest_times(engine: Engine, table: &Table) -> Option<String> {
    let columns: Vec<_> = table.columns.iter().filter(|column| column.is_timestamp()).collect();
    let times = columns.iter().map(|column| {
        let newest = format!("max({})", engine.quote(&column.name));
        match (engine, column.kind.as_str()) {
            (Engine::Postgres, _) => format!(
                "floor(extract(epoch from {newest}::timestamptz) * 1000), floor(extract(epoch from {newest}) * 1000)"
            ),
            (Engine::MySql, "timestamp") => format!("floor(unix_timestamp({newest}) * 1000)"),
            (Engine::MySql, _) => format!(
                "floor(unix_timestamp({newest}) * 1000), timestampdiff(microsecond, '1970-01-01', {newest}) div 1000"
            ),
        }
    });
    let now = match engine {
        Engine::Postgres => "floor(extract(epoch from clock_timestamp()) * 1000)",
        Engine::MySql => "floor(unix_timestamp(now(3)) * 1000)",
    };
    // A table that gains a row with each heartbeat is not scanned whole, if its key rises.
    let rises = |key: &&String| table.column(key).is_some_and(|key| key.kind.contains("int") || key.is_timestamp());
    let key = table.primary_key.first().filter(|_| table.primary_key.len() == 1).filter(rises);
    let newest = key.map(|key| format!("order by {} desc limit 100", engine.quote(key))).unwrap_or_default();
    let names: Vec<_> = columns.iter().map(|column| engine.quote(&column.name)).collect();
    let (times, names, from) = (times.collect::<Vec<_>>().join(", "), names.join(", "), table.quoted(engine));
    (!columns.is_empty()).then(|| format!("select {now}, {times} from (select {names} from {from} {newest}) newest"))
}
