//! CLIENT TRACKING: clients keep a cache of their own, which we invalidate.

use std::{sync::Arc, time::Duration};

use fenceline_core::{Cache, Found, Moment, Wake};
use fenceline_schemas::database::untag;
use tokio::{sync::Notify, time::sleep};

use super::{
    Resp,
    command::{Arguments, DONE, Outcome, SYNTAX, is, key, lower},
    encode::Out,
};
use crate::{clock::Clock, server::Protocol};

const MAX_PREFIXES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    All,
    OptIn,
    OptOut,
    Broadcast,
}

pub struct Tracker {
    mode: Mode,
    prefixes: Vec<Box<[u8]>>,
    /// CLIENT CACHING was the command before.
    pub opted: bool,
    pub wake: Arc<Notify>,
}

impl Drop for Resp {
    fn drop(&mut self) {
        self.stop_tracking();
    }
}

impl Resp {
    fn stop_tracking(&mut self) {
        if self.tracker.take().is_some() {
            self.backend.cache.tracking.leave(self.id);
        }
    }

    pub(super) fn client_tracking(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let (&switch, options) = arguments.split_first().ok_or(SYNTAX)?;
        let (mut mode, mut prefixes, mut words) = (Mode::All, Vec::new(), options.iter().copied());
        while let Some(word) = words.next().map(lower) {
            match word.as_str() {
                "optin" if mode == Mode::All => mode = Mode::OptIn,
                "optout" if mode == Mode::All => mode = Mode::OptOut,
                "bcast" if mode == Mode::All => mode = Mode::Broadcast,
                "prefix" => prefixes.push(Box::from(key(words.next().ok_or(SYNTAX)?))),
                // It hears of its own writes all the same, which can only cost it a miss.
                "noloop" => {}
                "redirect" => {
                    return Err(
                        "ERR REDIRECT is not supported; use HELLO 3, which gets pushes on the same connection".into()
                    );
                }
                _ => return Err(SYNTAX.into()),
            }
        }
        if is(switch, "off") {
            self.stop_tracking();
        } else if !is(switch, "on") {
            return Err(SYNTAX.into());
        } else if !self.resp3 {
            return Err("ERR tracking needs RESP3; send HELLO 3 first".into());
        } else if mode != Mode::Broadcast && !prefixes.is_empty() {
            return Err("ERR PREFIX option requires BCAST mode to be enabled".into());
        } else {
            self.start_tracking(mode, prefixes)?;
        }
        out.ok();
        DONE
    }

