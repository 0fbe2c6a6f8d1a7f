//! Lists, counts and removes the keys of one database, wherever they are: in this pod, in the shared tier's entries, or
//! in Redis as `shared` keys.

use std::{sync::Arc, time::Duration};

use fenceline_config::Mode;
use fenceline_core::Cache;
use fenceline_schemas::{database::untag, glob};
use fenceline_tier::{Error, Route, ScannedKey, Tier};
use prometheus::IntCounter;

use crate::clock::Clock;

/// The most slots that one page examines, whatever the client asks for.
const MAX_COUNT: usize = 4096;
/// Up to this many keys in Redis, a count scans them to leave Fenceline's own keys out.
const MAX_EXACT_SIZE: u64 = 100_000;

/// The arguments of a SCAN.
pub struct ScanQuery {
    pub pattern: Vec<u8>,
    pub database: u8,
    pub count: usize,
    /// Redis's name for a type.
    pub kind: Option<Vec<u8>>,
}

impl ScanQuery {
    pub fn all(pattern: &[u8], database: u8) -> ScanQuery {
        ScanQuery { pattern: pattern.to_vec(), database, count: MAX_COUNT, kind: None }
    }
}

#[derive(Clone, Copy)]
enum Location {
    Pod,
    Tier(Route),
    Shared(Route),
}

/// The next cursor, which is zero at the end, and some keys.
pub type Page = (u64, Vec<Vec<u8>>);

pub struct Listing {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub tier: Option<Arc<Tier>>,
    pub kept_flushes: IntCounter,
}

impl Listing {
    /// The locations that may have a match.
    fn locations(&self, query: &ScanQuery) -> Vec<Location> {
        let start = glob::fixed_start(&query.pattern).0;
        let has =
            |shared| self.cache.namespaces.under(&start).any(|namespace| (namespace.mode == Mode::Shared) == shared);
        let routes = self.tier.iter().flat_map(|tier| tier.routes());
        let wants_cached = has(false) && query.kind.as_ref().is_none_or(|kind| kind.eq_ignore_ascii_case(b"string"));
        let cached = [Location::Pod].into_iter().chain(routes.clone().map(Location::Tier)).filter(|_| wants_cached);
        cached.chain(routes.map(Location::Shared).filter(|_| has(true))).collect()
    }

    /// Whether Redis's own answer to the query, cursor and all, would be the right one.
    pub fn can_forward(&self, query: &ScanQuery) -> bool {
        let start = glob::fixed_start(&query.pattern).0;
        matches!(self.locations(query)[..], [Location::Shared(_)])
            && self.tier.as_ref().is_some_and(|tier| !tier.may_own(&start))
    }

