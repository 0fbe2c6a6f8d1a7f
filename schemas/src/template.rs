//! Key templates: `ref:{repo_id}/{name}`. `{{` and `}}` stand for braces.

use std::{fmt, str::FromStr};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Part {
    Text(String),
    Column(String),
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Template {
    source: String,
    parts: Vec<Part>,
}

impl Template {
    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// What every rendering begins with.
    pub fn widest_prefix(&self) -> &str {
        match self.parts.first() {
            Some(Part::Text(text)) => text,
            _ => "",
        }
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| match part {
            Part::Column(name) => Some(name.as_str()),
            Part::Text(_) => None,
        })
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
        let mut parts = Vec::new();
        let mut rest = source;
        while let Some(next) = rest.chars().next() {
            if rest.starts_with("{{") || rest.starts_with("}}") {
                push_text(&mut parts, next);
                rest = &rest[2..];
            } else if next == '{' {
                let (name, after) = rest[1..].split_once('}').ok_or("a `{` is never closed")?;
                if name.trim().is_empty() || name.contains('{') {
                    return Err(format!("`{{{name}}}` names no column"));
                }
                parts.push(Part::Column(name.trim().to_owned()));
                rest = after;
            } else if next == '}' {
                return Err("a `}` closes nothing".to_owned());
            } else {
                push_text(&mut parts, next);
                rest = &rest[next.len_utf8()..];
            }
        }
        Ok(Template { source: source.to_owned(), parts })
    }
}

fn push_text(parts: &mut Vec<Part>, next: char) {
    match parts.last_mut() {
        Some(Part::Text(text)) => text.push(next),
        _ => parts.push(Part::Text(next.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn template_splits_into_text_and_columns() {
        let template: Template = "größe:{{{repo_id}}}/{ name }".parse().unwrap();
        assert_eq!(template.widest_prefix(), "größe:{");
        assert_eq!(template.columns().collect::<Vec<_>>(), ["repo_id", "name"]);
        assert_eq!(template.parts()[2], Part::Text("}/".into()));
        assert_eq!("{id}:x".parse::<Template>().unwrap().widest_prefix(), "");
    }

    #[test]
    fn unbalanced_braces_are_refused() {
        for bad in ["ref:{id", "ref:id}", "ref:{}", "ref:{a{b}"] {
            assert!(bad.parse::<Template>().is_err(), "{bad}");
        }
    }
}
