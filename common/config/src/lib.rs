//! The one TOML file that every subcommand reads.

mod endpoint;
mod extras;
mod fault;
mod kafka;
mod namespace;
mod oauth;
mod origin;
mod process;
mod reader;
mod rule;
mod secret;
mod source;
#[cfg(test)]
mod tests;
mod tier;

use std::{
    cmp::Reverse,
    path::{Path, PathBuf},
};

pub use endpoint::{Auth, Endpoint};
pub use extras::{Audit, Brownout, Git, Snapshot};
pub use fault::{Fault, Faults};
pub use kafka::{Kafka, Property};
pub use namespace::{Compression, GitKeys, Mode, Namespace, Policy, Selector};
pub use oauth::{OAuth, TokenSource};
pub use origin::{Checks, Origin, UrlPart};
pub use process::{Freshness, Invalidator, MIN_MEMORY_BYTES, Sidecar};
use reader::Document;
pub use rule::{ColumnType, Rule, TimeUnit};
pub use secret::Secret;
pub use source::{DEFAULT_PLACEHOLDER, Format, Proof, SchemaIds, Source, legal_in_topic, parse_placeholder};
pub use tier::{NodeUrl, SharedTier, Topology};

#[derive(Debug, Clone)]
pub struct Config {
    /// The file that it was read from.
    pub path: Option<PathBuf>,
    pub kafka: Kafka,
    pub freshness: Freshness,
    pub sidecar: Sidecar,
    pub invalidator: Invalidator,
    pub brownout: Brownout,
    pub git: Option<Git>,
    pub snapshot: Option<Snapshot>,
    pub audit: Option<Audit>,
    pub shared_tier: Option<SharedTier>,
    pub sources: Vec<Source>,
    pub rules: Vec<Rule>,
    /// Those of the file, then the built-in ones that it does not replace.
    pub namespaces: Vec<Namespace>,
}

/// What the text of a configuration is read against.
#[derive(Clone, Copy)]
pub struct Surroundings<'a> {
    /// Looks up an environment variable.
    pub env: &'a dyn Fn(&str) -> Option<String>,
    /// Says why the Kafka client would refuse a property, if it would.
    pub check_property: &'a dyn Fn(&str, &str) -> Option<String>,
}

impl Surroundings<'static> {
    pub const EMPTY: Self = Surroundings { env: &|_| None, check_property: &|_, _| None };
}

impl Config {
    pub fn load(path: &Path, surroundings: Surroundings<'_>) -> Result<Config, Faults> {
        read_text(path)
            .map_err(Faults::from)
            .and_then(|text| Config::parse(&text, surroundings))
            .map(|config| Config { path: Some(path.to_owned()), ..config })
            .map_err(|faults| faults.in_file(path))
    }

    /// Patterns in the order of the file, then prefixes from the longest to the empty one. The first that matches decides.
    pub fn ordered_namespaces(&self) -> Vec<&Namespace> {
        let mut ordered: Vec<_> = self.namespaces.iter().collect();
        ordered.sort_by_key(|namespace| match &namespace.selector {
            Selector::Pattern(_) => None,
            Selector::Prefix(prefix) => Some(Reverse(prefix.len())),
        });
        ordered
    }

    /// Reports every fault, not just the first.
    pub fn parse(text: &str, surroundings: Surroundings<'_>) -> Result<Config, Faults> {
        let document = Document::new(text, surroundings);
        let config = document.read(read);
        document.finish(config)
    }
}

fn read(root: &mut reader::Table<'_>) -> Config {
    let kafka = root.section("kafka", kafka::read);
    let freshness = root.section("freshness", process::read_freshness);
    let sidecar = root.section("sidecar", process::read_sidecar);
    let invalidator = root.section("invalidator", |table| process::read_invalidator(table, &kafka));
    let brownout = root.section("brownout", extras::read_brownout);
    let git = root.section("git", |table| extras::read_git(table, &freshness));
    let snapshot = root.section("snapshot", extras::read_snapshot);
    let audit = root.section("audit", extras::read_audit);
    let shared_tier = root.section("shared_tier", |table| tier::read(table, &kafka));
    let sources = root.list("source", source::read);
    let rules = root.list("rule", |table, _| rule::read(table, &sources));
    let mut namespaces =
        root.list("namespace", |table, earlier| namespace::read(table, earlier, &sidecar, git.is_some()));
    namespace::add_built_in(&mut namespaces, &sidecar, git.is_some());
    Config {
        path: None,
        shared_tier,
        kafka,
        freshness,
        sidecar,
        invalidator,
        brownout,
        git,
        snapshot,
        audit,
        sources,
        rules,
        namespaces,
    }
}

/// A file that a person wrote: the configuration, or one that it names.
pub fn read_text(path: &Path) -> Result<String, Fault> {
    let unreadable =
        |error| Fault::new(None, format!("cannot be read: {error}"), "give --config the path of a TOML file");
    decode_text(&std::fs::read(path).map_err(unreadable)?)
}

/// UTF-8, or whatever a byte-order mark announces.
fn decode_text(bytes: &[u8]) -> Result<String, Fault> {
    let (text, encoding, damaged) = encoding_rs::UTF_8.decode(bytes);
    match text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER)) {
        // As a failed export leaves it. With no source, nothing would be fenced.
        None if text.trim().is_empty() => {
            Err(Fault::new(None, "the file is empty", "fill it in, or leave out --config for the defaults"))
        }
        // TOML allows a carriage return only before a line feed, so a lone one can only be a line's end.
        None if !text.contains('\n') => Ok(text.replace('\r', "\n")),
        None => Ok(text.into_owned()),
        Some(at) => Err(Fault::new(
            Some(fault::line_of(&text, at)),
            format!("this is not {} text", encoding.name()),
            "save the file as UTF-8",
        )),
    }
}
