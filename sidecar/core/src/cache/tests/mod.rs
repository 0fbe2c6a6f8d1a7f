//! Tests of the whole cache, and the rig that drives it.

mod bare;
mod coverage;
mod dependents;
mod dependents_model;
mod detector;
mod engine;
mod fences;
mod gate;
mod lifetimes;
mod limits;
mod map;
mod model;
mod origins;
mod queries;
mod saved;
mod scopes;
mod stamps;
mod tracking;
mod written;

use std::{sync::Arc, time::Duration};

use fenceline_config as config;
use fenceline_config::{Config, ParseContext};
use fenceline_schemas::{
    BUS_SOURCE, BusId, Cause, Invalidation, Position, PublisherId, Record, Report, RuleState, Version, Watermark,
    coverage::{Coverage, CoveredRule, MAX_PIECE_BYTES, Provenance, Schema, Spelling, Target},
    written::Edit,
};

use super::*;
use crate::{snapshot::SavedEntry, *};

const KEY: &str = "ref:1/main";
const OBJECT: &str = "obj:e69de29bb2d1d6434b8b29ae775ad8c2e48c5391";
const PACK_INDEX: &str = "idx:r/e69de29bb2d1d6434b8b29ae775ad8c2e48c5391";
const START_MS: i64 = 1_800_000_000_000;
const LONG_TTL: &str = "[[namespace]]\nprefix = \"ref:\"\nttl = \"1h\"\n";

/// An answer that does not hold the store's lock.
#[derive(Debug, PartialEq)]
enum Read {
    Hit(Got),
    Miss(Lease),
    Load,
    Stale(Stale),
    Wait(Moment),
}

#[derive(Debug, PartialEq)]
struct Got {
    value: Vec<u8>,
    staleness: Duration,
    ttl: Option<Duration>,
    refresh: Option<Lease>,
    absent: bool,
    expired: bool,
}

fn plain(hit: &Hit<'_>) -> Vec<u8> {
    hit.found().value.map(Value::to_vec).unwrap_or_default()
}

fn owned(answer: Result<Answer<'_>, Wait>) -> Read {
    match answer {
        Ok(Answer::Hit(hit)) => Read::Hit(Got {
            value: plain(&hit),
            staleness: hit.found().staleness,
            ttl: hit.found().ttl(),
            refresh: hit.refresh,
            absent: hit.found().value.is_none(),
            expired: hit.found().is_expired(),
        }),
        Ok(Answer::Miss(miss)) => Read::Miss(miss.lease),
        Ok(Answer::Load | Answer::AskTier) => Read::Load,
        Ok(Answer::Stale(stale)) => Read::Stale(stale),
        Err(Wait(until)) => Read::Wait(until),
    }
}

fn of(value: &str) -> Fill<'_> {
    Fill::bare(Content::Value(value.as_bytes()))
}

/// A cache with a clock that moves only when told, and a pipeline that keeps up unless stopped.
struct Rig {
    cache: Cache,
    elapsed_ms: u64,
    offset: u64,
    pipeline_runs: bool,
    jitter_ms: u32,
    /// The coverage that each source's reports name. At first that is the configured rules, or with no source, all of
    /// `ref:`.
    coverage: Vec<Option<Vec<CoveredRule>>>,
    /// The schema in every coverage.
    schema: Option<Schema>,
    /// The notices of every record applied so far.
    notices: Vec<CoverageNotice>,
}

impl Rig {
    fn new(config: &str) -> Rig {
        Rig::with_table_sizes(config, |_| {})
    }

    fn with_table_sizes(config: &str, change: impl FnOnce(&mut TableSizes)) -> Rig {
        let mut rig = Rig::cold(config, change);
        rig.pipeline_runs = true;
        rig.pass(0);
        rig
    }

    /// A rig that has had no watermark yet.
    fn cold(config: &str, change: impl FnOnce(&mut TableSizes)) -> Rig {
        let config = Config::parse(config, ParseContext::EMPTY).unwrap();
        let mut table_sizes = TableSizes {
            tombstones: 16 << 10,
            prefixes: 1 << 20,
            prefix_times: 16 << 10,
            writes: 16 << 10,
            misses: 1 << 20,
            tracking: 1 << 20,
            history: 16 << 10,
            store: 1 << 20,
        };
        change(&mut table_sizes);
        let seed = Seed { publisher: PublisherId(7), secret: [7; 16], random: 7 };
        let cache = Cache::new(&config, table_sizes, seed);
        cache.gate.set_bus_reachable(true);
        let of_source = |source| {
            let rules = config.rules.iter().filter(|rule| rule.source == source);
            Some(rules.map(|rule| verified(rule.declared_coverage())).collect())
        };
        let mut coverage: Vec<_> = (0..config.sources.len()).map(of_source).collect();
        coverage.extend(coverage.is_empty().then(|| Some(vec![rule("ref:{name}")])));
        Rig {
            coverage,
            schema: None,
            cache,
            elapsed_ms: 0,
            offset: 0,
            pipeline_runs: false,
            notices: Vec::new(),
            jitter_ms: 0,
        }
    }

    fn now(&self) -> Moment {
        Moment::START + Duration::from_millis(self.elapsed_ms)
    }

