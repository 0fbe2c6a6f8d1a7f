use std::{convert::Infallible, future::ready, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode, header::CONTENT_TYPE, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::Semaphore, time};

/// Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 32;
const CONNECTION_LIFE: Duration = Duration::from_secs(10);

/// `/metrics` and `/healthz`. It shows no keys and no values, and changes nothing.
pub struct Admin(TcpListener);

impl Admin {
    /// `setting` names the key to change if the address is taken.
    pub async fn bind(address: SocketAddr, setting: &str) -> Result<Admin> {
        let listener = TcpListener::bind(address).await;
        Ok(Admin(
            listener.with_context(|| format!("cannot listen on {address}; free that port or change `{setting}`"))?,
        ))
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }

    pub async fn serve(self, metrics: impl Fn() -> Vec<u8> + Send + Sync + 'static) {
        let metrics = Arc::new(metrics);
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = self.0.accept().await else {
                time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let metrics = metrics.clone();
            let service = service_fn(move |request| ready(Ok::<_, Infallible>(answer(&request, &*metrics))));
            tokio::spawn(async move {
                let connection =
                    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
                let _ = time::timeout(CONNECTION_LIFE, connection).await;
                drop(place);
            });
        }
    }
}

fn answer<B>(request: &Request<B>, metrics: &dyn Fn() -> Vec<u8>) -> Response<Full<Bytes>> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => (StatusCode::OK, metrics().into()),
        // Not tied to freshness, or one broken pipeline would take every pod out of service at once.
        (&Method::GET | &Method::HEAD, "/healthz") => (StatusCode::OK, "ok\n".into()),
        _ => (StatusCode::NOT_FOUND, "this port has GET /metrics and GET /healthz\n".into()),
    };
    let response = Response::builder().status(status).header(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
    response.body(Full::new(body)).expect("the header is valid")
}
