//! Why a statement or a connection goes to the database, in the form that users are shown.

use serde::Serialize;

/// None of its texts holds a parameter or a constant.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Reason {
    /// A stable name, for metrics and the manual.
    #[serde(rename = "reason")]
    pub name: &'static str,
    pub cause: String,
    pub cure: &'static str,
}

impl Reason {
    pub fn new(name: &'static str, cause: impl Into<String>, cure: &'static str) -> Reason {
        Reason { name, cause: cause.into(), cure }
    }

    pub fn no_schema() -> Reason {
        Reason::new(
            "no_schema",
            "the invalidators have not described this database's tables",
            "run `fenceline init --queries`, give its configuration to the sidecars and the invalidators, and see \
             `fenceline status`",
        )
    }

    pub fn busy() -> Reason {
        Reason::new("busy", "too many statements were waiting to be analysed", "give the sidecar more processor time")
    }

    pub fn large_parameters() -> Reason {
        Reason::new("large_parameters", "its parameters take more than 256 KiB", "none is needed: it runs as before")
    }

    pub fn large_result() -> Reason {
        Reason::new(
            "large_result",
            "its result is too large to store",
            "select fewer rows or columns, or raise `max_value` in a [[namespace]] with prefix = \"fl:q:\"",
        )
    }
}

impl From<fenceline_sql::Refusal> for Reason {
    fn from(refusal: fenceline_sql::Refusal) -> Reason {
        Reason::new(refusal.name(), refusal.to_string(), refusal.cure())
    }
}
