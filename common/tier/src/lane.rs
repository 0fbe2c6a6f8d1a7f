/// What a connection is set to when it is made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Session {
    pub resp3: bool,
    /// Zero stands for the database of the node's URL.
    pub database: u8,
}

impl Session {
    pub const OWN: Session = Session { resp3: false, database: 0 };
}

/// Each has connections of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Of entries. This and the next are behind the breaker, since a miss can stand in for them.
    Reads,
    Writes,
    Commands(Session),
    /// A connection that no one else uses meanwhile, for what blocks it or leaves state on it.
    Alone(Session),
    Sentinel,
}

impl Lane {
    pub(crate) fn session(self) -> Session {
        if let Lane::Commands(session) | Lane::Alone(session) = self { session } else { Session::OWN }
    }

    pub(crate) fn is_optional(self) -> bool {
        matches!(self, Lane::Reads | Lane::Writes)
    }
}
