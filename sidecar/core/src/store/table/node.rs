//! An entry's fixed-size part, and the intrusive lists that link those parts.

use std::time::Duration;

use fenceline_config::Compression;
use fenceline_schemas::stamp::Basis;

use super::records;
use crate::{namespaces::Namespace, time::Moment};

/// A node, its place in the index while that doubles, and its share of the sketch.
const OVERHEAD_BYTES: usize = size_of::<Node>() + 38 + 9;

/// An entry's number. Only `Table::compact` changes it, and only to a lower one.
pub type Id = u32;
pub const NONE: Id = Id::MAX;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        /// Invalidated, and alive only until this sidecar's jitter slot.
        const FENCED = 1;
        /// The entry stands for "no such row".
        const ABSENT = 1 << 1;
        /// No doubt about an invalidation shortens its life, so it may be refreshed early.
        const RENEWABLE = 1 << 2;
        /// A reader has been chosen to refresh it before its expiry.
        const LEASED_EARLY = 1 << 3;
        /// A reader has been chosen to refresh it after its expiry.
        const LEASED_LATE = 1 << 4;
        /// No lease says when the value was read.
        const UNDATED = 1 << 5;
        /// A Git object from a repository. After its expiry it is kept, until the repository is checked again.
        const RECHECKED = 1 << 6;
        /// From a snapshot.
        const RESTORED = 1 << 7;
        /// From a snapshot, and not served until it has been checked against the coverage.
        const UNJUDGED = 1 << 8;
        /// Served past its expiry for as long as its TTL again, while it is revalidated.
        const LINGERS = 1 << 9;
        const LZ4 = 1 << 10;
        const ZSTD = 1 << 11;
        const BASIS = 3 << BASIS_SHIFT;
    }
}

const BASIS_SHIFT: u16 = 12;

/// An entry's times and flags.
#[derive(Debug, Clone, Copy, Default)]
pub struct Entry {
    /// When it was stored, which orders it among the invalidations.
    pub stored: Moment,
    pub expires: Moment,
    /// How much later `expires` may be moved. For a restored entry, whose expiry cannot be extended, its age when it
    /// was stored.
    span_ms: u32,
    pub flags: Flags,
    pub load_time: LoadTime,
    pub namespace: u8,
}

impl Entry {
    /// The entry counts as expired until `set_expiry` is called.
    pub fn new(key: &[u8], namespace: &Namespace, is_absent: bool, stored: Moment) -> Entry {
        let mut flags = Flags::empty();
        flags.set(Flags::ABSENT, is_absent);
        flags.set(Flags::RECHECKED, namespace.is_in_git(key) && namespace.ttl.is_none() && !is_absent);
        Entry { stored, flags, namespace: namespace.index as u8, ..Entry::default() }
    }

    #[inline]
    pub fn compression(&self) -> Compression {
        match self.flags {
            flags if flags.contains(Flags::LZ4) => Compression::Lz4,
            flags if flags.contains(Flags::ZSTD) => Compression::Zstd,
            _ => Compression::None,
        }
    }

    pub fn set_compression(&mut self, compression: Compression) {
        self.flags.set(Flags::LZ4, compression == Compression::Lz4);
        self.flags.set(Flags::ZSTD, compression == Compression::Zstd);
    }

    #[inline]
    pub fn basis(&self) -> Basis {
        Basis::from_bits((self.flags.bits() >> BASIS_SHIFT) as u8)
    }

    pub fn set_basis(&mut self, basis: Basis) {
        self.flags = (self.flags - Flags::BASIS) | Flags::from_bits_retain((basis as u16) << BASIS_SHIFT);
    }

    /// When an entry with the flag `LINGERS` ends.
    pub fn end_of_lingering(&self) -> Moment {
        self.expires + self.expires.since(self.stored)
    }

    /// `latest` is the furthest that the expiry may ever be moved.
    pub fn set_expiry(&mut self, expires: Moment, latest: Moment) {
        self.expires = expires.min(latest);
        if !self.flags.contains(Flags::RESTORED) {
            self.span_ms = u32::try_from(latest.since(self.expires).as_millis()).unwrap_or(u32::MAX);
        }
    }

    pub fn latest_expiry(&self) -> Moment {
        self.expires + Duration::from_millis(if self.flags.contains(Flags::RESTORED) { 0 } else { self.span_ms.into() })
    }

    /// Marks the entry as coming from a snapshot, with a value that was read at `read_at`.
    pub fn set_restored(&mut self, read_at: Moment) {
        self.flags |= Flags::RESTORED | Flags::UNDATED;
        self.span_ms = u32::try_from(self.stored.since(read_at).as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX);
    }

