//! What an adapter asks about its connections and statements. The results are read and filled like any value.

use std::{io, sync::Arc};

use fenceline_config::{Config, Freshness};
use fenceline_core::Cache;
use fenceline_schemas::{TableSet, coverage::Schema, engine::Engine};
use fenceline_sql::{MAX_STATEMENT_BYTES, Parameter, Reads, Session, Shape};

use crate::{
    clock::Clock,
    queries::{
        Reason, Statistics, Worker,
        connection::{self, Accepted, Context, Row},
    },
};

const MAX_PARAMETER_BYTES: usize = 256 << 10;
/// The analysis remembers shapes in `memory` divided by this.
const MEMORY_DIVISOR: usize = 64;

/// A statement as an adapter sends it.
pub struct Statement {
    sql: Vec<u8>,
    /// `None` if they are too large.
    parameters: Option<Vec<Parameter>>,
    bytes: usize,
}

impl Statement {
    /// A parameter is `n`, `o`, `i` and an integer, or `t` and text. `None` if one is anything else. Of a huge statement
    /// only enough is kept to refuse it.
    pub fn new<'a>(sql: &[u8], parameters: impl Iterator<Item = &'a [u8]> + Clone) -> Option<Statement> {
        let parse = |word: &[u8]| match word {
            b"n" => Some(Parameter::Null),
            b"o" => Some(Parameter::Other),
            [b't', text @ ..] => Some(Parameter::Text(text.to_vec())),
            [b'i', digits @ ..] => {
                Some(str::from_utf8(digits).ok()?.parse().map_or(Parameter::Other, Parameter::Integer))
            }
            _ => None,
        };
        let sql = sql[..sql.len().min(MAX_STATEMENT_BYTES + 1)].to_vec();
        let bytes: usize = parameters.clone().map(|word| size_of::<Parameter>() + word.len()).sum();
        Some(match bytes <= MAX_PARAMETER_BYTES {
            true => Statement {
                bytes: bytes + sql.len(),
                parameters: Some(parameters.map(parse).collect::<Option<_>>()?),
                sql,
            },
            false => Statement { bytes: sql.len(), parameters: None, sql },
        })
    }
}

/// What a statement reads. A statement that was refused unread has no shape.
pub type Analysis = Result<(Shape, Reads), (Option<Shape>, Reason)>;

/// A source that has tracked tables.
struct Source {
    index: usize,
    name: Arc<str>,
    heartbeat_table: String,
}

pub struct Queries {
    cache: Arc<Cache>,
    clock: Clock,
    freshness: Freshness,
    sources: Vec<Source>,
    /// Present if there are such sources.
    worker: Option<Worker>,
    pub statistics: Arc<Statistics>,
}

impl Queries {
    pub fn new(config: &Config, cache: Arc<Cache>, clock: Clock, statistics: Arc<Statistics>) -> io::Result<Queries> {
        let sources = config.sources.iter().enumerate().filter(|(_, source)| !source.tracked.is_empty());
        let sources = sources.map(|(index, source)| Source {
            index,
            name: source.name.as_str().into(),
            heartbeat_table: source.heartbeat_table.clone(),
        });
        let sources: Vec<_> = sources.collect();
        let worker = (!sources.is_empty()).then(|| Worker::start(config.sidecar.memory_bytes / MEMORY_DIVISOR));
        Ok(Queries {
            cache,
            clock,
            freshness: config.freshness.clone(),
            sources,
            worker: worker.transpose()?,
            statistics,
        })
    }

    /// The sources whose schema has arrived.
    fn described(&self) -> impl Iterator<Item = (&Source, Arc<Schema>)> {
        self.sources.iter().filter_map(|source| Some((source, self.cache.schema(source.index)?)))
    }

    fn schemas_of(&self, engine: Engine) -> Vec<Arc<Schema>> {
        self.described().map(|(_, schema)| schema).filter(|schema| schema.engine == engine).collect()
    }

