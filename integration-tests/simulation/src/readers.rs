//! The applications, and the shared tier between their pods.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use fenceline_core::{Answer, Content, Fill, Lease, Moment, ReadConditions, Write};
use fenceline_schemas::{Version, stamp::TierEntry, written::Edit};

use crate::{
    check::check,
    counts::Counts,
    database::{Database, Row},
    keys::{Family, KEYS, Key},
    map_reads::MapRead,
    parameters::{ALLOWANCE, FILL_WINDOW, MAX_LAG, Ms, PODS, SETTLE, TICK},
    pod::Pod,
    written::WrittenValues,
};

/// No proof holds for a bare fill that is this slow. It may be stale for as long again.
const SLOWEST_BARE_LOAD: Ms = 3 * MAX_LAG;
const DAY: Duration = Duration::from_secs(86_400);

/// How a value that was read goes into the cache.
#[derive(Clone, Copy)]
enum StoreMethod {
    Fill(Lease),
    FillWithVersion(Option<Lease>),
    Write(Lease),
    Bare,
}

enum Step {
    Load { pod: usize, lease: Lease, missed: Ms },
    Store { pod: usize, method: StoreMethod, read: Ms, value: usize, row: Option<Row> },
    Share(Vec<u8>),
}

pub struct Readers {
    /// The steps to come, by their time and then their number.
    steps: BTreeMap<(Ms, u64), (Key, Step)>,
    steps_made: u64,
    /// The paused reads, each with its pod.
    map_reads: Vec<(usize, MapRead)>,
    /// No entry is ever unlinked, which is the worst that Redis can do until it is rolled back.
    pub tier: [Option<Vec<u8>>; KEYS],
    pub backup: [Option<Vec<u8>>; KEYS],
    pub written: WrittenValues,
    /// The order proof has lost its order. No allowance covers an old read whose invalidation may not come in time.
    pub is_blind: bool,
    /// While set, loads of the transient rules' keys often last until the rules may be back.
    pub are_rules_away: bool,
    /// One in this many loads and fills is slow.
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
            written: WrittenValues::new(),
            is_blind: false,
            are_rules_away: false,
            slow_one_in,
        }
    }

    fn delay(&self, slowest: Ms, random: &mut Rng) -> Ms {
        match random.u32(..self.slow_one_in) {
            0 if random.bool() => random.i64(0..slowest),
            0 => random.i64(slowest * 3 / 4..slowest),
            _ => random.i64(0..2 * TICK),
        }
    }

    fn at(&mut self, time: Ms, key: Key, step: Step) {
        self.steps_made += 1;
        self.steps.insert((time, self.steps_made), (key, step));
    }

    fn later(&mut self, key: Key, step: Step, random: &mut Rng, now: Ms) {
        self.at(now + self.delay(FILL_WINDOW - SETTLE - TICK, random), key, step);
    }

    /// Reads a random key. Returns the name of the counter for the answer, or the violation.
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
            ReadConditions { native: random.u8(..4) > 0, tracked: random.u8(..8) == 0, ..ReadConditions::default() };
        let written = self.written.get(key, clocks.unix_ms, now).filter(|_| random.bool());
        if let Some(found) =
            written.as_ref().and_then(|written| pod.cache.tier().serve_written(&name, namespace, written, clocks).ok())
        {
            return check(&found, key, pod, database, now).map(|()| "hits of written values in the tier");
        }
        let (outcome, lease) = loop {
            match pod.cache.read(&name, namespace, conditions, Moment::NEVER, clocks.now).expect("it may not wait") {
                Answer::Hit(hit) => {
                    check(&hit.found(), key, pod, database, now)?;
                    let is_lasting = hit.found().ttl() > Some(Duration::from_millis(MAX_LAG as u64));
                    let outcome = match key.family() {
                        _ if conditions.skips_tier => "hits from the tier",
                        Family::Both | Family::Joined | Family::Mixed => "hits with dependencies",
                        _ if is_lasting => "hits that may outlive max_lag",
                        _ => "hits",
                    };
                    break (outcome, hit.refresh);
                }
                Answer::Miss(miss) => break ("misses", Some(miss.lease)),
                Answer::Stale(_) => break ("stale answers", None),
                Answer::AskTier => {
                    let entry = self.tier[key.0].as_ref().and_then(|bytes| TierEntry::decode(bytes, 1024));
                    entry.iter().for_each(|entry| _ = pod.cache.tier().adopt(&name, namespace, entry, clocks));
                    conditions.skips_tier = true;
                }
                Answer::Load => unreachable!("there is no origin"),
            }
        };
        if conditions.native {
            pod.cache.map().copy(&name, true, clocks.now);
        }
        match lease {
            Some(_) if !conditions.native && key.dependencies().is_empty() && key.family() != Family::Note => {
                self.load_bare(index, key, database, random, now);
            }
            Some(lease) => self.later(key, Step::Load { pod: index, lease, missed: now }, random, now),
            None => {}
        }
        Ok(outcome)
    }

    /// A stock client's load, from its read of the row to its `SET`, nearly always takes less than the allowance.
    fn load_bare(&mut self, pod: usize, key: Key, database: &Database, random: &mut Rng, now: Ms) {
        let is_followed = key.is_followed() && !self.is_blind;
        let slowest = if is_followed && random.u8(..8) == 0 { SLOWEST_BARE_LOAD } else { ALLOWANCE - TICK };
        let took = self.delay(slowest, random);
        let read = now - if is_followed && random.bool() { random.i64(0..=took) } else { 0 };
        let (value, row) = database.read(key, read);
        if row.is_some() {
            self.at(read + took, key, Step::Store { pod, method: StoreMethod::Bare, read, value, row });
        }
    }

    /// Slow loads that read just before their row's last change, and will end in the new sidecar that serves from `now` on.
    pub fn load_across_restart(&mut self, pod: usize, database: &Database, random: &mut Rng, now: Ms) {
        for key in (0..KEYS).map(Key).filter(|key| matches!(key.family(), Family::Ref | Family::Tag)) {
            let changed = database.history[key.0].last().map_or(0, |state| state.committed.max(0));
            let read = (changed - 1).max(now - SLOWEST_BARE_LOAD);
            let (value, row) = database.read(key, read);
            if row.is_some() {
                self.at(
                    now + random.i64(0..ALLOWANCE),
                    key,
                    Step::Store { pod, method: StoreMethod::Bare, read, value, row },
                );
            }
        }
    }

    /// Slow loads that have just read this table, and will end long after it is emptied.
    pub fn load_across_truncate(&mut self, table: usize, database: &Database, random: &mut Rng, now: Ms) {
        for key in (0..KEYS).map(Key).filter(|key| key.table() == table && !self.is_blind).collect::<Vec<_>>() {
            let ((value, row), pod) = (database.read(key, now), random.usize(..PODS));
            if row.is_some() {
                let store = Step::Store { pod, method: StoreMethod::Bare, read: now, value, row };
                self.at(now + random.i64(0..SLOWEST_BARE_LOAD), key, store);
            }
        }
    }

    /// Touches or counts a random key. Returns whether it had a value.
    pub fn edit(&mut self, pod: &mut Pod, random: &mut Rng, now: Ms) -> bool {
        let key = Key(random.usize(..KEYS));
        // A counter that no rule reaches is not ended by the application's invalidations.
        let is_count = random.bool() && key.family() != Family::Note;
        let edit = if is_count { Edit::Count { by: 0, must_exist: true } } else { Edit::Touch };
        self.write(pod, key, &Write { edit, ttl: Some(DAY), lease: None, is_kept: false }, now)
    }

    /// Returns whether the edit was carried out.
    pub fn write(&mut self, pod: &mut Pod, key: Key, write: &Write, now: Ms) -> bool {
        let name = key.name();
        let namespace = pod.cache.namespaces.of(&name);
        if namespace.is_in_tier(&name) {
            return self.written.write(pod, key, write, now);
        }
        pod.cache.write(&name, namespace, write, pod.clocks(now).now).is_ok_and(|wrote| wrote.result.is_some())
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
        for (_, read) in self.map_reads.extract_if(.., |(reader_pod, read)| *reader_pod == index && read.resumes <= now)
        {
            hashes.extend(read.finish(database, now)?.map(|hit| hit.hash));
        }
        if now >= pod.paused_until {
            pod.cache.map().note_reads(hashes.len() as u32, hashes.iter().copied(), pod.clocks(now).now, |_, _| ());
        }
        Ok(hashes.len() as u64)
    }

    /// Carries out the steps whose time has come.
    pub fn run_due_steps(
        &mut self,
        pods: &mut [Pod],
        database: &mut Database,
        counts: &mut Counts,
        random: &mut Rng,
        now: Ms,
    ) {
        while let Some(entry) = self.steps.first_entry().filter(|entry| entry.key().0 <= now) {
            match entry.remove() {
                (key, Step::Load { pod, lease, missed }) => {
                    let read = match random.u8(..8) {
                        _ if !key.is_followed() || self.is_blind => now,
                        0 if random.bool() => missed - (ALLOWANCE - 1),
                        0 => missed - random.i64(0..ALLOWANCE),
                        1..4 => now - random.i64(0..SETTLE),
                        _ => now,
                    };
                    counts.add("reads of the database before their lease", (read < missed).into());
                    let (value, row) = database.read(key, read);
                    let has_version = key.family() == Family::Ref && row.is_some();
                    let method = match random.u8(..8) {
                        0..2 if has_version && !self.is_blind && now - read < SETTLE => {
                            StoreMethod::FillWithVersion(None)
                        }
                        2..5 if has_version => StoreMethod::FillWithVersion(Some(lease)),
                        5 if row.is_some() && key.dependencies().is_empty() => StoreMethod::Write(lease),
                        _ => StoreMethod::Fill(lease),
                    };
                    let store = Step::Store { pod, method, read, value, row };
                    if self.are_rules_away && matches!(key.family(), Family::Flip | Family::Two) && random.bool() {
                        self.at(missed + FILL_WINDOW - random.i64(TICK..FILL_WINDOW / 4), key, store);
                    } else {
                        self.later(key, store, random, now);
                    }
                }
                (_, Step::Store { pod, .. }) if now < pods[pod].paused_until => {}
                // A new sidecar takes this fill for a write, which counts from its arrival unless a rule produces the
                // key.
                (key, Step::Store { pod, method: StoreMethod::Bare, read, .. })
                    if read < pods[pod].map.started && (!key.is_followed() || self.is_blind) => {}
                (key, Step::Store { pod, method: StoreMethod::Write(lease), value, .. }) => {
                    let write =
                        Write { edit: Edit::Set(key.bytes_of(value)), ttl: None, lease: Some(lease), is_kept: false };
                    counts.add("writes with a lease stored", self.write(&mut pods[pod], key, &write, now).into());
                }
                (key, Step::Store { pod, method, read, value, row }) => {
                    if matches!(method, StoreMethod::Bare) {
                        let grace = &mut database.history[key.0][value].grace;
                        *grace = (2 * (now - read)).max(*grace);
                    }
                    let (outcome, entry) = fill(&pods[pod], key, method, value, row, now);
                    counts.add(outcome, 1);
                    entry.into_iter().for_each(|entry| self.later(key, Step::Share(entry), random, now));
                }
                (key, Step::Share(entry)) => self.tier[key.0] = Some(entry),
            }
        }
    }
}

