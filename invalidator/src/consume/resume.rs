//! Finds out where newly assigned partitions resume.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use fenceline_bus::{Cluster, Partition};

use crate::{replica::group::Member, rules::widening::Widening, stream::Checkpoint};

/// Where each partition resumes, with the cause if records were skipped. Partitions of a topic that is deleted, refused
/// or without a leader are left out, and `problem` is set to the reason.
pub fn resume_points(
    cluster: &Cluster<'_, Member>,
    mut partitions: Vec<Partition>,
    problem: &mut Result<()>,
) -> Result<Vec<(Partition, Checkpoint, Option<Widening>)>> {
    let mut names: Vec<_> = partitions.iter().map(|partition| partition.topic.clone()).collect();
    names.sort_unstable();
    names.dedup();
    let (described, mut topics) = (cluster.try_describe(&names)?, BTreeMap::new());
    for name in names {
        match described.get(&name) {
            Some(Ok(topic)) if topic.has_leaders => drop(topics.insert(name, topic.id)),
            Some(Ok(_)) => *problem = Err(anyhow!("a partition of {name} has no leader; bring its broker back")),
            Some(Err(code)) => *problem = Err(anyhow!("cannot describe the topic {name}: {code}; allow Read on it")),
            None => *problem = Err(anyhow!("the topic {name} was deleted")),
        }
    }
    partitions.retain(|partition| topics.contains_key(&partition.topic));
    let committed = cluster.committed(&partitions)?;
    let bounds = cluster.first_offsets(&partitions)?.into_iter().zip(cluster.end_offsets(&partitions)?);
    let starts = partitions.into_iter().zip(committed).zip(bounds).map(|((partition, committed), (first, end))| {
        let committed = committed.and_then(|(offset, metadata)| Checkpoint::from_commit(offset, &metadata));
        let (checkpoint, skipped) = Checkpoint::resume(committed, topics[&partition.topic], first, end);
        (partition, checkpoint, skipped)
    });
    Ok(starts.collect())
}