    /// The statements with which a connection can show that it leads to a source.
    pub fn check_statements(&self, engine: Engine) -> Vec<String> {
        let of_engine = self.described().filter(|(_, schema)| schema.engine == engine);
        of_engine.map(|(source, _)| connection::statement(engine, &source.heartbeat_table)).collect()
    }

    /// Judges what one of those statements gave.
    pub fn check(&self, engine: Engine, row: &[u8]) -> Result<Accepted, Reason> {
        let schemas = self.schemas_of(engine);
        let judged = if schemas.is_empty() { Err(Reason::no_schema()) } else { Row::parse(row) }.and_then(|row| {
            match schemas.iter().any(|schema| row.leads_to(schema)) {
                true => row.judge(&self.freshness, self.clock.clocks().unix_ms),
                false => Err(connection::other_database()),
            }
        });
        judged.inspect_err(|reason| self.statistics.note_refused_connection(reason))
    }

    /// Analyses a statement of a checked connection. For a fill, the lease must have been issued before this call.
    pub fn analyse(&self, context: &[u8], statement: Statement) -> impl Future<Output = Analysis> + use<> {
        let found = serde_json::from_slice::<Context>(context).ok().and_then(|context| {
            let (source, schema) = self.described().find(|(_, schema)| schema.database_id == context.database_id)?;
            Some((source.name.clone(), schema, context.session))
        });
        self.analyse_in(found, statement)
    }

    /// Analyses a statement as a connection with default settings would run it, in the named source or else the first.
    pub fn explain(
        &self,
        source: Option<&str>,
        search_path: Vec<String>,
        statement: Statement,
    ) -> impl Future<Output = Analysis> + use<> {
        let found = self.described().find(|(known, _)| source.is_none_or(|name| *name == *known.name));
        let found = found.map(|(source, schema)| {
            let search_path = match schema.engine {
                Engine::Postgres if search_path.is_empty() => vec!["pg_catalog".to_owned(), "public".to_owned()],
                Engine::Postgres => ["pg_catalog".to_owned()].into_iter().chain(search_path).collect(),
                Engine::MySql if search_path.is_empty() => vec![schema.database.clone()],
                Engine::MySql => search_path,
            };
            (source.name.clone(), schema, Session { search_path, modes: Vec::new() })
        });
        self.analyse_in(found, statement)
    }

    fn analyse_in(
        &self,
        found: Option<(Arc<str>, Arc<Schema>, Session)>,
        Statement { sql, parameters, bytes }: Statement,
    ) -> impl Future<Output = Analysis> + use<> {
        let job = found.zip(self.worker.as_ref()).map(|((source, schema, session), worker)| {
            worker.run(bytes, move |analyzer| {
                let given = parameters.as_deref().unwrap_or_default();
                match analyzer.reads((&source, &schema), &session, &sql, given) {
                    (shape, _) if parameters.is_none() => Err((Some(shape), Reason::large_parameters())),
                    (shape, Ok(reads)) => Ok((shape, reads)),
                    (shape, Err(refusal)) => Err((Some(shape), refusal.into())),
                }
            })
        });
        async { job.ok_or_else(|| (None, Reason::no_schema()))?.await.ok_or_else(|| (None, Reason::busy()))? }
    }

    /// The tables that the statement can change, in any source of this engine.
    pub fn changes(&self, engine: Engine, sql: &[u8]) -> impl Future<Output = TableSet> + use<> {
        let schemas = self.schemas_of(engine);
        let sql = sql[..sql.len().min(MAX_STATEMENT_BYTES + 1)].to_vec();
        let job = self.worker.as_ref().map(|worker| {
            worker.run(sql.len(), move |analyzer| {
                schemas.iter().map(|schema| analyzer.changes(schema, &sql)).reduce(|all, tables| all | tables)
            })
        });
        async { async { job?.await? }.await.unwrap_or(TableSet::ALL) }
    }
}
