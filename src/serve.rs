//! `fenceline sidecar` and `fenceline invalidator`.

use std::{
    io::{Write, stdout},
    sync::Arc,
};

use anyhow::{Context, Result};
use fenceline_invalidator::Invalidator;
use fenceline_sidecar::Sidecar;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    cli::{self, Serve},
    reload,
    runtime::{prepare, shutdown},
};

pub fn sidecar(args: &Serve) -> Result<()> {
    let config = cli::load(args.config.as_deref())?;
    if args.dry_run {
        return dry_run(args, "a sidecar", Sidecar::dry_run(&config));
    }
    // The usual soft limit is 1,024 files, which the default `max_connections` alone would use up.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let runtime = prepare(args.log_format, "info")?;
    let served = runtime.block_on(async {
        let shutdown = shutdown()?;
        let sidecar = match reload::handover()? {
            Some(handover) => Sidecar::resume(&config, handover).await?,
            None => Sidecar::bind(&config).await?,
        };
        sidecar.run_reloading(shutdown, Some(Arc::new(move || reload::validate(&config)))).await
    });
    // Do not wait for a load that hangs: no client is left to read its value.
    runtime.shutdown_background();
    served?.map_or(Ok(()), |handover| Err(reload::restart(handover))).context("cannot start again")
}

pub fn invalidator(args: &Serve) -> Result<()> {
    let config = cli::load(args.config.as_deref())?;
    if args.dry_run {
        return dry_run(args, "an invalidator", Invalidator::dry_run(&config));
    }
    prepare(args.log_format, "info")?.block_on(async {
        let shutdown = shutdown()?;
        Invalidator::bind(&config).await?.run(shutdown).await
    })
}

fn dry_run(args: &Serve, role: &str, attempt: impl Future<Output = Result<()>>) -> Result<()> {
    prepare(args.log_format, "off")?.block_on(attempt)?;
    Ok(writeln!(
        stdout(),
        "{role} can start with this configuration; `fenceline check` tries the servers that it names"
    )?)
}
