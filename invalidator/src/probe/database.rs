//! The catalog, and how new it is.
//!
//! A commit can be decoded before it is visible, and the URL may name a replica. So each look first reads the heartbeat
//! row on the same connection, and covers only the time in that row.

use std::{sync::Arc, time::Duration};

use fenceline_config::{Freshness, Secret};
use fenceline_service::unix_ms;

use super::{Before, Look, Probe, mysql::MySql, postgres::Postgres};
use crate::{
    judge::{named_tables, wanted_tables},
    profile::{
        Catalog, Trouble,
        catalog::{Engine, Table},
    },
    rules::plan::SourcePlan,
    session::Session,
};

/// Picks the tables to be read in full, from a catalog that has only their names, kinds and parents.
pub type Wanted<'a> = &'a dyn Fn(&Catalog) -> std::collections::BTreeSet<String>;

pub trait Reader: Send {
    /// Nothing if a cheap look shows that it is as it was.
    fn read(&mut self, session: &mut Session, wanted: Wanted<'_>) -> Result<Option<Catalog>, Trouble>;

    /// The session is new, and may be to a server that has restarted. The next `read` gives a catalog.
    fn reconnected(&mut self);
}

fn reader_of(session: &Session) -> Box<dyn Reader> {
    match session.engine() {
        Engine::Postgres => Box::new(Postgres::default()),
        Engine::MySql => Box::new(MySql::default()),
    }
}

pub fn read_whole_catalog(session: &mut Session) -> Result<Catalog, Trouble> {
    reader_of(session).read(session, &|outline| outline.tables.keys().cloned().collect()).map(Option::unwrap_or_default)
}

/// How long the watermark waits for a part of the profile, or for a replica that is behind.
pub fn patience(freshness: &Freshness) -> Duration {
    freshness.max_lag / 4
}

struct Link {
    session: Session,
    catalog: Arc<Catalog>,
}

pub struct DatabaseProbe {
    plan: Arc<SourcePlan>,
    url: Secret,
    patience_ms: i64,
    link: Option<Link>,
    /// It outlives the link, since what it has seen of the server still holds after a failed query.
    reader: Option<(Engine, Box<dyn Reader>)>,
    /// How far the database's clock was ahead of ours, at the least.
    pub ahead_ms: Option<i64>,
}

impl DatabaseProbe {
    pub fn new(plan: Arc<SourcePlan>, url: Secret, freshness: &Freshness) -> DatabaseProbe {
        DatabaseProbe {
            plan,
            url,
            patience_ms: patience(freshness).as_millis() as i64,
            link: None,
            reader: None,
            ahead_ms: None,
        }
    }

    pub fn session(&mut self) -> Option<&mut Session> {
        self.link.as_mut().map(|link| &mut link.session)
    }

    fn open(&mut self) -> Result<Link, Trouble> {
        let mut link = Link { session: Session::open_lasting(&self.url)?, catalog: Arc::default() };
        self.reader.take_if(|(engine, _)| *engine != link.session.engine());
        self.reader.iter_mut().for_each(|(_, reader)| reader.reconnected());
        self.refresh(&mut link)?;
        Ok(link)
    }

    fn refresh(&mut self, link: &mut Link) -> Result<bool, Trouble> {
        let (_, reader) = self.reader.get_or_insert_with(|| (link.session.engine(), reader_of(&link.session)));
        let catalog = reader.read(&mut link.session, &|outline| wanted_tables(&self.plan, outline))?;
        Ok(catalog.map(|catalog| link.catalog = Arc::new(catalog)).is_some())
    }

    /// The time in the newest heartbeat row, or why that is not to be had.
    fn heartbeat_ms(&mut self, link: &mut Link) -> Result<Result<Option<i64>, Trouble>, Trouble> {
        let (engine, name) = (link.catalog.engine, &self.plan.source.heartbeat_table);
        let table = named_tables(&link.catalog, name).next();
        let Some((table, sql)) = table.and_then(|table| Some((table, newest_times(engine, table)?))) else {
            let cause = format!(
                "{name} has no column with the time of its write, so the catalog cannot be shown to be up to date"
            );
            return Ok(Err(Trouble::refusal(
                cause,
                "give it a timestamp column, and set that to now() with each write",
            )));
        };
        let Some(rows) = link.session.rows_if_allowed(&sql)? else {
            let (user, spelt) = (link.session.user(), table.spelt(engine));
            let usage = format!(" GRANT USAGE ON SCHEMA {} TO {user};", engine.spell(&table.schema));
            let cure =
                format!("GRANT SELECT ON {spelt} TO {user};{}", if engine == Engine::Postgres { &usage } else { "" });
            return Ok(Err(Trouble::refusal(
                format!("{name} may not be read, so the catalog cannot be shown to be up to date"),
                cure,
            )));
        };
        let mut times = rows.iter().flat_map(|row| (0..row.len()).map(|index| row.number::<i64>(index)));
        let now_ms = times.next().flatten();
        self.ahead_ms = now_ms.map(|now_ms| now_ms - unix_ms());
        // MySQL rounds to the column's precision, and a replica's clock is not the primary's.
        Ok(Ok(times.flatten().filter(|&time_ms| Some(time_ms - 1000) <= now_ms).max()))
    }
}

impl Probe for DatabaseProbe {
    type Found = Catalog;

    /// After any failure it connects anew.
    fn look(&mut self, before: &Before) -> Result<Look<Catalog>, Trouble> {
        let mut link = self.link.take().map_or_else(|| self.open(), Ok)?;
        let mut row_ms = self.heartbeat_ms(&mut link)?;
        if self.refresh(&mut link)? && row_ms.is_err() {
            // It may be the heartbeat's table that has changed.
            row_ms = self.heartbeat_ms(&mut link)?;
            self.refresh(&mut link)?;
        }
        let is_behind = |row_ms: &Option<i64>| {
            before.heartbeat_ms.is_some_and(|seen_ms| *row_ms < Some(seen_ms - self.patience_ms))
        };
        let doubt = match &row_ms {
            Ok(row_ms) if is_behind(row_ms) => Some(Trouble::passing(
                "the heartbeat row at `database_url` is older than the one in Kafka",
                "name the primary that the connector reads, and write the row's time with now() into a column that has a time zone",
            )),
            row_ms => row_ms.clone().err(),
        };
        // With a doubt the rules are unverified, so the watermark need not wait.
        let covers_ms = if doubt.is_some() { before.heartbeat_ms } else { row_ms.ok().flatten() };
        if link.catalog.doubt != doubt {
            Arc::make_mut(&mut link.catalog).doubt = doubt;
        }
        Ok(Look { found: self.link.insert(link).catalog.clone(), covers_ms })
    }
}

/// Selects the database's clock, and then each time that the table's newest row may stand for, all in ms since 1970. A
/// column with no zone was written in this session's or in UTC.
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
