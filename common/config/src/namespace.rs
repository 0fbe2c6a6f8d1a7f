//! `[[namespace]]`, and the built-in namespaces.

use std::time::Duration;

use fenceline_schemas::tags;

use crate::{
    origin::{self, Origin, ValueChecks},
    process::Sidecar,
    reader::Table,
    scalar,
};

/// Leaves room for the built-in namespaces in an index of one byte.
const MAX_NAMESPACES: usize = 240;
const DEFAULT_TTL: Duration = Duration::from_secs(30);
/// Nothing invalidates "no such object" when the object is pushed.
const IMMUTABLE_ABSENT_TTL: Duration = Duration::from_secs(1);
const RESULT_TTL: Duration = Duration::from_secs(3600);
/// Long enough not to cap the TTL of a value that depends on a tag.
const TAG_TTL: Duration = Duration::from_secs(365 * 86_400);
const DEFAULT_SETTLE: Duration = Duration::from_secs(1);
const DEFAULT_MAX_VALUE_BYTES: usize = 64 << 10;

/// The settings of the keys with one prefix or pattern.
#[derive(Debug, Clone)]
pub struct Namespace {
    pub selector: Selector,
    /// If set, narrows the selector to keys that have the form of a Git object's.
    pub only_git_keys: Option<GitKeys>,
    pub mode: Mode,
    /// The longest TTL. `None` only in an immutable or a shared namespace.
    pub ttl: Option<Duration>,
    pub settle: Duration,
    /// As configured. Each sidecar caps it at its `Sidecar::largest_value_bytes`.
    pub max_value_bytes: usize,
    pub policy: Policy,
    pub quota_bytes: Option<usize>,
    pub compression: Compression,
    /// XFetch's β. Zero turns early refresh off.
    pub early_refresh: f64,
    /// One in this many hits is loaded again, to find missing rules. Zero turns the detector off.
    pub verify_one_in: u32,
    pub stale_while_revalidate: bool,
    /// The longest TTL of "no such row", if that is lower than `ttl`.
    pub absent_ttl: Option<Duration>,
    /// While the gate is closed, still serve entries whose lease is younger than `max_lag`.
    pub bounded_when_stale: bool,
    /// A brownout first sheds the misses of namespaces that are not critical.
    pub critical: bool,
    pub origin: Option<Origin>,
    pub checks: ValueChecks,
}

impl Namespace {
    /// Whether it holds the query cache's results or tags. No other namespace takes keys from such a one.
    pub(crate) fn serves_queries(&self) -> bool {
        self.selector.serves_queries()
    }

    /// Whether the key matches. Another namespace may match first: see `Config::ordered_namespaces`.
    pub fn matches(&self, key: &[u8]) -> bool {
        self.selector.matches(key) && self.only_git_keys.is_none_or(|form| form.matches(key))
    }
}

/// The keys under `obj:` and `idx:` that are immutable unless the file says otherwise. Applications use those prefixes
/// for keys of their own too, such as `idx:users`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GitKeys {
    /// Keys that end in an object id.
    Ids,
    /// With a Git root, also every key with a path. The sidecar refuses such a key if it names no object.
    IdsAndPaths,
}

impl GitKeys {
    /// Whether the key has this form. It must begin with `obj:` or `idx:`.
    pub fn matches(self, key: &[u8]) -> bool {
        let rest = key.get(4..).unwrap_or_default();
        let id = rest.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        (matches!(id.len(), 40 | 64) && id.iter().all(u8::is_ascii_hexdigit))
            || (self == GitKeys::IdsAndPaths && id.len() < rest.len())
    }
}

/// The eviction policy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    TinyLfu,
    Lru,
    Lfu,
    /// Never evicts.
    Pinned,
}

/// How large values are compressed in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Compression {
    #[default]
    None,
    Lz4,
    Zstd,
}

/// Which keys a namespace has.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selector {
    Prefix(String),
    /// As in Redis: `*`, `?`, `[0-9]`, and `\` to escape.
    Pattern(String),
}

impl Selector {
    fn serves_queries(&self) -> bool {
        matches!(self, Selector::Prefix(prefix) if [tags::RESULT_PREFIX, tags::PREFIX].contains(&&**prefix))
    }

    fn matches(&self, key: &[u8]) -> bool {
        match self {
            Selector::Prefix(prefix) => key.starts_with(prefix.as_bytes()),
            Selector::Pattern(pattern) => fenceline_schemas::glob::matches(pattern.as_bytes(), key),
        }
    }

