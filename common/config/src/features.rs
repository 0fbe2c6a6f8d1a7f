//! The sidecar's optional features: `[brownout]`, `[git]`, `[snapshot]` and `[audit]`.

use std::{path::PathBuf, time::Duration};

use crate::{process::Freshness, reader::Table, scalar};

/// A brownout starts when both thresholds are passed.
#[derive(Debug, Clone, Copy)]
pub struct Brownout {
    pub miss_ratio: f64,
    pub origin_p99: Duration,
}

/// The Git repositories that the sidecar loads objects from.
#[derive(Debug, Clone)]
pub struct Git {
    pub root: PathBuf,
    /// How long an object is served before its presence in the repository is checked again.
    pub recheck: Duration,
    pub threads: u32,
}

/// Where and how often the cache is saved for a warm restart.
#[derive(Debug, Clone)]
pub struct Snapshot {
    pub dir: PathBuf,
    pub interval: Duration,
}

/// The audit log.
#[derive(Debug, Clone)]
pub struct Audit {
    /// `-` is standard output.
    pub path: PathBuf,
    /// Whether fills are logged too.
    pub fills: bool,
}

pub(crate) fn read_brownout(table: &mut Table<'_>) -> Brownout {
    let share = scalar::number_up_to(1, "a share from 0 to 1 (never), such as 0.3");
    Brownout {
        miss_ratio: table.get_or("miss_ratio", share, 0.3),
        origin_p99: table.get_or("origin_p99", scalar::positive_duration(), "10ms"),
    }
}

pub(crate) fn read_git(table: &mut Table<'_>, freshness: &Freshness) -> Option<Git> {
    let recheck = table.get("recheck", scalar::positive_duration()).unwrap_or(freshness.max_lag);
    let threads = table.get_or("threads", scalar::count_within(1..=256), 4);
    Some(Git { root: enabling_path(table, "root", "/srv/git")?, recheck, threads })
}

pub(crate) fn read_snapshot(table: &mut Table<'_>) -> Option<Snapshot> {
    let interval = table.get_or("interval", scalar::positive_duration(), "5m");
    Some(Snapshot { dir: enabling_path(table, "dir", "/var/lib/fenceline")?, interval })
}

pub(crate) fn read_audit(table: &mut Table<'_>) -> Option<Audit> {
    let fills = table.get_or("fills", scalar::flag(), false);
    Some(Audit { path: enabling_path(table, "path", "/var/log/fenceline/audit.jsonl")?, fills })
}

/// Reads the path that turns a section on. Its absence is a fault if the section has other keys, which would do nothing.
fn enabling_path(table: &mut Table<'_>, key: &'static str, example: &str) -> Option<PathBuf> {
    let path = table.get(key, scalar::path());
    if path.is_none() && !table.has(key) && !table.is_empty() {
        table.fault(key, "is missing", format!("add a line such as {key} = \"{example}\", or remove the section"));
    }
    path
}
