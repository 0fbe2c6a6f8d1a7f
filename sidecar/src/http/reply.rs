use bytes::Bytes;
use fenceline_schemas::Position;
use http_body_util::Full;
use hyper::{
    Response, StatusCode,
    header::{ALLOW, CONTENT_TYPE, HeaderValue, RETRY_AFTER},
};
use serde::Serialize;
use serde_json::json;

use super::request::BadRequest;
use crate::{
    cache::{Hit, Lag, Lease, Refusal},
    service::Service,
};

pub type Reply = Response<Full<Bytes>>;

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply
}

pub fn json(status: StatusCode, body: &impl Serialize) -> Reply {
    let mut text = serde_json::to_vec(body).expect("the body has string keys");
    text.push(b'\n');
    let mut reply = empty(status).map(|_| text.into());
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    reply
}

fn with_token(mut reply: Reply, name: &'static str, token: impl ToString) -> Reply {
    reply.headers_mut().insert(name, HeaderValue::try_from(token.to_string()).expect("a token is printable"));
    reply
}

pub fn hit(hit: Hit) -> Reply {
    let mut reply = Reply::new(hit.value.into());
    let headers = reply.headers_mut();
    headers.insert("fenceline-staleness-ms", (hit.staleness.as_nanos().div_ceil(1_000_000) as u64).into());
    if let Some(version) = hit.version {
        headers.insert("fenceline-version", version.0.into());
    }
    match hit.ttl {
        Some(ttl) => with_token(reply, "fenceline-ttl", format_args!("{}ms", ttl.as_millis())),
        None => reply,
    }
}

pub fn miss(lease: Lease) -> Reply {
    let body =
        json!({"code": "MISS", "message": "read the value from its source, then PUT it with this Fenceline-Lease"});
    with_token(json(StatusCode::NOT_FOUND, &body), "fenceline-lease", lease)
}

/// `go` is given for a read.
pub fn stale(service: &Service, lag: Lag, go: Option<bool>) -> Reply {
    let body = json!({
        "code": "STALE",
        "message": format!("freshness cannot be proved: {}", lag.cause.advice()),
        "reason": lag.cause.name(),
        "source": service.cache.gate.names()[lag.source],
        "lag_ms": lag.lag.map(|lag| lag.as_millis() as u64),
        "max_lag_ms": service.freshness.max_lag.as_millis() as u64,
    });
    let mut reply = json(StatusCode::SERVICE_UNAVAILABLE, &body);
    reply.headers_mut().insert(RETRY_AFTER, 1.into());
    match go {
        Some(go) => with_token(reply, "fenceline-origin", if go { "go" } else { "shed" }),
        None => reply,
    }
}

pub fn refused(refusal: Refusal) -> Reply {
    let (status, code) = match refusal {
        Refusal::ForgedLease => (StatusCode::UNPROCESSABLE_ENTITY, "INVALID"),
        Refusal::Full => (StatusCode::INSUFFICIENT_STORAGE, "FULL"),
        _ => (StatusCode::CONFLICT, "FENCED"),
    };
    json(status, &json!({"code": code, "message": refusal.advice(), "reason": refusal.name()}))
}

pub fn invalidated(position: Option<Position>) -> Reply {
    match position {
        Some(position) => with_token(empty(StatusCode::NO_CONTENT), "fenceline-position", position),
        None => json(
            StatusCode::ACCEPTED,
            &json!({"code": "QUEUED", "message": "applied in this pod, and queued until the bus is back"}),
        ),
    }
}

pub fn bad_request(bad: BadRequest) -> Reply {
    let error = |status, code: &str, message: &str| json(status, &json!({"code": code, "message": message}));
    match bad {
        BadRequest::Malformed(message) => error(StatusCode::BAD_REQUEST, "INVALID", &message),
        BadRequest::ForgedLease => refused(Refusal::ForgedLease),
        BadRequest::TooLarge(status, message) => error(status, "TOO_LARGE", &message),
        BadRequest::NoSuchRoute => error(
            StatusCode::NOT_FOUND,
            "NO_ROUTE",
            "the routes are /v1/keys/{key}, /v1/prefixes/{prefix} and /v1/status",
        ),
        BadRequest::WrongMethod(allowed) => {
            let mut reply = error(StatusCode::METHOD_NOT_ALLOWED, "INVALID", &format!("this route takes {allowed}"));
            reply.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            reply
        }
    }
}
