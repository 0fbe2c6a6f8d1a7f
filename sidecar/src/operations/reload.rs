//! A client's request that the sidecar restart with the current configuration file.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use serde_json::json;
use tokio::{
    sync::{Mutex, Notify},
    task::spawn_blocking,
};

use crate::{caller::Caller, telemetry::audit::Audit};

/// Fails, with the reason, if a restart would be worse than carrying on. It may block.
pub type ReloadCheck = Arc<dyn Fn() -> Result<()> + Send + Sync>;

pub struct Reloads {
    /// Set only by a program that can restart itself.
    pub check: OnceLock<ReloadCheck>,
    pub granted: Notify,
    /// A check spawns a process, so only one runs at a time.
    turn: Mutex<()>,
    audit: Option<Arc<Audit>>,
}

impl Reloads {
    pub fn new(audit: Option<Arc<Audit>>) -> Reloads {
        Reloads { check: OnceLock::new(), granted: Notify::new(), turn: Mutex::default(), audit }
    }

    /// Runs the check, and signals `granted` if it passes.
    pub async fn request(&self, caller: Caller) -> Result<()> {
        let check = self.check.get().context("this sidecar is a part of another program; restart that")?.clone();
        let _permit = self.turn.try_lock().ok().context("another reload is being tried; wait for it")?;
        let verdict = spawn_blocking(move || check()).await?;
        verdict.inspect_err(|error| tracing::warn!(error = format!("{error:#}"), "a reload is refused"))?;
        // A reload affects every key of this pod, hence the empty prefix.
        self.audit.iter().for_each(|audit| audit.record(caller, "reload", ("prefix", b""), json!({})));
        self.granted.notify_one();
        Ok(())
    }
}
