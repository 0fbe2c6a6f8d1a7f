//! FL.SET and FL.FILL: two syntaxes for one fill.

use fenceline_core::{Content, Fill, Inherited, Receipt, Refusal};

use super::{
    options::{self, Options},
    shared::{self, cached_key},
};
use crate::protocols::resp::{
    commands::confirm::once_confirmed,
    context::Context,
    wire::{Argument, Arguments, CommandResult, Encoder, content, key, not_stored, refused},
};

pub fn fl_set(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (key, value) = (cached_key(context, arguments[0])?, arguments[1]);
    let syntax = if value == Some(b"") { &options::SET_EMPTY } else { &options::SET };
    fill(context, key, value, &Options::parse(&arguments[2..], syntax)?, out)
}

pub fn fl_fill(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (name, value, mut options) = (arguments[0], arguments[1], Options::parse(&arguments[3..], &options::FILL)?);
    if !context.state.is_shared(key(name)) {
        options.lease = Some(options::lease(arguments[2])?);
        fill(context, key(name), value, &options, out)
    } else if options.depends.is_empty() {
        shared::set(context, name, value, &options, out)
    } else {
        Err(refused(Refusal::BadDependency))
    }
}

fn fill(
    context: &Context<'_>,
    key: &[u8],
    value: Argument<'_>,
    options: &Options,
    out: &mut Encoder<'_>,
) -> CommandResult {
    let (backend, caller) = (context.backend, context.session.caller);
    let fill = Fill {
        content: if options.absent { Content::Absent } else { content(value) },
        lease: options.lease,
        version: options.version,
        ttl: options.ttl,
        depends: &options.depends,
        inherited: Inherited::NONE,
    };
    fill.check(!options.inputs.is_empty()).map_err(|why| format!("INVALID {why}"))?;
    let wants_receipt = options.wants_receipt;
    let encode = move |receipt: Option<Receipt>, out: &mut Encoder<'_>| match receipt.filter(|_| wants_receipt) {
        Some(receipt) => out.bulk(receipt.to_string()),
        None => out.ok(),
    };
    if let Some(written) = backend.fills.write_strong(key, fill, &options.inputs, caller) {
        let encode = move |out: &mut Encoder<'_>| encode(Some(Receipt::UNSTORED), out);
        out.defer(Box::pin(once_confirmed(vec![Box::pin(written)], out.resp3, encode)));
        return Ok(());
    }
    let filled = backend.fills.fill_from(key, fill, &options.inputs, caller);
    encode(filled.map_err(|why| not_stored(&backend.cache.gate, why))?, out);
    backend.cache.map().copy(key, false, context.now);
    Ok(())
}
