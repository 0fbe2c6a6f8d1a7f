//! The command that runs many seeds, on all cores.

use std::{num::NonZero, process::ExitCode, sync::Mutex, thread};

use clap::Parser;
use fenceline_simulation::{Counts, run};

/// Simulates the pipeline under seeded faults, and stops at the first violation
#[derive(Parser)]
struct Options {
    /// How many runs
    #[arg(long, default_value_t = 10_000)]
    seeds: u64,
    /// The seed of the first
    #[arg(long, default_value_t = 0)]
    first: u64,
}

fn main() -> ExitCode {
    let Options { seeds, first } = Options::parse();
    let (waiting, total) = (Mutex::new(first..first.saturating_add(seeds)), Mutex::new(Ok(Counts::default())));
    let next = || waiting.lock().expect("no run has panicked").next();
    let work = || {
        while let Some(seed) = next() {
            let outcome = run(seed);
            match (&mut *total.lock().expect("no run has panicked"), outcome) {
                (Ok(total), Ok(counts)) => counts.0.into_iter().for_each(|(what, count)| total.add(what, count)),
                (total @ Ok(_), violation) => *total = violation,
                (Err(_), _) => return,
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, NonZero::get)).for_each(|_| drop(scope.spawn(work)))
    });
    match total.into_inner().expect("no run has panicked") {
        Ok(total) => {
            total.0.iter().for_each(|(what, count)| println!("{count:>12} {what}"));
            println!("{seeds} seeds, no violation");
            ExitCode::SUCCESS
        }
        Err(violation) => {
            println!("violation: {violation}\nRun it alone with --seeds 1 --first and that seed.");
            ExitCode::FAILURE
        }
    }
}
