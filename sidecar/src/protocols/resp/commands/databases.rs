//! SELECT. A `shared` key goes to that database of Redis, and a cached key gets that database's tag.

use fenceline_config::Topology;
use fenceline_schemas::database;

use crate::protocols::resp::{
    context::Context,
    wire::{Arguments, CommandResult, Encoder, integer},
};

/// Where a command's keys are, as COMMAND INFO gives it. The command's name is at position 0.
#[derive(Clone, Copy)]
pub struct KeyPositions {
    /// 0 if there are no keys.
    pub first: i64,
    /// -1 for the last argument.
    pub last: i64,
    pub step: i64,
}

pub const NO_KEYS: KeyPositions = KeyPositions { first: 0, last: 0, step: 0 };
pub const ONE_KEY: KeyPositions = KeyPositions { first: 1, last: 1, step: 1 };
pub const ALL_KEYS: KeyPositions = KeyPositions { first: 1, last: -1, step: 1 };
pub const KEY_VALUE_PAIRS: KeyPositions = KeyPositions { first: 1, last: -1, step: 2 };

impl KeyPositions {
    pub fn has_any(self) -> bool {
        self.first > 0
    }

    fn contains(self, position: i64) -> bool {
        let KeyPositions { first, last, step } = self;
        position >= first && (last < 0 || position <= last) && (position - first) % step == 0
    }
}

pub fn select(context: &mut Context<'_>, arguments: Arguments<'_>, out: &mut Encoder<'_>) -> CommandResult {
    let asked = u8::try_from(integer(arguments[0])?).ok().filter(|&number| number < database::COUNT);
    let tier = context.state.tier.as_ref().filter(|_| context.state.has_shared_namespace);
    let session = &mut *context.session;
    session.select_refused = true;
    session.database = match asked.ok_or("ERR DB index is out of range")? {
        1.. if tier.is_some_and(|tier| matches!(tier.settings().topology, Topology::Cluster(_))) => {
            return Err("ERR SELECT is not allowed in cluster mode: the `shared` keys have only database 0".into());
        }
        number => number,
    };
    session.select_refused = false;
    context.backend.cache.databases.mark_used(session.database);
    out.ok();
    Ok(())
}

/// Calls `work` with the arguments, in which each cached key has the tag of the session's database.
#[inline]
pub fn with_tagged_keys<T>(
    context: &mut Context<'_>,
    keys: KeyPositions,
    arguments: Arguments<'_>,
    work: impl FnOnce(&mut Context<'_>, Arguments<'_>) -> T,
) -> T {
    let (database, namespaces) = (context.session.database, &context.backend.cache.namespaces);
    if database == 0 || !keys.has_any() {
        return work(context, arguments);
    }
    let tagged = (1..).zip(arguments).map(|(position, argument)| {
        let key = argument.filter(|key| keys.contains(position) && namespaces.of(key).is_by_database(key));
        key.map(|key| database::tag(key, database))
    });
    let tagged: Vec<_> = tagged.collect();
    let merged = tagged.iter().zip(arguments).map(|(tagged, &argument)| tagged.as_deref().or(argument));
    work(context, &merged.collect::<Vec<_>>())
}
