//! The gate: turns watermarks into deadlines, which every read compares with the clock.
//!
//! Nothing here needs to run for the gate to close. Work that is late or never happens can only leave
//! a deadline earlier than it might be.

use std::{collections::VecDeque, time::Duration};

use fenceline_config::Freshness;
use fenceline_schemas::{Cause, Report, Watermark};
use parking_lot::Mutex;

use crate::time::{AtomicMoment, Clocks, Moment};

/// Reports come every second. One that is older than this no longer gives the cause of a delay.
const REPORT_LIFE: Duration = Duration::from_millis(2500);
/// Past this the oldest waiting watermark is dropped, since a later one supersedes it.
const MAX_WAITING: usize = 1024;

/// How far behind one source is, and why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lag {
    pub source: usize,
    /// `None` before the first watermark and after a clock fault.
    pub lag: Option<Duration>,
    pub cause: Cause,
}

/// A watermark that counts once the evictions ahead of it are due.
struct Waiting {
    source: usize,
    proved: Moment,
    counts_at: Moment,
}

/// What the last reports on a source said.
#[derive(Default, Clone)]
struct Reported {
    watermark: Option<Watermark>,
    from_the_future: bool,
    report: Option<(Moment, Cause)>,
}

struct State {
    waiting: VecDeque<Waiting>,
    sources: Vec<Reported>,
    bus_reachable: bool,
}

/// Decides whether each source's namespaces may be served.
pub struct Gate {
    names: Vec<String>,
    /// By source: every change committed before this moment has been evicted.
    proved: Vec<AtomicMoment>,
    /// The evictions behind `proved` were due no later than this.
    counted_at: AtomicMoment,
    state: Mutex<State>,
    max_lag: Duration,
    max_clock_skew: Duration,
}

impl Gate {
    pub(crate) fn new(names: Vec<String>, freshness: &Freshness) -> Gate {
        Gate {
            proved: names.iter().map(|_| AtomicMoment::default()).collect(),
            counted_at: AtomicMoment::default(),
            state: Mutex::new(State {
                waiting: VecDeque::new(),
                sources: vec![Reported::default(); names.len()],
                bus_reachable: false,
            }),
            max_lag: freshness.max_lag,
            max_clock_skew: freshness.max_clock_skew,
            names,
        }
    }

    pub fn max_lag(&self) -> Duration {
        self.max_lag
    }

    /// When each source's namespaces stop being served, unless a watermark comes.
    pub fn deadlines(&self) -> impl Iterator<Item = Moment> {
        self.proved.iter().map(|proved| proved.get() + self.max_lag)
    }

    /// The earliest deadline of these sources.
    pub(crate) fn deadline(&self, sources: &[usize]) -> Moment {
        sources.iter().map(|&source| self.proved[source].get()).min().unwrap_or(Moment::NEVER) + self.max_lag
    }

    /// The sources' names. Everywhere else a source is its index here.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The proved bound on staleness and the time to read the store at, or the source that is too far behind.
    ///
    /// `now` was read before this call. If a watermark has counted since, the read moves up to that
    /// moment, or it could see the new deadline together with an entry that was due before it.
    pub(crate) fn check(&self, sources: &[usize], now: Moment) -> Result<(Duration, Moment), usize> {
        let oldest = sources.iter().map(|&source| (self.proved[source].get(), source)).min();
        let (proved, source) = oldest.expect("every namespace has a source");
        let now = now.max(self.counted_at.get());
        let lag = now.since(proved);
        if lag < self.max_lag { Ok((lag, now)) } else { Err(source) }
    }

    /// The watermark on this pod's clock, unless it lies in the future.
    fn proved_by(&self, watermark: Watermark, clocks: Clocks) -> Option<Moment> {
        let skew_ms = self.max_clock_skew.as_millis() as i64;
        let age_ms = u64::try_from(clocks.unix_ms.saturating_sub(watermark.unix_ms).saturating_add(skew_ms)).ok()?;
        // The wall clock was cut to whole milliseconds.
        Some(clocks.now.back(Duration::from_millis(age_ms.saturating_add(1))))
    }

    /// Whether the report can move a deadline. A replica that has fallen behind repeats a watermark that cannot.
    pub(crate) fn is_advanced_by(&self, report: &Report, clocks: Clocks) -> bool {
        let source = self.names.iter().position(|name| *name == report.source);
        let proved = report.watermark.and_then(|watermark| self.proved_by(watermark, clocks));
        source.zip(proved).is_some_and(|(source, proved)| proved > self.proved[source].get())
    }

    /// Takes a report that was published `delay` ago. Its watermark counts from `evictions_due`.
    pub(crate) fn on_report(&self, report: &Report, delay: Duration, evictions_due: Moment, clocks: Clocks) {
        let Some(source) = self.names.iter().position(|name| *name == report.source) else { return };
        let state = &mut *self.state.lock();
        let reported = &mut state.sources[source];
        // A replica that does not read the heartbeat topic knows less than one that does.
        let better_known = reported
            .report
            .is_some_and(|(at, cause)| cause != Cause::AwaitingHeartbeat && at + REPORT_LIFE > clocks.now);
        if report.cause != Cause::AwaitingHeartbeat || !better_known {
            reported.report = Some((clocks.now, if delay > REPORT_LIFE { Cause::BusBehind } else { report.cause }));
        }
        // A repeat is not judged again: one from the future would pass once the clock had caught up with it.
        let Some(watermark) = report.watermark.filter(|&watermark| reported.watermark != Some(watermark)) else {
            return;
        };
        reported.watermark = Some(watermark);
        let proved = self.proved_by(watermark, clocks);
        reported.from_the_future = proved.is_none();
        let Some(proved) = proved else {
            // Earlier watermarks came from the same clock, so they may have promised too much.
            state.waiting.retain(|waiting| waiting.source != source);
            self.proved[source].set(Moment::NEVER);
            return;
        };
        if state.waiting.len() == MAX_WAITING {
            state.waiting.pop_front();
        }
        state.waiting.push_back(Waiting { source, proved, counts_at: evictions_due });
    }

    /// Counts the watermarks whose evictions are due, and returns when the next will be.
    pub fn advance(&self, now: Moment) -> Option<Moment> {
        let mut state = self.state.lock();
        while let Some(waiting) = state.waiting.front() {
            if waiting.counts_at > now {
                return Some(waiting.counts_at);
            }
            self.counted_at.raise(waiting.counts_at);
            self.proved[waiting.source].raise(waiting.proved);
            state.waiting.pop_front();
        }
        None
    }

    pub fn set_bus_reachable(&self, reachable: bool) {
        self.state.lock().bus_reachable = reachable;
    }

    pub fn lag(&self, source: usize, now: Moment) -> Lag {
        let state = self.state.lock();
        let reported = &state.sources[source];
        let cause = match reported.report {
            _ if !state.bus_reachable => Cause::BusUnreachable,
            _ if reported.from_the_future => Cause::ClockFault,
            Some((at, cause)) if at + REPORT_LIFE > now => cause,
            _ => Cause::InvalidatorSilent,
        };
        let proved = self.proved[source].get();
        Lag { source, lag: (proved != Moment::NEVER).then(|| now.since(proved)), cause }
    }
}
