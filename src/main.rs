mod cli;
mod demo;
mod operate;
mod serve;

use std::{
    io::{self, BufWriter, IsTerminal},
    path::Path,
    process::ExitCode,
};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use cli::{Cli, Command};
use fenceline_schemas::config::Config;

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(code) => code,
        // The reader has had enough, as `head` does.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("fenceline: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Sidecar(args) => serve::sidecar(&args)?,
        Command::Invalidator(args) => serve::invalidator(&args)?,
        Command::Demo { stay } => demo::run(stay)?,
        Command::Status { sidecar, json } => return operate::status(&sidecar, json),
        Command::Flush { sidecar, what } => return operate::flush(&sidecar, &what),
        Command::Explain { config, events } => explain(&cli::load(Some(&config))?, events.as_deref())?,
    }
    Ok(ExitCode::SUCCESS)
}

fn explain(config: &Config, events: Option<&Path>) -> Result<()> {
    let output = BufWriter::new(io::stdout().lock());
    let summary = match events.filter(|path| *path != Path::new("-")) {
        Some(path) => {
            let file = std::fs::File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
            fenceline_invalidator::explain::explain(config, file, output)?
        }
        None => {
            ensure!(!io::stdin().is_terminal(), "name a file of records, or pipe them in");
            fenceline_invalidator::explain::explain(config, io::stdin().lock(), output)?
        }
    };
    for (topic, count) in summary.unread_topics {
        eprintln!("note: no rule reads the topic {topic} ({count} of {} records)", summary.records);
    }
    Ok(())
}
