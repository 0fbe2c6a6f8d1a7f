//! A read of some keys as a state machine with no I/O, so that the blocking and the async client share it.
//!
//! Its driver repeats these steps until `is_finished`: ask the sidecar (`next_request`, `handle_replies`), load and fill
//! (`begin_load`, `handle_rows`, `handle_fill_replies`), and wait for other callers' loads (`finish_flights`).

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use foldhash::HashMap;

use crate::{
    connection::Request,
    error::{Error, LoadError},
    fill::{Lease, add_fill},
    flights::{Flight, Leader, ReadResult, Role},
    lookup::Lookup,
    nesting::{ClientId, OpenLoad},
    row::{Row, Value},
    scope::Scope,
    state::ClientState,
};

/// The most commands in one request.
const MAX_PIPELINE: usize = 256;

/// The state of one key.
enum Step<'a> {
    /// The sidecar has yet to be asked.
    Ask,
    /// A hit that this reader loads again. It returns `old`, which the receipt names, if the load fails.
    Refresh {
        lease: Lease,
        old: Value,
        receipt: Option<Vec<u8>>,
    },
    /// A miss that this reader loads, for itself and for any that join it.
    Lead {
        lease: Option<Lease>,
        leader: Leader<'a>,
    },
    /// The readers that joined get the result only after the fill has been sent.
    Loaded(ReadResult, Leader<'a>),
    /// Another caller is loading the key.
    Join(Arc<Flight>),
    /// A duplicate of the key at this index.
    SameAs(usize),
    Done(ReadResult),
}

pub struct Batch<'a, K> {
    state: &'a ClientState,
    scope: Scope,
    keys: &'a [K],
    steps: Vec<Step<'a>>,
    arrived: Instant,
    /// No key before this index is in `Step::Ask`.
    asked: usize,
}

