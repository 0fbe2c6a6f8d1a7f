//! Writer schemas by id, cached. Fetching runs on a thread of its own, so a registry that hangs
//! holds only the partitions that need a new schema.
#![expect(clippy::disallowed_methods, reason = "it times requests")]

mod api;

use std::{
    rc::Rc,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
pub use api::Api;
use api::Fetched;
use fenceline_config::Source;
use foldhash::HashMap;

use crate::{
    decode::{DecodeError, SchemaId, Schemas, Undecodable, WriterSchema, text_of},
    http::{Http, TIMEOUT},
};

/// Past this many schemas the cache is emptied.
const MAX_SCHEMAS: usize = 4096;
/// A replica of the registry may not have a new schema yet, so "unknown" is believed only this long.
const UNKNOWN_LIFE: Duration = Duration::from_secs(5);

type Pending = mpsc::Receiver<Result<Result<Fetched, String>>>;

/// One source's cache of schemas.
pub struct Registry {
    api: Option<Api>,
    /// How long a record waits for its schema before its partition is held.
    max_wait: Duration,
    known: HashMap<SchemaId, Result<Rc<WriterSchema>, (Undecodable, Instant)>>,
    pending: HashMap<SchemaId, Pending>,
    failing: bool,
    last_error: String,
}

impl Registry {
    /// The client of the source's registry, if it has one.
    pub fn api(source: &Source) -> Result<Option<Api>> {
        source
            .schema_registry
            .as_ref()
            .map(|endpoint| Ok(Api::new(Http::new(endpoint, TIMEOUT)?, source.schema_ids)))
            .transpose()
    }

    pub fn new(api: Option<Api>, max_wait: Duration) -> Registry {
        Registry {
            api,
            max_wait,
            known: HashMap::default(),
            pending: HashMap::default(),
            failing: false,
            last_error: "the schema registry is slow".to_owned(),
        }
    }

    /// A registry that waits for each schema without limit, for a command that has nothing else to do.
    pub fn blocking(source: &Source) -> Result<Registry> {
        Ok(Registry::new(Registry::api(source)?, Duration::MAX))
    }

    fn fetch(&mut self, id: SchemaId) -> Result<Result<WriterSchema, Undecodable>, DecodeError> {
        let api = self
            .api
            .as_ref()
            .ok_or(Undecodable::from("the record names a registered schema; set the source's `schema_registry`"))?;
        let max_wait = if self.failing { Duration::ZERO } else { self.max_wait };
        let pending = self.pending.entry(id).or_insert_with(|| {
            let (api, (sender, receiver)) = (api.clone(), mpsc::channel());
            thread::spawn(move || sender.send(api.fetch(id)));
            receiver
        });
        self.failing = true;
        let answer = pending.recv_timeout(max_wait).map_err(|_| DecodeError::NotYet(self.last_error.clone()))?;
        self.pending.remove(&id);
        let answer = answer.map_err(|error| {
            self.last_error = format!("{error:#}");
            DecodeError::NotYet(self.last_error.clone())
        })?;
        self.failing = false;
        Ok(answer.map_err(Undecodable).and_then(|fetched| WriterSchema::of_type(&fetched.kind, &fetched.texts)))
    }
}

impl Schemas for Registry {
    fn get(&mut self, id: SchemaId) -> Result<Rc<WriterSchema>, DecodeError> {
        match self.known.get(&id) {
            Some(Ok(schema)) => return Ok(schema.clone()),
            Some(Err((why, at))) if at.elapsed() < UNKNOWN_LIFE => return Err(why.clone().into()),
            _ => {}
        }
        let schema = self.fetch(id)?.map(Rc::new);
        if self.known.len() >= MAX_SCHEMAS {
            self.known.clear();
        }
        self.known.insert(id, schema.clone().map_err(|why| (why, Instant::now())));
        Ok(schema?)
    }
}

/// Schemas from a JSON object that maps each id to its schema.
pub struct SchemaFile(HashMap<u64, Result<Rc<WriterSchema>, Undecodable>>);

impl SchemaFile {
    pub fn parse(text: &str) -> Result<SchemaFile> {
        let schemas: HashMap<u64, serde_json::Value> = serde_json::from_str(text)?;
        let compile = |schema: serde_json::Value| WriterSchema::from_avro(&[text_of(&schema)]);
        Ok(SchemaFile(schemas.into_iter().map(|(id, schema)| (id, compile(schema).map(Rc::new))).collect()))
    }
}

impl Schemas for SchemaFile {
    fn get(&mut self, id: SchemaId) -> Result<Rc<WriterSchema>, DecodeError> {
        let missing = || Err(Undecodable(format!("the file of schemas does not have the id {}", id.number)));
        Ok(self.0.get(&id.number).cloned().unwrap_or_else(missing)?)
    }
}
