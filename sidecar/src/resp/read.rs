//! What GET and FL.GET share: tracking, and the reply that has to wait.

use super::{
    Resp,
    command::{DONE, Error, Outcome},
    encode::Out,
};
use crate::{
    cache::Conditions,
    load::Failure,
    reading::{self, Pending, Waits},
    service::Service,
};

/// One command starts no more loads ahead of their turn, since each holds its value until then.
const MAX_LOADS_AHEAD: usize = 16;
/// Those in the shared tier hold nothing while they wait.
const MAX_LOOKUPS_AHEAD: usize = 128;

pub fn failed(Failure { reason, message }: &Failure) -> Error {
    format!("{} reason={} {message}", reason.code(), reason.name()).into()
}

impl Resp {
    /// In a transaction, what is held here must be read in its turn.
    fn may_run_ahead(&self, key: &[u8], deferred: usize) -> bool {
        !self.service.cache.namespaces.of(key).reads_through(key) && (self.in_exec || deferred < MAX_LOOKUPS_AHEAD)
    }

    #[inline]
    pub(super) fn read(
        &self,
        key: &[u8],
        conditions: Conditions,
        waits: Waits,
        out: &mut Out<'_>,
        write: impl Fn(&Service, reading::Outcome<'_>, &mut Out<'_>) -> Outcome + Copy + Send + Sync + 'static,
    ) -> Outcome {
        let conditions = Conditions { tracked: self.track(key), ..conditions };
        let waits = if self.in_exec { Waits::Never } else { waits };
        let tried = if out.deferred() < MAX_LOADS_AHEAD || self.may_run_ahead(key, out.deferred()) {
            self.service.read(key, conditions, waits, self.now, |outcome| {
                if let reading::Outcome::Found(found) = &outcome {
                    self.track_expiry(key, conditions.tracked, found);
                }
                write(&self.service, outcome, out)
            })
        } else {
            Err(Pending::untried(self.now))
        };
        let pending = match tried {
            Ok(written) => return written,
            Err(pending) => pending,
        };
        let (service, key, resp3) = (self.service.clone(), key.to_vec(), self.resp3);
        out.later(Box::pin(async move {
            let encode = |outcome: reading::Outcome<'_>| {
                Out::collect(resp3, |out| write(&service, outcome, out).unwrap_or_else(|Error(text)| out.error(&text)))
            };
            let reply = service.finish(&key, conditions, pending, encode).await;
            if conditions.tracked {
                // The tracking may have been used up meanwhile, so a notice follows the reply in any case.
                service.cache.tracking.changed(&key);
            }
            reply
        }));
        DONE
    }
}
