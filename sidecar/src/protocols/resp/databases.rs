//! SELECT. A `shared` key goes to that database of Redis, and a cached key gets that database's tag.

use fenceline_config::Topology;
use fenceline_schemas::database;
use fenceline_tier::Session;

use super::{
    Resp,
    command::{Arguments, DONE, Outcome, integer, is},
    encode::Out,
};

/// These touch no key.
const HARMLESS: [&str; 10] = ["select", "ping", "echo", "hello", "auth", "quit", "client", "info", "config", "command"];

impl Resp {
    pub(super) fn session(&self) -> Session {
        Session { resp3: self.resp3, database: self.database }
    }

    pub(super) fn select(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let asked = u8::try_from(integer(arguments[0])?).ok().filter(|&number| number < database::COUNT);
        let tier = self.commons.tier.as_ref().filter(|_| self.shares);
        self.is_astray = true;
        self.database = match asked.ok_or("ERR DB index is out of range")? {
            1.. if tier.is_some_and(|tier| matches!(tier.settings().topology, Topology::Cluster(_))) => {
                return Err("ERR SELECT is not allowed in cluster mode: the `shared` keys have only database 0".into());
            }
            number => number,
        };
        self.is_astray = false;
        self.backend.cache.use_database(self.database);
        out.ok();
        DONE
    }

    /// Some clients only log a SELECT that fails, and go on.
    #[inline]
    pub(super) fn check_database(&self, whole: Arguments<'_>) -> Outcome {
        if self.is_astray && !HARMLESS.iter().any(|name| is(whole[0], name)) {
            return Err(
                "ERR the last SELECT was refused, so this would go to another database; SELECT one that exists".into(),
            );
        }
        DONE
    }

    /// Runs `work` on the arguments with each cached key tagged. `keys` gives their places as `Command` does.
    #[inline]
    pub(super) fn tagged<T>(
        &mut self,
        [first, last, step]: [i64; 3],
        arguments: Arguments<'_>,
        work: impl FnOnce(&mut Resp, Arguments<'_>) -> T,
    ) -> T {
        if self.database == 0 || first == 0 {
            return work(self, arguments);
        }
        let is_key = |place: i64| place >= first && (last < 0 || place <= last) && (place - first) % step == 0;
        let tags = (1..).zip(arguments).map(|(place, argument)| {
            let key = argument.filter(|key| is_key(place) && self.backend.cache.namespaces.of(key).is_by_database(key));
            key.map(|key| database::tag(key, self.database))
        });
        let tags: Vec<_> = tags.collect();
        work(self, &tags.iter().zip(arguments).map(|(tag, &own)| tag.as_deref().or(own)).collect::<Vec<_>>())
    }
}
