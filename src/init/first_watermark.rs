//! Waits for the first watermark. If no invalidator reports to the bus, one runs in this process meanwhile.

use std::{
    net::{Ipv4Addr, SocketAddr},
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
use fenceline_bus::{Clients, Tail, TailEvent};
use fenceline_config::Config;
use fenceline_invalidator::Invalidator;
use fenceline_service::unix_ms;
use tokio::{runtime::Builder, sync::oneshot};

/// After this long with no report, no invalidator is running: they report every second.
const SILENCE_MS: i64 = 2000;

/// The wait for a connector that seems to be running already.
pub const SHORT_WAIT_MS: i64 = 30_000;
/// The wait for a connector that has just been started.
pub const LONG_WAIT_MS: i64 = 120_000;

/// Waits for a watermark later than this call. `watch` is called every second, and an error from it ends the wait.
pub fn wait(config: &Config, source: &str, timeout_ms: i64, watch: impl Fn() -> Result<()>) -> Result<()> {
    let mut local = None;
    let waited = follow(config, source, timeout_ms, &mut local, watch);
    if let Some((stop, running)) = local {
        drop(stop);
        running.join().map_err(|_| anyhow!("the invalidator has panicked"))??;
    }
    waited
}

/// An invalidator in this process. Dropping the sender stops it.
type Running = (oneshot::Sender<()>, JoinHandle<Result<()>>);

fn follow(
    config: &Config,
    source: &str,
    timeout_ms: i64,
    local: &mut Option<Running>,
    watch: impl Fn() -> Result<()>,
) -> Result<()> {
    let began_ms = unix_ms();
    let mut tail = Tail::new(&Clients::new(&config.kafka)?, began_ms)?;
    let (mut cause, mut watched_ms) = (None, began_ms);
    while unix_ms() < began_ms + timeout_ms && local.as_ref().is_none_or(|(_, running)| !running.is_finished()) {
        if let Some(TailEvent::Record { record: Ok(record), .. }) = tail.poll(Duration::from_millis(100)) {
            for report in record.reports.iter().filter(|report| report.source == source) {
                if report.watermark.is_some_and(|watermark| watermark.unix_ms >= began_ms) {
                    return Ok(());
                }
                cause = Some(report.cause.name());
            }
        }
        if cause.is_none() && local.is_none() && unix_ms() > began_ms + SILENCE_MS {
            *local = Some(start(config.clone()));
        }
        if unix_ms() > watched_ms + 1000 {
            watch()?;
            watched_ms = unix_ms();
        }
    }
    bail!(
        "no watermark came in {} s (the cause: {}); run `fenceline check` and read the worker's log for the cure, or remove everything with --undo --apply",
        timeout_ms / 1000,
        cause.unwrap_or("nothing reports to the bus")
    )
}

fn start(mut config: Config) -> Running {
    config.invalidator.admin = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let (stop, stopped) = oneshot::channel();
    let run = async move { Invalidator::bind(&config).await?.run(async { drop(stopped.await) }).await };
    (stop, thread::spawn(move || Builder::new_current_thread().enable_all().build()?.block_on(run)))
}
