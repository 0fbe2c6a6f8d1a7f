//! A client's request that the sidecar start again, with its configuration's file as it is now.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::{
    sync::{Mutex, Notify},
    task::spawn_blocking,
};

use crate::{caller::Caller, telemetry::audit::Audit};

/// Says why a new start would be worse than going on, if it would. It may block.
pub type ReloadCheck = Arc<dyn Fn() -> Result<()> + Send + Sync>;

pub struct Reloads {
    /// Only a program that can start itself again gives one.
    pub check: OnceLock<ReloadCheck>,
    pub granted: Notify,
    /// A judgement takes a process, so there is one at a time.
    turn: Mutex<()>,
    audit: Option<Arc<Audit>>,
}

impl Reloads {
    pub fn new(audit: Option<Arc<Audit>>) -> Reloads {
        Reloads { check: OnceLock::new(), granted: Notify::new(), turn: Mutex::default(), audit }
    }

    pub async fn ask(&self, caller: Caller) -> Result<()> {
        let check = self.check.get().context("this sidecar is a part of another program; restart that")?.clone();
        let _permit = self.turn.try_lock().ok().context("another reload is being tried; wait for it")?;
        let verdict = spawn_blocking(move || check()).await?;
        verdict.inspect_err(|error| tracing::warn!(error = format!("{error:#}"), "a reload is refused"))?;
        // It bears on every key of this pod.
        self.audit.iter().for_each(|audit| audit.record(caller, "reload", ("prefix", b""), json!({})));
        self.granted.notify_one();
        Ok(())
    }
}
