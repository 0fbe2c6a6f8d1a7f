//! The sidecar's optional parts: `[brownout]`, `[git]`, `[snapshot]` and `[audit]`.

use std::{path::PathBuf, time::Duration};

use super::{Freshness, reader::Table};

#[derive(Debug, Clone, Copy)]
pub struct Brownout {
    pub miss_ratio: f64,
    pub origin_p99: Duration,
}

#[derive(Debug, Clone)]
pub struct Git {
    pub root: PathBuf,
    /// How long a look into a repository vouches for its having an object.
    pub recheck: Duration,
    pub threads: u32,
}

#[derive(Debug, Clone)]
pub struct Snapshot {
    pub dir: PathBuf,
    pub interval: Duration,
}

#[derive(Debug, Clone)]
pub struct Audit {
    /// `-` is standard output.
    pub path: PathBuf,
    pub fills: bool,
}

pub(super) fn read_brownout(table: &mut Table<'_>) -> Brownout {
    let miss_ratio = table.parsed("miss_ratio", "a share from 0 to 1 (never), such as 0.3", |text| {
        text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio)).ok_or_else(|| format!("{text:?} is out of range"))
    });
    Brownout {
        miss_ratio: miss_ratio.unwrap_or(0.3),
        origin_p99: table.positive_duration("origin_p99").unwrap_or(Duration::from_millis(10)),
    }
}

pub(super) fn read_git(table: &mut Table<'_>, freshness: &Freshness) -> Option<Git> {
    let recheck = table.positive_duration("recheck").unwrap_or(freshness.max_lag);
    let threads = table.count_within("threads", 1..=256).unwrap_or(4);
    Some(Git { root: switch(table, "root", "/srv/git")?, recheck, threads })
}

pub(super) fn read_snapshot(table: &mut Table<'_>) -> Option<Snapshot> {
    let interval = table.positive_duration("interval").unwrap_or(Duration::from_secs(300));
    Some(Snapshot { dir: switch(table, "dir", "/var/lib/fenceline")?, interval })
}

pub(super) fn read_audit(table: &mut Table<'_>) -> Option<Audit> {
    let fills = table.flag("fills").unwrap_or(false);
    Some(Audit { path: switch(table, "path", "/var/log/fenceline/audit.jsonl")?, fills })
}

/// The path that turns a section on. Its other keys would silently do nothing without it.
fn switch(table: &mut Table<'_>, key: &'static str, example: &str) -> Option<PathBuf> {
    let path = table.path_to(key);
    if path.is_none() && !table.has(key) && !table.is_empty() {
        table.fault(key, "is missing", format!("add a line such as {key} = \"{example}\", or remove the section"));
    }
    path
}
