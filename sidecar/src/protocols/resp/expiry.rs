//! Reading and moving a key's expiry, which never passes the latest moment that its entry was given.

use std::time::Duration;

use fenceline_core::Moment;

use super::{
    Resp,
    command::{Arguments, DONE, Outcome, integer, key, lower},
    encode::Out,
};

impl Resp {
    pub(super) fn ttl<const UNIT_MS: u128>(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = key(arguments[0]);
        let left = self.inspect(key, |hit| hit.map(|hit| self.keepable(key, hit)))?;
        // A deadline is never rounded up.
        let rounding = if self.tracker.is_some() { 0 } else { UNIT_MS / 2 };
        out.integer(left.map_or(-2, |left| left.map_or(-1, |left| ((left.as_millis() + rounding) / UNIT_MS) as i64)));
        DONE
    }

    /// Nothing if this pod does not have the key, and then nothing again if it never expires.
    fn current_ttl(&self, key: &[u8]) -> Option<Option<Duration>> {
        self.peek(key).ok().flatten().map(|hit| hit.found().ttl())
    }

    pub(super) fn expire<const UNIT_MS: i64, const IS_DATE: bool>(
        &mut self,
        arguments: Arguments<'_>,
        out: &mut Out<'_>,
    ) -> Outcome {
        let (key, words) = (key(arguments[0]), arguments[2..].iter().map(|&word| lower(word)).collect::<Vec<_>>());
        let names = ["nx", "xx", "gt", "lt"];
        if let Some(other) = words.iter().find(|word| !names.contains(&word.as_str())) {
            return Err(format!("ERR Unsupported option {other}").into());
        }
        let [nx, xx, gt, lt] = names.map(|name| words.iter().any(|word| word == name));
        if nx && (xx || gt || lt) {
            return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
        } else if gt && lt {
            return Err("ERR GT and LT options at the same time are not compatible".into());
        }
        let now_ms = fenceline_service::unix_ms();
        let at_ms =
            integer(arguments[1])?.checked_mul(UNIT_MS).and_then(|ms| ms.checked_add(if IS_DATE { 0 } else { now_ms }));
        let name = [if UNIT_MS == 1 { "p" } else { "" }, "expire", if IS_DATE { "at" } else { "" }];
        let at_ms = at_ms.ok_or_else(|| format!("ERR invalid expire time in '{}' command", name.concat()))?;
        let ttl = Duration::from_millis(at_ms.saturating_sub(now_ms).max(0).cast_unsigned());

        let current = self.current_ttl(key);
        let applies = (!nx || current == Some(None))
            && (!xx || current.flatten().is_some())
            && (!gt || current.flatten().is_some_and(|current| ttl > current))
            && (!lt || current.flatten().is_none_or(|current| ttl < current));
        let longest = current.unwrap_or(self.backend.cache.namespaces.of(key).ttl);
        let is_done = applies
            && if ttl.is_zero() {
                self.delete(key)
            } else {
                self.backend.cache.expire_at(key, self.now + ttl, self.now)
            };
        if !applies || longest.is_some_and(|longest| !ttl.is_zero() && ttl >= longest) {
            out.integer(is_done.into());
            return DONE;
        } else if !ttl.is_zero() {
            // Copies in other pods and in the shared tier must not outlive the new expiry.
            self.backend.fills.announce_write(key, self.caller);
        }
        self.reply_once_confirmed(&arguments[..1], is_done.into(), out);
        DONE
    }

    pub(super) fn persist(&mut self, arguments: Arguments<'_>, out: &mut Out<'_>) -> Outcome {
        let key = key(arguments[0]);
        let has_ttl = self.current_ttl(key).flatten().is_some();
        out.integer((has_ttl && self.backend.cache.expire_at(key, Moment::FOREVER, self.now)).into());
        DONE
    }
}
