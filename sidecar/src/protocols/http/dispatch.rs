//! One HTTP connection: parses each request, and executes it.

use std::sync::Arc;

use fenceline_config::Mode;
use fenceline_core::{Content, Fill, NotStored, ReadConditions, Receipt};
use fenceline_schemas::Invalidation;

use super::{
    bad_request::BadRequest,
    explain::explain,
    frame::{self, Body, Head},
    reply::Reply,
    request::{self, Command, Put},
};
use crate::{
    caller::Caller,
    operations::{ReadOptions, ReadOutcome, WaitPolicy},
    protocols::Backend,
    server::{Deferred, Next, Piece, Protocol, Step, pause},
};

/// The limit on the body of a request that does not use it.
const MAX_IGNORED_BODY_BYTES: usize = 16 << 10;

/// The protocol's side of one connection to `http.sock`.
pub struct Http {
    backend: Arc<Backend>,
    caller: Caller,
    /// The request under way has had its `100 Continue`.
    sent_continue: bool,
    closing: bool,
}

impl Protocol for Http {
    type State = Backend;

    const NAME: &str = "http";
    const BUSY: &[u8] = b"HTTP/1.1 429 Too Many Requests\r\nConnection: close\r\nContent-Type: application/json\r\nContent-Length: 74\r\n\r\n\
        {\"code\":\"BUSY\",\"message\":\"too many connections; raise `max_connections`\"}\n";

    fn new(backend: Arc<Backend>, caller: Caller) -> Http {
        Http { backend, caller, sent_continue: false, closing: false }
    }

    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> Step {
        let mut headers = frame::no_headers();
        let head = match frame::head(input, &mut headers) {
            Ok(Some(head)) => head,
            Ok(None) => return Step::Need(0),
            Err(bad) => return self.refuse(bad, None, out),
        };
        let command = match request::parse(&head) {
            Ok(command) => command,
            Err(bad) => return self.refuse(bad, Some(&head), out),
        };
        let max_bytes = match &command {
            Command::Put(key, ..) => self.backend.cache.namespaces.of(key).max_value_bytes,
            Command::Explain => 4 * fenceline_sql::MAX_STATEMENT_BYTES,
            _ => MAX_IGNORED_BODY_BYTES,
        };
        match frame::body(&head, input, max_bytes, self.backend.max_request_bytes) {
            Ok(Body::Whole(body, length)) => {
                let may_invalidate =
                    matches!(command, Command::Put(..) | Command::DeleteKey(_) | Command::DeletePrefix(_));
                if let Some(backlog) = may_invalidate.then(|| self.backend.invalidations.backlog()).flatten() {
                    return Step::Deferred(0, pause(backlog));
                }
                (self.sent_continue, self.closing) = (false, head.closes);
                match self.execute(command, &body, Reply::new(out, &head)) {
                    Some(rest) => Step::Deferred(length, rest),
                    None => Step::Done(length),
                }
            }
            Ok(Body::Need(length)) => {
                if head.expects_continue && !std::mem::replace(&mut self.sent_continue, true) {
                    out.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
                }
                Step::Need(length)
            }
            Err(bad) => self.refuse(bad, Some(&head), out),
        }
    }

    fn is_closing(&self) -> bool {
        self.closing
    }
}

impl Http {
    /// Answers a bad request. The connection stays open only if it is certain where the next request starts.
    fn refuse(&mut self, bad: BadRequest, head: Option<&Head<'_>>, out: &mut Vec<u8>) -> Step {
        self.backend.bad_requests.inc();
        let length = head
            .filter(|head| !head.closes && !head.expects_continue && !head.chunked)
            .map(|head| head.length.saturating_add(head.content_length));
        self.closing = length.is_none();
        Reply { out, closes: self.closing, omits_body: head.is_some_and(|head| head.method == "HEAD") }
            .bad_request(bad);
        Step::Done(length.unwrap_or(0))
    }

