//! The entry point, which ties the steps together.

use std::sync::{Arc, Weak};

use fenceline_schemas::{TableSet, coverage::Schema, engine::Engine};

use crate::{
    builtins, changes,
    input::{Parameter, Session},
    memo::Memo,
    parse,
    plan::{Plan, Reads},
    refusal::Refusal,
    scan::{self, Quoting},
    shape::Shape,
    walk,
};

/// The stack that a thread needs to run an `Analyzer` on any input.
pub const STACK_BYTES: usize = 16 << 20;

/// Analyses statements, and remembers the work for each shape within a fixed budget.
pub struct Analyzer {
    known: Memo<Known>,
}

struct Known {
    shape: Shape,
    plan: Result<Plan, Refusal>,
    /// The key holds the schema's address, which this keeps from being used again.
    _schema: Weak<Schema>,
}

impl Analyzer {
    pub fn new(memory_bytes: usize) -> Analyzer {
        Analyzer { known: Memo::new(memory_bytes) }
    }

    /// A changed schema comes in another `Arc`.
    pub fn reads(
        &mut self,
        (source, schema): (&str, &Arc<Schema>),
        session: &Session,
        sql: &[u8],
        parameters: &[Parameter],
    ) -> (Shape, Result<Reads, Refusal>) {
        let scanned = scan::scan(sql, Quoting::of(schema.engine, session), parameters);
        if let Some(refusal) = foreign_mode(schema.engine, session).or_else(|| scanned.fault.clone()) {
            return (Shape::of_start(&scanned.shape, schema.engine), Err(refusal));
        }
        let answer = |known: &Known| {
            let plan = known.plan.as_ref().map_err(Refusal::clone);
            (known.shape.clone(), plan.and_then(|plan| scanned.check_constants().map(|()| plan.reads(&scanned))))
        };
        let key = key((source, schema), session, &scanned.shape);
        if let Some(known) = self.known.get(&key) {
            return answer(known);
        }
        let shape = Shape::of(&scanned.shape, schema.engine);
        let plan = parse::query(&scanned.shape, schema, session)
            .and_then(|query| walk::references(&query, schema, session))
            .map(|references| Plan::new(source, schema.engine, references));
        let bytes = shape.text.len() + plan.as_ref().map_or_else(|refusal| refusal.to_string().len(), Plan::bytes);
        let known = Known { shape, plan, _schema: Arc::downgrade(schema) };
        let answer = answer(&known);
        self.known.insert(key, known, bytes);
        answer
    }

    /// The tables that any statement can change, or all if that cannot be told. A name may mean a table of any schema.
    pub fn changes(&mut self, schema: &Arc<Schema>, sql: &[u8]) -> TableSet {
        changes::of(schema, sql).unwrap_or(TableSet::ALL)
    }
}

fn foreign_mode(engine: Engine, session: &Session) -> Option<Refusal> {
    let is_foreign = |mode: &&String| !mode.is_empty() && !builtins::SQL_MODES.has(mode);
    session.modes.iter().filter(|_| engine == Engine::MySql).find(is_foreign).cloned().map(Refusal::SqlMode)
}

/// All that a plan depends on.
fn key((source, schema): (&str, &Arc<Schema>), session: &Session, shape: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(shape.len() + 128);
    key.extend(Arc::as_ptr(schema).addr().to_le_bytes());
    key.push(u8::from(session.has_mode("PIPES_AS_CONCAT")));
    for part in session.search_path.iter().map(String::as_str).chain([source, shape]) {
        key.extend(part.len().to_le_bytes());
        key.extend(part.as_bytes());
    }
    key
}
