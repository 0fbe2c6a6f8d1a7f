//! Replies that wait until the bus or the shared tier has confirmed a write or a deletion.

use std::pin::Pin;

use fenceline_core::Refusal;

use crate::{
    protocols::resp::{
        context::{Context, Followup},
        wire::{Arguments, Encoder, key, refused},
    },
    server::Piece,
};

/// Completes when the bus has an invalidation, or the shared tier has a strong key's write or deletion.
pub type Confirmation = Pin<Box<dyn Future<Output = Result<(), Refusal>> + Send>>;

/// Awaits all confirmations. Returns the reply that `write` makes, or the first refusal.
pub async fn once_confirmed(
    confirmations: Vec<Confirmation>,
    resp3: bool,
    write: impl FnOnce(&mut Encoder<'_>),
) -> Piece {
    let mut result = Ok(());
    for confirmation in confirmations {
        result = result.and(confirmation.await);
    }
    Encoder::collect(resp3, |out| match result {
        Ok(()) => write(out),
        Err(refusal) => out.error(&refused(refusal)),
    })
}

/// Deletes the strong keys among `keys` from the shared tier.
pub fn delete_strong(context: &Context<'_>, keys: Arguments<'_>) -> Vec<Confirmation> {
    let deletions = keys.iter().filter_map(|&name| context.backend.invalidations.delete_strong(key(name)));
    deletions.map(|deletion| Box::pin(deletion) as Confirmation).collect()
}

/// The bus's confirmation for just-invalidated keys. `None` if other pods' copies end within the bound anyway.
pub fn bus_confirmation(context: &Context<'_>, keys: Arguments<'_>) -> Option<Confirmation> {
    let namespaces = &context.backend.cache.namespaces;
    let is_needed = keys.iter().any(|&name| namespaces.of(key(name)).relies_on_explicit_invalidations(false));
    is_needed.then(|| Box::pin(context.backend.invalidations.confirmation()) as Confirmation)
}

/// Answers `count`, after the bus's confirmation if the keys need one. The next commands do not wait for it.
pub fn count_once_confirmed(context: &mut Context<'_>, keys: Arguments<'_>, count: i64, out: &mut Encoder<'_>) {
    let Some(confirmation) = bus_confirmation(context, keys) else { return out.integer(count) };
    out.defer(Box::pin(once_confirmed(vec![confirmation], out.resp3, move |out| out.integer(count))));
    if !context.in_exec {
        context.followup = Followup::RunAhead;
    }
}