    /// Writes the reply, or its start. Returns the rest if that is not ready.
    fn execute(&self, command: Command<'_>, body: &[u8], reply: Reply<'_>) -> Option<Deferred> {
        let (backend, closes) = (&self.backend, reply.closes);
        match command {
            Command::Get(key, ..) | Command::Put(key, ..) | Command::DeleteKey(key)
                if backend.cache.namespaces.of(&key).mode == Mode::Shared =>
            {
                reply.bad_request(BadRequest::Malformed(
                    "this key is in a `shared` namespace; use Redis's commands on resp.sock".to_owned(),
                ));
            }
            Command::Get(key, mut conditions, since_unix_ms) => {
                if let Some(unix_ms) = since_unix_ms {
                    conditions.scope.since = backend.clock.clocks().moment_at(unix_ms);
                }
                return self.get(&key, conditions, reply);
            }
            Command::Put(_, put) if put.fill.content == Content::Absent && !body.is_empty() => {
                reply.bad_request(BadRequest::Malformed("Fenceline-Absent takes no body".to_owned()));
            }
            Command::Put(key, put) => return self.put(&key, &put, body, reply),
            Command::DeleteKey(key) => return Some(self.invalidate(Invalidation::Deleted { key: key.into() }, closes)),
            Command::DeletePrefix(prefix) => {
                return Some(self.invalidate(Invalidation::Prefix { prefix: prefix.into() }, closes));
            }
            Command::Status => reply.json("200 OK", &[], &backend.reporter.status()),
            Command::Hot => reply.json("200 OK", &[], &serde_json::json!({"keys": backend.cache.hot_keys()})),
            Command::Queries => reply.json("200 OK", &[], &backend.queries.statistics.report()),
            Command::Explain => return explain(backend, body, closes).map_err(|bad| reply.bad_request(bad)).ok(),
            Command::Reload => {
                let (backend, caller) = (backend.clone(), self.caller);
                return Some(Box::pin(async move {
                    let verdict = backend.reloads.request(caller).await;
                    Reply::collect(closes, |reply| reply.reloading(verdict)).0.into()
                }));
            }
        }
        None
    }

    #[inline]
    fn get(&self, key: &[u8], conditions: ReadConditions, reply: Reply<'_>) -> Option<Deferred> {
        let (backend, closes) = (&self.backend, reply.closes);
        let read = ReadOptions {
            conditions,
            waits: WaitPolicy::ForFill,
            began: backend.clock.now(),
            is_pipelined: false,
            sees_written: false,
        };
        let pending = match backend.reads.read(key, read, |outcome| answer_read(backend, outcome, reply)) {
            Ok(rest) => return rest,
            Err(pending) => pending,
        };
        let backend = backend.clone();
        Some(Box::pin(async move {
            let encode =
                |outcome: ReadOutcome<'_>| Reply::collect(closes, |reply| answer_read(&backend, outcome, reply));
            let (bytes, rest) = pending.finish(encode).await;
            Piece { bytes, next: rest.map_or(Next::End, Next::More) }
        }))
    }

    fn put(&self, key: &[u8], put: &Put, body: &[u8], reply: Reply<'_>) -> Option<Deferred> {
        let (backend, closes, wants_receipt) = (&self.backend, reply.closes, put.wants_receipt);
        let content = if put.fill.content == Content::Absent { Content::Absent } else { Content::Value(body) };
        let fill = Fill { content, depends: &put.depends, ..put.fill };
        if let Some(written) = backend.fills.write_strong(key, fill, &put.inputs, self.caller) {
            return Some(Box::pin(async move {
                let (bytes, ()) = match written.await {
                    Ok(()) => Reply::collect(closes, |reply| reply.stored(wants_receipt.then_some(Receipt::UNSTORED))),
                    Err(refusal) => Reply::collect(closes, |reply| reply.refused(refusal)),
                };
                bytes.into()
            }));
        }
        match backend.fills.fill_from(key, fill, &put.inputs, self.caller) {
            Ok(receipt) => reply.stored(receipt.filter(|_| wants_receipt)),
            Err(NotStored::Refused(refusal)) => reply.refused(refusal),
            Err(NotStored::Stale(lag)) => reply.stale(&backend.cache.gate, lag, None),
        }
        None
    }

    /// The reply waits for a strong key's deletion in the shared tier, and then for the bus.
    fn invalidate(&self, invalidation: Invalidation, closes: bool) -> Deferred {
        let invalidations = self.backend.invalidations.clone();
        let strong_deletion = match &invalidation {
            Invalidation::Deleted { key } => invalidations.delete_strong(key),
            _ => None,
        };
        let ticket = invalidations.apply_and_publish(invalidation, self.caller);
        Box::pin(async move {
            if let Some(deletion) = strong_deletion
                && let Err(refusal) = deletion.await
            {
                return Reply::collect(closes, |reply| reply.refused(refusal)).0.into();
            }
            let position = invalidations.published(ticket).await;
            Reply::collect(closes, |reply| reply.invalidated(position)).0.into()
        })
    }
}

/// Encodes a read's outcome. Returns the rest of the reply if the value is streamed.
#[inline]
fn answer_read(backend: &Backend, outcome: ReadOutcome<'_>, reply: Reply<'_>) -> Option<Deferred> {
    match outcome {
        ReadOutcome::Found(found) => reply.found(&found),
        ReadOutcome::Stream(found, stream) => return Some(reply.stream(&found, stream)),
        ReadOutcome::Miss(miss) => reply.miss(&miss),
        ReadOutcome::Stale(stale) => reply.stale(&backend.cache.gate, stale.lag, Some(stale.may_load.is_ok())),
        ReadOutcome::Failed(failure) => reply.failed(failure),
    }
    None
}
