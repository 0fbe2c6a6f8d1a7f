//! Which clients hold which keys in caches of their own, and what they are yet to be told.
//!
//! A key is tracked *before* it is read, and whatever changes it is reported *after* the change. A
//! connection sends its notices behind the replies that it has already made. So a client never gets a
//! value after the notice that ends it. Whatever overflows turns into a notice to drop everything.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::{counts::Counter, time::Moment};

/// The memory that a tracked key takes beyond its bytes, and that each of its clients adds.
const KEY_OVERHEAD_BYTES: usize = 192;
const CLIENT_BYTES: usize = 16;
const MAX_NOTICE_BYTES: usize = 64 << 10;

pub type ClientId = u64;
/// A callback that wakes a waiting task. It is called under the table's lock.
pub type Wake = Box<dyn Fn() + Send + Sync>;
type Key = Arc<[u8]>;

/// What one client has yet to be told.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Notices {
    /// The client must drop everything, so `keys` is empty.
    pub flush: bool,
    pub keys: Vec<Key>,
    bytes: usize,
}

struct Client {
    notices: Notices,
    /// The client is told of every key with one of these prefixes, whether it has read the key or not.
    broadcast: Vec<Box<[u8]>>,
    wake: Wake,
}

impl Client {
    /// Queues a notice for the key, or with `None` a flush.
    fn notify(&mut self, key: Option<&Key>) {
        self.notices.bytes += key.map_or(0, |key| key.len() + CLIENT_BYTES);
        match key.filter(|_| !self.notices.flush && self.notices.bytes <= MAX_NOTICE_BYTES) {
            Some(key) => self.notices.keys.push(key.clone()),
            None => self.notices = Notices { flush: true, ..Notices::default() },
        }
        (self.wake)();
    }
}

struct Tracked {
    clients: Vec<ClientId>,
    expires: Moment,
}

#[derive(Default)]
struct Table {
    clients: HashMap<ClientId, Client>,
    broadcasters: Vec<ClientId>,
    keys: BTreeMap<Key, Tracked>,
    expiries: BTreeSet<(Moment, Key)>,
    bytes: usize,
}

impl Table {
    fn end(&mut self, key: &[u8]) {
        let (shared, mut readers) = match self.keys.remove_entry(key) {
            Some((key, tracked)) => {
                self.bytes -= key.len() + KEY_OVERHEAD_BYTES + CLIENT_BYTES * tracked.clients.len();
                self.expiries.remove(&(tracked.expires, key.clone()));
                (key, tracked.clients)
            }
            None if self.broadcasters.is_empty() => return,
            None => (key.into(), Vec::new()),
        };
        let listens = |id: &&ClientId| self.clients[*id].broadcast.iter().any(|prefix| key.starts_with(prefix));
        readers.extend(self.broadcasters.iter().filter(listens));
        readers.sort_unstable();
        readers.dedup();
        for id in readers {
            self.clients.get_mut(&id).into_iter().for_each(|client| client.notify(Some(&shared)));
        }
    }

    fn flush(&mut self) {
        (self.keys, self.expiries, self.bytes) = Default::default();
        self.clients.values_mut().for_each(|client| client.notify(None));
    }
}

/// The server's side of Redis's client-side caching.
pub struct Tracking {
    table: Mutex<Table>,
    /// Lets callers skip the lock while no client tracks.
    in_use: AtomicBool,
    sooner: OnceLock<Wake>,
    max_bytes: usize,
    overflows: Counter,
}

impl Tracking {
    pub(crate) fn new(max_bytes: usize, overflows: Counter) -> Tracking {
        Tracking {
            table: Mutex::default(),
            in_use: AtomicBool::new(false),
            sooner: OnceLock::new(),
            max_bytes,
            overflows,
        }
    }

    /// Sets the callback for when `expire` may be due sooner than it last said. Only the first call has an effect.
    pub fn on_earlier_expiry(&self, wake: Wake) {
        self.sooner.get_or_init(|| wake);
    }

    pub fn is_in_use(&self) -> bool {
        self.in_use.load(SeqCst)
    }

    /// Registers a client, or replaces its settings. `wake` is called whenever it has notices.
    pub fn join(&self, id: ClientId, broadcast: Vec<Box<[u8]>>, wake: Wake) {
        let mut table = self.table.lock();
        table.broadcasters.retain(|&other| other != id);
        table.broadcasters.extend((!broadcast.is_empty()).then_some(id));
        let notices = table.clients.remove(&id).map(|client| client.notices).unwrap_or_default();
        table.clients.insert(id, Client { notices, broadcast, wake });
        self.in_use.store(true, SeqCst);
        self.sooner.get().inspect(|wake| wake());
    }

    pub fn leave(&self, id: ClientId) {
        let mut table = self.table.lock();
        table.clients.remove(&id);
        table.broadcasters.retain(|&other| other != id);
        if table.clients.is_empty() {
            table.flush();
            self.in_use.store(false, SeqCst);
        }
    }

    /// Records that the client holds the key. Call it before the key is read.
    pub fn track(&self, id: ClientId, key: &[u8]) {
        let table = &mut *self.table.lock();
        if table.bytes > self.max_bytes {
            self.overflows.inc();
            table.flush();
        }
        let tracked = table.keys.entry(key.into()).or_insert_with(|| {
            table.bytes += key.len() + KEY_OVERHEAD_BYTES;
            Tracked { clients: Vec::new(), expires: Moment::FOREVER }
        });
        if !tracked.clients.contains(&id) {
            tracked.clients.push(id);
            table.bytes += CLIENT_BYTES;
        }
    }

    /// Records when the entry that was read for a tracked key expires.
    pub fn note_expiry(&self, key: &[u8], expires: Moment) {
        let table = &mut *self.table.lock();
        let Some((key, tracked)) = table.keys.range_mut::<[u8], _>((Bound::Included(key), Bound::Included(key))).next()
        else {
            return;
        };
        if expires < tracked.expires {
            table.expiries.remove(&(tracked.expires, key.clone()));
            tracked.expires = expires;
            if table.expiries.first().is_none_or(|(first, _)| expires < *first) {
                self.sooner.get().inspect(|wake| wake());
            }
            table.expiries.insert((expires, key.clone()));
        }
    }

    /// Notifies the clients of the keys that have expired, and returns when the next one does.
    pub fn expire(&self, now: Moment) -> Moment {
        let mut table = self.table.lock();
        while let Some((expires, key)) = table.expiries.first().cloned() {
            if expires > now {
                return expires;
            }
            table.end(&key);
        }
        Moment::FOREVER
    }

    /// Notifies the key's clients. Call it after the change.
    pub fn changed(&self, key: &[u8]) {
        if self.is_in_use() {
            self.table.lock().end(key);
        }
    }

    pub fn changed_prefix(&self, prefix: &[u8]) {
        if !self.is_in_use() {
            return;
        }
        let table = &mut *self.table.lock();
        if prefix.is_empty() {
            return table.flush();
        }
        let overlaps = |client: &&mut Client| {
            client.broadcast.iter().any(|watched| watched.starts_with(prefix) || prefix.starts_with(watched))
        };
        table.clients.values_mut().filter(overlaps).for_each(|client| client.notify(None));
        let from_prefix = table.keys.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded)).map(|(key, _)| key);
        let covered: Vec<_> = from_prefix.take_while(|key| key.starts_with(prefix)).cloned().collect();
        covered.iter().for_each(|key| table.end(key));
    }

    pub fn take_notices(&self, id: ClientId) -> Notices {
        self.table.lock().clients.get_mut(&id).map(|client| std::mem::take(&mut client.notices)).unwrap_or_default()
    }
}
