//! Settings that hold credentials.

use std::{fmt, path::PathBuf};

use serde_json::{Value as Json, json};
use toml::de::DeValue;

use crate::{
    reader::{Table, closed_object},
    scalar::text_of,
    text::decode_text,
};

/// A value that must stay out of logs. A secret in a file or a variable is read only by the process that needs it, so
/// a sidecar can share an invalidator's configuration without having its credentials.
#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Inline(String),
    File(PathBuf),
    Env(String),
}

impl Secret {
    /// The cure for a value that is no secret.
    pub(crate) const FORMS: &str = "write \"text\", { file = \"/path\" } or { env = \"NAME\" }";

    /// The JSON Schema of what `from_toml` accepts.
    pub(crate) fn schema() -> Json {
        let mut reference = closed_object(json!({"file": {"type": "string"}, "env": {"type": "string"}}));
        reference["minProperties"] = 1.into();
        reference["maxProperties"] = 1.into();
        json!({"oneOf": [{"type": "string"}, reference]})
    }

    pub(crate) fn from_toml(value: &DeValue<'_>) -> Option<Secret> {
        let Some(table) = value.as_table() else { return text_of(value).map(Secret::Inline) };
        let (key, value) = table.iter().next().filter(|_| table.len() == 1)?;
        let text = value.get_ref().as_str()?;
        match key.get_ref().as_ref() {
            "file" => Some(Secret::File(text.into())),
            "env" => Some(Secret::Env(text.into())),
            _ => None,
        }
    }

    /// Reads the secret now. A file's trailing line ends are dropped.
    pub fn reveal(&self) -> Result<String, String> {
        match self {
            Secret::Inline(text) => Ok(text.clone()),
            Secret::File(path) => {
                let cannot_read = |why| format!("cannot read the secret in {}: {why}", path.display());
                let bytes = std::fs::read(path)
                    .map_err(|error| cannot_read(format!("{error}; mount it there or mend the path")))?;
                let text =
                    decode_text(&bytes).map_err(|fault| cannot_read(format!("{}; {}", fault.problem, fault.cure)))?;
                Ok(text.trim_end_matches(['\r', '\n']).to_owned())
            }
            Secret::Env(name) => {
                std::env::var(name).map_err(|_| format!("the variable {name} is not set; set it to the secret"))
            }
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

pub(crate) fn read(table: &mut Table<'_>, key: &'static str) -> Option<Secret> {
    let secret = Secret::from_toml(table.value(key, Secret::schema())?.get_ref());
    if secret.is_none() {
        table.fault(key, "has a value of the wrong kind", Secret::FORMS);
    }
    secret
}
