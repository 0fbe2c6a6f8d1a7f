//! `fenceline sidecar` and `fenceline invalidator`.

use anyhow::Result;
use fenceline_invalidator::Invalidator;
use fenceline_sidecar::Sidecar;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{
    cli::{self, Serve},
    runtime::{prepare, shutdown},
};

pub fn sidecar(args: &Serve) -> Result<()> {
    let config = cli::load(args.config.as_deref())?;
    // The usual soft limit is 1,024 files, which the default `max_connections` alone would use up.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let runtime = prepare(args.log_format, "info")?;
    let served = runtime.block_on(async {
        let shutdown = shutdown()?;
        Sidecar::bind(&config).await?.run(shutdown).await
    });
    // A load that hangs has no reader left.
    runtime.shutdown_background();
    served
}

pub fn invalidator(args: &Serve) -> Result<()> {
    let config = cli::load(args.config.as_deref())?;
    prepare(args.log_format, "info")?.block_on(async {
        let shutdown = shutdown()?;
        Invalidator::bind(&config).await?.run(shutdown).await
    })
}
