//! A namespace's HTTP origin.

use std::{io::Read, sync::Arc, time::Duration};

use fenceline_config as config;
use fenceline_config::Auth;
use fenceline_core::{Moment, Namespace, Refusal};
use fenceline_schemas::{MAX_KEY_BYTES, Version};
use fenceline_service::http_client;
use fenceline_tier::Breaker;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use ureq::{Agent, Body, http::Response};

use super::{LoadFailure, LoadFailureKind, Loaded, Reservation, SMALL_LOAD_BYTES, url};
use crate::{
    clock::Clock,
    depends,
    telemetry::degraded::{Degraded, Setting},
};

/// An origin's connections and breaker. It holds revealed secrets, so it has no `Debug`.
pub struct Origin {
    settings: config::Origin,
    agent: Agent,
    /// The `Authorization` header, or why the credentials could not be read.
    authorization: Result<Option<String>, String>,
    prefix_bytes: usize,
    max_value_bytes: usize,
    pub timeout: Duration,
    pub connections: Arc<Semaphore>,
    pub breaker: Mutex<Breaker>,
}

impl Origin {
    pub fn of(namespace: &Namespace, degraded: &mut Vec<Degraded>) -> Option<Origin> {
        let settings = namespace.origin.clone()?;
        let authorization = settings.auth.as_ref().map(Auth::reveal).transpose();
        let authorization = authorization.map_err(|why| format!("the credentials for {}: {why}", settings.server));
        degraded.extend(authorization.as_ref().err().map(|why| Setting::OriginAuth.unmet(why)));
        let connections = settings.connections as usize;
        let agent = http_client(settings.timeout)
            .timeout_connect(Some(settings.connect_timeout))
            .max_redirects(0)
            .max_idle_connections(connections)
            .max_idle_connections_per_host(connections)
            .input_buffer_size(64 << 10)
            .output_buffer_size(16 << 10)
            .user_agent(concat!("fenceline/", env!("CARGO_PKG_VERSION")));
        Some(Origin {
            authorization,
            agent: agent.build().into(),
            prefix_bytes: namespace.fixed_start.len(),
            max_value_bytes: namespace.max_value_bytes,
            timeout: settings.timeout,
            connections: Arc::new(Semaphore::new(connections)),
            breaker: Mutex::default(),
            settings,
        })
    }

    /// The key's URL, if it may be fetched now.
    pub fn admit(&self, key: &[u8], now: Moment) -> Result<String, LoadFailure> {
        if key.len() > MAX_KEY_BYTES {
            return Err(LoadFailure::new(LoadFailureKind::BadKey, "the key is over 1 KiB"));
        }
        // Never ask without the credentials: the origin may answer that a private row does not exist.
        self.authorization.as_ref().map_err(|why| LoadFailure::new(LoadFailureKind::Unreachable, why))?;
        let url = url::render(&self.settings, key, &key[self.prefix_bytes..])?;
        let open = || format!("{} keeps failing, so it is asked only once a second", self.settings.server);
        self.breaker
            .lock()
            .allows(now.since(Moment::START))
            .then_some(url)
            .ok_or_else(|| LoadFailure::new(LoadFailureKind::BreakerOpen, open()))
    }

    pub fn fetch(&self, url: &str, reservation: &mut Reservation<'_>, clock: &Clock) -> Result<Loaded, LoadFailure> {
        let (mut is_healthy, mut loaded) = self.request(url, reservation);
        if reservation.has_waited
            && matches!(
                loaded,
                Err(LoadFailure { reason: LoadFailureKind::Timeout | LoadFailureKind::Unreachable, .. })
            )
        {
            // The wait for transit budget used up the time, which is no fault of the origin's.
            (is_healthy, loaded) = self.request(url, reservation);
        }
        let broke_off =
            matches!(loaded, Err(LoadFailure { reason: LoadFailureKind::Timeout | LoadFailureKind::Unreachable, .. }));
        self.breaker.lock().record(is_healthy && !broke_off, clock.now().since(Moment::START));
        loaded
    }

