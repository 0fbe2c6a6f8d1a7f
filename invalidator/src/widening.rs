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
}

impl Widening {
    pub const ALL: [Widening; 13] = [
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
        }
    }
}

/// An invalidation, with the cause and the particulars if it is wider than its rule. The particulars
/// name columns and offsets, never values.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome {
    pub invalidation: Invalidation,
    pub widened: Option<(Widening, String)>,
}

impl Outcome {
    pub fn exact(invalidation: Invalidation) -> Outcome {
        Outcome { invalidation, widened: None }
    }

    pub fn widened(prefix: impl Into<Vec<u8>>, cause: Widening, detail: impl Into<String>) -> Outcome {
        Outcome { invalidation: Invalidation::Prefix { prefix: prefix.into() }, widened: Some((cause, detail.into())) }
    }
}

/// One outcome for each prefix that no other of them covers.
pub fn widen<'a>(prefixes: impl IntoIterator<Item = &'a str>, cause: Widening, detail: &str, out: &mut Vec<Outcome>) {
    let mut prefixes: Vec<_> = prefixes.into_iter().collect();
    prefixes.sort_unstable();
    prefixes.dedup_by(|later, earlier| later.starts_with(*earlier));
    out.extend(prefixes.into_iter().map(|prefix| Outcome::widened(prefix, cause, detail)));
}
