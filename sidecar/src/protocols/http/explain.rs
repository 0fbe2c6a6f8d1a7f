//! `POST /v1/explain`, which gives a statement's tags.

use serde::Deserialize;
use serde_json::json;

use super::{bad_request::BadRequest, reply::Reply};
use crate::{operations::Statement, protocols::Backend, server::Deferred};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    sql: String,
    /// As for FL.QUERY.
    #[serde(default)]
    parameters: Vec<String>,
    #[serde(default)]
    search_path: Vec<String>,
    source: Option<String>,
}

pub fn explain(backend: &Backend, body: &[u8], closes: bool) -> Result<Deferred, BadRequest> {
    let malformed = |why| BadRequest::Malformed(format!("send JSON such as {{\"sql\": \"select ...\"}}: {why}"));
    let body: Body = serde_json::from_slice(body).map_err(|error| malformed(error.to_string()))?;
    let statement = Statement::new(body.sql.as_bytes(), body.parameters.iter().map(String::as_bytes))
        .ok_or_else(|| malformed("a parameter is n, o, i and an integer, or t and text".to_owned()))?;
    let analysis = backend.queries.explain(body.source.as_deref(), body.search_path, statement);
    Ok(Box::pin(async move {
        let answer = match analysis.await {
            Ok((_, reads)) => {
                json!({"tags": Vec::from_iter(reads.tags.iter().map(|tag| String::from_utf8_lossy(tag)))})
            }
            Err((_, reason)) => json!(reason),
        };
        Reply::collect(closes, |reply| reply.json("200 OK", &[], &answer)).0.into()
    }))
}
