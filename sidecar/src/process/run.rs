//! Starts a sidecar, serves, and shuts down or hands over to a reload.

use std::{future::ready, os::fd::OwnedFd, pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use fenceline_bus::{Clients, Tail};
use fenceline_config::{Config, MIN_MEMORY_BYTES};
use fenceline_service::{AdminPort, Stop, Workers, unix_ms};
use tokio::{net::UnixListener, task::JoinSet, time};

use crate::{
    caller::Caller,
    memory,
    operations::{MAP_VALIDITY, ReloadCheck},
    process::{
        handover::Handover,
        housekeeping::{self, MemoryGovernor},
        parts::Parts,
        snapshots::Snapshots,
    },
    protocols::{self, Http, Resp},
    server::SocketDir,
    status::AdminPages,
    telemetry::degraded::{self, Degraded, Setting},
};

const DRAIN_DEADLINE: Duration = Duration::from_secs(2);
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(4);
/// The three deadlines add up to less than the 30 s that Kubernetes gives a pod by default.
const SNAPSHOT_DEADLINE: Duration = Duration::from_secs(20);

/// A sidecar that holds its sockets. Binding needs no broker.
pub struct Sidecar {
    parts: Parts,
    clients: Clients,
    tail: Tail,
    governor: MemoryGovernor,
    dir: SocketDir,
    /// Clients wait until this time. Before it, a killed sidecar's map may still be read, and this sidecar's
    /// invalidations would not reach that map.
    serve_from: time::Instant,
    http: UnixListener,
    resp: UnixListener,
    admin: AdminPort,
}

impl Sidecar {
    /// Fails on anything that would stop a start or degrade it. Binds no socket and no port.
    pub async fn dry_run(config: &Config) -> Result<()> {
        Clients::dry_run(&config.kafka)?;
        // The tables of a large cache would not fit in the Kubernetes Job that checks the configuration.
        let mut small = config.clone();
        small.sidecar.memory_bytes = MIN_MEMORY_BYTES;
        let parts = Parts::new(&small)?;
        let others = parts.backend.reporter.degraded.iter().filter(|unmet| unmet.setting != Setting::MaxValue).cloned();
        let mut faults: Vec<_> = degraded::of_max_values(config).chain(others).map(|unmet| unmet.why).collect();
        faults.extend(parts.loaders.git.as_ref().and_then(|git| git.root_fault()).map(|error| error.to_string()));
        ensure!(faults.is_empty(), "this sidecar cannot do all that the configuration asks:\n{}", faults.join("\n"));
        Ok(())
    }

    /// Builds the sidecar, restores its snapshot, and binds its sockets and admin port.
    pub async fn bind(config: &Config) -> Result<Sidecar> {
        Sidecar::start(config, None).await
    }

    /// Like `bind`, on the sockets that `run_reloading` has returned.
    pub async fn resume(config: &Config, carrier: OwnedFd) -> Result<Sidecar> {
        let handover = Handover::unpack(carrier).context("cannot take the sockets over; start the sidecar anew")?;
        Sidecar::start(config, Some(handover)).await
    }

    async fn start(config: &Config, handover: Option<Handover>) -> Result<Sidecar> {
        memory::keep_large_blocks_mapped();
        let clients = Clients::new(&config.kafka)?;
        let parts = Parts::new(config)?;
        for Degraded { setting, why, meanwhile } in &parts.backend.reporter.degraded {
            tracing::error!(setting = setting.name(), why, "degraded: {meanwhile}");
        }
        if let Some(error) = parts.loaders.git.as_ref().and_then(|git| git.root_fault()) {
            tracing::warn!(%error, "Git's objects are not served until that is mended");
        }
        let (mut dir, unpublished) = match handover {
            Some(Handover { lock, listeners, unpublished }) => {
                (SocketDir::inherit(lock, listeners.into()), unpublished)
            }
            None => (SocketDir::lock(&config.sidecar.socket_dir)?, Vec::new()),
        };
        let serve_from = time::Instant::now() + MAP_VALIDITY;
        let admin = AdminPort::bind(config.sidecar.admin, "sidecar.admin").await?;
        let backend = &parts.backend;
        let mut tail = Tail::new(&clients, unix_ms() - backend.cache.fence_retention().as_millis() as i64)?;
        let governor = MemoryGovernor::new(
            backend.cache.clone(),
            backend.clock.clone(),
            parts.server.transit.clone(),
            config.sidecar.memory_bytes,
        )?;
        if let Some(position) = parts.snapshots.as_ref().and_then(Snapshots::restore) {
            tail.resume_at(position);
        }
        for invalidation in unpublished {
            backend.invalidations.apply_and_publish(invalidation, Caller::itself());
        }
        let (resp, http) = (dir.listen(&config.sidecar.resp_socket())?, dir.listen(&config.sidecar.http_socket())?);
        tracing::info!(socket_dir = %config.sidecar.socket_dir.display(), admin = %admin.address()?, "sidecar listening");
        Ok(Sidecar { parts, clients, tail, governor, dir, serve_from, http, resp, admin })
    }

    /// Serves until `shutdown`, then finishes the requests under way and publishes what is queued.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<()> {
        self.run_reloading(shutdown, None).await.map(drop)
    }

    /// Like `run`, but also stops for a client's reload request that passes `check`. It then returns the sockets, still
    /// open, for `resume`.
    pub async fn run_reloading(
        self,
        shutdown: impl Future<Output = ()>,
        check: Option<ReloadCheck>,
    ) -> Result<Option<OwnedFd>> {
        let Sidecar { parts, clients, tail, governor, dir, serve_from, http, resp, admin } = self;
        let Parts { server, backend, resp: resp_state, ingest, sender, snapshots, loaders, audit } = parts;
        let (outbox, unlinker, advanced) = (sender.outbox.clone(), sender.unlinker.clone(), ingest.advanced.clone());
        if let Some(check) = check {
            backend.reloads.check.get_or_init(|| check);
        }
        let stop = Arc::new(Stop::default());
        let mut workers = Workers::new(stop.clone());
        workers.spawn("tail", move |stop| ingest.run(tail, stop))?;
        workers.spawn("outbox", move |stop| sender.run(&clients, stop))?;
        workers.spawn("memory", move |stop| governor.run(stop))?;
        let (status, chore_loaders) = (backend.reporter.clone(), loaders.clone());
        workers.spawn("chores", move |stop| housekeeping::run_chores(&status, &chore_loaders, stop))?;
        if let Some(git) = loaders.git.clone() {
            let (cache, clock) = (backend.cache.clone(), backend.clock.clone());
            workers.spawn("recheck", move |stop| git.run_rechecks(&cache, &clock, stop))?;
        }
        if let Some(audit) = audit {
            workers.spawn("audit", move |stop| audit.run(stop))?;
        }
        let mut snapshotter = Workers::new(stop.clone());
        if let Some(snapshots) = snapshots {
            snapshotter.spawn("snapshot", move |stop| snapshots.run(stop))?;
        }
        let (mut http_clients, mut resp_clients) = (JoinSet::new(), JoinSet::new());
        let serve = async {
            time::sleep_until(serve_from).await;
            let http = server.serve::<Http>(&http, &backend, &mut http_clients);
            tokio::join!(http, server.serve::<Resp>(&resp, &resp_state, &mut resp_clients));
        };
        let mut shutdown = pin!(shutdown);
        let reloads = tokio::select! {
            () = admin.serve(AdminPages { status: backend.reporter.clone(), loaders }) => false,
            () = serve => false,
            () = protocols::invalidate_tracked_on_time(&backend.cache, &backend.clock, &advanced) => false,
            () = &mut shutdown => false,
            () = backend.reloads.granted.notified() => true,
        };
        backend.maps.stop();
        // Unless this is a reload, the sockets close here.
        let kept = reloads.then_some((http, resp, dir));
        let _ = time::timeout(DRAIN_DEADLINE, server.drained()).await;
        tokio::join!(http_clients.shutdown(), resp_clients.shutdown());
        outbox.close();
        stop.request();
        let joined = || {
            workers.join_within(SHUTDOWN_DEADLINE);
            snapshotter.join_within(SNAPSHOT_DEADLINE);
        };
        tokio::task::spawn_blocking(joined).await?;
        if let Some(unlinker) = unlinker {
            unlinker.drain_at_shutdown().await;
        }
        tracing::info!("sidecar stopped");
        // A shutdown requested during the reload wins, since the next process would not see it.
        let is_shut_down = async {
            tokio::select! { biased; () = shutdown => true, () = ready(()) => false }
        };
        match kept {
            Some((http, resp, dir)) if !is_shut_down.await => {
                let (listeners, unpublished) = ([http.into_std()?, resp.into_std()?], outbox.unpublished());
                Ok(Some(Handover { lock: dir.into_lock()?, listeners, unpublished }.pack()?))
            }
            _ if outbox.has_published_all_that_is_needed() => Ok(None),
            _ => bail!(
                "stopped with invalidations that the bus has not taken, so other pods may keep those keys; once Kafka is \
                 back, run `fenceline flush --all` in any pod"
            ),
        }
    }
}
