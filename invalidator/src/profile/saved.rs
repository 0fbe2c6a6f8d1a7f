//! The file that `check --save-profile` writes and `explain --profile` reads.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Profile;

const FORMAT: u32 = 1;

/// The file of `check --save-profile`.
#[derive(Serialize, Deserialize)]
struct Saved<P> {
    format: u32,
    sources: P,
}

/// Profiles by the names of their sources.
pub type Profiles = BTreeMap<String, Profile>;

/// The text of the file.
pub fn save(sources: &Profiles) -> String {
    serde_json::to_string_pretty(&Saved { format: FORMAT, sources }).expect("a profile has string keys") + "\n"
}

/// Parses what `save` wrote.
pub fn open(text: &str) -> Result<Profiles> {
    const CURE: &str = "it is not a saved profile; write one with `fenceline check --save-profile FILE`";
    let saved: Saved<serde_json::Value> = serde_json::from_str(text).context(CURE)?;
    ensure!(
        saved.format == FORMAT,
        "it is in format {}, from a later release; save it again with this one",
        saved.format
    );
    serde_json::from_value(saved.sources).context(CURE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_profile_of_format_1_opens_whole_and_is_what_we_write() {
        let golden = include_str!("../../golden/profile.v1.json");
        assert_eq!(save(&open(golden).unwrap()), golden);
        assert!(open(&golden.replace("\"format\": 1", "\"format\": 2")).is_err());
    }
}
