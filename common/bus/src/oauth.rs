//! Keeps every Kafka client supplied with a token.
//!
//! librdkafka asks for a token only when a client is polled, and the clients that query topics and offsets never are.
//! So one thread renews the token, and sets it on all clients.

use std::{
    ffi::{CStr, CString, c_char},
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use anyhow::Result;
use fenceline_config::{OAuth, TokenSource};
use fenceline_service::unix_ms;
use parking_lot::Mutex;
use rdkafka::{bindings::rd_kafka_oauthbearer_set_token, types::RDKafka};

use crate::tokens::{self, Token};

const RETRY: Duration = Duration::from_secs(2);
/// A token file may be replaced at any time, so it is read again this often.
const FILE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_INTERVAL: Duration = Duration::from_secs(1800);

#[derive(Default)]
struct State {
    token: Option<Token>,
    /// The addresses of the clients' handles. Each is taken off before its client is destroyed.
    handles: Vec<usize>,
}

/// Holds the current token, and the clients that need the next one.
pub struct TokenRefresher {
    /// SASL extensions, as alternating names and values.
    extensions: Vec<CString>,
    state: Mutex<State>,
}

/// A client gets tokens until this is dropped. The client must outlive it.
pub struct TokenSubscription(Arc<TokenRefresher>, usize);

impl Drop for TokenSubscription {
    fn drop(&mut self) {
        self.0.state.lock().handles.retain(|&handle| handle != self.1);
    }
}

impl TokenRefresher {
    /// Starts the renewal thread, and does not wait for the issuer. Connections wait for the first token.
    pub fn start(OAuth { source, extensions }: &OAuth) -> Result<Arc<TokenRefresher>> {
        let extensions = extensions.iter().flat_map(|(name, value)| [name, value]).map(|text| CString::new(&**text));
        let refresher =
            Arc::new(TokenRefresher { extensions: extensions.collect::<Result<_, _>>()?, state: Mutex::default() });
        let (weak, source) = (Arc::downgrade(&refresher), source.clone());
        thread::Builder::new().name("oauth".to_owned()).spawn(move || renew(&weak, &source))?;
        Ok(refresher)
    }

    pub fn subscribe(self: &Arc<Self>, handle: *mut RDKafka) -> TokenSubscription {
        let (state, handle) = (&mut *self.state.lock(), handle.expose_provenance());
        state.handles.push(handle);
        state.token.iter().for_each(|token| self.set_token(token, handle));
        TokenSubscription(self.clone(), handle)
    }

    /// The caller must hold the lock on `state`.
    #[expect(unsafe_code)]
    fn set_token(&self, token: &Token, handle: usize) {
        let (text, mut why) = (CString::new(&*token.text).unwrap_or_default(), [0 as c_char; 256]);
        let mut extensions: Vec<_> = self.extensions.iter().map(|text| text.as_ptr()).collect();
        // SAFETY: the handle is on the list, so its client lives. The call copies the strings, and ends `why` with a NUL.
        let why = unsafe {
            rd_kafka_oauthbearer_set_token(
                std::ptr::with_exposed_provenance_mut(handle),
                text.as_ptr(),
                token.expires_ms,
                c"fenceline".as_ptr(),
                extensions.as_mut_ptr(),
                extensions.len(),
                why.as_mut_ptr(),
                why.len(),
            );
            CStr::from_ptr(why.as_ptr()).to_string_lossy()
        };
        if !why.is_empty() {
            tracing::error!(%why, "Kafka's client refuses the OAuth token; check `extensions` and `sasl.mechanism`");
        }
    }
}

/// Renews the token until no client is left. After a failure the last token stays in use.
fn renew(refresher: &Weak<TokenRefresher>, source: &TokenSource) {
    let mut has_failed = false;
    while refresher.strong_count() > 0 {
        let fetched = tokens::fetch(source);
        if let (Err(error), false) = (&fetched, std::mem::replace(&mut has_failed, fetched.is_err())) {
            tracing::error!(error = format!("{error:#}"), "cannot get an OAuth token for Kafka");
        }
        let mut pause = RETRY;
        if let (Ok(token), Some(refresher)) = (fetched, refresher.upgrade()) {
            let half_life = Duration::from_millis((token.expires_ms - unix_ms()).max(0).cast_unsigned() / 2);
            pause = half_life
                .clamp(RETRY, if matches!(source, TokenSource::File(_)) { FILE_INTERVAL } else { MAX_INTERVAL });
            let state = &mut *refresher.state.lock();
            if state.token.as_ref() != Some(&token) {
                state.handles.iter().for_each(|&handle| refresher.set_token(&token, handle));
                state.token = Some(token);
            }
        }
        thread::sleep(pause);
    }
}
