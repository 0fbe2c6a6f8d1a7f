//! The thread that feeds the bus to the core.

use std::{sync::Arc, time::Duration};

use fenceline_bus::{Tail, TailEvent};
use fenceline_config::Freshness;
use fenceline_core::{Cache, CoverageNotice};
use fenceline_schemas::Position;
use fenceline_service::{Stop, unix_ms};
use tokio::sync::Notify;

use super::{RuleReports, Source, State, sources};
use crate::{clock::Clock, telemetry::metrics::Metrics};

const POLL: Duration = Duration::from_millis(250);

/// Applies bus events to the cache, and advances the gate.
pub struct Ingest {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub freshness: Freshness,
    pub rules: Arc<RuleReports>,
    /// Signalled whenever the position or the gate may have moved.
    pub advanced: Arc<Notify>,
}

impl Ingest {
    pub fn run(&self, mut tail: Tail, stop: &Stop) {
        let gate = &self.cache.gate;
        let mut states = vec![State::Stale; gate.names().len()];
        let (mut outage_logged, mut replay_to, mut last_published_ms) = (false, None, unix_ms());
        while !stop.is_requested() {
            let now = self.clock.now();
            // During a snapshot's replay, an old watermark must not open the gate.
            let next = if self.cache.snapshot().is_replaying() { None } else { gate.advance(now) };
            let timeout = next.map_or(POLL, |next| next.since(now).clamp(Duration::from_millis(1), POLL));
            self.advanced.notify_waiters();
            self.log_changes(&mut states);
            let Some(event) = tail.poll(timeout) else { continue };
            let reachable = !matches!(event, TailEvent::Reachable(Err(_)));
            gate.set_bus_reachable(reachable);
            if let (TailEvent::Reachable(Err(error)), false) = (&event, outage_logged) {
                tracing::warn!(error = format!("{error:#}"), "cannot read the bus");
            }
            outage_logged = !reachable;
            if let TailEvent::Record { record: Ok(record), .. } = &event {
                last_published_ms = record.published_ms;
            }
            // Silence on a reachable bus is not this stage's lag.
            let is_timed = !reachable || matches!(event, TailEvent::Record { .. });
            self.metrics.bus_lag.set(if is_timed {
                unix_ms().saturating_sub(last_published_ms).max(0) as f64 / 1000.0
            } else {
                0.0
            });
            if let TailEvent::Started { position, complete, end } = event {
                replay_to = Some(if complete { end } else { position });
            }
            self.apply(event);
            if self.cache.snapshot().is_replaying() && self.has_reached(replay_to) {
                self.cache.snapshot().end_replay();
            }
        }
    }

    fn has_reached(&self, target: Option<Position>) -> bool {
        self.cache.position().zip(target).is_some_and(|(position, target)| position.has_reached(target))
    }

    fn apply(&self, event: TailEvent) {
        let Ingest { cache, metrics, clock, .. } = self;
        match event {
            TailEvent::Record { position, record: Ok(record) } => {
                metrics.bus_records.inc();
                metrics.bus_invalidations.inc_by(record.invalidation_count() as u64);
                let applied = cache.apply(position, &record, clock.clocks());
                applied.notices.iter().for_each(log_notice);
                for report in record
                    .rules
                    .iter()
                    .filter(|rules| applied.reports.iter().any(|report| report.source == rules.source))
                {
                    self.rules.record(record.publisher, report.clone(), clock.now());
                }
            }
            TailEvent::Record { position, record: Err(error) } => {
                tracing::error!(%position, %error, "dropping everything: a record of the bus is unreadable");
                metrics.unreadable_records.inc();
                cache.forget_everything(clock.now());
                cache.set_position(Some(position), clock.now());
            }
            TailEvent::Gap { why } => {
                tracing::warn!(why, "dropping everything: there is a gap in the bus");
                metrics.gaps.inc();
                cache.forget_everything(clock.now());
            }
            TailEvent::Started { position, complete, .. } => {
                tracing::info!(%position, complete, "reading the bus");
                if !complete {
                    cache.forget_everything(clock.now());
                }
                cache.set_position(Some(position), clock.now());
            }
            TailEvent::Reachable(_) => {}
        }
    }

    fn log_changes(&self, states: &mut [State]) {
        for (source, known) in sources(&self.cache.gate, &self.freshness, self.clock.now()).into_iter().zip(states) {
            let Source { name, state, lag_ms, stage, cause, advice } = source;
            if std::mem::replace(known, state) == state {
                continue;
            }
            match state {
                State::Fresh => tracing::info!(source = name, lag_ms, "fresh"),
                State::Lagging => tracing::warn!(source = name, lag_ms, stage, cause, advice, "lag is past warn_lag"),
                State::Stale => tracing::error!(source = name, lag_ms, stage, cause, advice, "answering STALE"),
            }
        }
    }
}

fn log_notice(notice: &CoverageNotice) {
    match notice {
        CoverageNotice::ForeignSource(foreign_source) => tracing::error!(
            source = foreign_source.source,
            topic_prefix = foreign_source.topic_prefix,
            cure = foreign_source.cure(),
            "ignoring the watermarks of another installation: {foreign_source}"
        ),
        CoverageNotice::Unusable { source, why } => {
            tracing::error!(source, %why, "no value lives past max_lag until a usable coverage comes")
        }
    }
}
