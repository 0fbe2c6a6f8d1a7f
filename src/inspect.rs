//! `fenceline explain` and `fenceline check`, which try a configuration without running it.

use std::{
    fs::{self, File},
    io::{IsTerminal, Write, stdin, stdout},
    path::Path,
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use fenceline_invalidator::{check::Status, explain::Options};
use fenceline_schemas::config::Secret;

use crate::cli;

pub fn explain(config: &Path, events: Option<&Path>, table: Option<String>, schemas: Option<&Path>) -> Result<()> {
    let config = cli::load(Some(config))?;
    ensure!(!config.rules.is_empty(), "the configuration has no [[rule]], so there is nothing to explain");
    let schemas =
        schemas.map(|path| fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display())));
    let options = Options { table, schemas: schemas.transpose()? };
    let input: Box<dyn std::io::Read> = match events.filter(|path| *path != Path::new("-")) {
        Some(path) => Box::new(File::open(path).with_context(|| format!("cannot open {}", path.display()))?),
        None => {
            ensure!(!stdin().is_terminal(), "name a file of records, or pipe them in");
            Box::new(stdin())
        }
    };
    let summary = fenceline_invalidator::explain::explain(&config, &options, input, stdout().lock())?;
    if summary.records == 0 {
        eprintln!("note: the input holds no record");
    }
    for (subject, count) in summary.without_rule {
        eprintln!("note: no rule is for the {subject} ({count} of {} records)", summary.records);
    }
    Ok(())
}

pub fn check(config: &Path, database: Option<String>, json: bool) -> Result<ExitCode> {
    let report = fenceline_invalidator::check::check(&cli::load(Some(config))?, database.map(Secret::Inline).as_ref())?;
    let ok = report.count(Status::Fail) == 0;
    if json {
        writeln!(stdout(), "{}", serde_json::json!({"ok": ok, "findings": report.findings}))?;
    } else {
        writeln!(stdout(), "{report}")?;
    }
    Ok(ExitCode::from(u8::from(!ok)))
}
