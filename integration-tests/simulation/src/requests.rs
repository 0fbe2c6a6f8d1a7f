//! Requests that a framework's adapter follows: they fill pages from earlier reads and from other cached values, and
//! read their user's own writes.
//!
//! Each key has a page, whose value is the key's own. So a page is checked against that key's history.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use fenceline_core::{Answer, Content, Fill, Found, Inputs, Lease, Moment, ReadConditions, Scope, Trace};

use crate::{
    check::check,
    counts::Counts,
    database::Database,
    keys::{Family, KEYS, Key},
    parameters::{EPOCH_MS, FILL_WINDOW, MAX_LAG, MAX_SKEW, Ms, PODS, TICK},
    pod::Pod,
};

/// A key that a rule covers and nothing changes. With it as a dependency, only what a page inherits can end it.
const UNCHANGING: &[u8] = b"tag:999";

enum Step {
    /// The page has missed, and will be made from its key's cached value.
    ReadInner(Lease),
    /// The request holds a value that counts as read at this time, and has yet to ask for the page.
    MissLate {
        value: usize,
        read: Ms,
    },
    Fill {
        lease: Lease,
        value: usize,
        declared: Vec<Vec<u8>>,
        inputs: Inputs,
    },
}

pub struct Requests {
    random: Rng,
    /// The steps to come, by their time and then their number, each with its pod.
    steps: BTreeMap<(Ms, u64), (usize, Key, Step)>,
    steps_made: u64,
}

/// What a read gave.
enum Got<T> {
    Hit(T),
    Miss(Lease),
    Nothing,
}

fn page_of(key: Key) -> Vec<u8> {
    format!("page:{}", key.0).into_bytes()
}

