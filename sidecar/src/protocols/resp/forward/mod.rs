//! Commands on `shared` keys, which go to the shared tier as they are.

mod reply;
mod split;
mod subscribe;
mod table;
mod transaction;

use std::{sync::Arc, time::Duration};

use fenceline_config::Mode;
use fenceline_tier::{Cmd, Lane, Route, Session, Tier};
pub use reply::failure;
use smallvec::SmallVec;
pub use subscribe::Subscriber;
use table::{Effect, Spec};
pub use transaction::Watch;

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, is},
    encode::Out,
    pacing::LARGE_COMMAND_BYTES,
    parse::Parsed,
};

/// So many commands of a pipeline go in one round trip.
const MAX_BATCH: usize = 256;
const FOR_EVER: Duration = Duration::from_secs(365 * 86_400);
const NO_TIER: &str =
    "ERR this key is in a `shared` namespace, and there is no shared tier; add [shared_tier] to the configuration";
const CROSSES: &str = "CROSSSLOT Keys in request don't hash to the same slot; give them one {tag}";

/// A command that is ready to go.
#[derive(Clone)]
pub struct Forward {
    command: Cmd,
    /// Absent if it has no key.
    route: Option<Route>,
    /// Brings the TTL of what it wrote down to the namespace's.
    caps: Vec<Cmd>,
}

/// Where a command's keys are.
pub enum Place {
    Here,
    Tier(Spec),
    Both(Spec),
}

pub fn is_known(name: &str) -> bool {
    table::find(Some(name.as_bytes())).is_some()
}

impl Resp {
    pub(super) fn is_shared(&self, key: &[u8]) -> bool {
        self.shares && self.backend.cache.namespaces.of(key).mode == Mode::Shared
    }

    #[inline]
    pub(super) fn place(&self, whole: Arguments<'_>) -> Place {
        let Some(spec) = self.shares.then(|| table::find(whole[0])).flatten() else { return Place::Here };
        let (mut here, mut there) = (false, false);
        spec.keys(&whole[1..]).for_each(|key| *if self.is_shared(key) { &mut there } else { &mut here } = true);
        match (here, there) {
            (true, true) => Place::Both(spec),
            (true, false) => Place::Here,
            (false, _) => Place::Tier(spec),
        }
    }

    fn tier(&self) -> Result<Arc<Tier>, Error> {
        Ok(self.commons.tier.clone().ok_or(NO_TIER)?)
    }

    pub(super) fn prepare(&self, spec: Spec, whole: Arguments<'_>) -> Result<Forward, Error> {
        let (tier, mut command) = (self.tier()?, Cmd::new());
        for argument in whole {
            command.arg(argument.ok_or("ERR an argument is larger than a sixteenth of `memory`")?);
        }
        let (mut route, mut caps) = (None, Vec::new());
        for key in spec.keys(&whole[1..]) {
            let own = tier.route(key);
            if route.replace(own).is_some_and(|other| other != own) {
                return Err(CROSSES.into());
            }
            let (namespace, home) = (self.backend.cache.namespaces.of(key), tier.settings().database());
            if ![0, home].contains(&self.database.into()) && self.backend.cache.has_rule(key) {
                let cure = format!("end the URLs of [shared_tier] in /{}", self.database);
                return Err(format!(
                    "ERR a rule names this `shared` key, and unlinks it only in database {home}; {cure}"
                )
                .into());
            }
            if let Some(ttl) = namespace.ttl.filter(|_| spec.effect != Effect::Reads) {
                caps.push(Cmd::new().arg("PEXPIRE").arg(key).arg(ttl.as_millis() as u64).arg("LT").clone());
            }
            // Nothing tells us when it changes, so a tracking client is told at once not to keep it.
            if self.track(key) {
                self.backend.cache.tracking.changed(key);
            }
        }
        Ok(Forward { command, route, caps })
    }

