//! FL.MAP and FL.SEEN, by which a client gets the shared-memory map and reports its reads from it.

use fenceline_map::VERSION;

use crate::protocols::resp::{
    context::{Context, Followup},
    wire::{Arguments, CommandResult, Encoder, SYNTAX, parsed},
};

/// Sends the map's file descriptor with the reply.
pub fn fl_map(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    if parsed(arguments[0]) != Some(VERSION) {
        return Err(format!("ERR this sidecar's map has layout {VERSION}; read through FL.GET instead").into());
    } else if context.in_exec || context.session.map.is_some() {
        return Err("ERR a connection gets one map, and not in a transaction; open another".into());
    }
    let attachment = context.backend.maps.attach().map_err(|error| {
        format!("ERR cannot make the map ({error}); it needs Linux 5.1 or later. Read through FL.GET instead")
    })?;
    context.followup = Followup::SendFile(attachment.file.clone());
    context.session.map = Some(attachment);
    out.ok();
    Ok(())
}

/// Answers with the sidecar's clock, or with nil unless this connection's map is the current one.
pub fn fl_seen(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let &[Some(hits), Some(sample)] = arguments else { return Err(SYNTAX.into()) };
    let ((hits, []), (sample, [])) = (hits.as_chunks(), sample.as_chunks()) else { return Err(SYNTAX.into()) };
    let maps = &context.backend.maps;
    maps.record_hits(hits, sample, context.now);
    let is_current = context.session.map.as_ref().is_some_and(|attachment| maps.is_current(attachment));
    out.optional(is_current.then_some(context.now.0.cast_signed()), Encoder::integer);
    Ok(())
}
