//! MGET, DEL and their like, on keys that are not all in one place.

use fenceline_tier::{Lane, Value};

use super::{
    super::{
        Resp,
        command::{Arguments, DONE, Outcome, key},
        encode::Out,
    },
    CROSSES,
    table::Spec,
};

pub fn can_split(spec: Spec) -> bool {
    matches!(spec.name, "mget" | "del" | "unlink" | "exists")
}

impl Resp {
    pub(super) fn split(&mut self, spec: Spec, whole: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        if !can_split(spec) {
            return Err(CROSSES.into());
        }
        let (tier, resp3) = (self.tier()?, self.resp3);
        if spec.name == "mget" {
            return self.read_each(&whole[1..], out, |resp, name, out| {
                if !resp.is_shared(key(name)) {
                    return resp.get(&[name], out);
                }
                let (tier, forward) = (tier.clone(), resp.prepare(spec, &[whole[0], name])?);
                out.later(Box::pin(async move {
                    let (route, patience) = (super::route_of(&tier, forward.route), tier.settings().command_timeout);
                    let outcome =
                        tier.send_each(route, Lane::Commands { resp3 }, &[forward.command], patience).await.remove(0);
                    let only = |reply| {
                        if let Value::Array(mut items) = reply { items.pop().unwrap_or_default() } else { reply }
                    };
                    Out::collect(resp3, |out| out.forwarded(&outcome.map(only)))
                }));
                DONE
            });
        }
        let (there, here): (Vec<_>, Vec<_>) = whole[1..].iter().copied().partition(|&name| self.is_shared(key(name)));
        let forwards =
            there.into_iter().map(|name| self.prepare(spec, &[whole[0], name])).collect::<Result<Vec<_>, _>>()?;
        let (count, ends) =
            if spec.name == "exists" { (self.count_existing(&here)?, Vec::new()) } else { self.delete_all(&here) };
        out.later(Box::pin(async move {
            let mut total = Ok(Value::Int(count));
            for forward in forwards {
                let Ok(Value::Int(so_far)) = total else { break };
                let (route, patience) = (super::route_of(&tier, forward.route), tier.settings().command_timeout);
                let outcome =
                    tier.send_each(route, Lane::Commands { resp3 }, &[forward.command], patience).await.remove(0);
                total =
                    outcome.map(|reply| if let Value::Int(count) = reply { Value::Int(so_far + count) } else { reply });
            }
            super::super::keys::after_ends(ends, resp3, |out| out.forwarded(&total)).await
        }));
        DONE
    }
}