/// Returns the name of the counter for the result, and the entry for the tier, if any.
fn fill(
    pod: &Pod,
    key: Key,
    method: StoreMethod,
    value: usize,
    row: Option<Row>,
    now: Ms,
) -> (&'static str, Option<Vec<u8>>) {
    let (name, bytes, depends, clocks) = (key.name(), key.bytes_of(value), key.dependencies(), pod.clocks(now));
    let (lease, version) = match method {
        StoreMethod::Fill(lease) | StoreMethod::Write(lease) => (Some(lease), None),
        StoreMethod::FillWithVersion(lease) => (lease, row.map(|row| Version(row.version))),
        StoreMethod::Bare => (None, None),
    };
    let content = row.map_or(Content::Absent, |_| Content::Value(&bytes));
    let fill = Fill { depends: &depends, lease, version, ..Fill::bare(content) };
    let filled = pod.cache.fill(&name, pod.cache.namespaces.of(&name), fill, clocks.now);
    pod.cache.map().copy(&name, false, clocks.now);
    let outcome = match (filled.stored, method) {
        (Err(_), _) => "fills refused",
        (Ok(()), StoreMethod::Bare) => "bare fills stored",
        (Ok(()), _) => "fills stored",
    };
    (
        outcome,
        filled
            .stamp_source
            .map(|stamp_source| stamp_source.stamp(&fill, clocks).encode(row.map(|_| &bytes[..]), &depends)),
    )
}
