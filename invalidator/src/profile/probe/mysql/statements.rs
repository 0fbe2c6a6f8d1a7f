//! The statements that other sessions are running. Only their kind is kept.

use crate::{AccessError, database::Session};

/// A statement that begins with one of these changes no table's definition.
const HARMLESS: [&str; 13] = [
    "select", "insert", "update", "delete", "replace", "with", "show", "do", "load", "begin", "start", "commit",
    "rollback",
];

/// The running statements that may change the catalog.
#[derive(Default)]
pub struct Running {
    /// When each statement that may change a definition began, in seconds on the server's clock.
    pub definitions_began: Vec<i64>,
    pub xa_commits: usize,
    /// How many of the statements that may change a definition are about rights.
    pub grants: usize,
}

impl Running {
    pub fn read(session: &mut Session) -> Result<Running, AccessError> {
        let sql = "select cast(unix_timestamp() as signed) - time, left(info, 1024) from information_schema.processlist
            where id <> connection_id() and info is not null";
        let mut running = Running::default();
        for row in session.rows(sql)? {
            let word = first_word(&row.text(1));
            running.grants += usize::from(word == "grant" || word == "revoke");
            match &*word {
                "xa" => running.xa_commits += 1,
                word if HARMLESS.contains(&word) => {}
                _ => running.definitions_began.push(row.number(0).unwrap_or_default()),
            }
        }
        Ok(running)
    }

    pub fn is_quiet(&self) -> bool {
        self.definitions_began.is_empty() && self.xa_commits == 0
    }
}

/// The statement's first word, in lower case. Empty if a comment is cut off before it, or may be run as SQL.
fn first_word(statement: &str) -> String {
    let rest = statement.trim_start_matches(|c: char| c.is_whitespace() || c == '(');
    let comment = [("/*", "*/"), ("--", "\n"), ("#", "\n")].into_iter().find(|(start, _)| rest.starts_with(start));
    match comment {
        _ if rest.starts_with("/*!") || rest.starts_with("/*M!") => String::new(),
        Some((start, end)) => rest[start.len()..].split_once(end).map(|(_, rest)| first_word(rest)).unwrap_or_default(),
        None => rest.chars().take_while(char::is_ascii_alphabetic).collect::<String>().to_ascii_lowercase(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn first_word_is_found_behind_comments_or_not_at_all() {
        let statements = [
            "/* select */ -- x\n ALTER table t",
            "(Select created_at)",
            "/*!50000 alter */ select",
            "/* select cut sho",
        ];
        assert_eq!(statements.map(first_word), ["alter", "select", "", ""]);
    }
}