    /// The literal text that every matching key begins with.
    pub fn fixed_start(&self) -> &str {
        match self {
            Selector::Prefix(prefix) => prefix,
            Selector::Pattern(pattern) => pattern.split(['*', '?', '[', '\\']).next().unwrap_or_default(),
        }
    }
}

/// Where a namespace's values are held, and what keeps them fresh.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Held in the pod, under the bound.
    Fenced,
    /// Entries live for their TTL, whether or not anything proves them.
    Unbounded,
    /// Values never change, so reads are never `STALE`.
    Immutable,
    /// Held only in the shared tier, under the bound.
    Strong,
    /// Not cached: commands are forwarded to Redis.
    Shared,
}

impl Mode {
    /// Whether no value is served more than `max_lag` after the database replaced it.
    pub fn is_bounded(self) -> bool {
        matches!(self, Mode::Fenced | Mode::Strong)
    }

    /// Whether pods hold values that can change.
    pub fn is_mutable(self) -> bool {
        matches!(self, Mode::Fenced | Mode::Unbounded)
    }
}

/// The first has the empty prefix, and holds the defaults for a namespace that is not built in.
fn built_in(sidecar: &Sidecar, has_git: bool) -> [Namespace; 8] {
    let git_keys = if has_git { GitKeys::IdsAndPaths } else { GitKeys::Ids };
    let namespace = |prefix: &str, mode, ttl, max_value_bytes: usize| Namespace {
        selector: Selector::Prefix(prefix.to_owned()),
        only_git_keys: (mode == Mode::Immutable).then_some(git_keys),
        mode,
        ttl,
        settle: DEFAULT_SETTLE,
        max_value_bytes: max_value_bytes.min(sidecar.largest_value_bytes()),
        policy: Policy::TinyLfu,
        quota_bytes: None,
        compression: if mode == Mode::Immutable { Compression::Lz4 } else { Compression::None },
        early_refresh: 1.0,
        verify_one_in: 1000,
        stale_while_revalidate: false,
        absent_ttl: (mode == Mode::Immutable).then_some(IMMUTABLE_ABSENT_TTL),
        bounded_when_stale: false,
        critical: prefix != "cold:",
        origin: None,
        checks: ValueChecks::default(),
    };
    [
        namespace("", Mode::Fenced, Some(DEFAULT_TTL), DEFAULT_MAX_VALUE_BYTES),
        namespace("ref:", Mode::Fenced, Some(DEFAULT_TTL), DEFAULT_MAX_VALUE_BYTES),
        namespace("cold:", Mode::Fenced, Some(Duration::from_secs(300)), DEFAULT_MAX_VALUE_BYTES),
        namespace("obj:", Mode::Immutable, None, 1 << 20),
        namespace("idx:", Mode::Immutable, None, 16 << 20),
        namespace("strong:", Mode::Strong, Some(DEFAULT_TTL), DEFAULT_MAX_VALUE_BYTES),
        Namespace {
            early_refresh: 0.0,
            verify_one_in: 0,
            bounded_when_stale: true,
            ..namespace(tags::RESULT_PREFIX, Mode::Fenced, Some(RESULT_TTL), 128 << 10)
        },
        namespace(tags::PREFIX, Mode::Fenced, Some(TAG_TTL), 0),
    ]
}

/// Appends the built-in namespaces that the file does not redefine. If the file forwards all other keys to the
/// application's Redis, no built-in takes keys away from it, except Git's when `git.root` is set. The query cache's
/// exist only if a table is tracked.
pub(crate) fn add_built_in(namespaces: &mut Vec<Namespace>, sidecar: &Sidecar, has_git: bool, has_tags: bool) {
    let forwards_the_rest = namespaces
        .iter()
        .any(|namespace| namespace.mode == Mode::Shared && namespace.selector == Selector::Prefix(String::new()));
    for namespace in built_in(sidecar, has_git) {
        let is_wanted = match namespace.serves_queries() {
            true => has_tags,
            false => !forwards_the_rest || (has_git && namespace.mode == Mode::Immutable),
        };
        if is_wanted && namespaces.iter().all(|other| other.selector != namespace.selector) {
            namespaces.push(namespace);
        }
    }
}

