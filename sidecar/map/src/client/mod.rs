//! Reads from a sidecar's map, for the Rust client and the extensions of Python and Ruby. `stripes` lets threads read in
//! parallel, `session` fetches the map and reports the reads, and `process` deals with forks.
#![expect(clippy::disallowed_methods, reason = "the client does its own I/O")]

mod clock;
mod connection;
mod process;
mod session;
mod stripes;

use std::{
    borrow::Cow,
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        mpsc::{self, SyncSender},
    },
    time::Duration,
};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use process::{PerProcess, spawn_without_signals};
use session::Session;
pub use stripes::Report;

use crate::{reader::Source, region::Region};

/// How long dropping a client waits for its last report to be sent.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);
/// A key of a Redis database other than 0 is held with this and the database's number appended.
const DATABASE_TAG: &[u8] = b"\xff\0db";
const DATABASES: u8 = 64;

/// A hit as `FL.LOOKUP` gives it.
pub struct Found<V> {
    pub value: V,
    /// Rounded up. Zero without a receipt.
    pub age_ms: u64,
    /// As text. `None` if there is nothing to track.
    pub receipt: Option<[u8; 32]>,
}

/// One process's session, and its thread.
struct Attachment {
    session: Arc<Session>,
    /// Wakes the session's thread, which ends with the client.
    map_requests: OnceLock<SyncSender<()>>,
}

impl Attachment {
    fn request(&self) {
        let map_requests = self.map_requests.get_or_init(|| {
            let ((sender, map_requests), session) = (mpsc::sync_channel(1), self.session.clone());
            let _ = spawn_without_signals("fenceline-map", move || session.run(&map_requests));
            sender
        });
        let _ = map_requests.try_send(());
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.session.close(CLOSE_TIMEOUT);
    }
}

/// A reader of one sidecar's map, for all threads. No method waits for the sidecar. After a fork, the child fetches a map
/// of its own.
pub struct MapClient {
    socket: PathBuf,
    timeout: Duration,
    attachment: PerProcess<Attachment>,
}

impl MapClient {
    /// A sidecar that is silent for `timeout` loses its connection. None is made before the first `request` or `look_up`.
    pub fn new(socket: PathBuf, timeout: Duration) -> MapClient {
        MapClient { socket, timeout, attachment: PerProcess::new() }
    }

    #[inline]
    fn attachment(&self) -> Option<&Attachment> {
        self.attachment.get(|| Attachment {
            session: Arc::new(Session::new(self.socket.clone(), self.timeout)),
            map_requests: OnceLock::new(),
        })
    }

    #[inline]
    fn session(&self) -> Option<&Session> {
        Some(&self.attachment()?.session)
    }

    /// Reads as `FL.GET` does: the inner `None` is "no such row". The outer one means that the sidecar must be asked.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Option<Arc<[u8]>>> {
        Some(self.session()?.stripes.lock_local().get(key, |source| source.into_shared(), |_| true)?.value)
    }

    /// Reads as `FL.LOOKUP` does with no condition, in this Redis database, and requests the map if there is none.
    /// `copy` makes the value, and must neither fork nor use this client. `None` means that the sidecar must be asked.
    #[inline]
    pub fn look_up<V>(
        &self,
        key: &[u8],
        database: i64,
        copy: impl FnOnce(Source<'_, Arc<Region>>) -> Option<V>,
    ) -> Option<Found<V>> {
        let key = match u8::try_from(database).ok()? {
            0 => Cow::Borrowed(key),
            number @ 1..DATABASES => Cow::Owned([key, DATABASE_TAG, &[number]].concat()),
            _ => return None,
        };
        let attachment = self.attachment()?;
        let mut stripe = attachment.session.stripes.lock_local();
        if stripe.map.is_none() {
            drop(stripe);
            attachment.request();
            return None;
        }
        // For an invalidated key, the sidecar may find a newer value in the shared tier.
        let hit = stripe.get(&key, copy, |hit| hit.value.is_some() && !hit.is_fenced)?;
        Some(Found {
            value: hit.value?,
            age_ms: hit.trace.map_or(0, |trace| trace.age_ns.div_ceil(1_000_000)),
            receipt: hit.trace.map(|trace| text_of(trace.receipt)),
        })
    }

    /// Has the session's thread fetch the map, unless it has one.
    pub fn request(&self) {
        let lacks_map = |attachment: &&Attachment| attachment.session.stripes.lock_local().map.is_none();
        self.attachment().filter(lacks_map).into_iter().for_each(Attachment::request);
    }

    /// A number that changes whenever a process of this pod invalidates the key. `None` if there is no map.
    pub fn epoch(&self, key: &[u8]) -> Option<u64> {
        self.session()?.stripes.lock_local().map.as_ref().map(|map| map.reader.epoch(key))
    }

    /// Takes this thread's unreported reads, if it has any, for the caller to send.
    pub fn take_local_report(&self) -> Option<Report> {
        Some(Report::of([self.session()?.stripes.lock_local()].into_iter())).filter(|report| !report.is_empty())
    }

    /// Gives up the current map. Call it when an invalidation could not be sent: the map of a sidecar that has just died
    /// would serve the old value a little longer.
    pub fn detach(&self) {
        self.session().into_iter().for_each(Session::detach);
    }

    /// How many hits this process has had.
    pub fn hits(&self) -> u64 {
        self.session().map_or(0, |session| session.stripes.hits())
    }

    /// How many records invalidations have ended, in all the maps that this process has had.
    pub fn ended(&self) -> u64 {
        self.session().map_or(0, |session| session.stripes.ended())
    }
}

#[inline]
fn text_of(receipt: [u64; 3]) -> [u8; 32] {
    let mut text = [0; 32];
    URL_SAFE_NO_PAD.encode_slice(receipt.map(u64::to_be_bytes).as_flattened(), &mut text).expect("it fits exactly");
    text
}
