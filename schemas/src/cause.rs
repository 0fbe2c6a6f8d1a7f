//! The reasons for a watermark's lag, and the stages of the pipeline that they point at.

/// A part of the pipeline. A change passes the stages in this order. The names are metric labels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    DatabaseToKafka,
    ConnectOffset,
    InvalidatorBacklog,
    BusToSidecar,
}

impl Stage {
    pub const ALL: [Stage; 4] =
        [Stage::DatabaseToKafka, Stage::ConnectOffset, Stage::InvalidatorBacklog, Stage::BusToSidecar];

    pub fn name(self) -> &'static str {
        ["database_to_kafka", "connect_offset", "invalidator_backlog", "bus_to_sidecar"][self as usize]
    }

    /// The name for people to read.
    pub fn title(self) -> &'static str {
        ["Database to Kafka", "Connect's offset", "Invalidator", "Bus to sidecar"][self as usize]
    }
}

/// Why a source's watermark is no newer than it is. The names are part of the HTTP API.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// Nothing is held up.
    None,
    /// The reporting invalidator has seen no heartbeat row. Another replica may have.
    AwaitingHeartbeat,
    NoHeartbeat,
    ConnectUnreachable,
    OffsetBehind,
    CdcUnreachable,
    Backlog,
    BusUnreachable,
    BusBehind,
    InvalidatorSilent,
    ClockFault,
    RelaySilent,
    ProfileUnreadable,
    /// Reported by a later release.
    Unknown,
}

impl Cause {
    pub const ALL: [Cause; 14] = [
        Cause::None,
        Cause::AwaitingHeartbeat,
        Cause::NoHeartbeat,
        Cause::ConnectUnreachable,
        Cause::OffsetBehind,
        Cause::CdcUnreachable,
        Cause::Backlog,
        Cause::BusUnreachable,
        Cause::BusBehind,
        Cause::InvalidatorSilent,
        Cause::ClockFault,
        Cause::RelaySilent,
        Cause::ProfileUnreadable,
        Cause::Unknown,
    ];

    pub fn name(self) -> &'static str {
        self.name_and_advice().0
    }

    /// What the cause means, and what an operator should check.
    pub fn advice(self) -> &'static str {
        self.name_and_advice().1
    }

    /// The stage at fault, if the cause points at one.
    pub fn stage(self) -> Option<Stage> {
        match self {
            Cause::AwaitingHeartbeat | Cause::NoHeartbeat => Some(Stage::DatabaseToKafka),
            Cause::ConnectUnreachable | Cause::OffsetBehind => Some(Stage::ConnectOffset),
            Cause::CdcUnreachable | Cause::Backlog | Cause::InvalidatorSilent | Cause::ProfileUnreadable => {
                Some(Stage::InvalidatorBacklog)
            }
            Cause::BusUnreachable | Cause::BusBehind | Cause::RelaySilent => Some(Stage::BusToSidecar),
            Cause::None | Cause::ClockFault | Cause::Unknown => None,
        }
    }

    pub fn stage_name(self) -> &'static str {
        self.stage().map_or("none", Stage::name)
    }

    pub fn from_name(name: &str) -> Cause {
        Cause::ALL.into_iter().find(|cause| cause.name() == name).unwrap_or(Cause::Unknown)
    }

    fn name_and_advice(self) -> (&'static str, &'static str) {
        match self {
            Cause::None => ("none", "the pipeline is moving, but max_lag must exceed its usual lag"),
            Cause::AwaitingHeartbeat => (
                "awaiting_heartbeat",
                "no invalidator has seen a heartbeat row yet; if this lasts, check topic_prefix, heartbeat_table and the connector",
            ),
            Cause::NoHeartbeat => (
                "no_heartbeat",
                "heartbeat rows have stopped arriving; check the connector and its link to the database",
            ),
            Cause::ConnectUnreachable => (
                "connect_unreachable",
                "Kafka Connect's stored offset cannot be read; check that Connect is up and has the connector",
            ),
            Cause::OffsetBehind => (
                "offset_behind",
                "Kafka Connect's stored offset is behind the heartbeat row; check offset.flush.interval.ms and Connect's producer",
            ),
            Cause::CdcUnreachable => (
                "cdc_unreachable",
                "the invalidator cannot read the offsets of the CDC topics; check the brokers and the ACLs",
            ),
            Cause::Backlog => ("backlog", "the invalidators have not read every CDC partition up to the heartbeat row"),
            Cause::BusUnreachable => (
                "bus_unreachable",
                "the bus cannot be read; check Kafka, and that an invalidator has created the topic",
            ),
            Cause::BusBehind => ("bus_behind", "this sidecar is behind on the bus; check its CPU and its clock"),
            Cause::InvalidatorSilent => (
                "invalidator_silent",
                "no invalidator reports on this source; check that one runs with the same [[source]]",
            ),
            Cause::ClockFault => {
                ("clock_fault", "a watermark lies in the future; synchronise the clocks of the database and this node")
            }
            Cause::RelaySilent => (
                "relay_silent",
                "nothing arrives from the other region's bus; check the link to it, its mirror and its invalidators",
            ),
            Cause::ProfileUnreadable => (
                "profile_unreadable",
                "the invalidator cannot read the connector's settings, the topics' or the database's catalog; its log says which",
            ),
            Cause::Unknown => ("unknown", "see the invalidator's log"),
        }
    }
}
