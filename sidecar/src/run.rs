use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use fenceline_bus::{Clients, Tail, Workers, unix_ms};
use fenceline_schemas::config::{self, Config};
use fenceline_telemetry::Admin;
use tokio::{net::UnixListener, task::JoinSet, time};

use crate::{
    admin::AdminPages,
    http::Http,
    ingest, load, memory, outbox,
    resp::{self, Resp},
    server,
    service::Service,
    snapshots,
    socket::SocketDir,
    upkeep::Upkeep,
};

const DRAIN_DEADLINE: Duration = Duration::from_secs(2);
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(4);
/// With the others, within the 30 s that Kubernetes gives a pod by default.
const SNAPSHOT_DEADLINE: Duration = Duration::from_secs(20);

/// A sidecar that holds its sockets. Binding needs no broker.
pub struct Sidecar {
    service: Arc<Service>,
    clients: Clients,
    tail: Tail,
    upkeep: Upkeep,
    snapshots: Option<config::Snapshot>,
    dir: SocketDir,
    http: UnixListener,
    resp: UnixListener,
    admin: Admin,
}

impl Sidecar {
    pub async fn bind(config: &Config) -> Result<Sidecar> {
        memory::keep_large_blocks_mapped();
        let clients = Clients::new(&config.kafka)?;
        let service = Arc::new(Service::new(config)?);
        let mut dir = SocketDir::lock(&config.sidecar.socket_dir)?;
        let admin = Admin::bind(config.sidecar.admin, "sidecar.admin").await?;
        let mut tail = Tail::new(&clients, unix_ms() - service.cache.memory().as_millis() as i64)?;
        let upkeep = Upkeep::new(&service)?;
        if let Some(position) = config.snapshot.as_ref().and_then(|settings| snapshots::restore(&service, settings)) {
            tail.resume_at(position);
        }
        let (resp, http) = (dir.listen(&config.sidecar.resp_socket())?, dir.listen(&config.sidecar.http_socket())?);
        tracing::info!(socket_dir = %config.sidecar.socket_dir.display(), admin = %admin.address()?, "sidecar listening");
        Ok(Sidecar { service, clients, tail, upkeep, snapshots: config.snapshot.clone(), dir, http, resp, admin })
    }

    /// Serves until `shutdown`, then finishes the requests under way and publishes what is queued.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Sidecar { service, clients, tail, upkeep, snapshots, dir, http, resp, admin } = self;
        let mut workers = Workers::new(service.clone());
        workers.spawn("tail", move |service| ingest::tail(service, tail))?;
        workers.spawn("outbox", move |service| outbox::run(service, &clients))?;
        workers.spawn("upkeep", move |service| upkeep.run(service))?;
        if service.loader.has_git() {
            workers.spawn("recheck", load::recheck::run)?;
        }
        if service.audit.is_some() {
            workers.spawn("audit", |service| service.audit.iter().for_each(|audit| audit.run(&service.stop)))?;
        }
        let mut snapshotter = Workers::new(service.clone());
        if let Some(settings) = snapshots {
            snapshotter.spawn("snapshot", move |service| snapshots::run(service, &settings))?;
        }
        let (mut http_clients, mut resp_clients) = (JoinSet::new(), JoinSet::new());
        tokio::select! {
            () = admin.serve(AdminPages(service.clone())) => {}
            () = server::serve::<Http>(&http, &service, &mut http_clients) => {}
            () = server::serve::<Resp>(&resp, &service, &mut resp_clients) => {}
            () = resp::watch_clock(&service) => {}
            () = shutdown => {}
        }
        drop((http, resp, dir));
        let drained = async {
            while service.owed_replies.load(Relaxed) > 0 {
                time::sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = time::timeout(DRAIN_DEADLINE, drained).await;
        tokio::join!(http_clients.shutdown(), resp_clients.shutdown());
        service.outbox.close();
        service.stop.request();
        let joined = || {
            workers.join_within(SHUTDOWN_DEADLINE);
            snapshotter.join_within(SNAPSHOT_DEADLINE);
        };
        tokio::task::spawn_blocking(joined).await?;
        if let Some(shared) = &service.shared {
            shared.unlinker.finish().await;
        }
        tracing::info!("sidecar stopped");
        Ok(())
    }
}
