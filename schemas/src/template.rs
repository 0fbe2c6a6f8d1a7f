//! Key templates: `ref:{repo_id}/{name}`, or `count:{sha256({repo_id}:{lower({name})})}`.
//! `{{` and `}}` stand for braces.

use std::{fmt, str::FromStr};

/// How deeply calls may nest.
const MAX_DEPTH: usize = 8;

/// A function that a template applies to the text inside a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Lower,
    /// Printed in lower-case hex.
    Sha256,
}

/// One element of a template.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Part {
    Text(String),
    Column(String),
    Call(Function, Vec<Part>),
}

/// A parsed template. It displays as it was written.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Template {
    source: String,
    parts: Vec<Part>,
    columns: Vec<String>,
}

impl Template {
    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// The literal text that every rendered key begins with.
    pub fn fixed_start(&self) -> &str {
        match self.parts.first() {
            Some(Part::Text(text)) => text,
            _ => "",
        }
    }

    /// The columns in order of appearance, with repeats, including those inside calls.
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(String::as_str)
    }
}

impl fmt::Display for Template {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(source: &str) -> Result<Self, String> {
        let mut parser = Parser { rest: source, columns: Vec::new() };
        Ok(Template { source: source.to_owned(), parts: parser.parts(0)?, columns: parser.columns })
    }
}

struct Parser<'a> {
    rest: &'a str,
    columns: Vec<String>,
}

impl Parser<'_> {
    /// Consumes `text` if it comes next, and returns whether it did.
    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).map(|rest| self.rest = rest).is_some()
    }

    /// Parses to the end of the text or, inside a call, through the closing `)}`.
    fn parts(&mut self, depth: usize) -> Result<Vec<Part>, String> {
        let mut parts = Vec::new();
        while depth == 0 || !self.eat(")}") {
            let Some(next) = self.rest.chars().next() else {
                return if depth == 0 { Ok(parts) } else { Err("a function is never closed with `)}`".to_owned()) };
            };
            if !self.eat("{{") && !self.eat("}}") {
                if self.eat("{") {
                    parts.push(self.column_or_call(depth)?);
                    continue;
                } else if next == '}' {
                    return Err("a `}` closes nothing".to_owned());
                }
                self.rest = &self.rest[next.len_utf8()..];
            }
            match parts.last_mut() {
                Some(Part::Text(text)) => text.push(next),
                _ => parts.push(Part::Text(next.into())),
            }
        }
        Ok(parts)
    }

    fn column_or_call(&mut self, depth: usize) -> Result<Part, String> {
        const CALLS: &str = "the functions are written {lower({name})} and {sha256({id}:{name})}";
        for (opening, function) in [("lower(", Function::Lower), ("sha256(", Function::Sha256)] {
            if depth < MAX_DEPTH && self.eat(opening) {
                let known = self.columns.len();
                let parts = self.parts(depth + 1)?;
                let holds_column = self.columns.len() > known;
                return if holds_column {
                    Ok(Part::Call(function, parts))
                } else {
                    Err(format!("`{opening})` holds no column; {CALLS}"))
                };
            }
        }
        let (name, rest) = self.rest.split_once('}').ok_or("a `{` is never closed")?;
        if name.trim().is_empty() || name.contains(['{', '(', '|', ':']) {
            return Err(format!("`{{{name}}}` names no column; {CALLS}"));
        }
        self.rest = rest;
        self.columns.push(name.trim().to_owned());
        Ok(Part::Column(name.trim().to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn template_splits_into_text_and_columns() {
        let template: Template = "größe:{{{repo_id}}}/{ name }".parse().unwrap();
        assert_eq!(template.fixed_start(), "größe:{");
        assert_eq!(template.columns().collect::<Vec<_>>(), ["repo_id", "name"]);
        assert_eq!(template.parts()[2], Part::Text("}/".into()));
        assert_eq!("{id}:x".parse::<Template>().unwrap().fixed_start(), "");
    }

    #[test]
    fn calls_nest_and_may_hold_parentheses() {
        let (text, column) = (|text: &str| Part::Text(text.into()), |name: &str| Part::Column(name.into()));
        let inner = vec![column("id"), text("(x):"), Part::Call(Function::Lower, vec![column("name")])];
        let template: Template = "c:{sha256({id}(x):{lower({name})})})".parse().unwrap();
        assert_eq!(template.parts(), [text("c:"), Part::Call(Function::Sha256, inner), text(")")]);
    }

    #[test]
    fn malformed_template_is_refused() {
        let deep = format!("{}{{a}}{}", "{lower(".repeat(9), ")}".repeat(9));
        for bad in [
            "ref:{id",
            "ref:id}",
            "ref:{}",
            "ref:{a{b}",
            "{lower(name)}",
            "{name|lower}",
            "{md5({a})}",
            "{lower({a}",
            &deep,
        ] {
            assert!(bad.parse::<Template>().is_err(), "{bad}");
        }
    }
}
