//! FL.GET, FL.SET and FL.DEL, which show leases, versions, positions and the real outcome.

use fenceline_schemas::{Invalidation, MAX_KEY_BYTES, Version};

use super::{
    Resp,
    command::{Arguments, DONE, Error, Outcome, SYNTAX, integer, lower, parsed},
    encode::Out,
    parse::Argument,
    stale,
    strings::{content, time_to_live},
};
use crate::{
    cache::{Answer, Conditions, Content, Fill, NotStored, Refusal},
    service::Service,
};

fn refused(refusal: Refusal) -> Error {
    format!("{} reason={} {}", refusal.code(), refusal.name(), refusal.advice()).into()
}

fn checked_key(argument: Argument<'_>) -> Result<&[u8], Error> {
    argument.filter(|key| key.len() <= MAX_KEY_BYTES).ok_or_else(|| refused(Refusal::TooLarge))
}

/// Always the same seven fields, in this order.
fn write_answer(service: &Service, answer: &Answer<'_>, out: &mut Out<'_>) {
    let (hit, lease) = match answer {
        Answer::Hit(hit) => (Some(hit), hit.refresh),
        Answer::Miss(lease) => (None, Some(*lease)),
        Answer::Stale(refusal) => return out.error(&stale(service, refusal.lag, Some(refusal.go)).0),
    };
    let contents = hit.filter(|hit| !hit.is_absent()).map(|hit| hit.contents());
    out.map(7);
    out.field("status").bulk(hit.map_or("miss", |hit| if hit.is_absent() { "absent" } else { "hit" }));
    out.field("value").optional(contents, |out, (_, value)| out.value(value));
    out.field("version").optional(contents.and_then(|(version, _)| version), |out, version| out.integer(version.0));
    out.field("lease").optional(lease, |out, lease| out.bulk(lease.to_string()));
    out.field("staleness_ms").optional(hit, |out, hit| out.integer(hit.staleness_ms() as i64));
    out.field("ttl_ms").optional(hit.and_then(|hit| hit.ttl()), |out, ttl| out.integer(ttl.as_millis() as i64));
    out.field("expired").integer(hit.is_some_and(|hit| hit.is_expired()).into());
}

impl Resp {
    pub(super) fn fl_get(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = checked_key(arguments[0])?;
        let (options, []) = arguments[1..].as_chunks::<2>() else { return Err(SYNTAX.into()) };
        let mut conditions = Conditions { native: true, ..Conditions::default() };
        for &[word, value] in options {
            match lower(word).as_str() {
                "minversion" => conditions.min_version = Some(Version(integer(value)?)),
                "after" => {
                    conditions.after = Some(parsed(value).ok_or("INVALID pass the position from FL.DEL unchanged")?)
                }
                _ => return Err(SYNTAX.into()),
            }
        }
        conditions.tracked = self.track(key);
        // While it waited, the notice of the fill would use up the tracking before the value was read.
        let patience = match self.service.read(key, conditions, !self.in_exec && !conditions.tracked) {
            Ok(answer) => {
                write_answer(&self.service, &answer, out);
                if let Answer::Hit(hit) = answer {
                    self.track_expiry(key, conditions.tracked, &hit);
                }
                return DONE;
            }
            Err(patience) => patience,
        };
        let (service, key, resp3) = (self.service.clone(), key.to_vec(), self.resp3);
        Ok(Some(Box::pin(async move {
            let encode = |answer: Answer<'_>| {
                let mut bytes = Vec::new();
                write_answer(&service, &answer, &mut Out { bytes: &mut bytes, resp3 });
                bytes
            };
            service.await_read(&key, conditions, patience, encode).await
        })))
    }

    pub(super) fn fl_set(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = checked_key(arguments[0])?;
        let (mut fill, mut words) = (Fill::bare(content(arguments[1])), arguments[2..].iter().copied());
        while let Some(word) = words.next().map(lower) {
            let mut value = || words.next().ok_or(SYNTAX);
            match word.as_str() {
                "lease" => fill.lease = Some(parsed(value()?).ok_or_else(|| refused(Refusal::ForgedLease))?),
                "version" => fill.version = Some(Version(integer(value()?)?)),
                "ex" => fill.ttl = Some(time_to_live(value()?, 1000, "fl.set")?),
                "px" => fill.ttl = Some(time_to_live(value()?, 1, "fl.set")?),
                "absent" if arguments[1] == Some(b"") => fill.content = Content::Absent,
                _ => return Err(SYNTAX.into()),
            }
        }
        fill.check().map_err(|why| format!("INVALID {why}"))?;
        self.service.fill(key, fill, true).map_err(|why| match why {
            NotStored::Refused(refusal) => refused(refusal),
            NotStored::Stale(lag) => self.stale(lag, None),
        })?;
        out.ok();
        DONE
    }

    /// Answers with the position, or nil if the invalidation is only queued.
    pub(super) fn fl_del(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let ticket = self.service.invalidate(Invalidation::Deleted { key: checked_key(arguments[0])?.to_vec() });
        if self.in_exec {
            out.nil();
            return DONE;
        }
        let (service, resp3) = (self.service.clone(), self.resp3);
        Ok(Some(Box::pin(async move {
            let (position, mut bytes) = (service.published(ticket).await, Vec::new());
            Out { bytes: &mut bytes, resp3 }.optional(position, |out, position| out.bulk(position.to_string()));
            bytes
        })))
    }
}
