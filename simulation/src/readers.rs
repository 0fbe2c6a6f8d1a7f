//! The applications, the shared tier between their pods, and the check of every hit.

use std::collections::BTreeMap;

use fastrand::Rng;
use fenceline_core::{Answer, Conditions, Content, Fill, Found, Lease, Moment};
use fenceline_schemas::{Version, stamp::Stamped};

use crate::{
    Counts, FILL_WINDOW, MAX_LAG, MAX_SKEW, Ms, SETTLE, TICK,
    database::{Database, KEYS, Key, ROWS, Row},
    map_reads::MapRead,
    pod::Pod,
};

/// A value from a lagging replica lives until `settle` after its invalidation, which that lag puts within
/// `settle` of the commit. In another pod, that end is read on another clock.
const DOUBT: Ms = 2 * SETTLE + MAX_SKEW;

enum Step {
    Load { pod: usize, lease: Option<Lease> },
    Fill { pod: usize, lease: Option<Lease>, value: usize, row: Option<Row> },
    Share(Vec<u8>),
}

pub struct Readers {
    /// By their time, and then their number.
    steps: BTreeMap<(Ms, u64), (Key, Step)>,
    steps_made: u64,
    /// Each with its pod.
    map_reads: Vec<(usize, MapRead)>,
    /// No entry is ever unlinked, which is the worst that Redis can do until it is rolled back.
    pub tier: [Option<Vec<u8>>; KEYS],
    pub backup: [Option<Vec<u8>>; KEYS],
    /// One in so many loads and fills is slow.
    pub slow_one_in: u32,
}

impl Readers {
    pub fn new(slow_one_in: u32) -> Readers {
        Readers {
            steps: BTreeMap::new(),
            steps_made: 0,
            map_reads: Vec::new(),
            tier: [const { None }; KEYS],
            backup: [const { None }; KEYS],
            slow_one_in,
        }
    }

    fn later(&mut self, key: Key, step: Step, random: &mut Rng, now: Ms) {
        let longest = if random.u32(..self.slow_one_in) == 0 { FILL_WINDOW - SETTLE - TICK } else { 2 * TICK };
        self.steps_made += 1;
        self.steps.insert((now + random.i64(0..longest), self.steps_made), (key, step));
    }

