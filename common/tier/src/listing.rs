//! Scans, counts and removes the keys in Redis.

use fenceline_schemas::{
    glob,
    stamp::{HEADER_BYTES, Stamp},
};
use redis::{Value, cmd};

use crate::{Error, Lane, Route, Session, Tier, entries::LOCK, reply::parsed, written};

/// A cache key for which Fenceline stores something in Redis.
pub enum ScannedKey {
    Entry { key: Vec<u8>, stamp: Stamp },
    Written { key: Vec<u8> },
}

impl Tier {
    /// Whether this Redis key is one of Fenceline's: an entry, a lock or a written value.
    pub fn is_own_name(&self, name: &[u8]) -> bool {
        let is_shaped = [&b""[..], LOCK, written::SUFFIX]
            .iter()
            .any(|suffix| name.strip_suffix(*suffix).is_some_and(|rest| rest.ends_with(b"}")));
        is_shaped && name.starts_with(&self.name_start())
    }

    /// Whether one of Fenceline's Redis keys may begin with `start`.
    pub fn may_own(&self, start: &[u8]) -> bool {
        self.name_start().iter().zip(start).all(|(ours, theirs)| ours == theirs)
    }

    /// The next cursor, which is zero at the end, and the names as Redis has them. `options` are those of SCAN.
    pub async fn scan(
        &self,
        route: Route,
        database: u8,
        cursor: u64,
        options: &[&[u8]],
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let scan = cmd("SCAN").arg(cursor).arg(options).clone();
        parsed(self.send_one(route, Session { database, ..Session::INTERNAL }, scan).await?)
    }

    /// Like `scan`, for the entries and written values of the cache keys that begin with `start`. Entries of absent
    /// rows are left out.
    pub async fn scan_own(
        &self,
        route: Route,
        cursor: u64,
        start: &[u8],
        count: usize,
    ) -> Result<(u64, Vec<ScannedKey>), Error> {
        let (name_start, count) = (self.name_start(), count.to_string());
        let pattern = [&name_start[..], &glob::escape(start), b"*"].concat();
        let (next, names) = self.scan(route, 0, cursor, &[b"MATCH", &pattern, b"COUNT", count.as_bytes()]).await?;
        let key_of =
            |name: &[u8], suffix| Some(name[name_start.len()..].strip_suffix(suffix)?.strip_suffix(b"}")?.to_vec());
        let mut listed: Vec<_> =
            names.iter().filter_map(|name| Some(ScannedKey::Written { key: key_of(name, written::SUFFIX)? })).collect();
        let entries = names.iter().filter_map(|name| {
            Some((key_of(name, b"")?, cmd("GETRANGE").arg(name).arg(0).arg(HEADER_BYTES - 1).clone()))
        });
        let (keys, commands): (Vec<_>, Vec<_>) = entries.unzip();
        if !keys.is_empty() {
            let (lane, time_limit) = (Lane::Commands(Session::INTERNAL), self.settings().command_timeout);
            for (key, header) in keys.into_iter().zip(self.send_pipeline(route, lane, &commands, time_limit).await) {
                if let Value::BulkString(header) = header?
                    && let Some((stamp, true)) = Stamp::decode(&header)
                {
                    listed.push(ScannedKey::Entry { key, stamp });
                }
            }
        }
        Ok((next, listed))
    }

    /// Removes Redis keys that a scan of this route returned.
    pub async fn unlink_all(&self, route: Route, database: u8, names: &[Vec<u8>]) -> Result<(), Error> {
        // One by one, since they need not share a slot.
        let commands: Vec<_> = names.iter().map(|name| cmd("UNLINK").arg(name).clone()).collect();
        if !commands.is_empty() {
            let (lane, time_limit) =
                (Lane::Commands(Session { database, ..Session::INTERNAL }), self.settings().command_timeout);
            for outcome in self.send_pipeline(route, lane, &commands, time_limit).await {
                parsed::<i64>(outcome?)?;
            }
        }
        Ok(())
    }

    /// The number of keys on all primaries, including Fenceline's own.
    pub async fn size(&self, database: u8) -> Result<u64, Error> {
        let mut total = 0;
        for route in self.routes() {
            total +=
                parsed::<u64>(self.send_one(route, Session { database, ..Session::INTERNAL }, cmd("DBSIZE")).await?)?;
        }
        Ok(total)
    }

    pub async fn flush(&self, database: u8) -> Result<(), Error> {
        for route in self.routes() {
            let flush = cmd("FLUSHDB").arg("ASYNC").clone();
            parsed::<()>(self.send_one(route, Session { database, ..Session::INTERNAL }, flush).await?)?;
        }
        Ok(())
    }
}
