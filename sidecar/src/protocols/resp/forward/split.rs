//! MGET, DEL and their like, on keys that are not all in one place.

use fenceline_core::Lease;
use fenceline_tier::Value;

use super::{
    super::{
        Resp,
        command::{Arguments, DONE, Outcome, key},
        encode::Out,
        parse::Argument,
    },
    CROSSES, route_of,
    table::{self, Spec},
};

pub fn can_split(spec: Spec) -> bool {
    matches!(spec.name, "mget" | "del" | "unlink" | "exists")
}

impl Resp {
    /// One element of a longer reply. A miss is nil, or the lease in a list.
    pub(in crate::protocols::resp) fn get_shared(
        &self,
        name: Argument<'_>,
        lease: Option<Lease>,
        out: &mut Out<'_>,
    ) -> Outcome {
        // Unlike GET, it takes a key of another type for a miss.
        let whole = [Some(&b"MGET"[..]), name];
        let forward = self.prepare(table::find(whole[0]).expect("it is in the table"), &whole)?;
        let (tier, session) = (self.tier()?, self.session());
        out.later(Box::pin(async move {
            let outcome = tier.ask_one(route_of(&tier, forward.route), session, forward.command).await;
            let only =
                |reply| if let Value::Array(mut items) = reply { items.pop().unwrap_or_default() } else { reply };
            Out::collect(session.resp3, |out| match (outcome.map(only), lease) {
                (Ok(Value::Nil), Some(lease)) => out.bulks(&[lease.to_string()]),
                (outcome, _) => out.forwarded(&outcome),
            })
        }));
        DONE
    }

    pub(super) fn split(&mut self, spec: Spec, whole: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if !can_split(spec) {
            return Err(CROSSES.into());
        }
        let (tier, session) = (self.tier()?, self.session());
        if spec.name == "mget" {
            return self.read_each(&whole[1..], out, |resp, name, out| {
                if resp.is_shared(key(name)) { resp.get_shared(name, None, out) } else { resp.get(&[name], out) }
            });
        }
        let (there, here): (Vec<_>, Vec<_>) = whole[1..].iter().copied().partition(|&name| self.is_shared(key(name)));
        let forwards =
            there.into_iter().map(|name| self.prepare(spec, &[whole[0], name])).collect::<Result<Vec<_>, _>>()?;
        let (count, ends) = if spec.name == "exists" {
            (self.count_existing(&here)?, Vec::new())
        } else {
            let (count, ends) = self.delete_all(&here);
            (count, ends.into_iter().chain(self.confirmation(&here)).collect())
        };
        out.later(Box::pin(async move {
            let mut total = Ok(Value::Int(count));
            for forward in forwards {
                let Ok(Value::Int(so_far)) = total else { break };
                let outcome = tier.ask_one(route_of(&tier, forward.route), session, forward.command).await;
                total =
                    outcome.map(|reply| if let Value::Int(count) = reply { Value::Int(so_far + count) } else { reply });
            }
            super::super::keys::after_ends(ends, session.resp3, |out| out.forwarded(&total)).await
        }));
        DONE
    }
}
