//! What a long-running subcommand needs: a log, a runtime and signals.

use std::io::{IsTerminal, stderr};

use anyhow::{Context, Result};
use clap::ValueEnum;
use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::{SignalKind, signal},
};
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    /// Text on a terminal, JSON elsewhere
    Auto,
    Json,
    Text,
}

/// Sets up the log and the panic hook, and returns a single-threaded runtime.
pub fn prepare(format: LogFormat, default_level: &str) -> Result<Runtime> {
    let level = std::env::var("FENCELINE_LOG").unwrap_or_else(|_| default_level.to_owned());
    let filter = EnvFilter::try_new(level).context("FENCELINE_LOG is not valid; write error, warn, info or debug")?;
    // At its finest level the HTTP client dumps what it sends, credentials included.
    let filter = filter.add_directive("ureq=off".parse()?);
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr).with_ansi(stderr().is_terminal());
    if format == LogFormat::Text || (format == LogFormat::Auto && stderr().is_terminal()) {
        log.init();
    } else {
        log.json().flatten_event(true).init();
    }
    // A process that has lost a thread looks alive and proves nothing, so it stops and is restarted.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    Ok(Builder::new_current_thread().enable_all().build()?)
}

/// Listens from this call on, and completes on SIGTERM or SIGINT.
pub fn shutdown() -> Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // With a handler, exceeding a limit on file sizes fails that one write. Without one it would end the process.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