impl<'a, K: AsRef<[u8]>> Batch<'a, K> {
    /// Reads in the caller's scope. If that allows, the sidecar is not asked for a key whose value `find` returns.
    pub fn new(state: &'a ClientState, keys: &'a [K], find: impl Fn(&[u8]) -> Option<Value>) -> Batch<'a, K> {
        let (scope, steps) = (Scope::current(), Vec::with_capacity(keys.len()));
        let mut batch = Batch { state, scope, keys, steps, arrived: Instant::now(), asked: 0 };
        let (may_share, mut first) = (batch.scope.may_share(), HashMap::default());
        for (index, key) in keys.iter().map(K::as_ref).enumerate() {
            if let Some(value) = may_share.then(|| find(key)).flatten() {
                batch.steps.push(Step::Done(Ok(value)));
                continue;
            }
            state.request_map();
            let step = match if keys.len() > 1 { *first.entry(key).or_insert(index) } else { index } {
                earlier if earlier < index => Step::SameAs(earlier),
                _ if batch.scope.enclosing.is_loading(batch.client_id(), key) => {
                    Step::Done(Err(Error::Cycle(String::from_utf8_lossy(key).into_owned())))
                }
                _ => batch.find_flight(key).map_or(Step::Ask, Step::Join),
            };
            batch.steps.push(step);
        }
        batch
    }

    fn client_id(&self) -> ClientId {
        std::ptr::from_ref(self.state).addr()
    }

    pub fn is_nested(&self) -> bool {
        self.scope.is_nested()
    }

    fn find_flight(&self, key: &[u8]) -> Option<Arc<Flight>> {
        self.scope.may_share().then(|| self.state.flights.find(key, self.arrived, || self.state.map.epoch(key)))?
    }

    fn enter_flight(&self, key: &'a [u8]) -> Role<'a> {
        let flights = &self.state.flights;
        let alone = || Role::Lead(flights.lead_alone(key));
        // A value from an earlier read may be too old for other callers.
        if self.scope.first_read.is_some() {
            return self.find_flight(key).map_or_else(alone, Role::Join);
        }
        match flights.enter(key, self.arrived, self.state.map.epoch(key)) {
            Role::Join(_) if !self.scope.may_share() => alone(),
            role => role,
        }
    }

    fn unasked(&self) -> impl Iterator<Item = usize> {
        (self.asked..self.steps.len()).filter(|&index| matches!(self.steps[index], Step::Ask)).take(MAX_PIPELINE)
    }

    pub fn next_request(&self) -> Option<Request> {
        let (mut request, options) = (Request::default(), self.scope.read_options());
        for index in self.unasked() {
            let command = [b"FL.GET", self.keys[index].as_ref()].into_iter();
            request.add(&Vec::from_iter(command.chain(options.iter().map(String::as_bytes))));
        }
        (request.commands > 0).then_some(request)
    }

    /// Takes the replies to `next_request`, or `None` if the sidecar did not answer.
    pub fn handle_replies(&mut self, replies: Option<Vec<redis::Value>>) {
        let mut replies = replies.into_iter().flatten();
        for index in self.unasked().collect::<Vec<_>>() {
            let reply = replies.next();
            self.state.unreachable.fetch_add(u64::from(reply.is_none()), Relaxed);
            self.steps[index] =
                self.decide(self.keys[index].as_ref(), reply.map_or(Lookup::FallThrough, Lookup::parse));
            self.asked = index + 1;
        }
    }

    fn decide(&self, key: &'a [u8], lookup: Lookup) -> Step<'a> {
        let (state, arrived) = (self.state, Instant::now());
        let lead_or_join = |lease, is_limited: bool| match self.enter_flight(key) {
            Role::Join(flight) => Step::Join(flight),
            Role::Lead(leader) if is_limited && !state.limiter.take(arrived) => {
                Step::Done(leader.finish(Err(Error::Shed)))
            }
            Role::Lead(leader) => Step::Lead { lease, leader },
        };
        match lookup {
            Lookup::Found { value, lease: None, receipt } => {
                self.scope.enclosing.add_receipt(receipt.as_deref());
                Step::Done(Ok(value))
            }
            Lookup::Found { value, lease: Some(text), receipt } => {
                Step::Refresh { lease: Lease { text, arrived }, old: value, receipt }
            }
            Lookup::Proceed { lease } => lead_or_join(lease.map(|text| Lease { text, arrived }), false),
            Lookup::FallThrough => lead_or_join(None, true),
            Lookup::Shed => self.find_flight(key).map_or(Step::Done(Err(Error::Shed)), Step::Join),
            Lookup::Refused(error) => Step::Done(Err(error)),
        }
    }

    fn missing(&self) -> impl Iterator<Item = usize> {
        (0..self.steps.len()).filter(|&index| matches!(self.steps[index], Step::Refresh { .. } | Step::Lead { .. }))
    }

    /// The keys for the loader, if there are any, and the scope to call it in.
    pub fn begin_load(&self) -> Option<(Vec<&'a K>, Scope, OpenLoad)> {
        let keys: Vec<_> = self.missing().map(|index| &self.keys[index]).collect();
        let mut scope = (!keys.is_empty()).then(|| self.scope.clone())?;
        let load = scope.enclosing.begin(self.client_id(), keys.iter().map(|&key| key.as_ref()));
        Some((keys, scope, load))
    }

    /// Takes the loader's rows, and returns the fills to send.
    pub fn handle_rows(&mut self, load: OpenLoad, rows: Result<Vec<Option<Row>>, LoadError>) -> Vec<Request> {
        let receipts = load.end();
        let missing: Vec<_> = self.missing().collect();
        let rows = rows.and_then(|rows| match (rows.len(), missing.len()) {
            (given, wanted) if given == wanted => Ok(rows.into_iter()),
            (given, wanted) => {
                Err(format!("it gave {given} rows for {wanted} keys; give `None` for an absent one").into())
            }
        });
        let (mut rows, mut fills) = (rows.map_err(|error| Error::Load(error.into())), Vec::new());
        for index in missing {
            let row = rows.as_mut().map(|rows| rows.next().flatten().unwrap_or_else(Row::absent));
            let row = row.map_err(|error| error.clone());
            let result = row.as_ref().map(|row| row.value.clone()).map_err(Error::clone);
            let lease;
            (lease, self.steps[index]) = match std::mem::replace(&mut self.steps[index], Step::Ask) {
                Step::Refresh { lease, old, receipt } => {
                    self.scope.enclosing.add_receipt(receipt.as_deref().filter(|_| result.is_err()));
                    (Some(lease), Step::Done(result.or(Ok(old))))
                }
                Step::Lead { lease, leader } => (lease, Step::Loaded(result, leader)),
                _ => unreachable!("it is missing"),
            };
            match (row, lease, &receipts) {
                (Ok(row), Some(lease), Some(receipts)) => {
                    let key = self.keys[index].as_ref();
                    add_fill(self.request_with_room(&mut fills), key, &lease, &row, receipts, &self.scope);
                }
                (Ok(_), ..) => self.scope.enclosing.forbid_fills(),
                (Err(_), ..) => {}
            }
        }
        fills
    }

    fn request_with_room<'r>(&self, fills: &'r mut Vec<Request>) -> &'r mut Request {
        if fills.last().is_none_or(|request| request.commands >= MAX_PIPELINE) {
            // A fill may evict, so report the latest reads from the map first. Inside a loader, its own fill does that.
            fills.push(if self.is_nested() { Request::default() } else { self.state.report_local_reads() });
        }
        fills.last_mut().expect("there is one")
    }

    /// A refused fill is no error. It costs the next reader a miss, and the enclosing loaders their fills.
    pub fn handle_fill_replies(&self, replies: Option<Vec<redis::Value>>) {
        self.scope.enclosing.add_fills(replies);
    }

    /// Finishes the flights that this batch leads, and returns those that it must wait for. In this order, two batches
    /// never wait for each other.
    pub fn finish_flights(&mut self) -> Vec<Arc<Flight>> {
        let mut joined = Vec::new();
        for step in &mut self.steps {
            *step = match std::mem::replace(step, Step::Ask) {
                Step::Loaded(result, leader) => Step::Done(leader.finish(result)),
                Step::Join(flight) => {
                    joined.push(flight.clone());
                    Step::Join(flight)
                }
                other => other,
            };
        }
        joined
    }

    /// Call it once the joined flights have ended. Returns false if a leader gave up, and its key must be read again.
    pub fn is_finished(&mut self) -> bool {
        for step in &mut self.steps {
            if let Step::Join(flight) = step {
                *step = flight.result().map_or(Step::Ask, Step::Done);
            }
        }
        self.asked = 0;
        self.unasked().next().is_none()
    }

    pub fn results(self) -> Vec<ReadResult> {
        let mut results: Vec<ReadResult> = Vec::with_capacity(self.steps.len());
        for step in self.steps {
            results.push(match step {
                Step::Done(result) => result,
                Step::SameAs(earlier) => results[earlier].clone(),
                _ => unreachable!("it is finished"),
            });
        }
        results
    }
}
