//! Pieces of PostgreSQL's scripts.

/// Runs the statements and ignores the named error, which a second run of the script would meet.
pub fn ignoring_error(statements: &str, error: &str) -> String {
    format!("DO {};\n", dollar_quote(&format!("BEGIN\n  {statements}\nEXCEPTION WHEN {error} THEN NULL; END")))
}

/// Runs the statement only if the condition holds.
pub fn only_if(condition: &str, statement: &str) -> String {
    format!("DO {};\n", dollar_quote(&format!("BEGIN IF {condition} THEN\n  {statement}\nEND IF; END")))
}

/// Puts the text in dollar quotes, with a tag that it does not contain.
pub fn dollar_quote(text: &str) -> String {
    let mut tag = "$init$".to_owned();
    while text.contains(&tag) {
        tag.insert(1, '_');
    }
    format!("{tag} {text} {tag}")
}

/// Wraps the statements in a transaction that gives up on a lock at once, since the application's queries would queue
/// behind it.
pub fn with_lock_timeout(statements: &str) -> String {
    format!("BEGIN;\nSET LOCAL lock_timeout = '100ms';\n{statements}COMMIT;\n")
}