    /// Says what the answer was, or why it is a violation.
    pub fn read(
        &mut self,
        pods: &[Pod],
        index: usize,
        database: &Database,
        random: &mut Rng,
        now: Ms,
    ) -> Result<&'static str, String> {
        let (pod, key) = (&pods[index], Key(random.usize(..KEYS)));
        let (name, clocks) = (key.name(), pod.clocks(now));
        let namespace = pod.cache.namespaces.of(&name);
        let mut conditions =
            Conditions { native: random.u8(..4) > 0, tracked: random.u8(..8) == 0, ..Conditions::default() };
        let (outcome, lease) = loop {
            match pod.cache.read(&name, namespace, conditions, Moment::NEVER, clocks.now).expect("it has no patience") {
                Answer::Hit(hit) => {
                    check(&hit.found(), key, pod, database, now)?;
                    break (if conditions.skips_tier { "hits from the tier" } else { "hits" }, hit.refresh);
                }
                Answer::Miss(miss) => break ("misses", Some(miss.lease)),
                Answer::Stale(_) => break ("stale answers", None),
                Answer::AskTier => {
                    let entry = self.tier[key.0].as_ref().and_then(|bytes| Stamped::decode(bytes, 1024));
                    entry.iter().for_each(|entry| _ = pod.cache.adopt(&name, namespace, entry, clocks));
                    conditions.skips_tier = true;
                }
                Answer::Load => unreachable!("there is no origin"),
            }
        };
        let outcome = if outcome == "hits" && key.0 >= ROWS { "hits with dependencies" } else { outcome };
        if conditions.native {
            pod.cache.copy_to_map(&name, true, clocks.now);
        }
        if lease.is_some() {
            self.later(key, Step::Load { pod: index, lease }, random, now);
        }
        Ok(outcome)
    }

    /// Begins a read from the pod's map, and ends those whose pause is over. Returns how many hit.
    pub fn read_map(
        &mut self,
        pods: &[Pod],
        index: usize,
        database: &Database,
        random: &mut Rng,
        now: Ms,
    ) -> Result<u64, String> {
        let (pod, mut hashes) = (&pods[index], Vec::new());
        self.map_reads.extend(MapRead::begin(pod, Key(random.usize(..KEYS)), random, now).map(|read| (index, read)));
        for (_, read) in self.map_reads.extract_if(.., |(own, read)| *own == index && read.resumes <= now) {
            hashes.extend(read.finish(database, now)?.map(|hit| hit.hash));
        }
        if now >= pod.paused_until {
            pod.cache.note_map_reads(hashes.len() as u32, hashes.iter().copied(), pod.clocks(now).now);
        }
        Ok(hashes.len() as u64)
    }

    pub fn go_on(&mut self, pods: &[Pod], database: &Database, counts: &mut Counts, random: &mut Rng, now: Ms) {
        while let Some(entry) = self.steps.first_entry().filter(|entry| entry.key().0 <= now) {
            match entry.remove() {
                (key, Step::Load { pod, lease }) => {
                    let lag = if key.has_rule() && random.bool() { random.i64(0..SETTLE) } else { 0 };
                    let (value, row) = database.read(key, now - lag);
                    let lease = lease.filter(|_| !key.has_version() || row.is_none() || random.u8(..4) > 0);
                    self.later(key, Step::Fill { pod, lease, value, row }, random, now);
                }
                (_, Step::Fill { pod, .. }) if now < pods[pod].paused_until => {}
                (key, Step::Fill { pod, lease, value, row }) => {
                    let (pod, name, bytes) = (&pods[pod], key.name(), key.bytes_of(value));
                    let version = row
                        .filter(|_| key.has_version() && (lease.is_none() || random.bool()))
                        .map(|row| Version(row.version));
                    let depends: Vec<_> = key.dependencies().into_iter().map(Key::name).collect();
                    let fill = Fill {
                        depends: &depends,
                        content: row.map_or(Content::Absent, |_| Content::Value(&bytes)),
                        lease,
                        version,
                        ttl: None,
                    };
                    let filled = pod.cache.fill(&name, pod.cache.namespaces.of(&name), fill, pod.clocks(now).now);
                    counts.add(if filled.outcome.is_ok() { "fills stored" } else { "fills refused" }, 1);
                    pod.cache.copy_to_map(&name, false, pod.clocks(now).now);
                    if let Some(dated) = filled.dated {
                        let entry = dated.stamp(&fill, pod.clocks(now)).encode(row.map(|_| &bytes[..]), &depends);
                        self.later(key, Step::Share(entry), random, now);
                    }
                }
                (key, Step::Share(entry)) => self.tier[key.0] = Some(entry),
            }
        }
    }
}

/// A hit must be within `max_lag`, and also within the staleness that it claims.
fn check(found: &Found<'_>, key: Key, pod: &Pod, database: &Database, now: Ms) -> Result<(), String> {
    let value = found
        .value
        .map_or_else(|| database.last_absence(key), |value| key.value_in(&value.to_vec()).expect("it is this key's"));
    let (age, claimed) = (now.saturating_sub(database.replaced(key, value)), found.staleness_ms() as Ms);
    let name = || String::from_utf8_lossy(&key.name()).into_owned();
    if age > claimed.clamp(DOUBT, MAX_LAG) {
        Err(format!("{} has value {value}, replaced {age} ms ago, and claims {claimed} ms", name()))
    } else if value < pod.own_writes[key.0] {
        Err(format!("{} has value {value} in the pod that invalidated it", name()))
    } else {
        Ok(())
    }
}