    fn start_tracking(&mut self, mode: Mode, mut prefixes: Vec<Box<[u8]>>) -> Result<(), &'static str> {
        if mode == Mode::Broadcast && prefixes.is_empty() {
            prefixes.push(Box::default());
        }
        if let Some(tracker) = &self.tracker {
            if tracker.mode != mode {
                return Err("ERR turn tracking off before changing its mode");
            }
            prefixes.extend(tracker.prefixes.iter().cloned());
        }
        prefixes.sort_unstable();
        prefixes.dedup();
        if prefixes.len() > MAX_PREFIXES || prefixes.iter().any(|prefix| prefix.len() > 256) {
            return Err("ERR a client may have 64 prefixes of 256 bytes");
        }
        let wake: Arc<Notify> = self.pushes().cloned().unwrap_or_default();
        self.backend.cache.tracking.join(self.id, prefixes.clone(), waking(&wake));
        self.tracker = Some(Tracker { mode, prefixes, opted: false, wake });
        Ok(())
    }

    pub(super) fn client_caching(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let fits = |tracker: &&mut Tracker| {
            matches!(
                (tracker.mode, lower(arguments.first().copied().flatten()).as_str()),
                (Mode::OptIn, "yes") | (Mode::OptOut, "no")
            )
        };
        self.tracker
            .as_mut()
            .filter(fits)
            .ok_or("ERR CLIENT CACHING takes YES in OPTIN mode, and NO in OPTOUT mode")?
            .opted = true;
        out.ok();
        DONE
    }

    pub(super) fn client_tracking_info(&self, out: &mut Out<'_>) {
        let flags: &[&str] = match self.tracker.as_ref().map(|tracker| tracker.mode) {
            None => &["off"],
            Some(Mode::All) => &["on"],
            Some(Mode::OptIn) => &["on", "optin"],
            Some(Mode::OptOut) => &["on", "optout"],
            Some(Mode::Broadcast) => &["on", "bcast"],
        };
        out.map(3);
        out.field("flags").bulks(flags);
        out.field("redirect").integer(if self.tracker.is_some() { 0 } else { -1 });
        out.field("prefixes").bulks(self.tracker.as_ref().map_or(&[], |tracker| &tracker.prefixes));
    }

    /// Must come before the read. Returns whether the client may keep what it gets.
    pub(super) fn track(&self, key: &[u8]) -> bool {
        let tracked = self.tracker.as_ref().is_some_and(|tracker| match tracker.mode {
            Mode::All => true,
            Mode::OptIn => tracker.opted,
            Mode::OptOut => !tracker.opted,
            Mode::Broadcast => tracker.prefixes.iter().any(|prefix| key.starts_with(prefix)),
        });
        if tracked {
            self.backend.cache.tracking.track(self.id, key);
        }
        tracked
    }

    pub(super) fn track_expiry(&self, key: &[u8], tracked: bool, hit: &Found<'_>) {
        if tracked && hit.is_dependent {
            self.backend.cache.tracking.changed(key);
        } else if tracked {
            self.backend.cache.tracking.note_expiry(key, hit.expires);
        }
    }

    /// The entry's TTL. A paused sidecar pushes nothing, so for a tracking client it ends with the gate's deadline.
    pub(super) fn keepable(&self, key: &[u8], hit: &Found<'_>) -> Option<Duration> {
        let cache = &self.backend.cache;
        let staleness = if hit.is_dependent { Duration::MAX } else { hit.staleness };
        let deadline = self.tracker.as_ref().and_then(|_| cache.keepable(cache.namespaces.of(key).mode, staleness));
        [hit.ttl(), deadline].into_iter().flatten().min()
    }

    pub(super) fn push_notices(&self, out: &mut Out<'_>) {
        if self.tracker.is_some() {
            let notices = self.backend.cache.tracking.take_notices(self.id);
            if notices.flush {
                return out.invalidation(None);
            }
            // One key a push, as Redis sends them. redis-py fails part way through a push that has several.
            notices.keys.iter().for_each(|key| out.invalidation(Some(untag(key).0)));
        }
    }
}

fn waking(signal: &Arc<Notify>) -> Wake {
    let signal = signal.clone();
    Box::new(move || signal.notify_one())
}

/// Tells tracking clients of what time alone does: entries expire, and gates close.
pub async fn watch_clock(cache: &Cache, clock: &Clock, advanced: &Notify) {
    let (tracking, gate) = (&cache.tracking, &cache.gate);
    let sooner = Arc::default();
    tracking.on_sooner(waking(&sooner));
    let mut open: Vec<_> = gate.deadlines().map(|_| false).collect();
    loop {
        let (now, advanced) = (clock.now(), advanced.notified());
        let mut next = tracking.expire(now);
        for (was_open, deadline) in open.iter_mut().zip(gate.deadlines()) {
            if std::mem::replace(was_open, now < deadline) && now >= deadline {
                tracking.changed_prefix(b"");
            }
            next = next.min(if now < deadline { deadline } else { Moment::FOREVER });
        }
        tokio::select! {
            () = sooner.notified() => {}
            () = advanced, if tracking.is_in_use() => {}
            () = sleep(next.since(now).min(Duration::from_secs(3600))) => {}
        }
    }
}
