//! The reasons for which a statement always runs on the database. `docs/statements.md` lists them.

use std::fmt;

/// Why a statement's result cannot be cached. Its `Display` gives the cause, and never a constant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    TooLarge,
    Unparsable,
    /// It names the syntax.
    Unsupported(&'static str),
    SqlMode(String),
    Parameters,
    NotARead,
    LockingRead,
    NoTable,
    UnknownTable(String),
    UntrackedTable(String),
    UnverifiedTable(String),
    View(String),
    RowSecurity(String),
    VolatileColumn(String),
    UnknownColumn(String),
    /// It names what reads the clock.
    Clock(String),
    /// It names what depends on chance, on the session or on the server.
    Volatile(String),
    Function(String),
    Operator(String),
    Cast(String),
}

impl Refusal {
    /// A stable name that users can look up.
    pub fn name(&self) -> &'static str {
        self.name_and_cure().0
    }

    pub fn cure(&self) -> &'static str {
        self.name_and_cure().1
    }

    fn name_and_cure(&self) -> (&'static str, &'static str) {
        const BUILT_IN: &str = "Use a built-in one, or do that step in the application.";
        match self {
            Refusal::TooLarge => ("too_large", "Split the statement, or shorten its lists."),
            Refusal::Unparsable => ("unparsable", "If the database accepts it, write it in standard SQL."),
            Refusal::Unsupported(_) => ("unsupported", "Write the statement without it."),
            Refusal::SqlMode(_) => ("sql_mode", "Take that mode out of the connection's sql_mode."),
            Refusal::Parameters => ("parameters", "Pass one parameter for each placeholder."),
            Refusal::NotARead => ("not_a_read", "Send each SELECT by itself. Writes always go to the database."),
            Refusal::LockingRead => ("locking_read", "Leave the lock out if the read does not need it."),
            Refusal::NoTable => ("no_table", "Nothing to do: a health check must reach the database."),
            Refusal::UnknownTable(_) => {
                ("unknown_table", "If the table is new, run `fenceline init --queries`. System tables are not cached.")
            }
            Refusal::UntrackedTable(_) => ("untracked_table", "Run `fenceline init --queries` to track the table."),
            Refusal::UnverifiedTable(_) => ("unverified_table", "Run `fenceline doctor`, which says what is missing."),
            Refusal::View(_) => ("view", "Select from the tables behind it."),
            Refusal::RowSecurity(_) => ("row_security", "Cache the value under a key of your own that names the user."),
            Refusal::VolatileColumn(_) => ("volatile_column", "Store that column's value, or move it to a view."),
            Refusal::UnknownColumn(_) => {
                ("unknown_column", "A new column is known soon. System columns are not cached.")
            }
            Refusal::Clock(_) => ("clock", "Pass the time as a parameter, rounded so that it repeats."),
            Refusal::Volatile(_) => ("volatile", "Pass the value as a parameter."),
            Refusal::Function(_) => ("function", BUILT_IN),
            Refusal::Operator(_) => ("operator", BUILT_IN),
            Refusal::Cast(_) => ("cast", BUILT_IN),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNKNOWN: &str = "is not known to depend on its arguments alone";
        match self {
            Refusal::TooLarge => write!(f, "the statement is too long or too deeply nested"),
            Refusal::Unparsable => write!(f, "the statement could not be parsed"),
            Refusal::Unsupported(what) => write!(f, "the statement has {what}"),
            Refusal::SqlMode(mode) => write!(f, "the sql_mode {mode:.64} may change what a statement means"),
            Refusal::Parameters => write!(f, "the parameters do not match the placeholders"),
            Refusal::NotARead => write!(f, "the statement is not a single SELECT that only reads"),
            Refusal::LockingRead => write!(f, "the statement locks rows"),
            Refusal::NoTable => write!(f, "the statement reads no table"),
            Refusal::UnknownTable(name) => write!(f, "{name:.130} is a system table, or is not known"),
            Refusal::UntrackedTable(name) => write!(f, "the table {name} is not tracked"),
            Refusal::UnverifiedTable(name) => write!(f, "changes of {name} are not known to arrive"),
            Refusal::View(name) => write!(f, "{name} is a view, a foreign table or a sequence"),
            Refusal::RowSecurity(name) => write!(f, "the table {name} has row-level security"),
            Refusal::VolatileColumn(name) => write!(f, "a column of {name} can change with no write"),
            Refusal::UnknownColumn(name) => write!(f, "{name:.130} is a system column, or is not known"),
            Refusal::Clock(what) => write!(f, "{what} can depend on the clock"),
            Refusal::Volatile(what) => write!(f, "{what} depends on chance, the session or the server"),
            Refusal::Function(name) => write!(f, "the function {name:.130} {UNKNOWN}"),
            Refusal::Operator(name) => write!(f, "the operator {name:.64} {UNKNOWN}"),
            Refusal::Cast(name) => write!(f, "a cast to {name:.130} {UNKNOWN}"),
        }
    }
}

impl std::error::Error for Refusal {}
