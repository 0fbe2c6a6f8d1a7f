//! The kinds of traffic that get separate connections to a node.

/// The protocol and database that a connection is opened with.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Session {
    pub resp3: bool,
    /// Zero stands for the database of the node's URL.
    pub database: u8,
}

impl Session {
    /// For Fenceline's own keys and commands.
    pub const INTERNAL: Session = Session { resp3: false, database: 0 };
}

/// A kind of traffic. Each lane has connections of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Reads of entries.
    Reads,
    /// Writes of entries, and reads that must reach the primary.
    Writes,
    /// Other commands, pipelined on shared connections.
    Commands(Session),
    /// A dedicated connection, for commands that block it or leave state on it.
    Dedicated(Session),
    Sentinel,
}

impl Lane {
    pub(crate) fn session(self) -> Session {
        if let Lane::Commands(session) | Lane::Dedicated(session) = self { session } else { Session::INTERNAL }
    }

    /// Whether an open breaker refuses the lane's commands, because failing them costs only a miss.
    pub(crate) fn is_optional(self) -> bool {
        matches!(self, Lane::Reads | Lane::Writes)
    }
}
