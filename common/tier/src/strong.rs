//! Entries of `strong` keys: written by compare-and-set to two of three copies, and read from no replica.

use std::time::Duration;

use fenceline_schemas::stamp::{EXPIRES, VERSION};
use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use redis::{Cmd, Value, cmd};

use crate::{Error, Lane, Session, Tier, entries::ms, reply::bytes_of};

const COPIES: usize = 3;
const QUORUM: usize = 2;
const ACKNOWLEDGE_WAIT: Duration = Duration::from_secs(1);

impl Tier {
    /// Stores the entry unless a higher version is there. Returns whether it was stored.
    pub async fn write_strong(&self, key: &[u8], entry: &[u8], life: Duration) -> Result<bool, Error> {
        let script = format!(
            "if redis.call('GETRANGE', KEYS[1], {}, {}) > string.sub(ARGV[1], {}, {}) then return 0 end \
             redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) return 1",
            VERSION.start,
            VERSION.end - 1,
            VERSION.start + 1,
            VERSION.end
        );
        let name = self.entry_name(key);
        self.run_on_quorum(&name, cmd("EVAL").arg(script).arg(1).arg(&name).arg(entry).arg(ms(life)).clone()).await
    }

    /// Marks the entry as expired. It is not deleted, so that its version still refuses lower ones.
    pub async fn delete_strong(&self, key: &[u8]) -> Result<(), Error> {
        let script = format!(
            "if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('SETRANGE', KEYS[1], {}, ARGV[1]) end return 1",
            EXPIRES.start
        );
        let name = self.entry_name(key);
        self.run_on_quorum(&name, cmd("EVAL").arg(script).arg(1).arg(&name).arg(&0_i64.to_le_bytes()).clone())
            .await
            .map(drop)
    }

    async fn run_on_quorum(&self, name: &[u8], script: Cmd) -> Result<bool, Error> {
        let (topology, time_limit) = (self.topology(), self.settings().command_timeout);
        let (outcomes, replicas) = if topology.is_plain() {
            let (script, lane) = ([script], Lane::Commands(Session::INTERNAL));
            let sends = topology
                .holders(name, COPIES)
                .into_iter()
                .map(|node| first_reply(self.send_to(node, lane, &script, ACKNOWLEDGE_WAIT)));
            (join_all(sends).await, 0)
        } else {
            let wait = cmd("WAIT").arg(QUORUM - 1).arg(ms(ACKNOWLEDGE_WAIT)).clone();
            let exchange = self
                .send_atomic(
                    topology.route(name),
                    Lane::Dedicated(Session::INTERNAL),
                    &[script, wait],
                    time_limit + ACKNOWLEDGE_WAIT,
                )
                .await?;
            let mut replies = exchange.release();
            let replicas = if let Value::Int(replicas) = replies[1] { replicas as usize } else { 0 };
            (vec![Ok(replies.remove(0))], replicas)
        };
        let count = |reply: i64| outcomes.iter().flatten().filter(|outcome| **outcome == Value::Int(reply)).count();
        match (count(0), count(1)) {
            (1.., _) => Ok(false),
            (_, stored @ 1..) if stored + replicas >= QUORUM => Ok(true),
            (_, stored) => {
                let why = outcomes.into_iter().find_map(|outcome| outcome.and_then(bytes_of).err());
                Err(Error::OutcomeUnknown(format!(
                    "only {stored} of {QUORUM} copies acknowledged it{}",
                    why.map(|why| format!(": {why}")).unwrap_or_default()
                )))
            }
        }
    }

    /// Among plain nodes two must answer, so that one of them has the last write that was acknowledged.
    pub async fn read_strong(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let (name, topology, time_limit) = (self.entry_name(key), self.topology(), self.settings().timeout);
        let get = [cmd("GET").arg(&name).clone()];
        if !topology.is_plain() {
            return bytes_of(
                first_reply(self.send_atomic(topology.route(&name), Lane::Writes, &get, time_limit)).await?,
            );
        }
        let nodes = topology.holders(&name, COPIES).into_iter();
        let reads: FuturesUnordered<_> =
            nodes.map(|node| first_reply(self.send_to(node, Lane::Writes, &get, time_limit))).collect();
        let answers: Vec<_> =
            reads.filter_map(|read| std::future::ready(read.and_then(bytes_of).ok())).take(QUORUM).collect().await;
        if answers.len() < QUORUM {
            return Err(Error::NotExecuted("fewer than two copies answered".to_owned()));
        }
        // Among copies of the same version, an expired one wins.
        let is_ended = |entry: &[u8]| entry.get(EXPIRES) == Some(&[0; 8]);
        Ok(answers
            .into_iter()
            .flatten()
            .max_by(|a, b| (a.get(VERSION), is_ended(a)).cmp(&(b.get(VERSION), is_ended(b)))))
    }
}

async fn first_reply(sent: impl Future<Output = Result<crate::Exchange, Error>>) -> Result<Value, Error> {
    Ok(sent.await?.replies.remove(0))
}
