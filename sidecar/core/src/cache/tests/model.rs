//! Random histories of writes, deliveries, reads and fills, run against the cache and against a plain
//! model of the fence rule. An oracle that knows nothing of either checks every entry against the database.

use std::collections::{HashMap, VecDeque};

use proptest::{
    prelude::*,
    test_runner::{Config as Runner, RngSeed, TestError, TestRunner},
};

use super::*;

const KEYS: usize = 3;
const WINDOW_MS: u64 = 30_000;
/// These readers read after their leases, so the rule is tested with no allowance: alone, and with nothing to hide a fault.
const CONFIG: &str = "[[namespace]]\nprefix = 'ref:'\nmode = 'unbounded'\nttl = '1h'\nsettle = '0s'";

#[derive(Debug, Clone, Copy)]
enum Step {
    /// Inserts at version 1, or updates. An update may leave the version as it is.
    Write {
        key: usize,
        rises: bool,
    },
    Delete(usize),
    Truncate,
    /// The next invalidation reaches the sidecar.
    Deliver,
    /// Invalidations of other keys, which evict tombstones from a small table.
    Noise,
    Read {
        key: usize,
        leased: bool,
        versioned: bool,
    },
    Fill(usize),
    Pass,
}

fn histories() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        5 => (0..KEYS, prop::bool::weighted(0.9)).prop_map(|(key, rises)| Step::Write { key, rises }),
        2 => (0..KEYS).prop_map(Step::Delete),
        1 => prop_oneof![Just(Step::Truncate), Just(Step::Noise), Just(Step::Noise)],
        8 => Just(Step::Deliver),
        5 => (0..KEYS, 0..3).prop_map(|(key, proof)| Step::Read { key, leased: proof != 0, versioned: proof != 1 }),
        4 => (0..8_usize).prop_map(Step::Fill),
        2 => Just(Step::Pass),
    ];
    prop::collection::vec(step, 0..80)
}

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Design,
    VersionAlone,
    InsertClearsDelete,
}

/// The fence rule, with every invalidation kept.
struct Model {
    rule: Rule,
    /// Position, time, key (none for a prefix) and version.
    log: Vec<(usize, u64, Option<usize>, Option<i64>)>,
    /// The number of the write that the value shows, and its version.
    entries: HashMap<usize, (usize, Option<i64>)>,
}

impl Model {
    fn invalidate(&mut self, now_ms: u64, key: Option<usize>, version: Option<i64>) {
        self.log.push((self.log.len() + 1, now_ms, key, version));
        self.entries.retain(|stored_key, entry| {
            key.is_some_and(|key| key != *stored_key) || (version.is_some() && entry.1 >= version)
        });
    }

    fn admits(&self, now_ms: u64, read: &Pending) -> bool {
        let relevant = || {
            self.log
                .iter()
                .filter(|&&(_, at_ms, key, _)| at_ms + WINDOW_MS > now_ms && key.is_none_or(|key| key == read.key))
        };
        let last = relevant().next_back();
        let highest = relevant().rev().map_while(|&(.., version)| version).max();
        let broken = match self.rule {
            Rule::Design => relevant().any(|(.., version)| version.is_none()),
            Rule::InsertClearsDelete => last.is_some_and(|(.., version)| version.is_none()),
            Rule::VersionAlone => false,
        };
        let fresh_lease = read.lease.is_some_and(|(_, position)| last.is_none_or(|last| position >= last.0));
        let held = self.entries.get(&read.key).and_then(|entry| entry.1);
        let not_below = read.version.is_none() || read.version >= highest.max(held);
        not_below && (fresh_lease || (read.version.is_some() && !broken))
    }
}

struct Pending {
    key: usize,
    at_ms: u64,
    lease: Option<(Lease, usize)>,
    version: Option<i64>,
    write: usize,
}

#[derive(Default)]
struct Tally {
    stored: usize,
    refused: usize,
    refused_by_eviction: usize,
}

fn name(key: usize) -> String {
    format!("ref:{key}")
}

