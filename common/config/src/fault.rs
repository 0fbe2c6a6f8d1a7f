use std::{fmt, path::Path};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    /// Absent for a fault in the environment or in the file as a whole.
    pub line: Option<usize>,
    pub problem: String,
    pub cure: String,
}

impl Fault {
    pub(super) fn new(line: Option<usize>, problem: impl Into<String>, cure: impl Into<String>) -> Fault {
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
    pub(super) fn new(mut all: Vec<Fault>) -> Faults {
        all.sort_by_key(|fault| fault.line);
        Faults { file: "configuration".to_owned(), all }
    }

    pub(super) fn in_file(self, path: &Path) -> Faults {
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

pub(super) fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// What an editor, a web page or a chat left on a line that does not parse.
pub(super) fn paste_fault(text: &str, line: usize) -> Option<Fault> {
    let content = text.lines().nth(line - 1)?;
    let is_unseen = |c: char| (c.is_whitespace() && !c.is_ascii()) || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}');
    let (problem, cure) = if ["```", "~~~"].iter().any(|fence| content.trim_start().starts_with(fence)) {
        ("this is a Markdown fence, not TOML".to_owned(), "remove the line, and any text outside the fences")
    } else if content.trim_end_matches('\r').contains('\r') {
        ("a carriage return (CR) stands without a line feed".to_owned(), "save the file with LF or CRLF line ends")
    } else {
        let unseen = content.chars().find(|&c| is_unseen(c))?;
        let name = if matches!(unseen, '\u{a0}' | '\u{202f}') { "a no-break space" } else { "an invisible character" };
        (
            format!("this line holds {name} (U+{:04X})", u32::from(unseen)),
            "replace each with an ordinary space, also between quotes",
        )
    };
    Some(Fault::new(Some(line), problem, cure))
}
