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

/// One command starts no more loads ahead of their turn, since each may hold a small value until then.
const MAX_LOADS_AHEAD: usize = 16;

pub fn failed(Failure { reason, message }: &Failure) -> Error {
    format!("{} reason={} {message}", reason.code(), reason.name()).into()
}

/// Encodes the outcome of a read.
pub trait Write: Fn(&Gate, operations::Outcome<'_>, &mut Out<'_>) -> Outcome + Copy + Send + Sync + 'static {}
impl<F: Fn(&Gate, operations::Outcome<'_>, &mut Out<'_>) -> Outcome + Copy + Send + Sync + 'static> Write for F {}

impl Resp {
    /// A reader that `SEES_WRITTEN` is a framework's store, which reads no map.
    #[inline]
    pub(super) fn read<const SEES_WRITTEN: bool>(
        &self,
        key: &[u8],
        conditions: Conditions,
        waits: Waits,
        out: &mut Out<'_>,
        write: impl Write,
    ) -> Outcome {
        let conditions = Conditions { tracked: self.track(key), ..conditions };
        let waits = if self.in_exec { Waits::Never } else { waits };
        let read =
            Read { conditions, waits, began: self.now, is_ahead: out.deferred() > 0, sees_written: SEES_WRITTEN };
        let tried = if out.deferred() < MAX_LOADS_AHEAD || !self.backend.cache.namespaces.of(key).reads_through(key) {
            self.backend.reads.read(key, read, |outcome| {
                if let operations::Outcome::Found(found) | operations::Outcome::Stream(found, _) = &outcome {
                    self.track_expiry(key, conditions.tracked, found);
                }
                write(&self.backend.cache.gate, outcome, out)
            })
        } else {
            Err(self.backend.reads.put_off(key, read))
        };
        let pending = match tried {
            Ok(written) => {
                if conditions.native && !SEES_WRITTEN {
                    self.backend.cache.copy_to_map(key, true, self.now);
                }
                return written;
            }
            Err(pending) => pending,
        };
        let (backend, id, key, resp3) = (self.backend.clone(), self.id, key.to_vec(), self.resp3);
        out.later(Box::pin(async move {
            let cache = &backend.cache;
            let encode = |outcome: operations::Outcome<'_>| {
                Out::collect(resp3, |out| {
                    write(&cache.gate, outcome, out).unwrap_or_else(|Error(text)| out.error(&text))
                })
            };
            let reply = pending.finish(encode).await;
            if conditions.native && !SEES_WRITTEN {
                cache.copy_to_map(&key, false, backend.clock.now());
            }
            if conditions.tracked {
                // The tracking may have been used up meanwhile, so a notice follows the reply in any case.
                cache.tracking.track(id, &key);
                cache.tracking.changed(&key);
            }
            reply
        }));
        DONE
    }
}
