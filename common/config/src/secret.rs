use std::{fmt, path::PathBuf};

use toml::de::DeValue;

use super::reader::scalar;

/// A value that must stay out of logs. One in a file or a variable is read only by the process that
/// needs it, so a sidecar can share a configuration with an invalidator without its credentials.
#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Inline(String),
    File(PathBuf),
    Env(String),
}

impl Secret {
    pub(super) const FORMS: &str = "write \"text\", { file = \"/path\" } or { env = \"NAME\" }";

    pub(super) fn from_toml(value: &DeValue<'_>) -> Option<Secret> {
        let Some(table) = value.as_table() else { return scalar(value).map(Secret::Inline) };
        let (key, value) = table.iter().next().filter(|_| table.len() == 1)?;
        let text = value.get_ref().as_str()?;
        match key.get_ref().as_ref() {
            "file" => Some(Secret::File(text.into())),
            "env" => Some(Secret::Env(text.into())),
            _ => None,
        }
    }

    pub fn reveal(&self) -> Result<String, String> {
        match self {
            Secret::Inline(text) => Ok(text.clone()),
            Secret::File(path) => std::fs::read_to_string(path)
                .map(|text| text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
                .map_err(|error| {
                    format!("cannot read the secret in {}: {error}; mount it there or mend the path", path.display())
                }),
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
