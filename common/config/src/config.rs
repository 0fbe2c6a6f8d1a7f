//! The whole configuration, and the order in which its sections are read.

use std::{
    cmp::Reverse,
    path::{Path, PathBuf},
};

use crate::{
    context::ParseContext,
    fault::Faults,
    features::{self, Audit, Brownout, Git, Snapshot},
    kafka::{self, Kafka},
    namespace::{self, Namespace, Selector},
    process::{self, Freshness, Invalidator, Sidecar},
    reader::{Document, Table},
    rule::{self, Rule},
    source::{self, Source},
    text::read_text,
    tier::{self, SharedTier},
};

/// A valid configuration, with its defaults and environment overrides applied.
#[derive(Debug, Clone)]
pub struct Config {
    /// `None` if the configuration did not come from a file.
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
    /// The file's rules, then those of the tracked tables' tags.
    pub rules: Vec<Rule>,
    /// The file's namespaces, then the built-in ones that the file does not redefine.
    pub namespaces: Vec<Namespace>,
}

impl Config {
    /// Reads and parses a file. Its faults carry the path.
    pub fn load(path: &Path, context: ParseContext<'_>) -> Result<Config, Faults> {
        read_text(path)
            .map_err(Faults::from)
            .and_then(|text| Config::parse(&text, context))
            .map(|config| Config { path: Some(path.to_owned()), ..config })
            .map_err(|faults| faults.in_file(path))
    }

    /// The namespaces in matching order: the query cache's, patterns as in the file, then prefixes from longest to
    /// shortest. A key belongs to the first that matches.
    pub fn ordered_namespaces(&self) -> Vec<&Namespace> {
        let mut ordered: Vec<_> = self.namespaces.iter().collect();
        ordered.sort_by_key(|namespace| match &namespace.selector {
            _ if namespace.serves_queries() => (0, Reverse(0)),
            Selector::Pattern(_) => (1, Reverse(0)),
            Selector::Prefix(prefix) => (2, Reverse(prefix.len())),
        });
        ordered
    }

    /// Reports every fault, not just the first.
    pub fn parse(text: &str, context: ParseContext<'_>) -> Result<Config, Faults> {
        let document = Document::new(text, context);
        let (config, _schema) = document.read(read);
        document.finish(config)
    }
}

pub(crate) fn read(root: &mut Table<'_>) -> Config {
    let kafka = root.section("kafka", kafka::read);
    let freshness = root.section("freshness", process::read_freshness);
    let sidecar = root.section("sidecar", process::read_sidecar);
    let invalidator = root.section("invalidator", |table| process::read_invalidator(table, &kafka));
    let brownout = root.section("brownout", features::read_brownout);
    let git = root.section("git", |table| features::read_git(table, &freshness));
    let snapshot = root.section("snapshot", features::read_snapshot);
    let audit = root.section("audit", features::read_audit);
    let shared_tier = root.section("shared_tier", |table| tier::read(table, &kafka));
    let sources = root.list("source", source::read);
    let rules = [root.list("rule", |table, _| rule::read(table, &sources)), rule::of_tags(&sources)].concat();
    let mut namespaces =
        root.list("namespace", |table, earlier| namespace::read(table, earlier, &sidecar, git.is_some()));
    let has_tags = sources.iter().any(|source| !source.tracked.is_empty());
    namespace::add_built_in(&mut namespaces, &sidecar, git.is_some(), has_tags);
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
