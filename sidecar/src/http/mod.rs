//! The HTTP API on `http.sock`: parse, execute, encode.

mod reply;
mod request;
mod routes;

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    net::{UnixListener, UnixStream},
    sync::{Semaphore, watch},
    time,
};

use crate::service::Service;

/// Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: u32 = 1024;
const MAX_HEAD_BYTES: usize = 16 << 10;
const DRAIN_DEADLINE: Duration = Duration::from_secs(2);

pub async fn serve(listener: UnixListener, service: Arc<Service>, shutdown: impl Future<Output = ()>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
    let draining = watch::Sender::new(());
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let connection = connection(stream, service.clone(), draining.subscribe());
                    tokio::spawn(async move {
                        connection.await;
                        drop(place);
                    });
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    };
    tokio::select! {
        () = accept => {}
        () = shutdown => {}
    }
    drop(listener);
    draining.send_replace(());
    let _ = time::timeout(DRAIN_DEADLINE, places.acquire_many(MAX_CONNECTIONS)).await;
}

async fn connection(stream: UnixStream, service: Arc<Service>, mut draining: watch::Receiver<()>) {
    let answer = service_fn(|request| async { Ok::<_, Infallible>(routes::answer(&service, request).await) });
    let mut builder = http1::Builder::new();
    builder.max_buf_size(MAX_HEAD_BYTES).title_case_headers(true).auto_date_header(false).half_close(true);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), answer));
    let result = tokio::select! {
        result = connection.as_mut() => result,
        _ = draining.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        service.metrics.bad_requests.inc_by(u64::from(error.is_parse()));
        tracing::debug!(%error, "a connection failed");
    }
}
