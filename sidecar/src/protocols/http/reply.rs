//! Encodes HTTP responses.

use fenceline_core::{Found, Gate, Lag, Miss, Receipt, Refusal};
use fenceline_schemas::Position;
use serde::Serialize;
use serde_json::json;

use super::{bad_request::BadRequest, frame::Head};
use crate::{
    loaders::{LoadFailure, LoadFailureKind, ValueStream},
    protocols::streamed::pieces,
    server::Deferred,
};

const JSON: &str = "application/json";

/// Writes one response.
pub struct Reply<'a> {
    pub out: &'a mut Vec<u8>,
    /// The connection closes after this response.
    pub closes: bool,
    /// Set for the response to a HEAD request.
    pub omits_body: bool,
}

impl<'a> Reply<'a> {
    pub fn new(out: &'a mut Vec<u8>, head: &Head<'_>) -> Reply<'a> {
        Reply { out, closes: head.closes, omits_body: false }
    }

    /// Encodes into a buffer of its own, for a deferred reply. Also returns what `write` returned.
    pub fn collect<T>(closes: bool, write: impl FnOnce(Reply<'_>) -> T) -> (Vec<u8>, T) {
        let mut out = Vec::new();
        let rest = write(Reply { out: &mut out, closes, omits_body: false });
        (out, rest)
    }

    #[inline]
    fn write<const N: usize>(&mut self, parts: [&str; N]) {
        parts.iter().for_each(|part| self.out.extend_from_slice(part.as_bytes()));
    }

    #[inline]
    fn start(&mut self, status: &str) {
        self.write(["HTTP/1.1 ", status]);
        if self.closes {
            self.header("Connection", "close");
        }
    }

    #[inline]
    fn header(&mut self, name: &str, value: &str) {
        self.write(["\r\n", name, ": ", value]);
    }

    #[inline]
    fn number(&mut self, name: &str, value: impl itoa::Integer) {
        self.header(name, itoa::Buffer::new().format(value));
    }

    fn end_with_json(mut self, body: &[u8]) {
        self.header("Content-Type", JSON);
        self.number("Content-Length", body.len() + 1);
        self.write(["\r\n\r\n"]);
        if !self.omits_body {
            self.out.extend_from_slice(body);
            self.out.push(b'\n');
        }
    }

    pub fn json(mut self, status: &str, headers: &[(&str, &str)], body: &impl Serialize) {
        self.start(status);
        headers.iter().for_each(|(name, value)| self.header(name, value));
        self.end_with_json(&serde_json::to_vec(body).expect("the body has string keys"));
    }

    #[inline]
    fn start_hit(&mut self, hit: &Found<'_>) {
        self.start(if hit.value.is_none() { "410 Gone" } else { "200 OK" });
        self.number("Fenceline-Staleness-Ms", hit.staleness_ms());
        if let Some(version) = hit.version {
            self.number("Fenceline-Version", version.0);
        }
        if let Some(ttl) = hit.ttl() {
            self.number("Fenceline-TTL", ttl.as_millis() as u64);
            self.write(["ms"]);
        }
        if hit.is_expired() {
            self.header("Fenceline-Expired", "true");
        }
        if let Some(lease) = hit.refresh {
            self.header("Fenceline-Lease", &lease.to_string());
        }
        if let Some(trace) = hit.trace {
            self.header("Fenceline-Receipt", &trace.receipt.to_string());
            self.number("Fenceline-Age-Ms", trace.age_ms());
        }
    }

    pub fn found(mut self, hit: &Found<'_>) {
        self.start_hit(hit);
        let Some(value) = hit.value else {
            return self.end_with_json(br#"{"code":"ABSENT","message":"there is no such row or object"}"#);
        };
        self.number("Content-Length", value.len());
        self.write(["\r\n\r\n"]);
        value.write_to(self.out);
    }

    /// Writes the head, and returns the body as a deferred reply.
    pub fn stream(mut self, hit: &Found<'_>, stream: ValueStream) -> Deferred {
        self.start_hit(hit);
        self.number("Content-Length", stream.length);
        self.write(["\r\n\r\n"]);
        pieces(stream, b"")
    }

    pub fn failed(self, LoadFailure { reason, message }: &LoadFailure) {
        let (status, headers): (_, &[_]) = match reason {
            LoadFailureKind::BadKey => ("400 Bad Request", &[]),
            LoadFailureKind::Shed(_) | LoadFailureKind::Busy | LoadFailureKind::BreakerOpen => {
                ("503 Service Unavailable", &[("Retry-After", "1")])
            }
            LoadFailureKind::Timeout => ("504 Gateway Timeout", &[]),
            _ => ("502 Bad Gateway", &[]),
        };
        self.json(status, headers, &json!({"code": reason.code(), "message": message, "reason": reason.name()}));
    }

    pub fn miss(mut self, miss: &Miss) {
        self.start("404 Not Found");
        self.header("Fenceline-Lease", &miss.lease.to_string());
        self.header("Fenceline-Origin", if miss.may_load.is_ok() { "go" } else { "shed" });
        self.end_with_json(
            br#"{"code":"MISS","message":"read the value from its source, then PUT it with this Fenceline-Lease"}"#,
        );
    }

    /// `may_load` is given for a read, and says whether the budget lets the client go to the origin.
    pub fn stale(self, gate: &Gate, lag: Lag, may_load: Option<bool>) {
        let body = json!({
            "code": "STALE",
            "message": format!("freshness cannot be proved: {}", lag.cause.advice()),
            "reason": lag.cause.name(),
            "source": gate.names()[lag.source],
            "lag_ms": lag.lag.map(|lag| lag.as_millis() as u64),
            "max_lag_ms": gate.max_lag().as_millis() as u64,
        });
        let headers = [("Retry-After", "1"), ("Fenceline-Origin", if may_load == Some(true) { "go" } else { "shed" })];
        self.json("503 Service Unavailable", &headers[..1 + usize::from(may_load.is_some())], &body);
    }

    pub fn stored(mut self, receipt: Option<Receipt>) {
        self.start("204 No Content");
        if let Some(receipt) = receipt {
            self.header("Fenceline-Receipt", &receipt.to_string());
        }
        self.write(["\r\n\r\n"]);
    }

    pub fn refused(self, refusal: Refusal) {
        let status = match refusal.code() {
            "INVALID" => "422 Unprocessable Content",
            "UNAVAILABLE" => "503 Service Unavailable",
            "FULL" => "507 Insufficient Storage",
            "TOO_LARGE" => "413 Content Too Large",
            _ => "409 Conflict",
        };
        self.json(status, &[], &json!({"code": refusal.code(), "message": refusal.advice(), "reason": refusal.name()}));
    }

    /// `position` is `None` if the invalidation is only queued.
    pub fn invalidated(mut self, position: Option<Position>) {
        let Some(position) = position else {
            return self.json(
                "202 Accepted",
                &[],
                &json!({"code": "QUEUED", "message": "applied in this pod, and queued until the bus is back"}),
            );
        };
        self.start("204 No Content");
        self.header("Fenceline-Position", &position.to_string());
        self.write(["\r\n\r\n"]);
    }

    pub fn reloading(self, verdict: anyhow::Result<()>) {
        let (status, code, message) = match verdict {
            Ok(()) => ("202 Accepted", "RELOADING", "the sidecar closes its connections and starts again".to_owned()),
            Err(error) => ("409 Conflict", "NOT_RELOADED", format!("{error:#}")),
        };
        self.json(status, &[], &json!({"code": code, "message": message}));
    }

    pub fn bad_request(self, bad: BadRequest) {
        let body = |code: &str, message: &str| json!({"code": code, "message": message});
        match bad {
            BadRequest::Malformed(message) => self.json("400 Bad Request", &[], &body("INVALID", &message)),
            BadRequest::ForgedLease => self.refused(Refusal::ForgedLease),
            BadRequest::TooLarge(status, message) => self.json(status, &[], &body("TOO_LARGE", &message)),
            BadRequest::NoSuchRoute => {
                self.json(
                    "404 Not Found",
                    &[],
                    &body(
                        "NO_ROUTE",
                        "the routes are /v1/keys/{key}, /v1/prefixes/{prefix}, /v1/status, /v1/hot, /v1/queries, /v1/explain and /v1/reload",
                    ),
                );
            }
            BadRequest::WrongMethod(allowed) => {
                self.json(
                    "405 Method Not Allowed",
                    &[("Allow", allowed)],
                    &body("INVALID", &format!("this route takes {allowed}")),
                );
            }
        }
    }
}