fn read<T>(pod: &Pod, name: &[u8], since: Moment, now: Ms, on_hit: impl FnOnce(&Found<'_>) -> T) -> Got<T> {
    let scope = Scope { since, wants_trace: true };
    let conditions = ReadConditions { scope, skips_tier: true, will_not_fill: true, ..ReadConditions::default() };
    match pod.cache.read(name, pod.cache.namespaces.of(name), conditions, Moment::NEVER, pod.clocks(now).now) {
        Ok(Answer::Hit(hit)) => Got::Hit(on_hit(&hit.found())),
        Ok(Answer::Miss(miss)) => Got::Miss(miss.lease),
        _ => Got::Nothing,
    }
}

/// The key's cached value, if a page can be made from it.
fn read_inner(pod: &Pod, key: Key, now: Ms) -> Option<(usize, Trace)> {
    let traced = |found: &Found<'_>| key.value_in(&found.value?.to_vec()).zip(found.trace);
    if let Got::Hit(inner) = read(pod, &key.name(), Moment::NEVER, now, traced) { inner } else { None }
}

impl Requests {
    pub fn new(random: Rng) -> Requests {
        Requests { random, steps: BTreeMap::new(), steps_made: 0 }
    }

    fn later(&mut self, pod: usize, key: Key, step: Step, now: Ms) {
        let longest = if self.random.u8(..3) == 0 { FILL_WINDOW } else { 3 * TICK };
        self.steps_made += 1;
        self.steps.insert((now + self.random.i64(0..longest), self.steps_made), (pod, key, step));
    }

    /// Begins a request in each pod, and carries out the steps whose time has come. `is_blind` is as in `Readers`.
    pub fn tick(
        &mut self,
        pods: &[Pod],
        database: &Database,
        is_blind: bool,
        counts: &mut Counts,
        now: Ms,
    ) -> Result<(), String> {
        for index in (0..PODS).filter(|&index| now >= pods[index].paused_until) {
            self.read_page(pods, index, database, counts, now)
                .map_err(|why| format!("pod {index}, the page of {why}"))?;
            if !is_blind {
                self.read_own_write(&pods[index], database, counts, now)
                    .map_err(|why| format!("pod {index}: {why}"))?;
            }
        }
        while let Some(entry) = self.steps.first_entry().filter(|entry| entry.key().0 <= now) {
            let (index, key, step) = entry.remove();
            if now >= pods[index].paused_until {
                let next = take_step(&pods[index], key, step, counts, now);
                next.into_iter().for_each(|step| self.later(index, key, step, now));
            }
        }
        Ok(())
    }

    fn read_page(
        &mut self,
        pods: &[Pod],
        index: usize,
        database: &Database,
        counts: &mut Counts,
        now: Ms,
    ) -> Result<(), String> {
        let (pod, key) = (&pods[index], Key(self.random.usize(..KEYS)));
        let step = match read(pod, &page_of(key), Moment::NEVER, now, |found| check(found, key, pod, database, now)) {
            Got::Hit(checked) => return checked.map(|()| counts.add("hits on pages", 1)),
            Got::Nothing => None,
            // The application's own invalidation ends only a page that has inherited its key.
            Got::Miss(lease) if key.family() == Family::Note || self.random.bool() => Some(Step::ReadInner(lease)),
            Got::Miss(_) if self.random.bool() => Some(Step::MissLate { value: database.read(key, now).0, read: now }),
            // No proof holds for the value of a slow bare fill.
            Got::Miss(_) => read_inner(pod, key, now)
                .filter(|&(value, _)| database.history[key.0][value].grace <= MAX_LAG)
                .map(|(value, trace)| Step::MissLate { value, read: now - trace.age_ms() as Ms }),
        };
        step.into_iter().for_each(|step| self.later(index, key, step, now));
        Ok(())
    }

    /// The user who made a key's latest change reads that key, with the time on another pod's clock.
    fn read_own_write(&mut self, pod: &Pod, database: &Database, counts: &mut Counts, now: Ms) -> Result<(), String> {
        let key = Key(self.random.usize(..KEYS));
        let history = &database.history[key.0];
        let (written, skew) = (history.len() - 1, self.random.i64(-MAX_SKEW / 2..=MAX_SKEW / 2));
        if written == 0 || !key.is_followed() {
            return Ok(());
        }
        let since = pod.clocks(now).moment_at(EPOCH_MS + history[written].committed + skew);
        let value = |found: &Found<'_>| key.value_in(&found.value?.to_vec());
        match read(pod, &key.name(), since, now, value) {
            Got::Hit(Some(value)) if value < written && history[value].grace <= MAX_LAG => {
                return Err(format!(
                    "{} has value {value} for the user who wrote {written}",
                    key.name().escape_ascii()
                ));
            }
            Got::Hit(_) => counts.add("hits after the user's own write", 1),
            Got::Miss(_) | Got::Nothing => {}
        }
        Ok(())
    }
}

/// Returns the request's next step.
fn take_step(pod: &Pod, key: Key, step: Step, counts: &mut Counts, now: Ms) -> Option<Step> {
    let (page, moment) = (page_of(key), pod.clocks(now).now);
    match step {
        Step::ReadInner(lease) => {
            let (value, trace) = read_inner(pod, key, now)?;
            let inputs = Inputs { uses: vec![trace.receipt], ..Inputs::default() };
            Some(Step::Fill { lease, value, declared: vec![UNCHANGING.into()], inputs })
        }
        Step::MissLate { value, read } => {
            let inputs = Inputs { earlier: Duration::from_millis((now - read) as u64 + 1), ..Inputs::default() };
            let rows = if key.rows().is_empty() { vec![key] } else { key.rows() };
            let declared = rows.into_iter().map(Key::name).collect();
            Some(Step::Fill { lease: pod.cache.lease_for_any(moment), value, declared, inputs })
        }
        Step::Fill { lease, value, declared, inputs } => {
            let (namespace, bytes) = (pod.cache.namespaces.of(&page), key.bytes_of(value));
            let (depends, inherited) = pod.cache.inherit(namespace, &declared, &inputs, moment).ok()?;
            let fill = Fill { lease: Some(lease), depends: &depends, inherited, ..Fill::bare(Content::Value(&bytes)) };
            let what = if inputs.uses.is_empty() { "pages from earlier reads" } else { "pages from cached values" };
            counts.add(what, pod.cache.fill(&page, namespace, fill, moment).stored.is_ok().into());
            None
        }
    }
}
