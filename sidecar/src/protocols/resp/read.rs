//! What GET and FL.GET share: tracking, and the reply that has to wait.

use fenceline_core::{Conditions, Gate};

use super::{
    Resp,
    command::{DONE, Error, Outcome},
    encode::Out,
};
use crate::{
    loaders::Failure,
    operations::{self, Read, Waits},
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
        !self.backend.cache.namespaces.of(key).reads_through(key) && (self.in_exec || deferred < MAX_LOOKUPS_AHEAD)
    }

    #[inline]
    pub(super) fn read(
        &self,
        key: &[u8],
        conditions: Conditions,
        waits: Waits,
        out: &mut Out<'_>,
        write: impl Fn(&Gate, operations::Outcome<'_>, &mut Out<'_>) -> Outcome + Copy + Send + Sync + 'static,
    ) -> Outcome {
        let conditions = Conditions { tracked: self.track(key), ..conditions };
        let waits = if self.in_exec { Waits::Never } else { waits };
        let read = Read { conditions, waits, began: self.now };
        let tried = if out.deferred() < MAX_LOADS_AHEAD || self.may_run_ahead(key, out.deferred()) {
            self.backend.reads.read(key, read, |outcome| {
                if let operations::Outcome::Found(found) = &outcome {
                    self.track_expiry(key, conditions.tracked, found);
                }
                write(&self.backend.cache.gate, outcome, out)
            })
        } else {
            Err(self.backend.reads.put_off(key, read))
        };
        let pending = match tried {
            Ok(written) => return written,
            Err(pending) => pending,
        };
        let (cache, key, resp3) = (self.backend.cache.clone(), key.to_vec(), self.resp3);
        out.later(Box::pin(async move {
            let encode = |outcome: operations::Outcome<'_>| {
                Out::collect(resp3, |out| {
                    write(&cache.gate, outcome, out).unwrap_or_else(|Error(text)| out.error(&text))
                })
            };
            let reply = pending.finish(encode).await;
            if conditions.tracked {
                // The tracking may have been used up meanwhile, so a notice follows the reply in any case.
                cache.tracking.changed(&key);
            }
            reply
        }));
        DONE
    }
}
