//! How far behind each source is, as the log, the metrics and `/v1/status` show it.

use fenceline_config::Freshness;
use fenceline_core::{Gate, Moment};
use fenceline_schemas::Cause;
use serde::Serialize;

/// A source's freshness, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Fresh,
    /// Past `warn_lag`, and still serving.
    Lagging,
    Stale,
}

/// One source's lag, and the stage that causes it.
#[derive(Serialize)]
pub struct Source<'a> {
    pub name: &'a str,
    pub state: State,
    pub lag_ms: Option<u64>,
    pub stage: &'static str,
    pub cause: &'static str,
    pub advice: Option<&'static str>,
}

pub fn sources<'a>(gate: &'a Gate, freshness: &Freshness, now: Moment) -> Vec<Source<'a>> {
    (0..gate.names().len()).map(|index| source(gate, freshness, index, now)).collect()
}

fn source<'a>(gate: &'a Gate, freshness: &Freshness, index: usize, now: Moment) -> Source<'a> {
    let lag = gate.lag(index, now);
    let state = match lag.lag {
        Some(lag) if lag < freshness.warn_lag => State::Fresh,
        Some(lag) if lag < freshness.max_lag => State::Lagging,
        _ => State::Stale,
    };
    Source {
        name: &gate.names()[index],
        state,
        lag_ms: lag.lag.map(|lag| lag.as_millis() as u64),
        stage: lag.cause.stage_name(),
        cause: lag.cause.name(),
        advice: (state != State::Fresh || lag.cause != Cause::None).then(|| lag.cause.advice()),
    }
}
