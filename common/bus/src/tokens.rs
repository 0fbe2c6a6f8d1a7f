//! Getting an OAuth token from an issuer, a file or a command.

use std::{
    io::Read,
    process::{Command, Stdio},
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use fenceline_config::{Auth, Secret, TokenSource};
use fenceline_service::{http_client, unix_ms};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_BYTES: u64 = 64 << 10;
/// For a token that does not say how long it lasts.
const DEFAULT_LIFE_MS: i64 = 600_000;

/// It is a secret, so it has no `Debug`.
#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    pub text: String,
    pub expires_ms: i64,
}

pub fn fetch(source: &TokenSource) -> Result<Token> {
    parse(&match source {
        TokenSource::File(path) => Secret::File(path.clone()).reveal().map_err(|why| anyhow!(why))?,
        TokenSource::Command(words) => run_command(words).with_context(|| format!("`token_command` {}", words[0]))?,
        TokenSource::Issuer { url, client_id, client_secret, fields } => {
            let client = authorization(client_id, client_secret).map_err(|why| anyhow!(why))?;
            request_token(url, &client, fields).with_context(|| format!("POST {url}"))?
        }
    })
}

/// Checks that the source's secrets can be read, without contacting an issuer.
pub fn check(source: &TokenSource) -> Result<()> {
    let read = match source {
        TokenSource::File(path) => Secret::File(path.clone()).reveal(),
        TokenSource::Command(_) => return Ok(()),
        TokenSource::Issuer { client_id, client_secret, .. } => authorization(client_id, client_secret),
    };
    read.map(drop).map_err(|why| anyhow!(why))
}

/// Parses a bare token, or an issuer's JSON response.
fn parse(answer: &str) -> Result<Token> {
    let json: Value = serde_json::from_str(answer).unwrap_or_default();
    let text = if json.is_object() { json["access_token"].as_str().unwrap_or_default() } else { answer.trim() };
    let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte);
    ensure!(!text.is_empty() && text.bytes().all(is_legal), "that is neither a token nor JSON with an `access_token`");
    let claims = text.split('.').nth(1).and_then(|claims| URL_SAFE_NO_PAD.decode(claims).ok());
    let claimed_s = claims.and_then(|claims| serde_json::from_slice::<Value>(&claims).ok()?["exp"].as_i64());
    let life_s = json["expires_in"].as_i64().or_else(|| json["expires_in"].as_str()?.parse().ok());
    let expires_ms = match (claimed_s, life_s) {
        (Some(at_s), _) => at_s.saturating_mul(1000),
        (None, life_s) => {
            unix_ms().saturating_add(life_s.map_or(DEFAULT_LIFE_MS, |life_s| life_s.saturating_mul(1000)))
        }
    };
    ensure!(expires_ms > unix_ms(), "the token has expired");
    Ok(Token { text: text.to_owned(), expires_ms })
}

fn run_command(words: &[String]) -> Result<String> {
    let mut child = Command::new(&words[0]).args(&words[1..]).stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let (output, (sender, receiver)) = (child.stdout.take().expect("it is piped"), mpsc::channel());
    thread::spawn(move || sender.send(std::io::read_to_string(output.take(MAX_BYTES))));
    let ends_ms = unix_ms() + TIMEOUT.as_millis() as i64;
    let printed = receiver.recv_timeout(TIMEOUT);
    // The command may close its output and go on running.
    while child.try_wait()?.is_none() && unix_ms() < ends_ms {
        thread::sleep(Duration::from_millis(10));
    }
    let Some((status, printed)) = child.try_wait()?.zip(printed.ok()) else {
        child.kill().and_then(|()| child.wait())?;
        bail!("it did not end in time");
    };
    ensure!(status.success(), "it ended with {status}");
    Ok(printed?)
}

/// OAuth has the id and the secret form-encoded before they go into HTTP's Basic scheme.
fn authorization(id: &Secret, secret: &Secret) -> Result<String, String> {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    let encode =
        |part: &Secret| part.reveal().map(|text| Secret::Inline(utf8_percent_encode(&text, ESCAPED).to_string()));
    Auth::Basic { user: encode(id)?, password: encode(secret)? }.reveal()
}

fn request_token(url: &str, client: &str, fields: &[(&str, String)]) -> Result<String> {
    let agent: ureq::Agent = http_client(TIMEOUT).max_redirects(0).build().into();
    let form =
        [("grant_type", "client_credentials")].into_iter().chain(fields.iter().map(|(name, value)| (*name, &**value)));
    let mut response = agent.post(url).header("Authorization", client).send_form(form)?;
    let body = response.body_mut().with_config().limit(MAX_BYTES).read_to_string()?;
    if response.status() != 200 {
        let error = serde_json::from_str::<Value>(&body).unwrap_or_default()["error"].as_str().map(str::to_owned);
        bail!(
            "it answered {} {}; check `client_id`, `client_secret` and `scope`",
            response.status().as_u16(),
            error.unwrap_or_default()
        );
    }
    Ok(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn life_comes_from_the_claims_or_the_issuer_and_no_error_quotes_a_token() {
        let life_s = |answer: &str| parse(answer).map(|token| (token.expires_ms - unix_ms() + 500) / 1000);
        let jwt = |exp: i64| format!("e30.{}.c2ln\n", URL_SAFE_NO_PAD.encode(format!("{{\"exp\":{exp}}}")));
        assert_eq!(parse(&jwt(4_000_000_000)).unwrap().expires_ms, 4_000_000_000_000);
        assert_eq!(
            [r#"{"access_token":"a","expires_in":"70"}"#, "opaque"].map(|answer| life_s(answer).unwrap()),
            [70, 600]
        );
        for bad in [&jwt(1), "", "secret with spaces", r#"{"token":"secret"}"#] {
            assert!(!life_s(bad).unwrap_err().to_string().contains("secret"));
        }
    }
}
