use std::{sync::Arc, time::Duration};

use anyhow::Result;
use fenceline_bus::{Clients, Tail, Workers, unix_ms};
use fenceline_schemas::config::Config;
use fenceline_telemetry::Admin;
use tokio::net::UnixListener;

use crate::{http, ingest, outbox, service::Service, socket::SocketDir, status};

const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(4);

/// A sidecar that holds its sockets. Binding needs no broker.
pub struct Sidecar {
    service: Arc<Service>,
    clients: Clients,
    tail: Tail,
    dir: SocketDir,
    http: UnixListener,
    admin: Admin,
}

impl Sidecar {
    pub async fn bind(config: &Config) -> Result<Sidecar> {
        let clients = Clients::new(&config.kafka)?;
        let service = Arc::new(Service::new(config)?);
        let mut dir = SocketDir::lock(&config.sidecar.socket_dir)?;
        let admin = Admin::bind(config.sidecar.admin, "sidecar.admin").await?;
        let tail = Tail::new(&clients, unix_ms() - service.cache.memory().as_millis() as i64)?;
        let socket = config.sidecar.http_socket();
        let http = dir.listen(&socket)?;
        tracing::info!(socket = %socket.display(), admin = %admin.address()?, "sidecar listening");
        Ok(Sidecar { service, clients, tail, dir, http, admin })
    }

    /// Serves until `shutdown`, then finishes the requests under way and publishes what is queued.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> Result<()> {
        let Sidecar { service, clients, tail, dir, http, admin } = self;
        let mut workers = Workers::new(service.clone());
        workers.spawn("tail", move |service| ingest::tail(service, tail))?;
        workers.spawn("outbox", move |service| outbox::run(service, &clients))?;
        workers.spawn("sweep", ingest::sweep)?;
        let scraped = service.clone();
        tokio::select! {
            () = admin.serve(move || status::render_metrics(&scraped)) => {}
            () = http::serve(http, service.clone(), shutdown) => {}
        }
        drop(dir);
        service.outbox.close();
        service.stop.request();
        tokio::task::spawn_blocking(|| workers.join_within(SHUTDOWN_DEADLINE)).await?;
        tracing::info!("sidecar stopped");
        Ok(())
    }
}
