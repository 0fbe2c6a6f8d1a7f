//! The reading of some keys, step by step and with no I/O: ask the sidecar, load, fill, and wait for others' loads.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use foldhash::HashMap;

use crate::{
    Error, LoadError, Row, Value,
    answer::Answer,
    common::Common,
    connection::Request,
    flights::{Flight, Landing, Outcome, Role},
};

/// So many commands go in one request.
const PIPELINE: usize = 256;

enum Step<'a> {
    Ask,
    /// The value is to be loaded again, and stands if that fails.
    Refresh {
        lease: Vec<u8>,
        old: Value,
    },
    Lead {
        lease: Option<Vec<u8>>,
        landing: Landing<'a>,
    },
    /// Those who wait for it hear of it after the fill.
    Loaded(Outcome, Landing<'a>),
    Join(Arc<Flight>),
    SameAs(usize),
    Done(Outcome),
}

pub struct Batch<'a, K> {
    common: &'a Common,
    keys: &'a [K],
    steps: Vec<Step<'a>>,
    arrived: Instant,
    /// No earlier key is still to be asked for.
    asked: usize,
}

impl<'a, K: AsRef<[u8]>> Batch<'a, K> {
    /// `find` gives what needs no asking.
    pub fn new(common: &'a Common, keys: &'a [K], find: impl Fn(&[u8]) -> Option<Value>) -> Batch<'a, K> {
        let (arrived, mut first) = (Instant::now(), HashMap::default());
        let steps = keys.iter().map(K::as_ref).enumerate().map(|(index, key)| {
            if let Some(value) = find(key) {
                return Step::Done(Ok(value));
            }
            common.map.want();
            match if keys.len() > 1 { *first.entry(key).or_insert(index) } else { index } {
                earlier if earlier < index => Step::SameAs(earlier),
                _ => common.flights.find(key, arrived, || common.map.epoch(key)).map_or(Step::Ask, Step::Join),
            }
        });
        Batch { common, keys, steps: steps.collect(), arrived, asked: 0 }
    }

    fn unasked(&self) -> impl Iterator<Item = usize> {
        (self.asked..self.steps.len()).filter(|&index| matches!(self.steps[index], Step::Ask)).take(PIPELINE)
    }

    pub fn next_question(&self) -> Option<Request> {
        let mut request = Request::default();
        self.unasked().for_each(|index| request.add(&[b"FL.GET", self.keys[index].as_ref()]));
        (request.commands > 0).then_some(request)
    }

    /// Nothing if the sidecar did not answer.
    pub fn hear(&mut self, replies: Option<Vec<redis::Value>>) {
        let mut replies = replies.into_iter().flatten();
        for index in self.unasked().collect::<Vec<_>>() {
            let reply = replies.next();
            self.common.unreachable.fetch_add(u64::from(reply.is_none()), Relaxed);
            self.steps[index] = self.decide(self.keys[index].as_ref(), reply.map_or(Answer::Uncached, Answer::of));
            self.asked = index + 1;
        }
    }

    fn decide(&self, key: &'a [u8], answer: Answer) -> Step<'a> {
        let (common, arrived) = (self.common, self.arrived);
        let lead_or_join = |lease, is_limited: bool| match common.flights.enter(key, arrived, common.map.epoch(key)) {
            Role::Join(flight) => Step::Join(flight),
            Role::Lead(landing) if is_limited && !common.limiter.take(Instant::now()) => {
                Step::Done(landing.land(Err(Error::Shed)))
            }
            Role::Lead(landing) => Step::Lead { lease, landing },
        };
        match answer {
            Answer::Found { value, lease: None, .. } => {
                value.iter().for_each(|value| common.note_hit(key, value, arrived));
                Step::Done(Ok(value))
            }
            Answer::Found { value, lease: Some(lease), .. } => Step::Refresh { lease, old: value },
            Answer::Go { lease } => lead_or_join(lease, false),
            Answer::Uncached => lead_or_join(None, true),
            Answer::Shed => {
                let flight = common.flights.find(key, arrived, || common.map.epoch(key));
                flight.map_or(Step::Done(Err(Error::Shed)), Step::Join)
            }
            Answer::Refused(text) => Step::Done(Err(Error::Refused(text))),
        }
    }

    fn missing(&self) -> impl Iterator<Item = usize> {
        (0..self.steps.len()).filter(|&index| matches!(self.steps[index], Step::Refresh { .. } | Step::Lead { .. }))
    }

    pub fn to_load(&self) -> Option<Vec<&'a K>> {
        Some(self.missing().map(|index| &self.keys[index]).collect::<Vec<_>>()).filter(|keys| !keys.is_empty())
    }

    /// Returns the fills. One that is refused costs the next reader a miss, and this one nothing.
    pub fn take_rows(&mut self, rows: Result<Vec<Option<Row>>, LoadError>) -> Vec<Request> {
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
            let outcome = row.as_ref().map(|row| row.value.clone()).map_err(Error::clone);
            let lease;
            (lease, self.steps[index]) = match std::mem::replace(&mut self.steps[index], Step::Ask) {
                Step::Refresh { lease, old } => (Some(lease), Step::Done(outcome.or(Ok(old)))),
                Step::Lead { lease, landing } => (lease, Step::Loaded(outcome, landing)),
                _ => unreachable!("it is missing"),
            };
            if let (Some(lease), Ok(row)) = (lease, row) {
                self.add_fill(&mut fills, self.keys[index].as_ref(), &lease, &row);
            }
        }
        fills
    }

    fn add_fill(&self, fills: &mut Vec<Request>, key: &[u8], lease: &[u8], row: &Row) {
        if fills.last().is_none_or(|request| request.commands >= PIPELINE) {
            // A fill may evict, so the sidecar hears of the latest reads first.
            fills.push(self.common.map.report_own_reads());
        }
        // A version is of one row, so it says nothing of a value with dependencies.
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

    /// Ends its own flights, and returns those of others. So two batches never wait for each other.
    pub fn land(&mut self) -> Vec<Arc<Flight>> {
        let mut joined = Vec::new();
        for step in &mut self.steps {
            *step = match std::mem::replace(step, Step::Ask) {
                Step::Loaded(outcome, landing) => Step::Done(landing.land(outcome)),
                Step::Join(flight) => {
                    joined.push(flight.clone());
                    Step::Join(flight)
                }
                other => other,
            };
        }
        joined
    }

    /// Once those have ended. Returns false if one was given up, and so the steps begin again.
    pub fn is_finished(&mut self) -> bool {
        for step in &mut self.steps {
            if let Step::Join(flight) = step {
                *step = flight.outcome().map_or(Step::Ask, Step::Done);
            }
        }
        self.asked = 0;
        self.unasked().next().is_none()
    }

    pub fn outcomes(self) -> Vec<Outcome> {
        let mut outcomes: Vec<Outcome> = Vec::with_capacity(self.steps.len());
        for step in self.steps {
            outcomes.push(match step {
                Step::Done(outcome) => outcome,
                Step::SameAs(earlier) => outcomes[earlier].clone(),
                _ => unreachable!("it is finished"),
            });
        }
        outcomes
    }
}