    /// When the value was read: no later than its lease, if it had one.
    #[inline]
    pub fn read_at(&self) -> Moment {
        match self.load_time.0 {
            _ if self.flags.contains(Flags::RESTORED) => match self.span_ms {
                u32::MAX => Moment::NEVER,
                age_ms => self.stored.back(Duration::from_millis(age_ms.into())),
            },
            u8::MAX => Moment::NEVER,
            eighths => Moment(self.stored.0.saturating_sub(LoadTime(eighths + 1).nanos())),
        }
    }
}

/// How long a value took to load, in eighths of a doubling from 1 µs. Zero is unknown.
#[derive(Debug, Clone, Copy, Default)]
pub struct LoadTime(u8);

impl LoadTime {
    pub fn of(time: Duration) -> LoadTime {
        LoadTime(((time.as_secs_f64() * 1e6).log2() * 8.0).round() as u8)
    }

    pub fn seconds(self) -> f64 {
        if self.0 == 0 { 0.0 } else { (f64::from(self.0) / 8.0).exp2() / 1e6 }
    }

    /// Rounded up.
    #[inline]
    fn nanos(self) -> u64 {
        const EIGHTHS_NS: [u64; 8] = [1000, 1091, 1190, 1297, 1415, 1543, 1682, 1835];
        EIGHTHS_NS[usize::from(self.0 % 8)] << (self.0 / 8)
    }

    /// At least `seconds`, and much cheaper.
    pub fn ceiling(self) -> Duration {
        Duration::from_micros(2 << (self.0 / 8))
    }
}

/// The list of its pool that a node is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Region {
    #[default]
    Free,
    Window,
    /// In the window, and read while there.
    WindowReread,
    Probation,
    /// On probation, after being moved back from the protected list.
    Demoted,
    Protected,
}

/// What a record has between its key and its value.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
pub enum Extra {
    #[default]
    None,
    Version,
    /// These count towards `value_length`.
    Dependencies,
}

#[derive(Default, Clone, Copy)]
pub struct Node {
    pub entry: Entry,
    pub previous: Id,
    pub next: Id,
    pub slot: u32,
    pub value_length: u32,
    pub key_length: u16,
    pub extra: Extra,
    pub region: Region,
}

const _: () = assert!(size_of::<Node>() == 44);

impl Node {
    /// The record holds the key, the version if there is one, and the value.
    pub fn record_length(&self) -> usize {
        usize::from(self.key_length) + 8 * usize::from(self.extra == Extra::Version) + self.value_length as usize
    }

    pub fn cost(&self) -> usize {
        records::size_for(self.record_length()) + OVERHEAD_BYTES
    }
}

/// A list of nodes, from the least recently used to the most.
pub struct List {
    oldest: Id,
    newest: Id,
    pub bytes: usize,
}

impl Default for List {
    fn default() -> List {
        List { oldest: NONE, newest: NONE, bytes: 0 }
    }
}

impl List {
    pub fn newest(&self) -> Option<Id> {
        (self.newest != NONE).then_some(self.newest)
    }

    pub fn oldest(&self) -> Option<Id> {
        (self.oldest != NONE).then_some(self.oldest)
    }

    pub fn push(&mut self, nodes: &mut [Node], id: Id) {
        let node = &mut nodes[id as usize];
        (node.previous, node.next) = (self.newest, NONE);
        self.bytes += node.cost();
        *nodes.get_mut(self.newest as usize).map_or(&mut self.oldest, |newest| &mut newest.next) = id;
        self.newest = id;
    }

    /// Points the neighbours of a node that has been copied to `id` at the copy.
    pub fn follow(&mut self, nodes: &mut [Node], id: Id) {
        let Node { previous, next, .. } = nodes[id as usize];
        *nodes.get_mut(previous as usize).map_or(&mut self.oldest, |previous| &mut previous.next) = id;
        *nodes.get_mut(next as usize).map_or(&mut self.newest, |next| &mut next.previous) = id;
    }

    pub fn remove(&mut self, nodes: &mut [Node], id: Id) {
        let node = &nodes[id as usize];
        let (previous, next) = (node.previous, node.next);
        self.bytes -= node.cost();
        *nodes.get_mut(previous as usize).map_or(&mut self.oldest, |previous| &mut previous.next) = next;
        *nodes.get_mut(next as usize).map_or(&mut self.newest, |next| &mut next.previous) = previous;
    }
}
