//! `fenceline explain` and `fenceline check`, which try a configuration without running it.

use std::{
    fs::{self, File},
    io::{IsTerminal, Write, stdin, stdout},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context, Result, anyhow, ensure};
use fenceline_config::{Secret, read_text};
use fenceline_invalidator::{check::Status, explain::Options};

use crate::cli;

pub fn explain(args: cli::Explain) -> Result<()> {
    let (config, events) = (cli::load(Some(&args.config))?, args.events.as_deref());
    ensure!(!config.rules.is_empty(), "the configuration has no [[rule]], so there is nothing to explain");
    let read = |path: Option<PathBuf>| {
        let text = path.map(|path| read_text(&path).map_err(|fault| anyhow!("{}: {}", path.display(), fault.problem)));
        text.transpose()
    };
    let options = Options { table: args.table, schemas: read(args.schemas)?, profile: read(args.profile)? };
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
    for rule in summary.blind {
        eprintln!("note: the rule {} of {} is blind: {}", rule.rule, rule.table, rule.cause.unwrap_or_default());
    }
    for (subject, count) in summary.without_rule {
        eprintln!("note: no rule is for the {subject} ({count} of {} records)", summary.records);
    }
    Ok(())
}

pub fn check(args: cli::Check) -> Result<ExitCode> {
    let (config, database) = (cli::load(Some(&args.config))?, args.database.map(Secret::Inline));
    let report = fenceline_invalidator::check::check(&config, database.as_ref())?;
    if let Some(path) = &args.save_profile {
        fs::write(path, report.saved_profile()).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let ok = report.count(Status::Fail) == 0;
    if args.json {
        writeln!(stdout(), "{}", serde_json::json!({"ok": ok, "findings": report.findings, "rules": report.rules}))?;
    } else {
        writeln!(stdout(), "{report}")?;
    }
    Ok(ExitCode::from(u8::from(!ok)))
}
