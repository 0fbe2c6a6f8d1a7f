//! The subcommands of CLIENT that control client-side caching.

use crate::protocols::resp::{
    context::Context,
    session::{Session, Tracker, TrackingMode},
    wire::{Arguments, CommandResult, Encoder, SYNTAX, is, key, lower},
};

const MAX_PREFIXES: usize = 64;
const MAX_PREFIX_BYTES: usize = 256;

pub fn client_tracking(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (&switch, options) = arguments.split_first().ok_or(SYNTAX)?;
    let (mut mode, mut prefixes, mut words) = (TrackingMode::All, Vec::new(), options.iter().copied());
    while let Some(word) = words.next().map(lower) {
        match word.as_str() {
            "optin" if mode == TrackingMode::All => mode = TrackingMode::OptIn,
            "optout" if mode == TrackingMode::All => mode = TrackingMode::OptOut,
            "bcast" if mode == TrackingMode::All => mode = TrackingMode::Broadcast,
            "prefix" => prefixes.push(Box::from(key(words.next().ok_or(SYNTAX)?))),
            // The client is told of its own writes all the same, which can only cost it a miss.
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
        context.session.tracker = None;
    } else if !is(switch, "on") {
        return Err(SYNTAX.into());
    } else if !context.session.resp3 {
        return Err("ERR tracking needs RESP3; send HELLO 3 first".into());
    } else if mode != TrackingMode::Broadcast && !prefixes.is_empty() {
        return Err("ERR PREFIX option requires BCAST mode to be enabled".into());
    } else {
        start_tracking(context, mode, prefixes)?;
    }
    out.ok();
    Ok(())
}

/// If tracking is already on, this adds to its prefixes.
fn start_tracking(context: &mut Context<'_>, mode: TrackingMode, mut prefixes: Vec<Box<[u8]>>) -> CommandResult {
    let session = &mut *context.session;
    if mode == TrackingMode::Broadcast && prefixes.is_empty() {
        prefixes.push(Box::default());
    }
    if let Some(tracker) = &session.tracker {
        if tracker.mode != mode {
            return Err("ERR turn tracking off before changing its mode".into());
        }
        prefixes.extend_from_slice(tracker.prefixes());
    }
    prefixes.sort_unstable();
    prefixes.dedup();
    if prefixes.len() > MAX_PREFIXES || prefixes.iter().any(|prefix| prefix.len() > MAX_PREFIX_BYTES) {
        return Err("ERR a client may have 64 prefixes of 256 bytes".into());
    }
    let (cache, client, signal) =
        (&context.backend.cache, session.id, session.push_signal().cloned().unwrap_or_default());
    session.tracker.get_or_insert_with(|| Tracker::new(cache.clone(), client, mode, signal)).register(prefixes);
    Ok(())
}

pub fn client_caching(session: &mut Session, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let needed_mode = match lower(arguments.first().copied().flatten()).as_str() {
        "yes" => Some(TrackingMode::OptIn),
        "no" => Some(TrackingMode::OptOut),
        _ => None,
    };
    let tracker = session.tracker.as_mut().filter(|tracker| Some(tracker.mode) == needed_mode);
    tracker.ok_or("ERR CLIENT CACHING takes YES in OPTIN mode, and NO in OPTOUT mode")?.opted = true;
    out.ok();
    Ok(())
}

pub fn client_tracking_info(tracker: Option<&Tracker>, out: &mut Encoder<'_>) {
    let flags: &[&str] = match tracker.map(|tracker| tracker.mode) {
        None => &["off"],
        Some(TrackingMode::All) => &["on"],
        Some(TrackingMode::OptIn) => &["on", "optin"],
        Some(TrackingMode::OptOut) => &["on", "optout"],
        Some(TrackingMode::Broadcast) => &["on", "bcast"],
    };
    out.map(3);
    out.field("flags").bulks(flags);
    out.field("redirect").integer(if tracker.is_some() { 0 } else { -1 });
    out.field("prefixes").bulks(tracker.map_or(&[], Tracker::prefixes));
}
