mod cli;
mod demo;
mod inspect;
mod operate;
mod serve;

use std::{io, process::ExitCode};

use anyhow::Result;
use clap::Parser;
use cli::{Cli, Command};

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
        Command::Top { sidecar, once } => operate::top(&sidecar, once)?,
        Command::Flush { sidecar, what } => return operate::flush(&sidecar, &what),
        Command::Explain { config, events, table, schemas } => {
            inspect::explain(&config, events.as_deref(), table, schemas.as_deref())?
        }
        Command::Check { config, database, json } => return inspect::check(&config, database, json),
    }
    Ok(ExitCode::SUCCESS)
}
