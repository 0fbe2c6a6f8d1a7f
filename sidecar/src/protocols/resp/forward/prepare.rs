//! Decides whether a command goes to Redis, and checks and encodes one that does.

use std::sync::Arc;

use fenceline_tier::{Cmd, Error, Route, Session, Tier, Value};

use super::table::{Effect, Spec, find_spec};
use crate::protocols::resp::{
    context::Context,
    state::RespState,
    wire::{Arguments, ErrorReply},
};

/// A larger command for Redis is charged to the transit budget, and no batch grows past this.
pub const LARGE_COMMAND_BYTES: usize = 64 << 10;
pub const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot; give them one {tag}";
const NO_TIER: &str =
    "ERR this key is in a `shared` namespace, and there is no shared tier; add [shared_tier] to the configuration";

/// Where a command runs, judged by its keys.
#[derive(Clone, Copy)]
pub enum Place {
    /// In this pod.
    Local,
    /// In Redis.
    Shared(Spec),
    /// The command has both cached and `shared` keys.
    Mixed(Spec),
}

#[inline]
pub fn place(state: &RespState, words: Arguments<'_>) -> Place {
    let Some(spec) = state.has_shared_namespace.then(|| find_spec(words[0])).flatten() else { return Place::Local };
    let (mut has_cached, mut has_shared) = (false, false);
    for key in spec.keys(&words[1..]) {
        if state.is_shared(key) { has_shared = true } else { has_cached = true }
    }
    match (has_cached, has_shared) {
        (true, true) => Place::Mixed(spec),
        (true, false) => Place::Local,
        (false, _) => Place::Shared(spec),
    }
}

/// A command that is ready to be sent to Redis.
pub struct Prepared {
    pub(super) command: Cmd,
    /// `None` if the command has no key.
    pub(super) route: Option<Route>,
    /// Commands that follow it, to cap the TTL of each written key at its namespace's.
    pub(super) ttl_caps: Vec<Cmd>,
}

impl Prepared {
    /// A command such as PING, for a transaction that runs in Redis.
    pub fn keyless(name: &str, arguments: Arguments<'_>) -> Prepared {
        let command = Cmd::new().arg(name).arg(arguments.iter().flatten().collect::<Vec<_>>()).clone();
        Prepared { command, route: None, ttl_caps: Vec::new() }
    }

    /// Sends a command that needs no TTL cap, and returns Redis's reply.
    pub async fn ask(self, tier: &Tier, session: Session) -> Result<Value, Error> {
        tier.send_one(route_or_any(tier, self.route), session, self.command).await
    }
}

/// The shared tier, or the error for a sidecar that has none.
pub fn tier(context: &Context<'_>) -> Result<Arc<Tier>, ErrorReply> {
    Ok(context.state.tier.clone().ok_or(NO_TIER)?)
}

/// Fails with `CROSS_SLOT` if the keys are not all on one route.
pub fn prepare(context: &Context<'_>, spec: Spec, words: Arguments<'_>) -> Result<Prepared, ErrorReply> {
    let (tier, mut command) = (tier(context)?, Cmd::new());
    for word in words {
        command.arg(word.ok_or("ERR an argument is larger than a sixteenth of `memory`")?);
    }
    let (cache, database, home) = (&context.backend.cache, context.session.database, tier.settings().database());
    let (mut route, mut ttl_caps) = (None, Vec::new());
    for key in spec.keys(&words[1..]) {
        let key_route = tier.route(key);
        if route.replace(key_route).is_some_and(|earlier| earlier != key_route) {
            return Err(CROSS_SLOT.into());
        }
        if ![0, home].contains(&database.into()) && cache.has_rule(key) {
            let cure = format!("end the URLs of [shared_tier] in /{database}");
            let text = format!("ERR a rule names this `shared` key, and unlinks it only in database {home}; {cure}");
            return Err(text.into());
        }
        if let Some(ttl) = cache.namespaces.of(key).ttl.filter(|_| spec.effect != Effect::Reads) {
            ttl_caps.push(Cmd::new().arg("PEXPIRE").arg(key).arg(ttl.as_millis() as u64).arg("LT").clone());
        }
        // The sidecar does not learn when a `shared` key changes, so a tracking client is told at once to drop it.
        if context.session.track(key).is_some() {
            cache.tracking.changed(key);
        }
    }
    Ok(Prepared { command, route, ttl_caps })
}

/// A command with no key has no route, and may go to any primary.
pub fn route_or_any(tier: &Tier, route: Option<Route>) -> Route {
    route.or_else(|| tier.routes().first().copied()).unwrap_or_else(|| tier.route(b""))
}