/// With `Rule::Design` the cache is checked too: it agrees with the model, or with few tombstones is stricter.
fn run(history: &[Step], rule: Rule, few_tombstones: bool, tally: &mut Tally) -> Result<(), TestCaseError> {
    let mut rig = Rig::with_table_sizes(CONFIG, |table_sizes| {
        table_sizes.tombstones = if few_tombstones { 16 } else { 64 << 10 }
    });
    let mut model = Model { rule, log: Vec::new(), entries: HashMap::new() };
    // For each key: the row's version, the last write to it, and the last write that was delivered.
    let (mut rows, mut written, mut delivered) = ([None::<i64>; KEYS], [0; KEYS], [0; KEYS]);
    let (mut stream, mut reads) = (VecDeque::new(), Vec::new());
    for (number, &step) in (1..).zip(history) {
        match step {
            Step::Write { key, rises } => {
                let version = rows[key].map_or(1, |old| old + i64::from(rises));
                stream.push_back((number, Some(key), Some(version).filter(|&new| rows[key] < Some(new))));
                (rows[key], written[key]) = (Some(version), number);
            }
            Step::Delete(key) => {
                stream.push_back((number, Some(key), None));
                (rows[key], written[key]) = (None, number);
            }
            Step::Truncate => {
                stream.push_back((number, None, None));
                (rows, written) = ([None; KEYS], [number; KEYS]);
            }
            Step::Deliver => {
                let Some((write, key, version)) = stream.pop_front() else { continue };
                rig.invalidate(key.map_or(prefix("ref:"), |key| {
                    version.map_or(deleted(&name(key)), |_| changed(&name(key), version))
                }));
                model.invalidate(rig.elapsed_ms, key, version);
                (0..KEYS).filter(|other| key.is_none_or(|key| key == *other)).for_each(|key| delivered[key] = write);
            }
            Step::Noise => (0..4).for_each(|n| _ = rig.invalidate(changed(&format!("ref:noise{n}"), Some(1)))),
            Step::Read { key, leased, versioned } => {
                // No entry meets this, so there is a lease even while the key is cached.
                let Read::Miss(lease) = rig.read_if(
                    &name(key),
                    ReadConditions { min_version: Some(Version(i64::MAX)), ..ReadConditions::default() },
                    0,
                ) else {
                    unreachable!()
                };
                let version = rows[key].filter(|_| versioned);
                let lease = (leased || version.is_none()).then_some((lease, model.log.len()));
                reads.push(Pending { key, at_ms: rig.elapsed_ms, lease, version, write: written[key] });
            }
            Step::Fill(which) if !reads.is_empty() => {
                let read = reads.remove(which % reads.len());
                let mut stored = model.admits(rig.elapsed_ms, &read);
                if rule == Rule::Design {
                    let real = rig
                        .fill(&name(read.key), &read.write.to_string(), read.lease.map(|lease| lease.0), read.version)
                        .is_ok();
                    // An evicted tombstone also takes its version along, and then a fresh lease is enough.
                    let on_lease = model.admits(rig.elapsed_ms, &Pending { version: None, ..read });
                    prop_assert!(
                        real == stored || (few_tombstones && (!real || on_lease)),
                        "step {number}: the cache says {real}"
                    );
                    tally.refused_by_eviction += usize::from(stored && !real);
                    stored = real;
                }
                *(if stored { &mut tally.stored } else { &mut tally.refused }) += 1;
                if stored {
                    model.entries.insert(read.key, (read.write, read.version));
                }
            }
            Step::Fill(_) => {}
            Step::Pass => {
                rig.pass(11_000);
                rig.cache.sweep(rig.now());
                reads.retain(|read: &Pending| read.at_ms + WINDOW_MS > rig.elapsed_ms);
            }
        }
        for (key, &delivered) in delivered.iter().enumerate() {
            let shown = model.entries.get(&key).map(|entry| entry.0);
            prop_assert!(shown.is_none_or(|write| write >= delivered), "step {number}: key {key} is stale");
            if rule == Rule::Design {
                prop_assert_eq!(rig.held(&name(key)), shown.map(|write| write.to_string()), "step {}", number);
            }
        }
    }
    Ok(())
}

pub(super) fn runner() -> TestRunner {
    let seed = std::env::var("FENCELINE_SEED").map_or(1, |seed| seed.parse().unwrap());
    TestRunner::new(Runner {
        cases: 4000,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Runner::default()
    })
}

fn check(rule: Rule, few_tombstones: bool) -> (Result<(), TestError<Vec<Step>>>, Tally) {
    let tally = std::cell::RefCell::default();
    let result = runner().run(&histories(), |history| run(&history, rule, few_tombstones, &mut tally.borrow_mut()));
    (result, tally.into_inner())
}

#[test]
fn cache_follows_the_model_and_never_holds_a_stale_entry() {
    let (result, tally) = check(Rule::Design, false);
    result.unwrap();
    assert!(tally.stored > 5000 && tally.refused > 2000, "{} stored, {} refused", tally.stored, tally.refused);
}

#[test]
fn evicted_tombstones_cost_misses_and_never_a_stale_entry() {
    let (result, tally) = check(Rule::Design, true);
    result.unwrap();
    assert!(
        tally.stored > 5000 && tally.refused_by_eviction > 50,
        "{} stored, {} lost",
        tally.stored,
        tally.refused_by_eviction
    );
}

#[test]
fn oracle_catches_the_weaker_rules() {
    for rule in [Rule::VersionAlone, Rule::InsertClearsDelete] {
        let Err(TestError::Fail(why, history)) = check(rule, false).0 else { panic!("a weaker rule passed") };
        assert!(why.message().contains("is stale"), "{why}");
        println!("{why}: {history:?}");
    }
}
