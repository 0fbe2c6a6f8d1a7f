//! A stand-in for a schema registry, since neither Confluent's nor Apicurio's server is on Maven Central.
//! It has the parts of Confluent's API that we read, and enough of Apicurio's version 2 for its real converter.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    thread,
};

use serde_json::{Value, json};
use tiny_http::{Header, Request, Response, Server};

/// Global ids are this far above content ids, so that a reader which confuses them finds nothing.
const GLOBAL_BASE: u64 = 1000;

struct Artifact {
    name: String,
    content: String,
    references: Value,
}

#[derive(Default)]
struct State {
    /// By content id, which is also the version.
    artifacts: BTreeMap<u64, Artifact>,
    down: bool,
    requests: usize,
}

/// A running registry, which stops when it is dropped.
pub struct SchemaRegistry {
    pub url: String,
    state: Arc<Mutex<State>>,
    server: Arc<Server>,
}

impl SchemaRegistry {
    /// Reads need this `Authorization` header, if one is given.
    pub fn start(authorization: Option<&'static str>) -> SchemaRegistry {
        let server = Arc::new(Server::http("127.0.0.1:0").expect("loopback has a free port"));
        let registry = SchemaRegistry {
            url: format!("http://{}", server.server_addr()),
            state: Arc::default(),
            server: server.clone(),
        };
        let state = registry.state.clone();
        thread::spawn(move || {
            for mut request in server.incoming_requests() {
                let (status, body) = answer(&mut state.lock().expect("no holder panics"), &mut request, authorization);
                let kind: Header = "Content-Type: application/json".parse().expect("the header is valid");
                let _ = request.respond(Response::from_string(body).with_status_code(status).with_header(kind));
            }
        });
        registry
    }

    pub fn insert(&self, id: u64, schema: &str) {
        self.state()
            .artifacts
            .insert(id, Artifact { name: String::new(), content: schema.to_owned(), references: json!([]) });
    }

    /// While the registry is down, look-ups by id get 503.
    pub fn set_down(&self, down: bool) {
        self.state().down = down;
    }

    pub fn requests(&self) -> usize {
        self.state().requests
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }
}

impl Drop for SchemaRegistry {
    fn drop(&mut self) {
        self.server.unblock();
    }
}

fn header(request: &Request, name: &'static str) -> Option<String> {
    request.headers().iter().find(|header| header.field.equiv(name)).map(|header| header.value.to_string())
}

fn answer(state: &mut State, request: &mut Request, authorization: Option<&str>) -> (u16, String) {
    state.requests += 1;
    let url = request.url().split('?').next().unwrap_or_default().trim_start_matches("/apis/registry/v2").to_owned();
    let path: Vec<_> = url.split('/').skip(1).collect();
    let find = |id: &str, base: u64| state.artifacts.get(&id.parse::<u64>().ok()?.checked_sub(base)?);
    let (artifact, rest) = match path.as_slice() {
        ["groups", _, "artifacts"] => return register(state, request),
        _ if authorization.is_some() && header(request, "Authorization").as_deref() != authorization => {
            return (401, String::new());
        }
        ["ids" | "schemas", ..] if state.down => return (503, String::new()),
        ["schemas", "ids", id] => (find(id, 0), &["confluent"][..]),
        ["ids", "contentIds", id, rest @ ..] | ["groups", _, "artifacts", _, "versions", id, rest @ ..] => {
            (find(id, 0), rest)
        }
        ["ids", "globalIds", id, rest @ ..] => (find(id, GLOBAL_BASE), rest),
        _ => (None, &[][..]),
    };
    match (artifact, rest) {
        (Some(artifact), []) => (200, artifact.content.clone()),
        (Some(artifact), ["confluent"]) => (200, json!({"schema": artifact.content}).to_string()),
        (Some(artifact), ["references"]) => (200, artifact.references.to_string()),
        _ => (404, json!({"error_code": 40403}).to_string()),
    }
}

fn register(state: &mut State, request: &mut Request) -> (u16, String) {
    let name = header(request, "X-Registry-ArtifactId").unwrap_or_default();
    let body: Value = serde_json::from_reader(request.as_reader()).expect("the converter sends JSON");
    let content = body["content"].as_str().map_or_else(|| body.to_string(), str::to_owned);
    let known = state.artifacts.iter().find(|(_, artifact)| artifact.name == name && artifact.content == content);
    let id = known.map_or(state.artifacts.len() as u64 + 1, |(&id, _)| id);
    let references = body.get("references").cloned().unwrap_or(json!([]));
    let metadata = json!({"id": name, "type": "AVRO", "version": id.to_string(), "contentId": id, "globalId": GLOBAL_BASE + id, "references": references});
    state.artifacts.insert(id, Artifact { name, content, references });
    (200, metadata.to_string())
}
