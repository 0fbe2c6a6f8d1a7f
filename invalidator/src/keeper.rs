//! Once a second: makes sure that the bus exists, looks for new topics, and reports on every source.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use fenceline_bus::{Admin, unix_ms};
use fenceline_schemas::{BUS_SOURCE, BusId, Cause, Record, Report, Watermark};

use crate::{
    outage::Outage,
    shared::{Shared, SourceState},
    widening::Widening,
};

const INTERVAL: Duration = Duration::from_secs(1);
/// In one record.
const MAX_PREFIXES: usize = 4096;

pub fn run(shared: &Shared) {
    let (mut finding, mut reporting) = (Outage::new("cannot find the bus"), Outage::new("cannot report to the bus"));
    let mut listings: Vec<_> = shared.sources.iter().map(|_| Outage::new("cannot list the topics")).collect();
    let mut refresh_at = Instant::now();
    let mut bus_is_new = false;
    while !shared.stop.is_requested() {
        let is_due = Instant::now() >= refresh_at;
        if is_due {
            // Nothing is assigned to it. This serves its log and error events.
            while shared.inspector.poll(Duration::ZERO).is_some() {}
            let found = find_bus(shared, &mut bus_is_new);
            finding.note(&found);
            for (source, listing) in shared.sources.iter().zip(&mut listings).filter(|_| found.is_ok()) {
                listing.note(&list_topics(shared, source));
            }
            refresh_at = Instant::now() + INTERVAL;
        }
        if shared.bus().is_some() {
            reporting.note(&report(shared, &mut bus_is_new, is_due));
        }
        let mut proved = shared.proved.0.lock();
        shared.proved.1.wait_while_until(&mut proved, |proved| !*proved, refresh_at);
        *proved = false;
    }
}

fn find_bus(shared: &Shared, bus_is_new: &mut bool) -> Result<()> {
    let name = shared.clients.bus();
    let mut bus = shared.cluster().describe_one(name)?;
    if bus.is_none() {
        tracing::info!(topic = name, "creating the bus");
        *bus_is_new = true;
        Admin::new(&shared.clients)?.create_bus(name)?;
        bus = shared.cluster().describe_one(name)?;
    }
    let bus = BusId::from(bus.context("the new bus topic is not visible yet")?.id);
    *bus_is_new |= shared.bus.lock().replace(bus).is_some_and(|known| known != bus);
    Ok(())
}

/// A topic that the broker will not describe stays as it was, so that it costs the other topics nothing.
fn list_topics(shared: &Shared, source: &SourceState) -> Result<()> {
    let (described, mut known) = (source.base.topics(&shared.cluster())?, source.topics.lock());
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

fn report(shared: &Shared, bus_is_new: &mut bool, with_rules: bool) -> Result<()> {
    if *bus_is_new {
        // A sidecar that starts now takes the bus for the whole recent history.
        let mut outcomes = Vec::new();
        for source in &shared.sources {
            source.any_plan().widen_source(Widening::NewBus, "the bus topic is new", &mut outcomes);
        }
        let invalidations: Vec<_> = outcomes.iter().flat_map(|outcome| outcome.published()).cloned().collect();
        for invalidations in invalidations.chunks(MAX_PREFIXES) {
            shared.publish(&mut Record { invalidations: invalidations.to_vec(), ..Record::default() }, false)?;
        }
        shared.metrics.sources.iter().for_each(|source| source.widenings(Widening::NewBus).inc());
        *bus_is_new = false;
    }
    let plans = shared.sources.iter().filter(|_| with_rules).filter_map(|source| source.plan.lock().clone());
    let rules = plans.map(|plan| plan.report()).collect();
    shared.publish(&mut Record { reports: reports(shared), rules, ..Record::default() }, false)
}

pub fn reports(shared: &Shared) -> Vec<Report> {
    let now_ms = unix_ms();
    if shared.config.sources.is_empty() {
        return vec![Report {
            source: BUS_SOURCE.to_owned(),
            watermark: Some(Watermark { unix_ms: now_ms }),
            cause: Cause::None,
        }];
    }
    let reports = shared.sources.iter().map(|source| {
        let proof = source.proof.lock();
        let watermark = proof.watermark().and(*source.watermark.lock());
        Report { source: source.base.source.name.clone(), watermark, cause: proof.cause(now_ms) }
    });
    reports.collect()
}
