//! What rules produce, and the causes for which they widen.

use std::sync::Arc;

use fenceline_schemas::Invalidation;

/// Why a prefix stands in for keys that could not be named. The names are metric labels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Widening {
    UnknownColumn,
    Truncate,
    Undecodable,
    Snapshot,
    NoCommittedOffset,
    LostOffsets,
    TopicRecreated,
    TopicDeleted,
    FirstHeartbeat,
    HeartbeatGap,
    PositionWentBack,
    ConnectorRestarted,
    NewBus,
    Compacted,
    /// A rule is new or changed, or the profile says something else of its tables than before.
    ProfileChanged,
    /// Another replica reads some of the rule's records under other rules or another profile.
    ReplicasDiffer,
    BulkChange,
}

impl Widening {
    pub const ALL: [Widening; 17] = [
        Widening::UnknownColumn,
        Widening::Truncate,
        Widening::Undecodable,
        Widening::Snapshot,
        Widening::NoCommittedOffset,
        Widening::LostOffsets,
        Widening::TopicRecreated,
        Widening::TopicDeleted,
        Widening::FirstHeartbeat,
        Widening::HeartbeatGap,
        Widening::PositionWentBack,
        Widening::ConnectorRestarted,
        Widening::NewBus,
        Widening::Compacted,
        Widening::ProfileChanged,
        Widening::ReplicasDiffer,
        Widening::BulkChange,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Widening::UnknownColumn => "unknown_column",
            Widening::Truncate => "truncate",
            Widening::Undecodable => "undecodable",
            Widening::Snapshot => "snapshot",
            Widening::NoCommittedOffset => "no_committed_offset",
            Widening::LostOffsets => "lost_offsets",
            Widening::TopicRecreated => "topic_recreated",
            Widening::TopicDeleted => "topic_deleted",
            Widening::FirstHeartbeat => "first_heartbeat",
            Widening::HeartbeatGap => "heartbeat_gap",
            Widening::PositionWentBack => "position_went_back",
            Widening::ConnectorRestarted => "connector_restarted",
            Widening::NewBus => "new_bus",
            Widening::Compacted => "compacted",
            Widening::ProfileChanged => "profile_changed",
            Widening::ReplicasDiffer => "replicas_differ",
            Widening::BulkChange => "bulk_change",
        }
    }
}

/// An invalidation that a rule produced. If it is wider than the rule's key, `widened` has the cause and a detail,
/// which names columns and offsets, never values.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RuleOutput {
    pub invalidation: Invalidation,
    pub widened: Option<(Widening, String)>,
    /// What is published in place of a prefix that would reach a namespace which the rule cannot feed.
    pub parts: Option<Arc<[Invalidation]>>,
}

impl RuleOutput {
    pub fn exact(invalidation: Invalidation) -> RuleOutput {
        RuleOutput { invalidation, widened: None, parts: None }
    }

    /// What goes on the bus.
    pub fn published(&self) -> &[Invalidation] {
        self.parts.as_deref().unwrap_or(std::slice::from_ref(&self.invalidation))
    }
}
