//! FL.CHECK, FL.QUERY, FL.TAGS, FL.CHANGES and FL.OVERSIZE, with which an adapter caches an application's queries.

use fenceline_core::{Found, Lease, Miss, Moment, ReadConditions, ResultHeader, Scope, Value};
use fenceline_schemas::{TableSet, engine::Engine};

use crate::{
    operations::{ReadOptions, ReadOutcome, Statement, WaitPolicy},
    protocols::{
        Backend,
        resp::{
            context::Context,
            wire::{Argument, Arguments, CommandResult, Encoder, ErrorReply, SYNTAX, integer, is, key, parsed},
        },
    },
    queries::Reason,
};

/// `FL.CHECK dialect [row]`. Without a row it answers with the statements that give one.
pub fn fl_check(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (backend, engine) = (context.backend, engine(arguments[0])?);
    match arguments[1..] {
        [] => out.bulks(&backend.queries.check_statements(engine)),
        [row] => match backend.queries.check(engine, row.unwrap_or_default()) {
            Ok(accepted) => {
                out.array(6);
                out.bulk("ok");
                out.bulk(serde_json::to_vec(&accepted.context).expect("it has string keys"));
                out.integer(accepted.valid_for.as_millis() as i64);
                out.integer(backend.cache.gate.max_lag().as_millis() as i64);
                out.integer(accepted.is_read_committed.into());
                out.integer(accepted.is_autocommit.into());
            }
            Err(Reason { name, cause, cure }) => out.bulks(&["refused", name, &format!("{cause}. Cure: {cure}")]),
        },
        _ => return Err(SYNTAX.into()),
    }
    Ok(())
}

/// `FL.QUERY key since tables context sql parameter...`. A hit needs only the first three.
pub fn fl_query(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (backend, key, now) = (context.backend, key(arguments[0]), context.now);
    let written: TableSet = parsed(arguments[2]).ok_or("INVALID give the tables as hexadecimal digits")?;
    if !backend.cache.namespaces.of(key).holds_results {
        refuse(backend, &Reason::no_schema(), out);
        return Ok(());
    }
    let since = backend.clock.clocks().moment_at(integer(arguments[1])?);
    let stored = (since != Moment::NEVER).then(|| backend.cache.result_header(key, now)).flatten();
    let since = if stored.is_some_and(|header| !header.tables.intersects(&written)) { Moment::NEVER } else { since };
    let read = ReadOptions {
        conditions: ReadConditions {
            scope: Scope { since, wants_trace: true },
            will_not_fill: true,
            ..ReadConditions::default()
        },
        waits: if context.in_exec { WaitPolicy::Never } else { WaitPolicy::ForTransit },
        began: now,
        is_pipelined: out.deferred_parts() > 0,
        sees_written: false,
    };
    let request = || {
        let (connection, statement) = (arguments[3].unwrap_or_default().to_vec(), statement(&arguments[4..])?);
        Ok::<_, ErrorReply>(Request { key: key.to_vec(), is_own_write: stored.is_some(), connection, statement })
    };
    match backend.reads.read(key, read, |outcome| encode_hit(backend, outcome, out)) {
        Ok(Ok(())) => backend.cache.map().copy(key, true, now),
        Ok(Err(lease)) => request()?.answer_miss(backend, lease, out),
        // A large value waits for memory, and may be gone by then.
        Err(pending) => {
            let (backend, request, resp3) = (context.state.backend.clone(), request()?, out.resp3);
            out.defer(Box::pin(async move {
                let encode = |outcome: ReadOutcome<'_>| {
                    let mut missed = Ok(());
                    let piece = Encoder::collect(resp3, |out| missed = encode_hit(&backend, outcome, out));
                    missed.map(|()| piece)
                };
                let answered = pending.finish(encode).await;
                answered
                    .unwrap_or_else(|lease| Encoder::collect(resp3, |out| request.answer_miss(&backend, lease, out)))
            }));
        }
    }
    Ok(())
}

/// Writes a hit. For anything else it writes nothing, and gives the lease if there is one.
fn encode_hit(backend: &Backend, outcome: ReadOutcome<'_>, out: &mut Encoder<'_>) -> Result<(), Option<Lease>> {
    let (found, stream) = match outcome {
        ReadOutcome::Found(found) => (found, None),
        ReadOutcome::Stream(found, stream) => (found, Some(stream)),
        ReadOutcome::Miss(Miss { lease, .. }) => return Err(Some(lease)),
        ReadOutcome::Stale(_) | ReadOutcome::Failed(_) => return Err(None),
    };
    let Found { value: Some(value), trace: Some(trace), .. } = found else { return Err(None) };
    backend.queries.statistics.note_hits(ResultHeader::of(value).ok_or(None)?.shape, 1);
    out.array(4);
    out.bulk("hit");
    match stream {
        Some(stream) => out.stream(stream),
        None => out.value(value),
    }
    out.integer(trace.age_ms() as i64);
    out.bulk(trace.receipt.to_string());
    Ok(())
}

