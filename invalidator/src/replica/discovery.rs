//! Looks up the bus topic and the CDC topics. The reporter does so once a second.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail};
use fenceline_bus::KafkaAdmin;
use fenceline_schemas::BusId;

use super::{Replica, source::SourceState};

/// Looks up the bus topic's id, and creates the topic if it is missing. Sets `bus_is_new` if it was created or
/// replaced.
pub fn find_bus(replica: &Replica, bus_is_new: &mut bool) -> Result<()> {
    let name = replica.clients.bus();
    let mut bus = replica.cluster().describe_one(name)?;
    if bus.is_none() {
        tracing::info!(topic = name, "creating the bus");
        *bus_is_new = true;
        KafkaAdmin::new(&replica.clients)?.create_bus(name, replica.cluster().brokers(name)?)?;
        bus = replica.cluster().describe_one(name)?;
    }
    let bus = BusId::from(bus.context("the new bus topic is not visible yet")?.id);
    *bus_is_new |= replica.bus.lock().replace(bus).is_some_and(|known| known != bus);
    Ok(())
}

/// Refreshes `source.topics`. A topic that the broker refuses to describe keeps its last description, so that the other
/// topics are still read.
pub fn list_topics(replica: &Replica, source: &SourceState) -> Result<()> {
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
