//! The `fenceline` command: parses the arguments, and runs the subcommand.

mod check;
mod cli;
mod demo;
mod explain;
mod git_hook;
mod init;
mod inject;
mod operate;
mod reload;
mod runtime;
mod serve;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use anyhow::Result;
use clap::{CommandFactory, Parser};
use cli::{Cli, Command};

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        // A hook that exits with anything else would abort the push.
        Err(error) if error.use_stderr() && std::env::args_os().nth(1).is_some_and(|name| name == "git-hook") => {
            git_hook::warn(&error.to_string());
            return ExitCode::SUCCESS;
        }
        parsed => parsed.unwrap_or_else(|error| error.exit()),
    };
    match run(cli.command) {
        Ok(code) => code,
        // The reader closed the pipe, as `head` does.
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
        Command::Init(args) => return init::run(&args),
        Command::Sidecar(args) => serve::sidecar(&args)?,
        Command::Invalidator(args) => serve::invalidator(&args)?,
        Command::Injector(args) => inject::serve(args)?,
        Command::Inject { sidecars, file } => inject::file(sidecars, &file)?,
        Command::Completions { shell } => {
            // The library panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "fenceline", &mut script);
            io::stdout().write_all(&script)?;
        }
        Command::Demo { stay } => demo::run(stay)?,
        Command::Status { sidecar, json } => return operate::status(&sidecar, json),
        Command::Top { sidecar, once } => operate::top(&sidecar, once)?,
        Command::Queries { sidecar, json } => operate::queries(&sidecar, json)?,
        Command::Flush { sidecar, what } => return operate::flush(&sidecar, &what),
        Command::Reload(sidecar) => return operate::reload(&sidecar),
        Command::GitHook(args) => git_hook::run(args),
        Command::Explain(args) if args.statement.sql.is_some() => return operate::explain(args),
        Command::Explain(args) => explain::run(&args)?,
        Command::Check(args) => return check::run(args),
    }
    Ok(ExitCode::SUCCESS)
}
