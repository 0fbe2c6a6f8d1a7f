//! Once a second: makes sure that the bus exists, looks for new topics, and reports on every source.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use fenceline_bus::{Admin, MAX_BATCH_BYTES};
use fenceline_schemas::{
    BUS_SOURCE, BusId, Cause, Record, Report, Watermark,
    coverage::{Coverage, CoverageId, MAX_PIECE_BYTES, Provenance},
};
use fenceline_service::unix_ms;

use crate::{
    outage::Outage,
    replica::{Replica, SourceState},
    rules::widening::Widening,
};

const INTERVAL: Duration = Duration::from_secs(1);
/// In one record.
const MAX_PREFIXES: usize = 4096;
/// A coverage of up to this size goes with every report. A larger one is sent at about this rate a second, and when it changes.
const COVERAGE_BYTES_PER_S: usize = 16 << 10;
/// A new sidecar looks further back than this, unless `fill_window` and `max_lag` are both very short.
const LONGEST_COVERAGE_INTERVAL: Duration = Duration::from_secs(10);

/// By source: the last coverage that was sent, and when.
type Sent = BTreeMap<String, (CoverageId, Instant)>;

pub fn run(replica: &Replica) {
    let (mut finding, mut reporting) = (Outage::new("cannot find the bus"), Outage::new("cannot report to the bus"));
    let mut listings: Vec<_> = replica.sources.iter().map(|_| Outage::new("cannot list the topics")).collect();
    let mut refresh_at = Instant::now();
    let (mut bus_is_new, mut sent) = (false, Sent::new());
    while !replica.stop.is_requested() {
        let is_due = Instant::now() >= refresh_at;
        if is_due {
            // Nothing is assigned to it. This serves its log and error events.
            while replica.inspector.poll(Duration::ZERO).is_some() {}
            let found = find_bus(replica, &mut bus_is_new);
            finding.note(&found);
            for (source, listing) in replica.sources.iter().zip(&mut listings).filter(|_| found.is_ok()) {
                listing.note(&list_topics(replica, source));
            }
            refresh_at = Instant::now() + INTERVAL;
        }
        if replica.bus().is_some() {
            reporting.note(&report(replica, &mut bus_is_new, &mut sent, is_due));
        }
        let mut proved = replica.proved.0.lock();
        replica.proved.1.wait_while_until(&mut proved, |proved| !*proved, refresh_at);
        *proved = false;
    }
}

fn find_bus(replica: &Replica, bus_is_new: &mut bool) -> Result<()> {
    let name = replica.clients.bus();
    let mut bus = replica.cluster().describe_one(name)?;
    if bus.is_none() {
        tracing::info!(topic = name, "creating the bus");
        *bus_is_new = true;
        Admin::new(&replica.clients)?.create_bus(name, replica.cluster().brokers(name)?)?;
        bus = replica.cluster().describe_one(name)?;
    }
    let bus = BusId::from(bus.context("the new bus topic is not visible yet")?.id);
    *bus_is_new |= replica.bus.lock().replace(bus).is_some_and(|known| known != bus);
    Ok(())
}

/// A topic that the broker will not describe stays as it was, so that it costs the other topics nothing.
fn list_topics(replica: &Replica, source: &SourceState) -> Result<()> {
    let (described, mut known) = (source.base.topics(&replica.cluster())?, source.topics.lock());
    let topics =
        described.iter().filter_map(|(name, topic)| Some((name.clone(), topic.ok().or(known.get(name).copied())?)));
    let topics: BTreeMap<_, _> = topics.collect();
    if **known != topics {
        *known = Arc::new(topics);
    }
    match described.iter().find_map(|(name, topic)| Some((name, topic.err()?))) {
        Some((name, code)) => bail!("cannot describe the topic {name}: {code}; allow Read on it"),
        None => Ok(()),
    }
}

fn report(replica: &Replica, bus_is_new: &mut bool, sent: &mut Sent, with_rules: bool) -> Result<()> {
    if *bus_is_new {
        // A sidecar that starts now takes the bus for the whole recent history.
        let mut outcomes = Vec::new();
        for source in &replica.sources {
            source.any_plan().widen_source(Widening::NewBus, "the bus topic is new", &mut outcomes);
        }
        let invalidations: Vec<_> = outcomes.iter().flat_map(|outcome| outcome.published()).cloned().collect();
        for invalidations in invalidations.chunks(MAX_PREFIXES) {
            replica.publish(&mut Record { invalidations: invalidations.to_vec(), ..Record::default() }, false)?;
        }
        replica.metrics.sources.iter().for_each(|source| source.widenings(Widening::NewBus).inc());
        *bus_is_new = false;
        sent.clear();
    }
    let plans = replica.sources.iter().filter(|_| with_rules).filter_map(|source| source.plan.lock().clone());
    let rules = plans.map(|plan| plan.report()).collect();
    let (reports, coverages): (Vec<_>, Vec<_>) = reports(replica).into_iter().unzip();
    let (mut pieces, mut now_sent) = (Vec::new(), Vec::new());
    for (source, coverage) in replica.sources.iter().map(|source| &source.base.source).zip(coverages) {
        let Some(coverage) = coverage.filter(|coverage| is_due(coverage, sent.get(&source.name))) else { continue };
        for piece in coverage.pieces(&source.name, &source.topic_prefix, MAX_PIECE_BYTES) {
            pieces.push(piece);
            if pieces.iter().map(|piece| piece.text.len()).sum::<usize>() >= MAX_BATCH_BYTES / 4 {
                replica.publish(&mut Record { pieces: std::mem::take(&mut pieces), ..Record::default() }, false)?;
            }
        }
        now_sent.push((source.name.clone(), (coverage.id, Instant::now())));
    }
    replica.publish(&mut Record { reports, rules, pieces, ..Record::default() }, false)?;
    sent.extend(now_sent);
    Ok(())
}

fn is_due(coverage: &Coverage, last: Option<&(CoverageId, Instant)>) -> bool {
    let interval = Duration::from_secs((coverage.bytes() / COVERAGE_BYTES_PER_S) as u64).min(LONGEST_COVERAGE_INTERVAL);
    last.is_none_or(|(id, at)| *id != coverage.id || at.elapsed() >= interval)
}

/// Each with the coverage that it names.
pub fn reports(replica: &Replica) -> Vec<(Report, Option<Arc<Coverage>>)> {
    let now_ms = unix_ms();
    if replica.config.sources.is_empty() {
        let watermark = Some(Watermark { unix_ms: now_ms });
        return vec![(Report { source: BUS_SOURCE.to_owned(), watermark, cause: Cause::None, provenance: None }, None)];
    }
    let reports = replica.sources.iter().map(|state| {
        let (source, proof) = (&state.base.source, state.proof.lock());
        let proved = proof.watermark().and(state.proved.lock().clone());
        let (watermark, coverage) =
            (proved.as_ref().map(|proved| proved.watermark), proved.and_then(|proved| proved.coverage));
        let provenance = Provenance {
            topic_prefix: source.topic_prefix.clone(),
            coverage: coverage.as_ref().map(|coverage| coverage.id),
        };
        (
            Report { source: source.name.clone(), watermark, cause: proof.cause(now_ms), provenance: Some(provenance) },
            coverage,
        )
    });
    reports.collect()
}
