//! Stamped entries, and the lock that leaves each fill to one pod.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use fenceline_schemas::{
    Position,
    stamp::{BUS, OFFSET, position_text},
};
use futures_util::future::join_all;
use redis::{Cmd, Value, cmd};

use crate::{Error, Lane, Tier, reply::bytes_of};

pub(crate) const LOCK: &[u8] = b":lock";

/// The result of trying to take a key's fill lock.
pub struct LockAttempt {
    /// This pod got the lock.
    pub is_ours: bool,
    /// The entry, read just after the attempt.
    pub entry: Option<Vec<u8>>,
}

/// Milliseconds, in the range that Redis accepts as an expiry.
pub(crate) fn ms(time: Duration) -> u64 {
    (time.as_millis() as u64).clamp(1, 1 << 40)
}

/// Wraps a script so that it does nothing if the entry's stamp has reached the position in its first argument.
pub(crate) fn unless_stamped_since(script: &str) -> String {
    format!(
        "local at = redis.call('GETRANGE', KEYS[1], {}, {}) \
         if at:sub(1, {bus}) == ARGV[1]:sub(1, {bus}) and at:sub({bus} + 1) >= ARGV[1]:sub({bus} + 1) then return 0 end {script}",
        BUS.start,
        OFFSET.end - 1,
        bus = BUS.len()
    )
}

impl Tier {
    /// The braces put an entry and its lock in one slot, and the colon keeps them from being empty.
    pub(crate) fn name_start(&self) -> Vec<u8> {
        [self.settings().prefix.as_bytes(), b"{:"].concat()
    }

    /// The Redis key that holds the entry of a cache key.
    pub fn entry_name(&self, key: &[u8]) -> Vec<u8> {
        [&self.name_start(), key, b"}"].concat()
    }

    fn lock_name(&self, key: &[u8]) -> Vec<u8> {
        [&self.entry_name(key), LOCK].concat()
    }

    /// Reads an entry. Soon after a change of plain nodes, a miss tries the former owner, and copies what it finds to
    /// the new one.
    pub async fn get(self: &Arc<Self>, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let name = self.entry_name(key);
        let (found, asked) = self.read_hedged(&name).await?;
        let former = self.topology().former_holders(&name, self.settings().copies, Instant::now());
        let has_moved = found.is_none() && !former.iter().any(|node| Arc::ptr_eq(node, &asked));
        let Some(former) = former.into_iter().find(|node| has_moved && node.is_available()) else {
            return Ok(found);
        };
        let commands = [cmd("GET").arg(&name).clone(), cmd("PTTL").arg(&name).clone()];
        let replies = former.send(Lane::Reads, &commands, self.settings().timeout).await.map(|(replies, _)| replies);
        let Ok([Value::BulkString(entry), Value::Int(left_ms @ 1..)]) = replies.as_deref() else { return Ok(None) };
        self.context.metrics.tier_handoffs.inc();
        let (tier, set) = (self.clone(), cmd("SET").arg(&name).arg(entry).arg("PX").arg(left_ms).arg("NX").clone());
        tokio::spawn(async move { tier.write(&name, &[set]).await });
        Ok(Some(entry.clone()))
    }

    /// The lock expires by itself, so a filler that has died holds no one up for long.
    pub async fn try_fill_lock(&self, key: &[u8]) -> Result<LockAttempt, Error> {
        let (name, settings) = (self.entry_name(key), self.settings());
        let lock = cmd("SET").arg(self.lock_name(key)).arg(1).arg("NX").arg("PX").arg(ms(settings.fill_lock)).clone();
        let commands = [lock, cmd("GET").arg(&name).clone()];
        let topology = self.topology();
        // Among plain nodes, the next choice replaces a node that is down.
        let fallback =
            topology.holders(&name, settings.copies).into_iter().find(|node| topology.is_plain() && node.is_healthy());
        let exchange = match fallback {
            Some(node) => self.send_to(node, Lane::Writes, &commands, settings.timeout).await,
            None => self.send_atomic(topology.route(&name), Lane::Writes, &commands, settings.timeout).await,
        };
        let mut replies = exchange?.replies;
        let entry = bytes_of(replies.remove(1))?;
        let is_ours = replies[0] == Value::Okay;
        bytes_of(replies.remove(0)).map(|_| LockAttempt { is_ours, entry })
    }

    pub async fn renew_fill_lock(&self, key: &[u8]) {
        let renew = cmd("PEXPIRE").arg(self.lock_name(key)).arg(ms(self.settings().fill_lock)).clone();
        self.write(&self.entry_name(key), &[renew]).await;
    }

    /// Releases the fill lock, and stores the entry with its TTL if one is given. Returns whether any node accepted
    /// that.
    pub async fn store_and_unlock(&self, key: &[u8], entry: Option<(Vec<u8>, Duration)>) -> bool {
        let name = self.entry_name(key);
        let set = entry.map(|(entry, life)| cmd("SET").arg(&name).arg(entry).arg("PX").arg(ms(life)).clone());
        let commands: Vec<_> = set.into_iter().chain([cmd("DEL").arg(self.lock_name(key)).clone()]).collect();
        !self.write(&name, &commands).await.is_empty()
    }

    /// Like `store_and_unlock`, but returns the previous entry of each node that stored the new one.
    pub async fn swap(&self, key: &[u8], entry: Vec<u8>, life: Duration) -> Vec<Option<Vec<u8>>> {
        let script = "local old = redis.call('GET', KEYS[1]) redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) \
                      redis.call('DEL', KEYS[2]) return old";
        let name = self.entry_name(key);
        let swap = cmd("EVAL").arg(script).arg(2).arg(&name).arg(self.lock_name(key)).arg(entry).arg(ms(life)).clone();
        self.write(&name, &[swap]).await.into_iter().flat_map(bytes_of).collect()
    }

    /// Stores an entry with this stamp, unless a later one is there. Returns whether a node answered.
    pub async fn store_unless_newer(&self, key: &[u8], position: Position, entry: Vec<u8>, life: Duration) -> bool {
        let (name, later) = (self.entry_name(key), position_text(Position { offset: position.offset + 1, ..position }));
        let script = unless_stamped_since("return redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])");
        let store_unless_newer = cmd("EVAL").arg(script).arg(1).arg(&name).arg(later).arg(entry).arg(ms(life)).clone();
        !self.write(&name, &[store_unless_newer]).await.is_empty()
    }

    /// Sends the commands to each copy of the key. Returns the first reply of each node that accepted them.
    async fn write(&self, name: &[u8], commands: &[Cmd]) -> Vec<Value> {
        let (topology, settings) = (self.topology(), self.settings());
        let outcomes = if topology.is_plain() {
            let nodes = topology.holders(name, settings.copies).into_iter();
            join_all(nodes.map(|node| self.send_to(node, Lane::Writes, commands, settings.timeout))).await
        } else {
            vec![self.send_atomic(topology.route(name), Lane::Writes, commands, settings.timeout).await]
        };
        let replies = outcomes.into_iter().flatten().map(|mut exchange| exchange.replies.remove(0));
        replies.filter(|reply| !matches!(reply, Value::ServerError(_))).collect()
    }
}
