//! Mistakes in a configuration, as they are shown to the user.

use std::{fmt, path::Path};

/// One mistake, and how to correct it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// `None` for a fault in the environment or in the file as a whole.
    pub line: Option<usize>,
    pub problem: String,
    pub cure: String,
}

impl Fault {
    pub(crate) fn new(line: Option<usize>, problem: impl Into<String>, cure: impl Into<String>) -> Fault {
        Fault { line, problem: problem.into(), cure: cure.into() }
    }
}

/// Everything that is wrong with a configuration, in the order of its lines.
#[derive(Debug, Clone)]
pub struct Faults {
    file: String,
    pub all: Vec<Fault>,
}

impl Faults {
    pub(crate) fn new(mut all: Vec<Fault>) -> Faults {
        all.sort_by_key(|fault| fault.line);
        Faults { file: "configuration".to_owned(), all }
    }

    pub(crate) fn in_file(self, path: &Path) -> Faults {
        Faults { file: path.display().to_string(), ..self }
    }
}

impl From<Fault> for Faults {
    fn from(fault: Fault) -> Faults {
        Faults::new(vec![fault])
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.all.len();
        write!(f, "the configuration has {count} fault{}", if count == 1 { "" } else { "s" })?;
        for Fault { line, problem, cure } in &self.all {
            let line = line.map(|line| format!(":{line}")).unwrap_or_default();
            write!(f, "\n{}{line}: {problem}\n    cure: {cure}", self.file)?;
        }
        Ok(())
    }
}

impl std::error::Error for Faults {}
