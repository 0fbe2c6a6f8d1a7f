//! Commands with `shared` keys. MGET, DEL, UNLINK and EXISTS are split by key if their keys are not all in one place.

use fenceline_tier::Value;

use super::{
    confirm::{bus_confirmation, delete_strong, once_confirmed},
    databases::{ALL_KEYS, with_tagged_keys},
    entries::{count_existing, delete_all},
    pacing::read_each,
    strings::get_key,
};
use crate::protocols::resp::{
    context::Context,
    forward::{self, CROSS_SLOT, Spec},
    wire::{Arguments, CommandResult, Encoder, ErrorReply, key, relay},
};

/// Runs a command that has no cached key. Returns how many bytes of `pipeline` went to Redis in the same batch.
pub fn run_shared(
    context: &mut Context<'_>,
    spec: Spec,
    words: Arguments<'_>,
    pipeline: &[u8],
    out: &mut Encoder<'_>,
) -> Result<usize, ErrorReply> {
    match forward::prepare(context, spec, words) {
        Err(error) if &*error == CROSS_SLOT && can_split(spec) => split(context, spec, words, out).map(|()| 0),
        prepared => forward::send(context, spec, words, prepared?, pipeline, out),
    }
}

/// Runs a command that has both cached and `shared` keys.
pub fn run_mixed(context: &mut Context<'_>, spec: Spec, words: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    if !can_split(spec) {
        return Err("ERR this command has both `shared` keys and others; send them apart".into());
    }
    with_tagged_keys(context, ALL_KEYS, &words[1..], |context, keys| {
        split(context, spec, &[&words[..1], keys].concat(), out)
    })
}

fn can_split(spec: Spec) -> bool {
    matches!(spec.name, "mget" | "del" | "unlink" | "exists")
}

fn split(context: &mut Context<'_>, spec: Spec, words: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let (tier, session) = (forward::tier(context)?, context.session.tier_session());
    if spec.name == "mget" {
        return read_each(context, &words[1..], out, |context, name, out| match context.state.is_shared(key(name)) {
            true => forward::get_element(context, name, None, out),
            false => get_key(context, key(name), out),
        });
    }
    let (shared, cached): (Vec<_>, Vec<_>) =
        words[1..].iter().copied().partition(|&name| context.state.is_shared(key(name)));
    let commands = shared.into_iter().map(|name| forward::prepare(context, spec, &[words[0], name]));
    let commands = commands.collect::<Result<Vec<_>, _>>()?;
    let (count, confirmations) = if spec.name == "exists" {
        (count_existing(context, &cached)?, Vec::new())
    } else {
        let (count, mut confirmations) = (delete_all(context, &cached), delete_strong(context, &cached));
        confirmations.extend(bus_confirmation(context, &cached));
        (count, confirmations)
    };
    out.defer(Box::pin(async move {
        let mut total = Ok(Value::Int(count));
        for command in commands {
            let Ok(Value::Int(so_far)) = total else { break };
            let reply = command.ask(&tier, session).await;
            total = reply.map(|reply| if let Value::Int(count) = reply { Value::Int(so_far + count) } else { reply });
        }
        once_confirmed(confirmations, session.resp3, |out| relay::result(out, &total)).await
    }));
    Ok(())
}
