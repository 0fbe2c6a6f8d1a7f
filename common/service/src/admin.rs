//! The admin port: metrics, health and a status page over HTTP.

use std::{
    convert::Infallible,
    future::ready,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Method, Request, Response, StatusCode, header::CONTENT_TYPE, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, sync::Semaphore, time};

/// Further connections wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 32;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// What a process shows on its admin port. A function that renders the metrics implements this too.
pub trait Pages: Send + Sync + 'static {
    fn metrics(&self) -> Vec<u8>;

    /// Never tied to freshness, or one broken pipeline would take every pod out of service at once.
    fn health(&self) -> Result<(), String> {
        Ok(())
    }

    /// Whether a roll-out may go on and end the replica before this one.
    fn readiness(&self) -> Result<(), String> {
        self.health()
    }

    /// The status page, in HTML.
    fn status(&self) -> Option<String> {
        None
    }
}

impl<F: Fn() -> Vec<u8> + Send + Sync + 'static> Pages for F {
    fn metrics(&self) -> Vec<u8> {
        self()
    }
}

/// Binds a TCP port. `setting` is named in the error. On a host with no IPv6, `[::]` falls back to `0.0.0.0`.
pub async fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener> {
    let listener = match TcpListener::bind(address).await {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        listener => listener,
    };
    listener.with_context(|| format!("cannot listen on {address}; free that port or change `{setting}`"))
}

/// The admin port's listener. The port is read-only, and shows no keys or values.
pub struct AdminPort(TcpListener);

impl AdminPort {
    pub async fn bind(address: SocketAddr, setting: &str) -> Result<AdminPort> {
        listen(address, setting).await.map(AdminPort)
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }

    pub async fn serve(self, pages: impl Pages) {
        let pages = Arc::new(pages);
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((stream, _)) = self.0.accept().await else {
                time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let pages = pages.clone();
            let service = service_fn(move |request| ready(Ok::<_, Infallible>(answer(&request, &*pages))));
            tokio::spawn(async move {
                let connection =
                    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
                let _ = time::timeout(CONNECTION_TIMEOUT, connection).await;
                drop(permit);
            });
        }
    }
}

fn answer<B>(request: &Request<B>, pages: &dyn Pages) -> Response<Full<Bytes>> {
    let found = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => None,
        "/metrics" => Some((StatusCode::OK, TEXT, pages.metrics().into())),
        "/healthz" => {
            Some(match if request.uri().query() == Some("ready=1") { pages.readiness() } else { pages.health() } {
                Ok(()) => (StatusCode::OK, TEXT, "ok\n".into()),
                Err(why) => (StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{why}\n").into()),
            })
        }
        "/" => pages.status().map(|html| (StatusCode::OK, "text/html; charset=utf-8", html.into())),
        _ => None,
    };
    let (status, content_type, body) =
        found.unwrap_or((StatusCode::NOT_FOUND, TEXT, "this port has GET /metrics and GET /healthz\n".into()));
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, content_type)
        .body(Full::new(body))
        .expect("the header is valid")
}
