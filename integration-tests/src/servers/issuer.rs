//! An OAuth issuer on loopback, whose tokens the stack's brokers accept.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use serde_json::json;
use tiny_http::{Response, Server};

use crate::{checkout::repository, shell::run};

pub const CLIENT_SECRET: &str = "s3cret+/%";
/// The signing key, as in `issuer-keys.json`.
const KEY: &str = "only-for-the-tests-of-fenceline!";

pub(crate) fn keys_url() -> String {
    format!("file:{}", repository("integration-tests/stack/issuer-keys.json").display())
}

/// A signed token of the user `fenceline`.
pub fn token(life_s: i64) -> String {
    let now_s = fenceline_service::unix_ms() / 1000;
    let claims = json!({"iss": "tests", "sub": "fenceline", "aud": "kafka", "iat": now_s, "exp": now_s + life_s});
    let signed =
        [json!({"alg": "HS256", "kid": "test"}), claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature =
        run(&format!("openssl dgst -sha256 -hmac '{KEY}' -binary | basenc --base64url | tr -d '=\n'"), &signed);
    format!("{signed}.{}", signature.trim())
}

/// A token endpoint for the client credentials grant.
pub struct Issuer {
    pub url: String,
    /// The number of tokens issued.
    pub issued: Arc<AtomicUsize>,
}

impl Issuer {
    /// Serves the client `fenceline` with the scope `bus`, until this process ends. Tokens last `life_s` seconds.
    pub fn start(life_s: i64) -> Issuer {
        let server = Server::http("127.0.0.1:0").expect("a port is free");
        let issuer = Issuer { url: format!("http://{}/token", server.server_addr()), issued: Arc::default() };
        let (issued, expected) =
            (issuer.issued.clone(), format!("Basic {}", STANDARD.encode("fenceline:s3cret%2B%2F%25")));
        thread::spawn(move || {
            for mut request in server.incoming_requests() {
                let form = std::io::read_to_string(request.as_reader()).unwrap_or_default();
                let is_known = request
                    .headers()
                    .iter()
                    .any(|header| header.field.equiv("Authorization") && header.value == *expected);
                let (status, body) = if is_known && form == "grant_type=client_credentials&scope=bus" {
                    issued.fetch_add(1, Relaxed);
                    (200, json!({"access_token": token(life_s), "token_type": "Bearer", "expires_in": life_s}))
                } else {
                    (401, json!({"error": "invalid_client"}))
                };
                let _ = request.respond(Response::from_string(body.to_string()).with_status_code(status));
            }
        });
        issuer
    }
}