    /// The key's name for the client, if it is a cached key that matches the query.
    fn cached<'a>(&self, query: &ScanQuery, key: &'a [u8]) -> Option<&'a [u8]> {
        let ((name, database), namespace) = (untag(key), self.cache.namespaces.of(key));
        let is_asked = namespace.mode != Mode::Shared && (database == query.database || !namespace.is_by_database(key));
        Some(name).filter(|name| is_asked && glob::matches(&query.pattern, name))
    }

    fn page_of_pod(&self, query: &ScanQuery, cursor: u64) -> Page {
        let (cursor, mut keys) = (cursor.try_into().unwrap_or(u32::MAX), Vec::new());
        let count = query.count.min(MAX_COUNT) as u32;
        let next = self.cache.scan(cursor, count, self.clock.now(), |key| keys.push(key.to_vec()));
        (next.into(), keys.iter().filter_map(|key| self.cached(query, key)).map(Vec::from).collect())
    }

    /// A page that needs no I/O. `None` if the tier must be asked.
    pub fn try_page(&self, query: &ScanQuery, cursor: u64) -> Option<Page> {
        match self.locations(query)[..] {
            [] => Some((0, Vec::new())),
            [Location::Pod] => Some(self.page_of_pod(query, cursor)),
            _ => None,
        }
    }

    async fn page_of(&self, location: Location, query: &ScanQuery, cursor: u64) -> Result<Page, Error> {
        let count = query.count.min(MAX_COUNT);
        match (location, &self.tier) {
            (Location::Pod, _) | (_, None) => Ok(self.page_of_pod(query, cursor)),
            (Location::Tier(route), Some(tier)) => {
                let (next, listed) = tier.scan_own(route, cursor, &glob::fixed_start(&query.pattern).0, count).await?;
                let alive = listed.iter().filter_map(|listed| match listed {
                    ScannedKey::Entry { key, stamp } => {
                        self.cache.tier().may_be_held(key, *stamp, Duration::ZERO, self.clock.clocks()).then_some(key)
                    }
                    ScannedKey::Written { key } => Some(key),
                });
                Ok((next, alive.filter_map(|key| self.cached(query, key)).map(Vec::from).collect()))
            }
            (Location::Shared(route), Some(tier)) => {
                let count = count.to_string();
                let kind = query.kind.iter().flat_map(|kind| [&b"TYPE"[..], kind]);
                let options: Vec<_> =
                    [b"MATCH", &query.pattern[..], b"COUNT", count.as_bytes()].into_iter().chain(kind).collect();
                let (next, mut names) = tier.scan(route, query.database, cursor, &options).await?;
                // No client can reach a Redis key whose name belongs to a cached namespace.
                names.retain(|name| !tier.is_own_name(name) && self.cache.namespaces.of(name).mode == Mode::Shared);
                Ok((next, names))
            }
        }
    }

    /// One page of a scan. The cursor encodes a location and a cursor within it. A key may be returned once from each
    /// location.
    pub async fn page(&self, query: &ScanQuery, cursor: u64) -> Result<Page, Error> {
        let (locations, mut keys, mut next) = (self.locations(query), Vec::new(), 0);
        let count = locations.len().max(1) as u64;
        let mut within = cursor / count;
        for (index, &location) in locations.iter().enumerate().skip((cursor % count) as usize) {
            if keys.len() >= query.count.min(MAX_COUNT) {
                next = index as u64;
                break;
            }
            let page = self.page_of(location, query, within).await?;
            keys.extend(page.1);
            within = page.0;
            if within != 0 {
                next = within.saturating_mul(count).saturating_add(index as u64);
                break;
            }
        }
        keys.sort_unstable();
        keys.dedup();
        Ok((next, keys))
    }

    /// Passes each page to `on_page` until that returns `false`. Yields to other clients between pages.
    async fn walk(
        &self,
        location: Location,
        query: &ScanQuery,
        mut on_page: impl FnMut(Vec<Vec<u8>>) -> bool,
    ) -> Result<(), Error> {
        let mut cursor = 0;
        loop {
            let (next, keys) = self.page_of(location, query, cursor).await?;
            if !on_page(keys) || next == 0 {
                return Ok(());
            }
            cursor = next;
            tokio::task::yield_now().await;
        }
    }

    /// All matching keys. `None` if they take more than `max_bytes`.
    pub async fn keys(&self, query: &ScanQuery, max_bytes: usize) -> Result<Option<Vec<Vec<u8>>>, Error> {
        let (mut all, mut bytes) = (Vec::new(), 0);
        for location in self.locations(query) {
            let add = |keys: Vec<Vec<u8>>| {
                bytes += keys.iter().map(|key| key.len() + 2 * size_of::<Vec<u8>>()).sum::<usize>();
                all.extend(keys);
                bytes <= max_bytes
            };
            self.walk(location, query, add).await?;
        }
        all.sort_unstable();
        all.dedup();
        Ok((bytes <= max_bytes).then_some(all))
    }

    fn shared_tier(&self) -> Option<&Arc<Tier>> {
        self.tier
            .as_ref()
            .filter(|_| self.cache.namespaces.all().iter().any(|namespace| namespace.mode == Mode::Shared))
    }

    /// The number of keys, without waiting. `None` if that needs the tier, or needs a full scan and the caller
    /// `may_wait`.
    pub fn try_size(&self, database: u8, may_wait: bool) -> Option<u64> {
        if self.shared_tier().is_some() || (may_wait && self.cache.databases.any_used()) {
            return None;
        } else if !self.cache.databases.any_used() {
            return Some(self.cache.store_stats().entries_since_flush as u64);
        }
        let (query, mut size) = (ScanQuery::all(b"*", database), 0);
        self.cache.scan(0, u32::MAX, self.clock.now(), |key| size += u64::from(self.cached(&query, key).is_some()));
        Some(size)
    }

    /// The number of this pod's keys and the `shared` ones. Past `MAX_EXACT_SIZE`, Fenceline's own keys in Redis are
    /// counted too.
    pub async fn size(&self, database: u8) -> Result<u64, Error> {
        let in_redis = if let Some(tier) = self.shared_tier() { tier.size(database).await? } else { 0 };
        let (query, mut size) = (ScanQuery::all(b"*", database), if in_redis > MAX_EXACT_SIZE { in_redis } else { 0 });
        for location in self.locations(&query) {
            if matches!(location, Location::Pod)
                || (matches!(location, Location::Shared(_)) && in_redis <= MAX_EXACT_SIZE)
            {
                self.walk(location, &query, |keys| (size += keys.len() as u64, true).1).await?;
            }
        }
        Ok(size)
    }

    /// Flushes the `shared` keys only if `forward_flush` is set, since they may be the only copy of their data. Returns
    /// whether none is left.
    pub async fn flush_shared(&self, database: u8) -> Result<bool, Error> {
        let Some(tier) = self.shared_tier() else { return Ok(true) };
        if tier.settings().forward_flush {
            return tier.flush(database).await.map(|()| true);
        }
        let query = ScanQuery::all(b"*", database);
        for location in self.locations(&query).into_iter().filter(|location| matches!(location, Location::Shared(_))) {
            let mut is_empty = true;
            let note_page = |keys: Vec<_>| {
                is_empty = keys.is_empty();
                is_empty
            };
            self.walk(location, &query, note_page).await?;
            if !is_empty {
                self.kept_flushes.inc();
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Removes the matches that no invalidation ends: written values, and with `shared` those keys too.
    pub async fn remove(&self, query: &ScanQuery, shared: bool) -> Result<(), Error> {
        let (Some(tier), start) = (&self.tier, glob::fixed_start(&query.pattern).0) else { return Ok(()) };
        for location in self.locations(query) {
            let mut cursor = 0;
            loop {
                cursor = match location {
                    Location::Tier(route) => {
                        let (next, listed) = tier.scan_own(route, cursor, &start, query.count).await?;
                        let names = listed.iter().filter_map(|listed| match listed {
                            ScannedKey::Written { key } => self.cached(query, key).map(|_| tier.written_name(key)),
                            ScannedKey::Entry { .. } => None,
                        });
                        tier.unlink_all(route, 0, &names.collect::<Vec<_>>()).await.map(|()| next)?
                    }
                    Location::Shared(route) if shared => {
                        let (next, names) = self.page_of(location, query, cursor).await?;
                        tier.unlink_all(route, query.database, &names).await.map(|()| next)?
                    }
                    Location::Pod | Location::Shared(_) => 0,
                };
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }
}
