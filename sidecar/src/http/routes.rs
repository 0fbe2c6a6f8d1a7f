use fenceline_schemas::Invalidation;
use hyper::{Request, StatusCode, body::Incoming};

use super::{
    reply::{self, Reply},
    request::{self, BadRequest, Command},
};
use crate::{
    cache::{Fill, NotStored},
    service::{Answer, Service},
    status,
};

pub async fn answer(service: &Service, request: Request<Incoming>) -> Reply {
    execute(service, request).await.unwrap_or_else(|bad| {
        service.metrics.bad_requests.inc();
        reply::bad_request(bad)
    })
}

async fn execute(service: &Service, request: Request<Incoming>) -> Result<Reply, BadRequest> {
    let (head, body) = request.into_parts();
    Ok(match request::parse(&head)? {
        Command::Get(key, conditions) => match service.read(&key, conditions).await {
            Answer::Hit(hit) => reply::hit(hit),
            Answer::Miss(lease) => reply::miss(lease),
            Answer::Stale(stale) => reply::stale(service, stale.lag, Some(stale.go)),
        },
        Command::Put(key, fill) => {
            let namespace = service.cache.namespaces.of(&key);
            let value = request::value(body, namespace.max_value_bytes).await?;
            match service.fill(&key, namespace, Fill { value: &value, ..fill }) {
                Ok(()) => reply::empty(StatusCode::NO_CONTENT),
                Err(NotStored::Refused(refusal)) => reply::refused(refusal),
                Err(NotStored::Stale(lag)) => reply::stale(service, lag, None),
            }
        }
        Command::DeleteKey(key) => {
            reply::invalidated(service.invalidate(Invalidation::Deleted { key: key.into() }).await)
        }
        Command::DeletePrefix(prefix) => {
            reply::invalidated(service.invalidate(Invalidation::Prefix { prefix: prefix.into() }).await)
        }
        Command::Status => reply::json(StatusCode::OK, &status::status(service)),
    })
}
