//! The thread that reports every source's watermark, rule states and coverage to the bus: once a second, and as soon as
//! a watermark moves. Once a second it also looks up the bus and the CDC topics.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use fenceline_bus::MAX_BATCH_BYTES;
use fenceline_schemas::{
    BUS_SOURCE, Cause, Record, Report, Watermark,
    coverage::{Coverage, CoverageId, MAX_PIECE_BYTES, Provenance},
};
use fenceline_service::unix_ms;

use super::state::Watermarks;
use crate::{
    outage::Outage,
    replica::{
        Replica,
        discovery::{find_bus, list_topics},
    },
    rules::widening::Widening,
};

const INTERVAL: Duration = Duration::from_secs(1);
/// The most prefixes that go into one record.
const MAX_PREFIXES: usize = 4096;
/// A coverage of up to this size goes with every report. A larger one is sent at about this rate a second, and when it
/// changes.
const COVERAGE_BYTES_PER_S: usize = 16 << 10;
/// A new sidecar looks further back than this, unless `fill_window` and `max_lag` are both very short.
const LONGEST_COVERAGE_INTERVAL: Duration = Duration::from_secs(10);

/// By source: the last coverage that was sent, and when.
type Sent = BTreeMap<String, (CoverageId, Instant)>;

pub fn run(replica: &Replica, watermarks: &Watermarks) {
    let (mut finding, mut reporting) = (Outage::new("cannot find the bus"), Outage::new("cannot report to the bus"));
    let mut listings: Vec<_> = replica.sources.iter().map(|_| Outage::new("cannot list the topics")).collect();
    let mut refresh_at = Instant::now();
    let (mut bus_is_new, mut sent) = (false, Sent::new());
    while !replica.stop.is_requested() {
        let is_due = Instant::now() >= refresh_at;
        if is_due {
            // The inspector has no partitions. Polling it serves its log and error events.
            while replica.inspector.poll(Duration::ZERO).is_some() {}
            let found = find_bus(replica, &mut bus_is_new);
            finding.note(&found);
            for (source, listing) in replica.sources.iter().zip(&mut listings).filter(|_| found.is_ok()) {
                listing.note(&list_topics(replica, source));
            }
            refresh_at = Instant::now() + INTERVAL;
        }
        if replica.bus().is_some() {
            reporting.note(&report(replica, watermarks, &mut bus_is_new, &mut sent, is_due));
        }
        watermarks.wait_for_move(refresh_at);
    }
}

fn report(
    replica: &Replica,
    watermarks: &Watermarks,
    bus_is_new: &mut bool,
    sent: &mut Sent,
    with_rules: bool,
) -> Result<()> {
    if *bus_is_new {
        // A sidecar that starts now assumes that the bus holds all recent invalidations, and a new topic does not.
        let mut outputs = Vec::new();
        for source in &replica.sources {
            source.any_plan().widen_source(Widening::NewBus, "the bus topic is new", &mut outputs);
        }
        let invalidations: Vec<_> = outputs.iter().flat_map(|output| output.published()).cloned().collect();
        for invalidations in invalidations.chunks(MAX_PREFIXES) {
            replica.publish(&mut Record { invalidations: invalidations.to_vec(), ..Record::default() }, false)?;
        }
        replica.metrics.sources.iter().for_each(|source| source.widenings(Widening::NewBus).inc());
        *bus_is_new = false;
        sent.clear();
    }
    let plans = replica.sources.iter().filter(|_| with_rules).filter_map(|source| source.plan.lock().clone());
    let rules = plans.map(|plan| plan.report()).collect();
    let (reports, coverages): (Vec<_>, Vec<_>) = reports(replica, watermarks).into_iter().unzip();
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
    let interval =
        Duration::from_secs((coverage.size_bytes() / COVERAGE_BYTES_PER_S) as u64).min(LONGEST_COVERAGE_INTERVAL);
    last.is_none_or(|(id, at)| *id != coverage.id || at.elapsed() >= interval)
}

/// The report of each source, with the coverage that the report names.
pub fn reports(replica: &Replica, watermarks: &Watermarks) -> Vec<(Report, Option<Arc<Coverage>>)> {
    let now_ms = unix_ms();
    if replica.config.sources.is_empty() {
        let watermark = Some(Watermark { unix_ms: now_ms });
        return vec![(Report { source: BUS_SOURCE.to_owned(), watermark, cause: Cause::None, provenance: None }, None)];
    }
    let reports = watermarks.sources.iter().map(|state| {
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
