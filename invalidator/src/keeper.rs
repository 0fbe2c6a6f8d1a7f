//! Once a second: makes sure that the bus exists, looks for new topics, and reports on every source.
#![expect(clippy::disallowed_methods, reason = "an I/O loop")]

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use fenceline_bus::unix_ms;
use fenceline_schemas::{BUS_SOURCE, BusId, Cause, Record, Report, Watermark};

use crate::{
    shared::{Catalog, Outage, Shared},
    widening::Widening,
};

const INTERVAL: Duration = Duration::from_secs(1);

pub fn run(shared: &Shared) {
    let (mut listing, mut reporting) = (Outage::new("cannot list the topics"), Outage::new("cannot report to the bus"));
    let mut refresh_at = Instant::now();
    let mut bus_is_new = false;
    while !shared.stop.is_requested() {
        if Instant::now() >= refresh_at {
            // Nothing is assigned to it. This serves its log and error events.
            while shared.inspector.poll(Duration::ZERO).is_some() {}
            listing.note(&refresh(shared, &mut bus_is_new));
            refresh_at = Instant::now() + INTERVAL;
        }
        if shared.bus().is_some() {
            reporting.note(&report(shared, &mut bus_is_new));
        }
        let mut proved = shared.proved.0.lock();
        shared.proved.1.wait_while_until(&mut proved, |proved| !*proved, refresh_at);
        *proved = false;
    }
}

fn refresh(shared: &Shared, bus_is_new: &mut bool) -> Result<()> {
    let name = shared.clients.bus();
    let mut bus = shared.cluster().describe_one(name)?;
    if bus.is_none() {
        tracing::info!(topic = name, "creating the bus");
        *bus_is_new = true;
        shared.clients.create_bus()?;
        bus = shared.cluster().describe_one(name)?;
    }
    let bus = BusId::from(bus.context("the new bus topic is not visible yet")?.id);
    let mut topics = BTreeMap::new();
    for plan in &shared.plans {
        topics.append(&mut plan.topics(&shared.cluster())?);
    }
    let (catalog, mut known) = (Catalog { bus, topics }, shared.catalog.lock());
    *bus_is_new |= known.as_ref().is_some_and(|known| known.bus != bus);
    if known.as_deref() != Some(&catalog) {
        *known = Some(Arc::new(catalog));
    }
    Ok(())
}

fn report(shared: &Shared, bus_is_new: &mut bool) -> Result<()> {
    if *bus_is_new {
        // A sidecar that starts now takes the bus for the whole recent history.
        let mut outcomes = Vec::new();
        for plan in &shared.plans {
            plan.widen_source(Widening::NewBus, "the bus topic is new", &mut outcomes);
        }
        let invalidations = outcomes.into_iter().map(|outcome| outcome.invalidation).collect();
        shared.publish(&mut Record { invalidations, ..Record::default() }, false)?;
        shared.metrics.sources.iter().for_each(|source| source.widenings(Widening::NewBus).inc());
        *bus_is_new = false;
    }
    shared.publish(&mut Record { reports: reports(shared), ..Record::default() }, false)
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
    let reports = shared.plans.iter().map(|plan| {
        let proof = shared.proofs[plan.index].lock();
        Report { source: plan.source.name.clone(), watermark: proof.watermark(), cause: proof.cause(now_ms) }
    });
    reports.collect()
}