    /// Sends one request. The flag says whether the status was that of a healthy server.
    fn request(&self, url: &str, reservation: &mut Reservation<'_>) -> (bool, Result<Loaded, LoadFailure>) {
        // A cache between here and the origin would answer from before the lease.
        let request = self.agent.get(url).header("Cache-Control", "no-cache");
        let request =
            self.authorization.iter().flatten().fold(request, |request, value| request.header("Authorization", value));
        let response = request.call().map_err(|error| self.failure(error));
        let is_overloaded = |response: &Response<Body>| response.status().is_server_error() || response.status() == 429;
        let is_healthy = response.as_ref().is_ok_and(|response| !is_overloaded(response));
        (is_healthy, response.and_then(|response| self.receive(response, reservation)))
    }

    /// Reads the body. Without a `Content-Length`, it reserves transit budget for the largest value allowed.
    fn body(&self, body: &mut Body, reservation: &mut Reservation<'_>) -> Result<Vec<u8>, LoadFailure> {
        let (max_length, mut bytes) =
            (body.content_length().map_or(self.max_value_bytes, |length| length as usize), Vec::new());
        let mut reader = body.as_reader();
        let mut read_past = |length: usize, bytes: &mut Vec<u8>| {
            let rest = (length + 1).saturating_sub(bytes.len());
            reader.by_ref().take(rest as u64).read_to_end(bytes).map_err(|error| self.failure(error.into()))
        };
        if max_length <= self.max_value_bytes && read_past(SMALL_LOAD_BYTES, &mut bytes)? > SMALL_LOAD_BYTES {
            reservation.take(max_length, 1)?;
            bytes.reserve_exact((max_length + 1).saturating_sub(bytes.len()));
            read_past(max_length, &mut bytes)?;
        }
        if max_length.max(bytes.len()) > self.max_value_bytes {
            Err(LoadFailure::invalid(Refusal::TooLarge))
        } else {
            Ok(bytes)
        }
    }

    fn receive(&self, mut response: Response<Body>, reservation: &mut Reservation<'_>) -> Result<Loaded, LoadFailure> {
        let (server, status) = (&self.settings.server, response.status().as_u16());
        match status {
            200 => {
                let bytes = self.body(response.body_mut(), reservation)?;
                Ok(Loaded::Value {
                    value: Some(reservation.block(bytes)),
                    version: self.version(&response)?,
                    depends: depends(&response)?,
                })
            }
            404 | 410 => {
                // Read only so that the connection can be used again.
                let mut body = response.body_mut().as_reader().take(self.max_value_bytes as u64);
                let _ = std::io::copy(&mut body, &mut std::io::sink());
                Ok(Loaded::Value { value: None, version: None, depends: depends(&response)? })
            }
            300..=399 => Err(LoadFailure::new(
                LoadFailureKind::Redirect,
                format!("{server} answered {status}, and redirects are not followed; give `origin` the final URL"),
            )),
            401 | 403 => Err(LoadFailure::new(
                LoadFailureKind::Status,
                format!("{server} answered {status}; check `origin_auth`"),
            )),
            _ => Err(LoadFailure::new(LoadFailureKind::Status, format!("{server} answered {status}"))),
        }
    }

    fn version(&self, response: &Response<Body>) -> Result<Option<Version>, LoadFailure> {
        let name = &self.settings.version_header;
        let Some(header) = response.headers().get(name) else { return Ok(None) };
        let number = header.to_str().ok().and_then(|text| text.trim_start_matches("W/").trim_matches('"').parse().ok());
        let bad = || format!("the origin's {name} is not an integer; name another `origin_version_header`");
        number.map(|number| Some(Version(number))).ok_or_else(|| LoadFailure::new(LoadFailureKind::BadValue, bad()))
    }

    fn failure(&self, error: ureq::Error) -> LoadFailure {
        let server = &self.settings.server;
        match error {
            ureq::Error::Timeout(_) => LoadFailure::timeout(&format!("{server} did not answer within its timeouts")),
            other => LoadFailure::new(LoadFailureKind::Unreachable, format!("{server}: {other}")),
        }
    }
}

fn depends(response: &Response<Body>) -> Result<Vec<Vec<u8>>, LoadFailure> {
    let lines = response.headers().get_all(depends::HEADER).iter().map(|line| line.as_bytes());
    let bad = || {
        LoadFailure::new(
            LoadFailureKind::BadValue,
            format!("the origin's {} must hold {}", depends::HEADER, depends::SYNTAX),
        )
    };
    depends::parse(lines).ok_or_else(bad)
}