    fn unix_ms(&self) -> i64 {
        START_MS + self.elapsed_ms as i64
    }

    fn pass(&mut self, ms: u64) {
        self.elapsed_ms += ms;
        for source in self.cache.gate.names().to_vec() {
            if self.pipeline_runs {
                self.report(&source, Some(self.unix_ms()), Cause::None);
            }
        }
        self.cache.gate.advance(self.now());
    }

    fn report(&mut self, source: &str, unix_ms: Option<i64>, cause: Cause) {
        self.apply(self.record_of(source, unix_ms, cause));
    }

    /// Each source's `topic_prefix` is its name.
    fn record_of(&self, source: &str, unix_ms: Option<i64>, cause: Cause) -> Record {
        let rules =
            self.cache.gate.names().iter().position(|name| name == source).and_then(|at| self.coverage[at].as_ref());
        let coverage = rules.map(|rules| Coverage::new(rules, self.schema.as_ref()).unwrap());
        let provenance =
            Provenance { topic_prefix: source.into(), coverage: coverage.as_ref().map(|coverage| coverage.id) };
        let watermark = unix_ms.map(|unix_ms| Watermark { unix_ms });
        Record {
            reports: vec![Report { source: source.into(), watermark, cause, provenance: Some(provenance) }],
            pieces: coverage.map(|coverage| coverage.pieces(source, source, MAX_PIECE_BYTES)).unwrap_or_default(),
            ..Record::default()
        }
    }

    fn apply(&mut self, record: Record) -> Position {
        self.offset += 1;
        let position = Position { bus: BusId(1), offset: self.offset };
        let record = Record { published_ms: self.unix_ms(), jitter_ms: self.jitter_ms, ..record };
        let applied = self.cache.apply(position, &record, Clocks { now: self.now(), unix_ms: self.unix_ms() });
        self.notices.extend(applied.notices);
        self.cache.gate.advance(self.now());
        position
    }

    fn invalidate(&mut self, invalidation: Invalidation) -> Position {
        self.apply(Record { invalidations: vec![invalidation], ..Record::default() })
    }

    fn read_if(&self, key: &str, conditions: ReadConditions, wait_ms: u64) -> Read {
        let wait_until = self.now() + Duration::from_millis(wait_ms);
        owned(self.cache.read(
            key.as_bytes(),
            self.cache.namespaces.of(key.as_bytes()),
            conditions,
            wait_until,
            self.now(),
        ))
    }

    fn read(&self, key: &str) -> Read {
        self.read_if(key, ReadConditions::default(), 0)
    }

    /// The key's stored value. Unlike a read, this leaves no miss behind.
    fn held(&self, key: &str) -> Option<String> {
        let store = self.cache.store.lock();
        store
            .held(key.as_bytes(), self.cache.hash(key.as_bytes()), self.now())
            .map(|bytes| String::from_utf8_lossy(bytes).into())
    }

    #[track_caller]
    fn lease(&self, key: &str) -> Lease {
        match self.read(key) {
            Read::Miss(lease) => lease,
            other => panic!("{key} gave {other:?}"),
        }
    }

    fn offer(&self, key: &str, fill: Fill<'_>) -> fill::FillResult {
        self.cache.fill(key.as_bytes(), self.cache.namespaces.of(key.as_bytes()), fill, self.now())
    }

    #[track_caller]
    fn fill(&self, key: &str, value: &str, lease: Option<Lease>, version: Option<i64>) -> Result<(), Refusal> {
        let filled = self.offer(key, Fill { lease, version: version.map(Version), ..of(value) });
        filled.stored.map_err(|why| match why {
            NotStored::Refused(refusal) => refusal,
            NotStored::Stale(lag) => panic!("the gate is closed: {lag:?}"),
        })
    }

    #[track_caller]
    fn cache(&self, key: &str, value: &str, version: Option<i64>) {
        self.fill(key, value, Some(self.lease(key)), version).unwrap();
    }
}

/// A verified rule for every write of one table. A column whose name ends in `id` is an integer, and any other is text.
fn rule(template: &str) -> CoveredRule {
    verified(CoveredRule {
        table: "public.t".into(),
        template: template.into(),
        target: Target::Key,
        on: fenceline_schemas::coverage::WriteKind::ALL.into(),
        state: RuleState::Verified,
        columns: Default::default(),
        widens_to: None,
        source: None,
        digest: None,
    })
}

fn verified(rule: CoveredRule) -> CoveredRule {
    let template: fenceline_schemas::template::Template = rule.template.parse().unwrap();
    let spelling = |name: &str| (name.into(), if name.ends_with("id") { Spelling::Integer } else { Spelling::Text });
    CoveredRule { state: RuleState::Verified, columns: template.columns().map(spelling).collect(), ..rule }
}

fn changed(key: &str, version: Option<i64>) -> Invalidation {
    Invalidation::Changed { key: key.into(), version: version.map(Version) }
}

fn deleted(key: &str) -> Invalidation {
    Invalidation::Deleted { key: key.into() }
}

fn prefix(prefix: &str) -> Invalidation {
    Invalidation::Prefix { prefix: prefix.into() }
}
