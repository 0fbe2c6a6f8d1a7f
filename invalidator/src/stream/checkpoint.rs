//! What is committed beside each offset, and where a partition resumes.
//!
//! A committed offset says: every record of this topic before it has reached the bus, as itself or
//! under a widening.

use fenceline_bus::TopicId;
use serde::{Deserialize, Serialize};

use super::heartbeat::Heartbeat;
use crate::rules::widening::Widening;

const FORMAT: u32 = 1;

/// A committed offset, and the metadata that is stored with it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Checkpoint {
    pub offset: i64,
    /// The topic's id. Offsets of an earlier topic with the same name mean nothing.
    pub topic: TopicId,
    /// The last heartbeat before `offset`, so that another replica can tell whether the next follows with no break.
    pub heartbeat: Option<Heartbeat>,
    /// Digests of the rules and the profile that the records were read under; see `SourcePlan::marks`. A replica widens
    /// a mark's rules before it commits another mark in its place.
    pub marks: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Metadata {
    format: u32,
    topic_id: u64,
    heartbeat: Option<Heartbeat>,
    /// Optional in format 1.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    marks: Vec<String>,
}

impl Checkpoint {
    /// `None` for an offset that another program committed, such as a tool that reset the group.
    pub fn from_commit(offset: i64, metadata: &str) -> Option<Checkpoint> {
        let metadata = serde_json::from_str::<Metadata>(metadata).ok().filter(|metadata| metadata.format == FORMAT)?;
        Some(Checkpoint {
            offset,
            topic: TopicId(metadata.topic_id),
            heartbeat: metadata.heartbeat,
            marks: metadata.marks,
        })
    }

    pub fn metadata(&self) -> String {
        let metadata = Metadata {
            format: FORMAT,
            topic_id: self.topic.0,
            heartbeat: self.heartbeat.clone(),
            marks: self.marks.clone(),
        };
        serde_json::to_string(&metadata).expect("the metadata has string keys")
    }

    /// Where to resume in a partition that holds `first..end`. If a cause is returned, records were skipped: the caller
    /// must publish a widening, which covers everything up to `end`, before it commits the checkpoint.
    pub fn resume(
        committed: Option<Checkpoint>,
        topic: TopicId,
        first: i64,
        end: i64,
    ) -> (Checkpoint, Option<Widening>) {
        let cause = match committed {
            None => Widening::NoCommittedOffset,
            Some(checkpoint) if checkpoint.topic != topic => Widening::TopicRecreated,
            Some(checkpoint) if !(first..=end).contains(&checkpoint.offset) => Widening::LostOffsets,
            Some(checkpoint) => return (checkpoint, None),
        };
        (Checkpoint { offset: end, topic, heartbeat: None, marks: Vec::new() }, Some(cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decode::LogPosition;

    #[test]
    fn golden_metadata_of_format_1_opens_whole_and_is_what_we_write() {
        let golden = include_str!("../../golden/checkpoint.v1.json").trim_end();
        let heartbeat = Heartbeat {
            committed_ms: 1_797_729_049_539,
            position: Some(LogPosition(0, 26_973_504)),
            run: Some("r".into()),
        };
        let checkpoint =
            Checkpoint { offset: 9, topic: TopicId(u64::MAX), heartbeat: Some(heartbeat), marks: Vec::new() };
        assert_eq!(Checkpoint::from_commit(9, golden), Some(checkpoint.clone()));
        assert_eq!(checkpoint.metadata(), golden);
        assert_eq!(Checkpoint::from_commit(9, ""), None);

        let golden = include_str!("../../golden/checkpoint.v1.marks.json").trim_end();
        let marked = Checkpoint { marks: vec!["0123456789ab".into()], ..checkpoint };
        assert_eq!((Checkpoint::from_commit(9, golden), marked.metadata()), (Some(marked), golden.to_owned()));
    }

    #[test]
    fn partition_resumes_only_where_nothing_was_skipped() {
        let at = |offset, topic| Checkpoint { offset, topic: TopicId(topic), heartbeat: None, marks: Vec::new() };
        let resume = |committed| Checkpoint::resume(committed, TopicId(1), 10, 20);
        assert_eq!(resume(Some(at(10, 1))), (at(10, 1), None));
        assert_eq!(resume(Some(at(20, 1))), (at(20, 1), None));
        assert_eq!(resume(None), (at(20, 1), Some(Widening::NoCommittedOffset)));
        assert_eq!(resume(Some(at(9, 1))), (at(20, 1), Some(Widening::LostOffsets)));
        assert_eq!(resume(Some(at(21, 1))), (at(20, 1), Some(Widening::LostOffsets)));
        assert_eq!(resume(Some(at(15, 2))), (at(20, 1), Some(Widening::TopicRecreated)));
    }
}
