//! Keeps the in-process cache, for a sidecar that shares no memory. Hot keys are read again on one tracking connection, whose replies and
//! notices one thread applies in their order. No caller ever waits for that connection.

use std::{
    hash::BuildHasher,
    io::{self, Write},
    net::Shutdown,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{self, Receiver, SyncSender},
    },
    thread,
    time::Instant,
};

use parking_lot::{Mutex, RwLock};

use crate::{
    Options, Stats,
    connection::{Connection, RETRY, Request},
    hot::{Asked, Hot, MAX_LIFE},
};

const MAX_WANTED: usize = 256;
const MAX_VALUE_BYTES: usize = 16 << 10;

struct Shared {
    hot: RwLock<Hot>,
    notices: AtomicU64,
}

pub struct Tracker {
    options: Options,
    shared: Arc<Shared>,
    hot_hits: AtomicU64,
    hasher: foldhash::fast::RandomState,
    /// Keys that have had one hit, by hash. A second within `MAX_LIFE` makes a key hot.
    seen: Mutex<Vec<Option<(u64, Instant)>>>,
    wanted: OnceLock<SyncSender<Box<[u8]>>>,
}

impl Tracker {
    pub fn new(options: &Options) -> Tracker {
        Tracker {
            shared: Arc::new(Shared { hot: RwLock::new(Hot::new(options.hot_entries)), notices: AtomicU64::new(0) }),
            hot_hits: AtomicU64::new(0),
            hasher: Default::default(),
            seen: Mutex::new(vec![None; options.hot_entries]),
            wanted: OnceLock::new(),
            options: options.clone(),
        }
    }

    #[inline]
    pub fn get(&self, key: &[u8], now: Instant) -> Option<Arc<[u8]>> {
        self.shared.hot.read().get(key, now).inspect(|_| _ = self.hot_hits.fetch_add(1, Relaxed))
    }

    pub fn note_hit(&self, key: &[u8], value: &[u8], now: Instant) {
        let hash = self.hasher.hash_one(key);
        let Some(place) =
            (hash as usize).checked_rem(self.options.hot_entries).filter(|_| value.len() <= MAX_VALUE_BYTES)
        else {
            return;
        };
        let seen = &mut self.seen.lock()[place];
        if seen.take().is_some_and(|(other, at)| other == hash && now < at + MAX_LIFE) {
            let _ = self.wanted.get_or_init(|| self.start()).try_send(key.into());
        } else {
            *seen = Some((hash, now));
        }
    }

    /// The thread ends with the client.
    fn start(&self) -> SyncSender<Box<[u8]>> {
        let (sender, wanted) = mpsc::sync_channel(MAX_WANTED);
        let (options, shared) = (self.options.clone(), self.shared.clone());
        let _ = thread::Builder::new().name("fenceline".to_owned()).spawn(move || {
            while let Ok(first) = wanted.recv() {
                if track(&options, &shared, first, &wanted).is_err() {
                    thread::sleep(RETRY);
                }
            }
        });
        sender
    }

    pub fn forget(&self, key: &[u8]) {
        self.shared.hot.write().forget(key);
    }

    pub fn stats(&self) -> Stats {
        Stats { hot_hits: self.hot_hits.load(Relaxed), notices: self.shared.notices.load(Relaxed), ..Stats::default() }
    }
}

/// For as long as one connection lasts.
fn track(options: &Options, shared: &Shared, first: Box<[u8]>, wanted: &Receiver<Box<[u8]>>) -> io::Result<()> {
    let connection = Connection::open(options, Some(&[b"CLIENT", b"TRACKING", b"ON"]))?;
    connection.stream.set_read_timeout(None)?;
    let (stream, (asked, unanswered)) = (connection.stream.try_clone()?, mpsc::channel());
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, || listen(connection, shared, unanswered))?;
        let sent = [first].into_iter().chain(wanted).try_for_each(|key| {
            asked.send(shared.hot.read().ask(&key, Instant::now())).map_err(|_| io::ErrorKind::BrokenPipe)?;
            (&stream).write_all(&Request::of(&[b"FL.PEEK", &key]).bytes)
        });
        sent.and(stream.shutdown(Shutdown::Both))
    })
}

fn listen(mut connection: Connection, shared: &Shared, unanswered: Receiver<Asked>) {
    while let Ok(received) = connection.receive() {
        if let redis::Value::Push { kind, data } = received {
            shared.hot.write().notice(&kind, &data);
            shared.notices.fetch_add(1, Relaxed);
        } else if let Ok(asked) = unanswered.try_recv() {
            shared.hot.write().answer(asked, received);
        }
    }
    shared.hot.write().clear();
}
