//! Values that applications write, among them locks and counters. Each has one copy, on its key's primary.
//!
//! It is a hash, named as the key's entry and `:written`. Format 1 has these fields:
//!
//! | Field | Holds |
//! |---|---|
//! | `format` | 1 |
//! | `value` | The bytes |
//! | `firm` | 1 for a lock, a counter or other kept state, of which no pod keeps a copy |
//! | `at` | Its stamp: a position, as text of a fixed width |
//! | `written_ms` | When it was written, on the writer's wall clock; or with `basis`, when it was read |
//! | `basis`, `latest_ms` | Only for a value that comes from a read of the database: its `Basis`, and the time past which nothing makes it last |
//! | `id` | Names the last write that had to be announced, so that only that one moves the stamp |
//! | `pending` | Until this time that write's own invalidation may be ahead of the stamp, and must not make it look absent |

use std::time::Duration;

use fenceline_schemas::{
    Position,
    stamp::{Basis, Stamp, TierEntry, parse_position, position_text},
    written::{Edit, EditPlan, WrittenValue},
};
use redis::{Cmd, cmd};

use crate::{Error, Lane, Session, Tier, entries::ms, reply::parsed};

pub(crate) const SUFFIX: &[u8] = b":written";
/// A writer waits a second at most for its position.
const PENDING_MS: i64 = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EditStatus {
    Applied,
    /// The edit's condition did not hold: `Add` found a value, or another edit found none.
    Skipped,
    /// The counter's value is not an integer, or would overflow.
    NotAnInteger,
}

/// What `written.lua` returns.
#[derive(Debug, Clone, Copy)]
pub struct EditReply {
    pub status: EditStatus,
    /// Other pods may hold a copy, so the edit must be published on the bus.
    pub must_announce: bool,
    /// The value is a lock or a counter, of which no pod keeps a copy.
    pub is_lock_or_counter: bool,
    /// A counter's new value.
    pub count: Option<i64>,
    /// The edit built on a value that was live only because another write was pending. That value may have been
    /// invalidated.
    pub is_on_pending: bool,
}

impl Tier {
    pub fn written_name(&self, key: &[u8]) -> Vec<u8> {
        [&self.entry_name(key), SUFFIX].concat()
    }

    /// `None` if there is no written value, or if it is damaged or in another format.
    pub async fn read_written(&self, key: &[u8], unix_ms: i64) -> Result<Option<WrittenValue>, Error> {
        let name = self.written_name(key);
        let script = "local fields = redis.call('HMGET', KEYS[1], 'format', 'value', 'firm', 'at', 'written_ms', 'basis', 'latest_ms') \
                      return { fields, redis.call('PTTL', KEYS[1]) }";
        let read = [cmd("EVAL").arg(script).arg(1).arg(&name).clone()];
        let mut sent = self.send_atomic(self.route(&name), Lane::Writes, &read, self.settings().timeout).await?;
        let (fields, left_ms): (Vec<Option<Vec<u8>>>, i64) = parsed(sent.replies.remove(0))?;
        let Ok([Some(format), value @ Some(_), Some(firm), Some(at), read_ms, basis, latest_ms]) =
            <[_; 7]>::try_from(fields)
        else {
            return Ok(None);
        };
        let number = |field: Option<Vec<u8>>| String::from_utf8(field?).ok()?.parse::<i64>().ok();
        let (read_ms, basis) =
            (number(read_ms), number(basis).map_or(Basis::Written, |bits| Basis::from_bits(bits as u8)));
        let expires_ms = if left_ms < 0 { i64::MAX } else { unix_ms.saturating_add(left_ms) };
        let expires_ms = expires_ms.min(number(latest_ms).unwrap_or(i64::MAX));
        Ok(parse_position(&at).zip(read_ms).filter(|_| format == b"1").map(|(position, read_ms)| WrittenValue {
            entry: TierEntry {
                stamp: Stamp { position, read_ms, expires_ms, version: None, basis },
                value,
                dependencies: Vec::new(),
            },
            is_lock_or_counter: firm == b"1",
        }))
    }

    /// Applies an edit atomically. `id` identifies this write to `finish_write`.
    pub async fn edit(&self, key: &[u8], edit: &Edit, edit_plan: &EditPlan, id: u64) -> Result<EditReply, Error> {
        let (name, life) = (self.written_name(key), |ttl: Option<Duration>| ttl.map_or(0, ms));
        let mut script = cmd("EVAL");
        script.arg(include_str!("written.lua")).arg(1).arg(&name);
        match edit {
            Edit::Set(value) => script.arg(if edit_plan.is_kept { "keep" } else { "set" }).arg(value),
            Edit::Add(value) => script.arg("add").arg(value),
            Edit::Count { by, must_exist } => script.arg(if *must_exist { "recount" } else { "count" }).arg(by),
            Edit::Touch => script.arg("touch").arg(""),
            Edit::Remove => script.arg("remove").arg(""),
        };
        let position = edit_plan.position.unwrap_or(Position { offset: 0, ..Position::NONE });
        script
            .arg(life(edit_plan.ttl))
            .arg(edit_plan.min_position.map_or("any".to_owned(), position_text))
            .arg(edit_plan.has_rule);
        script.arg(edit_plan.unix_ms).arg(position_text(position)).arg(id).arg(edit_plan.unix_ms + PENDING_MS);
        match edit_plan.reading {
            Some(reading) => script.arg(reading.basis as u8).arg(reading.read_ms).arg(reading.latest_ms),
            None => script.arg(&["", "", ""]),
        };
        script.arg(edit_plan.oldest_read_ms);
        if let Some(base) = &edit_plan.base {
            script.arg(life(base.ttl)).arg(&base.value);
        }
        let reply = self.send_edit(&name, matches!(edit, Edit::Set(_)) && !edit_plan.is_kept, script).await?;
        let (done, must_announce, is_lock_or_counter, count, is_on_pending): (i64, _, _, _, _) = parsed(reply)?;
        let status = match done {
            ..=-1 => EditStatus::NotAnInteger,
            1 => EditStatus::Applied,
            _ => EditStatus::Skipped,
        };
        Ok(EditReply { status, must_announce, is_lock_or_counter, count, is_on_pending })
    }

    /// Clears the pending mark of the write with this id and stamps it, unless a later write has replaced it. Without a
    /// position the old stamp stays.
    pub async fn finish_write(&self, key: &[u8], id: u64, position: Option<Position>) -> Result<(), Error> {
        let script = "if redis.call('HGET', KEYS[1], 'id') ~= ARGV[1] then return 0 end \
                      if ARGV[2] then redis.call('HSET', KEYS[1], 'at', ARGV[2]) end \
                      return redis.call('HSET', KEYS[1], 'pending', 0)";
        let name = self.written_name(key);
        let script = cmd("EVAL").arg(script).arg(1).arg(&name).arg(id).arg(position.map(position_text)).clone();
        parsed(self.send_one(self.route(&name), Session::INTERNAL, script).await?)
    }

    /// An edit whose failure costs only a miss goes through the breaker, and does not wait for a node that is down.
    async fn send_edit(&self, name: &[u8], may_be_lost: bool, script: Cmd) -> Result<redis::Value, Error> {
        let lane = if may_be_lost { Lane::Writes } else { Lane::Commands(Session::INTERNAL) };
        Ok(self
            .send_atomic(self.route(name), lane, &[script], self.settings().command_timeout)
            .await?
            .replies
            .remove(0))
    }
}
