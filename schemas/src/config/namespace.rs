use std::time::Duration;

use super::{Sidecar, reader::Table};

const DEFAULT_TTL: Duration = Duration::from_secs(30);
const DEFAULT_SETTLE: Duration = Duration::from_secs(1);
const DEFAULT_MAX_VALUE_BYTES: usize = 64 << 10;

#[derive(Debug, Clone)]
pub struct Namespace {
    pub selector: Selector,
    pub mode: Mode,
    /// The ceiling. Only an immutable namespace can be without one.
    pub ttl: Option<Duration>,
    pub settle: Duration,
    pub max_value_bytes: usize,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selector {
    Prefix(String),
    /// `*` stands for any run of characters, and `?` for one.
    Pattern(String),
}

impl Selector {
    /// What every key that it selects begins with.
    pub fn fixed_start(&self) -> &str {
        match self {
            Selector::Prefix(prefix) => prefix,
            Selector::Pattern(pattern) => pattern.split(['*', '?']).next().unwrap_or_default(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Fenced,
    Immutable,
    Strong,
}

fn built_in() -> [Namespace; 6] {
    let namespace = |prefix: &str, mode, ttl, max_value_bytes| Namespace {
        selector: Selector::Prefix(prefix.to_owned()),
        mode,
        ttl,
        settle: DEFAULT_SETTLE,
        max_value_bytes,
    };
    [
        namespace("", Mode::Fenced, Some(DEFAULT_TTL), DEFAULT_MAX_VALUE_BYTES),
        namespace("ref:", Mode::Fenced, Some(DEFAULT_TTL), DEFAULT_MAX_VALUE_BYTES),
        namespace("cold:", Mode::Fenced, Some(Duration::from_secs(300)), DEFAULT_MAX_VALUE_BYTES),
        namespace("obj:", Mode::Immutable, None, DEFAULT_MAX_VALUE_BYTES),
        namespace("idx:", Mode::Immutable, None, DEFAULT_MAX_VALUE_BYTES),
        namespace("strong:", Mode::Strong, Some(DEFAULT_TTL), DEFAULT_MAX_VALUE_BYTES),
    ]
}

pub(super) fn add_built_in(namespaces: &mut Vec<Namespace>) {
    for namespace in built_in() {
        if namespaces.iter().all(|own| own.selector != namespace.selector) {
            namespaces.push(namespace);
        }
    }
}

pub(super) fn read(table: &mut Table<'_>, earlier: &[Namespace], sidecar: &Sidecar) -> Namespace {
    let selector = read_selector(table, earlier);
    let [fallback, others @ ..] = built_in();
    let base = others.into_iter().find(|base| base.selector == selector).unwrap_or(fallback);
    let modes = [("fenced", Mode::Fenced), ("immutable", Mode::Immutable), ("strong", Mode::Strong)];
    let mode = table.choice("mode", &modes).unwrap_or(base.mode);
    let default_ttl = (mode != Mode::Immutable).then(|| base.ttl.unwrap_or(DEFAULT_TTL));
    let max_value_bytes = table.bytes("max_value");
    if max_value_bytes.is_some_and(|bytes| bytes > sidecar.memory_bytes / 8) {
        table.fault("max_value", "is more than an eighth of sidecar.memory", "lower it, or raise sidecar.memory");
    }
    Namespace {
        selector,
        mode,
        ttl: table.positive_duration("ttl").or(default_ttl),
        settle: table.duration("settle").unwrap_or(base.settle),
        max_value_bytes: max_value_bytes.unwrap_or(base.max_value_bytes),
    }
}

fn read_selector(table: &mut Table<'_>, earlier: &[Namespace]) -> Selector {
    let prefix =
        table.parsed("prefix", "the start of its keys, such as \"ref:\"; for wildcards use `pattern`", |text| {
            if text.ends_with('*') {
                Err("a prefix takes no `*`".to_owned())
            } else {
                Ok(Selector::Prefix(text.to_owned()))
            }
        });
    let pattern = table.name("pattern").map(Selector::Pattern);
    let key = if table.has("pattern") { "pattern" } else { "prefix" };
    if table.has("prefix") && table.has("pattern") {
        table.fault(key, "stands beside `prefix`", "keep one of them");
    } else if !table.has(key) {
        table.fault(key, "is missing", "add prefix = \"ref:\" or pattern = \"*:count\"");
    }
    let selector = pattern.or(prefix);
    if earlier.iter().any(|namespace| Some(&namespace.selector) == selector.as_ref()) {
        table.fault(key, "repeats an earlier namespace", "merge the two");
    }
    selector.unwrap_or(Selector::Pattern(String::new()))
}