pub(crate) fn read(table: &mut Table<'_>, earlier: &[Namespace], sidecar: &Sidecar, has_git: bool) -> Namespace {
    let selector = read_selector(table, earlier);
    let [fallback, others @ ..] = built_in(sidecar, has_git);
    let base = others.into_iter().find(|base| base.selector == selector).unwrap_or(fallback);
    let modes = [
        ("fenced", Mode::Fenced),
        ("unbounded", Mode::Unbounded),
        ("immutable", Mode::Immutable),
        ("strong", Mode::Strong),
        ("shared", Mode::Shared),
    ];
    let mode = table.get("mode", scalar::choice(modes)).unwrap_or(base.mode);
    if selector.serves_queries() {
        for key in ["mode", "origin", "when_stale", "stale_while_revalidate"].iter().filter(|key| table.has(key)) {
            table.fault(key, "cannot be set for the query cache", "remove it");
        }
    }
    let default_ttl =
        matches!(mode, Mode::Fenced | Mode::Unbounded | Mode::Strong).then(|| base.ttl.unwrap_or(DEFAULT_TTL));
    let max_value_bytes = table.get("max_value", scalar::size()).unwrap_or(base.max_value_bytes);
    if earlier.len() == MAX_NAMESPACES {
        table.fault(
            "prefix",
            format!("begins one namespace more than the {MAX_NAMESPACES} that are allowed"),
            "merge some with a `pattern`",
        );
    }
    let policies =
        [("tinylfu", Policy::TinyLfu), ("lru", Policy::Lru), ("lfu", Policy::Lfu), ("pinned", Policy::Pinned)];
    let compressions = [("none", Compression::None), ("lz4", Compression::Lz4), ("zstd", Compression::Zstd)];
    let beta = scalar::number_up_to(100, "a number from 0 (off) to 100, such as 1.0");
    let early_refresh = table.get("early_refresh", beta).unwrap_or(base.early_refresh);
    let checks = origin::read_checks(table);
    if checks.min_bytes > max_value_bytes {
        table.fault("min_value", "is above max_value, so nothing could be stored", "lower it");
    }
    let bounded_when_stale = table.get_or("when_stale", scalar::choice([("fail", false), ("bounded", true)]), "fail");
    if bounded_when_stale && mode != Mode::Fenced {
        table.fault("when_stale", "has a meaning only in a fenced namespace", "remove it");
    }
    let for_entries = ["origin", "min_value", "max_value", "value_pattern", "value_schema", "policy", "quota"];
    let unused = match mode {
        Mode::Shared => &for_entries[..],
        Mode::Strong => &for_entries[..1],
        Mode::Fenced | Mode::Unbounded | Mode::Immutable => &[],
    };
    for key in unused.iter().filter(|key| table.has(key)) {
        table.fault(key, "has no meaning in a namespace of this `mode`", "remove it");
    }
    Namespace {
        absent_ttl: table
            .get("absent_ttl", scalar::positive_duration())
            .or((mode == Mode::Immutable).then_some(IMMUTABLE_ABSENT_TTL)),
        bounded_when_stale: bounded_when_stale || base.bounded_when_stale,
        critical: table.get("critical", scalar::flag()).unwrap_or(base.critical),
        origin: origin::read(table),
        checks,
        policy: table.get("policy", scalar::choice(policies)).unwrap_or(base.policy),
        quota_bytes: table.get("quota", scalar::size()),
        compression: table.get("compression", scalar::choice(compressions)).unwrap_or(base.compression),
        early_refresh,
        verify_one_in: table.get("verify_one_in", scalar::count()).unwrap_or(base.verify_one_in),
        stale_while_revalidate: table.get_or("stale_while_revalidate", scalar::flag(), false),
        selector,
        only_git_keys: base.only_git_keys.filter(|_| !table.has("mode")),
        mode,
        ttl: table.get("ttl", scalar::positive_duration()).or(default_ttl),
        settle: table.get("settle", scalar::duration()).unwrap_or(base.settle),
        max_value_bytes,
    }
}

fn read_selector(table: &mut Table<'_>, earlier: &[Namespace]) -> Selector {
    let prefix_syntax =
        scalar::string("the start of its keys, such as \"ref:\"; for wildcards use `pattern`", |text| {
            if text.ends_with('*') {
                Err("a prefix takes no `*`".to_owned())
            } else {
                Ok(Selector::Prefix(text.to_owned()))
            }
        });
    let prefix = table.get("prefix", prefix_syntax);
    let pattern = table.get("pattern", scalar::name()).map(Selector::Pattern);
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