/// An FL.QUERY that has missed.
struct Request {
    key: Vec<u8>,
    /// The result is stored, but may lack the user's write.
    is_own_write: bool,
    /// The `context` from FL.CHECK.
    connection: Vec<u8>,
    statement: Statement,
}

impl Request {
    fn answer_miss(self, backend: &Backend, lease: Option<Lease>, out: &mut Encoder<'_>) {
        let Some(lease) = lease else { return refuse(backend, &Reason::busy(), out) };
        let analysis = backend.queries.analyse(&self.connection, self.statement);
        let (statistics, resp3, is_own_write) = (backend.queries.statistics.clone(), out.resp3, self.is_own_write);
        let (key_hash, max_bytes) =
            (backend.cache.hash(&self.key), backend.cache.namespaces.of(&self.key).max_value_bytes);
        out.defer(Box::pin(async move {
            let analysis = analysis.await;
            Encoder::collect(resp3, |out| match analysis {
                Ok((shape, reads)) => {
                    statistics.note_miss(&shape, &reads, key_hash, is_own_write);
                    out.array(4 + reads.tags.len());
                    out.bulk("miss");
                    out.bulk(lease.to_string());
                    out.bulk(ResultHeader { tables: reads.tables, shape: shape.id }.encode());
                    out.integer(max_bytes as i64);
                    reads.tags.iter().for_each(|tag| out.bulk(tag));
                }
                Err((shape, reason)) => {
                    statistics.note_refusal(shape.as_ref(), &reason);
                    out.bulks(&["refused", reason.name]);
                }
            })
        }));
    }
}

fn refuse(backend: &Backend, reason: &Reason, out: &mut Encoder<'_>) {
    backend.queries.statistics.note_refusal(None, reason);
    out.bulks(&["refused", reason.name]);
}

/// `FL.TAGS context sql parameter...`
pub fn fl_tags(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let analysis = context.backend.queries.analyse(arguments[0].unwrap_or_default(), statement(&arguments[1..])?);
    let resp3 = out.resp3;
    out.defer(Box::pin(async move {
        let words = match analysis.await {
            Ok((_, reads)) => [b"ok".to_vec()].into_iter().chain(reads.tags).collect(),
            Err((_, reason)) => vec![b"refused".to_vec(), reason.name.into()],
        };
        Encoder::collect(resp3, |out| out.bulks(&words))
    }));
    Ok(())
}

/// `FL.CHANGES dialect sql`
pub fn fl_changes(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (engine, resp3) = (engine(arguments[0])?, out.resp3);
    let changes = arguments[1].map(|sql| context.backend.queries.changes(engine, sql));
    out.defer(Box::pin(async move {
        let tables = if let Some(changes) = changes { changes.await } else { TableSet::ALL };
        Encoder::collect(resp3, |out| out.bulk(tables.to_string()))
    }));
    Ok(())
}

/// `FL.OVERSIZE header`, in place of a fill.
pub fn fl_oversize(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let header = arguments[0].map(Value::plain).and_then(ResultHeader::of);
    context
        .backend
        .queries
        .statistics
        .note_large_result(header.ok_or("INVALID pass the miss's header unchanged")?.shape);
    out.ok();
    Ok(())
}

fn engine(dialect: Argument<'_>) -> Result<Engine, ErrorReply> {
    let known =
        [("postgres", Engine::Postgres), ("mysql", Engine::MySql)].into_iter().find(|(name, _)| is(dialect, name));
    Ok(known.ok_or("INVALID the dialect is postgres or mysql")?.1)
}

/// The SQL and then its parameters.
fn statement(words: Arguments<'_>) -> Result<Statement, ErrorReply> {
    if words.contains(&None) {
        return Err("TOO_LARGE the statement is larger than a sixteenth of `memory`; run it on the database".into());
    }
    let statement = Statement::new(words[0].unwrap_or_default(), words[1..].iter().copied().flatten());
    Ok(statement.ok_or("INVALID a parameter is n, o, i and an integer, or t and text")?)
}
