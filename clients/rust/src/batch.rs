//! A read of some keys as a state machine with no I/O, so that the blocking and the async client share it.
//!
//! Its driver repeats these steps until `is_finished`: ask the sidecar (`next_request`, `handle_replies`), load and fill
//! (`to_load`, `handle_rows`), and wait for other callers' loads (`finish_flights`).

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use foldhash::HashMap;

use crate::{
    connection::Request,
    error::{Error, LoadError},
    flights::{Flight, Leader, ReadResult, Role},
    lookup::Lookup,
    row::{Row, Value},
    state::ClientState,
};

/// The most commands in one request.
const MAX_PIPELINE: usize = 256;

/// The state of one key.
enum Step<'a> {
    /// The sidecar has yet to be asked.
    Ask,
    /// A hit that this reader loads again. It returns `old` if the load fails.
    Refresh {
        lease: Vec<u8>,
        old: Value,
    },
    /// A miss that this reader loads, for itself and for any that join it.
    Lead {
        lease: Option<Vec<u8>>,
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
    keys: &'a [K],
    steps: Vec<Step<'a>>,
    arrived: Instant,
    /// No key before this index is in `Step::Ask`.
    asked: usize,
}

impl<'a, K: AsRef<[u8]>> Batch<'a, K> {
    /// The sidecar is not asked for a key whose value `find` returns.
    pub fn new(state: &'a ClientState, keys: &'a [K], find: impl Fn(&[u8]) -> Option<Value>) -> Batch<'a, K> {
        let (arrived, mut first) = (Instant::now(), HashMap::default());
        let steps = keys.iter().map(K::as_ref).enumerate().map(|(index, key)| {
            if let Some(value) = find(key) {
                return Step::Done(Ok(value));
            }
            state.map.request();
            match if keys.len() > 1 { *first.entry(key).or_insert(index) } else { index } {
                earlier if earlier < index => Step::SameAs(earlier),
                _ => state.flights.find(key, arrived, || state.map.epoch(key)).map_or(Step::Ask, Step::Join),
            }
        });
        Batch { state, keys, steps: steps.collect(), arrived, asked: 0 }
    }

    fn unasked(&self) -> impl Iterator<Item = usize> {
        (self.asked..self.steps.len()).filter(|&index| matches!(self.steps[index], Step::Ask)).take(MAX_PIPELINE)
    }

    pub fn next_request(&self) -> Option<Request> {
        let mut request = Request::default();
        self.unasked().for_each(|index| request.add(&[b"FL.GET", self.keys[index].as_ref()]));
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
        let (state, arrived) = (self.state, self.arrived);
        let lead_or_join = |lease, is_limited: bool| match state.flights.enter(key, arrived, state.map.epoch(key)) {
            Role::Join(flight) => Step::Join(flight),
            Role::Lead(leader) if is_limited && !state.limiter.take(Instant::now()) => {
                Step::Done(leader.finish(Err(Error::Shed)))
            }
            Role::Lead(leader) => Step::Lead { lease, leader },
        };
        match lookup {
            Lookup::Found { value, lease: None } => Step::Done(Ok(value)),
            Lookup::Found { value, lease: Some(lease) } => Step::Refresh { lease, old: value },
            Lookup::Proceed { lease } => lead_or_join(lease, false),
            Lookup::FallThrough => lead_or_join(None, true),
            Lookup::Shed => {
                let flight = state.flights.find(key, arrived, || state.map.epoch(key));
                flight.map_or(Step::Done(Err(Error::Shed)), Step::Join)
            }
            Lookup::Refused(error) => Step::Done(Err(error)),
        }
    }

    fn missing(&self) -> impl Iterator<Item = usize> {
        (0..self.steps.len()).filter(|&index| matches!(self.steps[index], Step::Refresh { .. } | Step::Lead { .. }))
    }

    /// The keys for the loader, if there are any.
    pub fn to_load(&self) -> Option<Vec<&'a K>> {
        Some(self.missing().map(|index| &self.keys[index]).collect::<Vec<_>>()).filter(|keys| !keys.is_empty())
    }

    /// Takes the loader's rows, and returns the fills to send. Their replies can be ignored: a refused fill only costs
    /// the next reader a miss.
    pub fn handle_rows(&mut self, rows: Result<Vec<Option<Row>>, LoadError>) -> Vec<Request> {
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
                Step::Refresh { lease, old } => (Some(lease), Step::Done(result.or(Ok(old)))),
                Step::Lead { lease, leader } => (lease, Step::Loaded(result, leader)),
                _ => unreachable!("it is missing"),
            };
            if let (Some(lease), Ok(row)) = (lease, row) {
                self.add_fill(&mut fills, self.keys[index].as_ref(), &lease, &row);
            }
        }
        fills
    }

    fn add_fill(&self, fills: &mut Vec<Request>, key: &[u8], lease: &[u8], row: &Row) {
        if fills.last().is_none_or(|request| request.commands >= MAX_PIPELINE) {
            // A fill may evict, so report the latest reads from the map first.
            fills.push(self.state.map.report_local_reads());
        }
        // A version belongs to one row, so it is not sent with dependencies.
        let version = row.version.filter(|_| row.value.is_some() && row.dependencies.is_empty());
        let version = version.map(|version| version.to_string());
        let count = (!row.dependencies.is_empty()).then(|| row.dependencies.len().to_string());
        let mut words: Vec<&[u8]> = vec![b"FL.SET", key, row.value.as_deref().unwrap_or_default(), b"LEASE", lease];
        words.extend(version.iter().flat_map(|version| [b"VERSION", version.as_bytes()]));
        words.extend(row.value.is_none().then_some(&b"ABSENT"[..]));
        words.extend(count.iter().flat_map(|count| [b"DEPENDS", count.as_bytes()]));
        words.extend(row.dependencies.iter().map(Vec::as_slice));
        fills.last_mut().expect("there is one").add(&words);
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
