//! The webhook: `POST /inject` over TLS.

use std::{convert::Infallible, pin::Pin, sync::Arc, time::Duration};

use anyhow::Result;
use bytes::Bytes;
use fenceline_service::{AdminPort, Registry, listen, metrics};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Method, Request, Response, StatusCode, body::Incoming, header::CONTENT_TYPE, server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use openssl::ssl::Ssl;
use prometheus::{IntCounterVec, IntGauge};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_openssl::SslStream;

use crate::{certificate::Certificate, review, settings::Webhook};

/// The API server takes objects of 3 MiB, and a review may hold two.
const MAX_REVIEW_BYTES: usize = 7 << 20;
const MAX_CONNECTIONS: u32 = 256;
/// The API server waits no longer than this for any webhook.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
const DRAIN_DEADLINE: Duration = Duration::from_secs(2);

metrics! {
    struct Metrics {
        certificate_expiry_timestamp_seconds: IntGauge("When the certificate in use ends."),
        admissions: IntCounterVec("Reviews by outcome.", ["outcome"]),
    }
}

struct State {
    webhook: Webhook,
    certificate: Certificate,
    admissions: IntCounterVec,
}

/// The webhook server, with its ports bound.
pub struct Injector {
    state: Arc<State>,
    listener: TcpListener,
    admin: AdminPort,
    registry: Registry,
}

impl Injector {
    pub async fn bind(webhook: Webhook) -> Result<Injector> {
        let registry = Registry::new("injector");
        let Metrics { certificate_expiry_timestamp_seconds: expiry, admissions } = Metrics::register(&registry);
        let certificate = Certificate::load([webhook.certificate.clone(), webhook.key.clone()], expiry)?;
        review::OUTCOMES.iter().for_each(|outcome| drop(admissions.with_label_values(&[outcome])));
        let (listener, admin) =
            (listen(webhook.listen, "--listen").await?, AdminPort::bind(webhook.admin, "--admin").await?);
        tracing::info!(address = %listener.local_addr()?, admin = %admin.address()?, "injector listening");
        Ok(Injector { state: Arc::new(State { webhook, certificate, admissions }), listener, admin, registry })
    }

    /// Serves until `shutdown`, then finishes the reviews under way.
    pub async fn run(self, shutdown: impl Future<Output = ()>) {
        let Injector { state, listener, admin, registry } = self;
        let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
        let accept = async {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let state = state.clone();
                tokio::spawn(async move {
                    if let Ok(Err(error)) = timeout(CONNECTION_TIMEOUT, state.serve(stream)).await {
                        tracing::debug!(%error, "a connection failed");
                    }
                    drop(permit);
                });
            }
        };
        let rotate = async {
            loop {
                sleep(Duration::from_secs(1)).await;
                state.certificate.reload();
            }
        };
        tokio::select! {
            () = admin.serve(move || registry.render()) => {}
            () = accept => {}
            () = rotate => {}
            () = shutdown => {}
        }
        let _ = timeout(DRAIN_DEADLINE, permits.acquire_many(MAX_CONNECTIONS)).await;
    }
}

impl State {
    /// Serves one review per connection, so that the API server holds no idle connection to a replica that has stopped.
    async fn serve(&self, stream: TcpStream) -> Result<()> {
        let mut stream = SslStream::new(Ssl::new(self.certificate.acceptor().context())?, stream)?;
        Pin::new(&mut stream).accept().await?;
        let service = service_fn(|request| async {
            let (status, kind, body) = match self.answer(request).await {
                Ok(review) => (StatusCode::OK, "application/json", review),
                Err((status, why)) => (status, "text/plain", format!("{why}\n")),
            };
            let response =
                Response::builder().status(status).header(CONTENT_TYPE, kind).body(Full::new(Bytes::from(body)));
            Ok::<_, Infallible>(response.expect("the header is valid"))
        });
        Ok(http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service).await?)
    }

    async fn answer(&self, request: Request<Incoming>) -> Result<String, (StatusCode, &'static str)> {
        if (request.method(), request.uri().path()) != (&Method::POST, "/inject") {
            return Err((StatusCode::NOT_FOUND, "this port has POST /inject"));
        }
        let body = Limited::new(request.into_body(), MAX_REVIEW_BYTES).collect().await;
        let body =
            body.map_err(|_| (StatusCode::PAYLOAD_TOO_LARGE, "the review is cut short, or over 7 MiB"))?.to_bytes();
        let answered = serde_json::from_slice(&body).ok().and_then(|review| review::answer(&self.webhook, &review));
        let (review, outcome) =
            answered.ok_or((StatusCode::BAD_REQUEST, "send an AdmissionReview of admission.k8s.io/v1"))?;
        self.admissions.with_label_values(&[outcome]).inc();
        Ok(review.to_string())
    }
}
