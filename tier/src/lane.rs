/// Each has connections of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Of entries. This and the next are behind the breaker, since a miss can stand in for them.
    Reads,
    Writes,
    Commands {
        resp3: bool,
    },
    /// A connection that no one else uses meanwhile, for what blocks it or leaves state on it.
    Alone {
        resp3: bool,
    },
    Sentinel,
}

impl Lane {
    pub(crate) fn is_resp3(self) -> bool {
        matches!(self, Lane::Commands { resp3: true } | Lane::Alone { resp3: true })
    }

    pub(crate) fn is_optional(self) -> bool {
        matches!(self, Lane::Reads | Lane::Writes)
    }
}