    /// Returns how much of the `rest` of a pipeline went along.
    pub(super) fn forward(
        &mut self,
        spec: Spec,
        whole: Arguments<'_>,
        rest: &[u8],
        out: &mut Out<'_>,
    ) -> Result<usize, Error> {
        let (tier, session) = (self.tier()?, self.session());
        let first = match self.prepare(spec, whole) {
            Err(Error(text)) if text == CROSSES => return self.split(spec, whole, out).map(|()| 0),
            prepared => prepared?,
        };
        match spec.name {
            "watch" => self.watch(tier, first, out)?,
            "script" => forward_to_all(tier, session, first, whole.get(1).is_some_and(|&word| is(word, "exists")), out),
            _ if spec.subscribes() => self.subscribe(tier, first, out),
            _ if spec.effect == Effect::Blocks => {
                self.blocks = true;
                out.later(Box::pin(async move {
                    let commands = [&[first.command][..], &first.caps].concat();
                    let sent =
                        tier.send_whole(route_of(&tier, first.route), Lane::Alone(session), &commands, FOR_EVER).await;
                    Out::collect(session.resp3, |out| {
                        out.forwarded_array(&sent.map(|delivery| delivery.finish().remove(0)))
                    })
                }));
            }
            _ => {
                let mut batch = vec![first];
                let taken = self.take_along(&mut batch, rest);
                send_batch(tier, session, batch, out);
                return Ok(taken);
            }
        }
        Ok(0)
    }

    /// In place of a native command on a `shared` key.
    pub(super) fn forward_as(&mut self, whole: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.forward(table::find(whole[0]).expect("it is in the table"), whole, &[], out).map(drop)
    }

    /// Adds the commands that follow, for as long as they are plain ones for the same route.
    fn take_along(&self, batch: &mut Vec<Forward>, rest: &[u8]) -> usize {
        let mut taken = 0;
        while batch.len() < MAX_BATCH && taken < rest.len() {
            let mut whole = SmallVec::<[_; 8]>::new();
            let Parsed::Command(length) = self.parser.clone().parse(&rest[taken..], |argument| whole.push(argument))
            else {
                break;
            };
            let Some(Place::Tier(spec)) = (!whole.is_empty()).then(|| self.place(&whole)) else { break };
            if taken + length > LARGE_COMMAND_BYTES {
                break;
            }
            let goes_along = |next: &Forward| next.route.is_some() && next.route == batch[0].route;
            let is_plain = spec.effect != Effect::Blocks && spec.name != "watch";
            let Some(next) = self.prepare(spec, &whole).ok().filter(|next| is_plain && goes_along(next)) else { break };
            batch.push(next);
            taken += length;
        }
        taken
    }

    /// A command on keys of both kinds.
    pub(super) fn forward_part(&mut self, spec: Spec, whole: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if !split::can_split(spec) {
            return Err("ERR this command has both `shared` keys and others; send them apart".into());
        }
        self.split(spec, whole, out)
    }
}

/// A command with no key may go to any primary.
fn route_of(tier: &Tier, route: Option<Route>) -> Route {
    route.or_else(|| tier.routes().first().copied()).unwrap_or_else(|| tier.route(b""))
}

fn send_batch(tier: Arc<Tier>, session: Session, batch: Vec<Forward>, out: &mut Out<'_>) {
    let route = batch[0].route;
    out.later(Box::pin(async move {
        let count = batch.len();
        let (mut commands, caps): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|forward| (forward.command, forward.caps)).unzip();
        commands.extend(caps.into_iter().flatten());
        let outcomes = tier
            .send_each(route_of(&tier, route), Lane::Commands(session), &commands, tier.settings().command_timeout)
            .await;
        Out::collect(session.resp3, |out| outcomes[..count].iter().for_each(|outcome| out.forwarded(outcome)))
    }));
}

/// A script exists only if every primary has it.
fn forward_to_all(tier: Arc<Tier>, session: Session, forward: Forward, asks_if_it_exists: bool, out: &mut Out<'_>) {
    use fenceline_tier::Value::{Array, Int};
    out.later(Box::pin(async move {
        let mut merged = None;
        for route in tier.routes() {
            let outcome = tier.ask_one(route, session, forward.command.clone()).await;
            merged = Some(match (merged, outcome) {
                (Some(Ok(Array(all))), Ok(Array(own))) if asks_if_it_exists => Ok(Array(
                    all.into_iter().zip(own).map(|(all, own)| Int(i64::from(all == Int(1) && own == Int(1)))).collect(),
                )),
                (Some(failed @ Err(_)), _) => failed,
                (_, outcome) => outcome,
            });
        }
        Out::collect(session.resp3, |out| merged.iter().for_each(|outcome| out.forwarded(outcome)))
    }));
}

impl Resp {
    /// Without a WATCH on `shared` keys there is nothing to undo.
    pub(super) fn unwatch(&mut self, _: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        self.watch = None;
        out.ok();
        DONE
    }
}
